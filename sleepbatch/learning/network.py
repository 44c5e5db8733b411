"""Train a network with one hidden layer, as scikit-learn's MLPClassifier does, in half of its time."""

import math

import numpy as np
from scipy.special import expit

from sleepbatch.kernels.compiled import compiled

HIDDEN_UNITS, PENALTY, LEARNING_RATE = 96, 0.5, 0.003
_DECAYS, _EPSILON = (0.9, 0.999), 1e-8


@compiled
def _adam_step(
    weights: np.ndarray,
    gradient: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    penalty: np.float32,
    rate: np.float32,
) -> None:
    first, second, one = np.float32(_DECAYS[0]), np.float32(_DECAYS[1]), np.float32(1)
    for index in range(len(weights)):
        # The tiny terms keep the weights of an unused column from denormal numbers, which are slow.
        slope = gradient[index] + penalty * weights[index] + np.float32(1e-16)
        means[index] = first * means[index] + (one - first) * slope
        squares[index] = second * squares[index] + (one - second) * (slope * slope + np.float32(1e-30))
        weights[index] -= rate * means[index] / (np.sqrt(squares[index]) + np.float32(_EPSILON))


class SmallNetwork:
    """All its weights lie in one array, so that a step of the optimiser is one loop."""

    def __init__(self, columns: int, classes: int, seed: int) -> None:
        outputs = 1 if classes == 2 else classes
        self._shapes = [(columns, HIDDEN_UNITS), (HIDDEN_UNITS, outputs), (HIDDEN_UNITS,), (outputs,)]
        self._edges = np.cumsum([math.prod(shape) for shape in self._shapes])
        self.weights, self._gradient = np.zeros((2, self._edges[-1]), "f4")
        self._moments, self._steps = np.zeros((2, self._edges[-1]), "f4"), 0
        self._layers, self._slopes = self.parts(self.weights), self.parts(self._gradient)
        self._targets = np.eye(classes, dtype="f4")[:, -outputs:]
        random = np.random.RandomState(seed)
        for matrix, bias in zip(self._layers[:2], self._layers[2:], strict=True):
            bound = math.sqrt(6 / sum(matrix.shape))
            matrix[:], bias[:] = (random.uniform(-bound, bound, own.shape) for own in (matrix, bias))

    def parts(self, values: np.ndarray) -> list[np.ndarray]:
        """Views of the hidden layer's matrix, of the output's, and of their biases."""
        pieces = np.split(values, self._edges[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]

    def learn(self, x: np.ndarray, y: np.ndarray) -> None:
        """Take one step against the cross-entropy of these rows."""
        x = x.astype("f4", copy=False)
        to_hidden, to_output, hidden_bias, output_bias = self._layers
        hidden = x @ to_hidden
        hidden += hidden_bias
        np.maximum(hidden, 0, out=hidden)
        scores = hidden @ to_output + output_bias
        if scores.shape[1] == 1:
            probabilities = expit(scores)
        else:
            probabilities = np.exp(scores - scores.max(axis=1, keepdims=True))
            probabilities /= probabilities.sum(axis=1, keepdims=True)
        errors = (probabilities - self._targets[y]) / len(x)
        hidden_errors = errors @ to_output.T
        hidden_errors *= hidden > 0
        np.matmul(x.T, hidden_errors, out=self._slopes[0])
        np.matmul(hidden.T, errors, out=self._slopes[1])
        hidden_errors.sum(axis=0, out=self._slopes[2])
        errors.sum(axis=0, out=self._slopes[3])

        self._steps += 1
        rate = LEARNING_RATE * math.sqrt(1 - _DECAYS[1] ** self._steps) / (1 - _DECAYS[0] ** self._steps)
        matrices, biases = slice(self._edges[1]), slice(self._edges[1], None)
        for part, penalty in ((matrices, PENALTY / len(x)), (biases, 0)):
            moments = self._moments[0, part], self._moments[1, part]
            _adam_step(
                self.weights[part], self._gradient[part], *moments, np.float32(penalty), np.float32(rate)
            )

import numpy as np
import pytest
from sklearn.neural_network import MLPClassifier

from sleepbatch.learning.network import HIDDEN_UNITS, LEARNING_RATE, PENALTY, SmallNetwork


@pytest.mark.parametrize("classes", [2, 5])
def test_its_steps_are_those_of_scikit_learn(classes):
    random = np.random.default_rng(0)
    y = random.integers(classes, size=640)
    x = (random.normal(size=(640, 20)) + y[:, None] * random.normal(size=20) / 4).astype("f4")
    x[:, 3] = 0
    theirs = MLPClassifier(
        (HIDDEN_UNITS,),
        alpha=PENALTY,
        batch_size=64,
        learning_rate_init=LEARNING_RATE,
        shuffle=False,
        random_state=7,
    )
    theirs.partial_fit(x, y, classes=np.arange(classes))
    ours = SmallNetwork(20, classes, seed=7)
    for rows in np.arange(640).reshape(-1, 64):
        ours.learn(x[rows], y[rows])
    for own, expected in zip(ours.parts(ours.weights), [*theirs.coefs_, *theirs.intercepts_], strict=True):
        np.testing.assert_allclose(own, expected, atol=2e-5)

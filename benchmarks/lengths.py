"""Score a stager on the same epochs of new people, in recordings of different lengths.

python benchmarks/lengths.py [SETTING=VALUE ...]

For each of the real table's five folds, a model is trained on the day-long recordings of the other four.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DATA
from measuring import sleepbatch as command
from sklearn.metrics import cohen_kappa_score

from sleepbatch.files import Location
from sleepbatch.sleep.stages import GROUPINGS, NO_CLASS, STAGES, to_classes, trimmed
from sleepbatch.stagers.trained import TrainedStager
from sleepbatch.store.model import read_card


def recordings(x, scored, columns):
    """Yield the name of a kind of recording, its rows, and the features."""
    first, stop = scored[0], scored[-1] + 1
    yield "a whole day", slice(None), x
    yield "the night alone", slice(first, stop), x
    for minutes in (90, 20):
        for start in range(first, stop, 2 * minutes):
            yield f"{minutes} minutes", slice(start, min(start + 2 * minutes, stop)), x
    is_eog = np.char.startswith(columns, "eog_")
    yield "the night alone, without EOG", slice(first, stop), np.where(is_eog, np.float32("nan"), x)


def pairs_of_fold(rows, is_tested, folder, settings):
    rows[~is_tested].to_parquet(folder / "training.parquet")
    command("convert", folder / "training.parquet", "--out", folder / "store", "--workers=2", **settings)
    command("train", folder / "store", "--workers=2", **settings)
    card = read_card(place := Location.of(folder / "store/model"))
    model = TrainedStager(card, place, {}).load()
    for _, night in rows[is_tested].groupby("recording"):
        stages = night["stage"].map(STAGES.index).to_numpy("i1")
        scored, labels = trimmed(stages, 60), np.full(len(stages), NO_CLASS)
        labels[scored] = to_classes(stages[scored], GROUPINGS["aasm"])
        for kind, part, x in recordings(night[card.columns].to_numpy("f4"), scored, card.columns):
            predicted = model.night_probabilities(np.arange(len(x[part])), x[part]).argmax(axis=1)
            yield kind, np.column_stack([labels[part], predicted])[labels[part] != NO_CLASS]


def kappa_by_length(**settings):
    """The settings may name the `checkout` that trains."""
    table = pd.read_parquet(DATA / "features/sleep-edf-cassette-60.parquet")
    folds, results = table["subject"].str[-2:].astype(int) % 5, {}
    for fold in range(5):
        with tempfile.TemporaryDirectory() as scratch:
            for kind, pairs in pairs_of_fold(table, folds == fold, Path(scratch), settings):
                results.setdefault(kind, []).append(pairs)
    return {kind: cohen_kappa_score(*np.vstack(pairs).T) for kind, pairs in results.items()}


if __name__ == "__main__":
    for kind, kappa in kappa_by_length(**dict(setting.split("=") for setting in sys.argv[1:])).items():
        print(f"| {kind} | {kappa:.3f} |")

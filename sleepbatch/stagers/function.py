"""A user's own function as a stager."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from sleepbatch.errors import UsageError
from sleepbatch.job.loading import load_job
from sleepbatch.job.plugins import Plugins, WrongForm, call_on_night, explaining_result, resolve
from sleepbatch.job.settings import Job
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.stages import MOVEMENT, STAGES, Grouping
from sleepbatch.sleep.verdicts import BadSignal
from sleepbatch.sources.scoring.exported import standard_label
from sleepbatch.stagers.stager import NightStager, Staged, card_of
from sleepbatch.store.predictions import NightPrediction

if TYPE_CHECKING:
    import pandas as pd


def _from_labels(labels: Sequence[object], classes: Grouping) -> np.ndarray:
    import pandas as pd

    probabilities = np.full((len(labels), len(classes)), np.nan)
    for row, given in zip(probabilities, labels, strict=True):
        if pd.isna(given):
            continue
        # The same number means different stages in different laboratories.
        label = standard_label(given, classes) if isinstance(given, str) and not given.isdigit() else None
        if label in classes:
            row[:] = [name == label for name in classes]
        elif label not in STAGES[MOVEMENT:]:
            raise WrongForm(f'the stage "{given}". Give one of {", ".join(classes)} or UNSCORED')
    return probabilities


def _from_table(table: pd.DataFrame, classes: Grouping) -> np.ndarray:
    names = {column: str(column).removeprefix("p_") for column in table}
    columns = {standard_label(name, classes): column for column, name in names.items() if not name.isdigit()}
    if columns.keys() >= classes.keys():
        return table[[columns[name] for name in classes]].to_numpy(float)
    if "stage" in table:
        return _from_labels(list(table["stage"]), classes)
    raise WrongForm(f'a table without the columns {", ".join(classes)}. Give those, or a column "stage"')


def _probabilities(result: object, classes: Grouping, whole_epochs: np.ndarray) -> np.ndarray:
    """A row for each whole epoch. One without a prediction is NaN."""
    import pandas as pd

    epochs = None
    if isinstance(result, pd.DataFrame):
        rows = _from_table(result, classes)
        epochs = result["epoch"].to_numpy(int) if "epoch" in result else None
    elif np.ndim(np.asarray(result, object)) == 1:
        rows = _from_labels(list(np.asarray(result, object)), classes)
    else:
        rows = np.asarray(result, float)
    if rows.ndim != 2 or rows.shape[1] != len(classes):
        raise WrongForm(f"values of the shape {rows.shape}. Give a column for each of {', '.join(classes)}")
    if epochs is None and len(rows) not in (len(whole_epochs), whole_epochs[-1] + 1):
        raise WrongForm(
            f"{len(rows):,} rows for {len(whole_epochs):,} epochs. Give one for each of night.epochs"
        )
    if epochs is None:
        epochs = whole_epochs if len(rows) == len(whole_epochs) else np.arange(len(rows))
    if len(set(epochs)) < len(epochs):
        raise WrongForm("two rows for one epoch. Give one for each of night.epochs")
    rows = pd.DataFrame(rows, epochs).reindex(whole_epochs).to_numpy()
    given = rows[~np.isnan(rows).all(axis=1)]
    if not len(given):
        raise WrongForm("no stage for any epoch, or only NaN. Check the function on this night")
    if not ((given >= 0).all() and np.allclose(given.sum(axis=1), 1, atol=0.02)):
        raise WrongForm("rows that are no probabilities. Each must add up to 1, or be NaN throughout")
    return rows / rows.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class FunctionStager(NightStager):
    needs = Need.WHOLE_NIGHT

    plugins: Plugins

    @classmethod
    def named(cls, reference: str, plugins: Plugins) -> Self:
        classes = getattr(resolve(plugins, reference), "classes", "aasm")
        # The job computes no feature. It only checks the EEG, if there is one, for the verdicts.
        settings = {
            "name": reference,
            "features": [{"channels": ["eeg"], "compute": []}],
            "channels.eeg.required": False,
        }
        job = load_job(None, settings | {"experiment.model": reference, "experiment.classes": classes})
        return cls(card_of(job, {"function": reference}), plugins)

    @property
    def name(self) -> str:
        return f"The function {self.settings.model}"

    def origin(self) -> str:
        return f"the function {self.settings.model}"

    def check(self, job: Job) -> None:
        if job.predict.leads:
            raise UsageError(
                f"{self.name} chooses its own channels. Remove the setting with --set predict.leads="
            )

    def stage(self, night: Night, leads: Sequence[str]) -> Staged:
        reference, epochs = self.settings.model, night.conversion.whole_epochs
        function, data = resolve(self.plugins, reference), replace(night, needs=self.needs)
        result = call_on_night(reference, night.recording, lambda: function(data))
        with explaining_result(reference, night.recording):
            probabilities = _probabilities(result, self.card.classes, epochs).astype("f4")
        marks = night.bad_signal.get(leads[0], BadSignal.none(len(epochs)))
        probabilities[marks.flat] = np.nan
        return Staged(NightPrediction(epochs, probabilities, marks, np.zeros(len(epochs), bool)))

"""Accuracy as a function of each numeric setting that a job sweeps."""

from dataclasses import dataclass, field

import pandas as pd

from sleepbatch.analysis.inputs import ReportInputs


@dataclass(frozen=True)
class SweepCurves:
    """The experiments of one sweep that share a split and a set of classes."""

    name: str
    setting: str
    """The last numeric setting of the sweep."""
    curves: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """For each combination of the other swept settings, pairs of value and accuracy, sorted by value."""


def sweep_curves(inputs: ReportInputs, metrics_table: pd.DataFrame) -> list[SweepCurves]:
    sweeps: dict[tuple[str, str], SweepCurves] = {}
    for row in metrics_table.itertuples():
        trial = inputs.trials.get(row.experiment)
        if trial is None:
            continue
        numeric = [key for key, value in trial.swept.items() if isinstance(value, int | float)]
        if not numeric:
            continue
        setting = numeric[-1]
        name = f"{trial.family}, split {row.split}"
        if "classes" in trial.swept:
            name += f", {trial.swept['classes']}"
        others = [
            str(value) for key, value in trial.swept.items() if key not in (setting, "split", "classes")
        ]
        sweep = sweeps.setdefault((name, setting), SweepCurves(name, setting))
        points = sweep.curves.setdefault(" ".join(others), [])
        points.append((trial.swept[setting], row.accuracy))
        points.sort()
    return list(sweeps.values())

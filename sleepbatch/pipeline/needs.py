"""What each step needs. The order of the steps follows from this, and is written nowhere else."""

from graphlib import TopologicalSorter

NEEDS = {
    "convert": [],
    "features": ["convert"],
    "rank": ["features"],
    "evaluate": ["features"],
    "train": ["features"],
    "predict": ["features"],
    "measure": ["convert", "predict"],
    "report": ["rank", "evaluate", "train", "measure"],
}
LEARNING_STEPS = {"rank", "evaluate", "train"}
"""A command that runs one of these first brings the features up to date."""


def _batches(needs: dict[str, list[str]]) -> list[list[str]]:
    steps, batches = TopologicalSorter(needs), []
    steps.prepare()
    while ready := steps.get_ready():
        batches.append([name for name in needs if name in ready])
        steps.done(*ready)
    return batches


BATCHES = _batches(NEEDS)
"""The steps in order. Those of one batch do not need each other, so their tasks run side by side."""


def batches_of(*, learns_outcome: bool) -> list[list[str]]:
    """An outcome is learned from the measures. `apply` gives them to a saved model of one."""
    learning = {name: ["measure"] for name in LEARNING_STEPS if learns_outcome}
    return _batches(NEEDS | learning | {"apply": ["measure"], "report": [*NEEDS["report"], "apply"]})

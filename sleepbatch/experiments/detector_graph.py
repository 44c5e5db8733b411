"""Build the graph of a detector's fits. Each fit has this shape:

    batches of nights → rows → models of the inner folds → tallies of the nights that they have not seen
                          └──→ final models ─────────────────→ tuned model ←┘ → tested nights

The rows and the inner models are shared between the folds.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from sleepbatch.cluster.graph import Node
from sleepbatch.experiments import detector_fitting as tasks
from sleepbatch.experiments.detector_scoring import detect_in_nights, score_detections
from sleepbatch.experiments.fit_graph import FitGraph, Nights
from sleepbatch.experiments.fitting import evenly_spaced, fit_member
from sleepbatch.experiments.learner import Learner, NightBatch
from sleepbatch.experiments.selection import FINAL_FIT, Fit
from sleepbatch.experiments.targets import DetectionTarget
from sleepbatch.learning.event_model import EventModel
from sleepbatch.learning.recipe import TrainingRows
from sleepbatch.learning.saving import DumpedModel, dump_event_model
from sleepbatch.learning.stager import Member
from sleepbatch.learning.step_context import sources
from sleepbatch.learning.step_layout import SensorSet, StepLayout
from sleepbatch.store.outcomes import Outcome

# Raise LEARNING if these change.
_ROWS_PER_FIT, _VALUES_PER_FIT = 100_000, 20_000_000
_TUNING_NIGHTS, _TUNING_NIGHTS_BY_EPOCH = 24, 100


class DetectorGraph(FitGraph):
    @cached_property
    def _layout(self) -> StepLayout:
        return tasks.layout_of(self.learner)

    def _step_rows(self, fit: Fit, nights: Nights) -> list[Node[tasks.StepRows]]:
        fitting = min(_ROWS_PER_FIT, _VALUES_PER_FIT // len(sources(self.learner.columns)))
        quota = (self.learner.settings.max_rows or fitting) / self._nights_sharing(fit, nights)

        def add(batch: NightBatch) -> Node[tasks.StepRows]:
            return self.graph.add("rows", partial(tasks.step_rows, batch, quota), counts=True)

        return [self._once(("steps", own.indices, quota), partial(add, own)) for own in self._batches(nights)]

    def first_rows(
        self, fit: Fit, nights: Nights, *, is_capped_later: bool = False
    ) -> list[Node[TrainingRows]]:
        return [
            self._once(node.key, partial(self.graph.add, "rows", tasks.in_sleep, node))
            for node in self._step_rows(fit, nights)
        ]

    def _untuned(self, fit: Fit, blocks: Sequence[Nights]) -> Node[EventModel]:
        plan, learner = self.fits[fit], self._without_nights
        finders: list[Node[Member]] = [
            self._add_fit(fit_member, part, plan, self.first_rows(fit, nights))
            for nights in blocks
            for part in self._parts
        ]
        helpers = self.graph.add("fit", partial(tasks.fit_helpers, learner), *self._step_rows(fit, blocks[0]))
        return self.graph.add("model", tasks.with_finders, helpers, *finders)

    def _sensor_sets(self, fit: Fit) -> list[SensorSet]:
        """The saved model may meet any set. A fold meets those of the cohort."""
        if fit == FINAL_FIT:
            return list(self._layout.sensor_sets())
        kinds = self._layout.kind_of_column
        return sorted({tuple(sorted(set(kinds[own].tolist()))) for own in self.outline.has_values})

    def _tallies(self, fit: Fit) -> list[Node[tasks.Tallies]]:
        """One block is enough to choose thresholds."""
        plan, block, tallies = self.fits[fit], self.fits[fit].blocks[0], []
        most = _TUNING_NIGHTS_BY_EPOCH if self._layout.by_epoch else _TUNING_NIGHTS
        tried, sensor_sets = evenly_spaced(np.array(block), most), self._sensor_sets(fit)
        for fold, others in self._outside_inner_folds(block).items():
            if not plan.counts[list(others)].any(axis=0).all():
                continue
            key = "inner", others, self._nights_sharing(fit, others), repr(plan.tuned)
            model = self._once(key, partial(self._untuned, fit, [others]))
            tallies += [
                self.graph.add("tally", partial(tasks.tally_nights, batch, sensor_sets), model, counts=True)
                for batch in self._batches(tried[self._cohort.inner_fold[tried] == fold])
            ]
        if not tallies:
            plan.notes.append(
                "No threshold could be chosen in a fit in which fewer than two subjects had events, "
                "so the usual one was used."
            )
        return tallies

    def _model(self, fit: Fit) -> Node[EventModel]:
        untuned = self._untuned(fit, self.fits[fit].blocks)
        return self.graph.add(
            "tune", partial(tasks.tuned_model, self._without_nights), untuned, *self._tallies(fit)
        )

    def scores(
        self, unscored: Sequence[Outcome], all_classes: Sequence[str], keep_hypnograms: bool
    ) -> Node[list[Outcome]]:
        tested = []
        for fit, plan in self.fits.items():
            model = self._model(fit)
            tested += [
                self.graph.add("test", partial(detect_in_nights, batch, fit, plan.notes), model, counts=True)
                for batch in self._batches(self.outline.tested_nights(fit))
            ]
        (outcome,) = unscored
        task = partial(score_detections, self._without_nights, outcome)
        return self.graph.add("score", task, self.graph.seconds(*tested), *tested)

    def saved_form(self, fit: Fit) -> Node[DumpedModel]:
        return self.graph.add("dump", dump_event_model, self._model(fit))


def graph_for(learner: Learner) -> type[FitGraph]:
    return DetectorGraph if isinstance(learner.dataset.target, DetectionTarget) else FitGraph

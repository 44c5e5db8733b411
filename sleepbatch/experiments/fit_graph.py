"""Build the graph of one experiment's fits. Each fit of each block of subjects has this shape:

    batches of nights → crops → first-pass rows → first-pass models, one for each inner fold
                          └──────→ final rows ←──────────┘
                                       └→ final models → stager → tested rows of each batch

Without crops, the rows go straight to the final models. A task that two fits both need is added once.
Every decision on a fit rests on the labels of its own training rows, and never on the cluster.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from sleepbatch.cluster.graph import Graph, Node
from sleepbatch.experiments import fitting
from sleepbatch.experiments.blocks import divide_cohort
from sleepbatch.experiments.fitting import BatchCrops, Part
from sleepbatch.experiments.learner import Learner, NightBatch
from sleepbatch.experiments.scoring import TestedRows, predict_tested_rows, score_folds
from sleepbatch.experiments.selection import FINAL_FIT, Fit, Outline
from sleepbatch.learning.context import EPOCHS_AN_HOUR
from sleepbatch.learning.models import OUT_OF_CORE, Params
from sleepbatch.learning.recipe import TrainingRows
from sleepbatch.learning.saving import DumpedModel, dump_stager
from sleepbatch.learning.splits import first_subjects
from sleepbatch.learning.stager import BlockModels, Member, Stager, TrainingProfile
from sleepbatch.store.outcomes import Outcome

if TYPE_CHECKING:
    from distributed import Future

T = TypeVar("T")
Nights = tuple[int, ...]

# These limits keep a fit within about 500 MB. Raise LEARNING if they change.
_VALUES_PER_FIT = 30_000_000
_ROWS_PER_CROPPED_FIT, _VALUES_PER_CROPPED_FIT = 60_000, 4_000_000
_SHORTEST_WHOLE_NIGHT = 0.75
"""A recording counts as a whole night from this share of a short training night's labelled rows."""


@dataclass
class FitPlan:
    """What the client knows of one fit."""

    counts: np.ndarray
    """The number of training rows, as nights × classes."""
    blocks: list[Nights]
    """The training nights of each block."""
    notes: list[str] = field(default_factory=list)
    tuned: Params = field(default_factory=dict)
    fitted: list[Member] = field(default_factory=list)
    """The main model of each block, if dask-ml has fitted it."""
    driven_seconds: float = 0
    """The time that dask-ml took."""

    @property
    def nights(self) -> Nights:
        return tuple(sorted(night for block in self.blocks for night in block))


def _block_models(sizes: tuple[int, int], *members: Member) -> BlockModels:
    first, final = sizes
    return BlockModels(members[first : first + final], members[:first], members[first + final :])


def _given(member: Member) -> Member:
    return member


def _assemble(template: Callable[[Sequence[BlockModels]], Stager], *blocks: BlockModels) -> Stager:
    return template(blocks)


class FitGraph:
    def __init__(
        self, graph: Graph, learner: Learner, selection: Future, outline: Outline, fits: Sequence[Fit]
    ) -> None:
        self.graph, self.learner, self.selection, self.outline = graph, learner, selection, outline
        self._cohort, self._subjects = (
            divide_cohort(learner, outline.lengths),
            learner.dataset.subject_numbers,
        )
        self._without_nights = learner.with_nights([])
        self._shared: dict[Hashable, Node] = {}
        self.fits = {fit: self._plan(fit) for fit in fits}

    def _plan(self, fit: Fit) -> FitPlan:
        counts = self.outline.training_counts(fit, len(self.learner.classes))
        if limit := self.learner.settings.training_subjects:
            present = np.unique(self._subjects[counts.any(axis=1)])
            names = np.array(self.learner.dataset.subjects)[present].tolist()
            counts[~np.isin(self._subjects, present[first_subjects(names, limit, self.learner.seed)])] = 0
        nights = np.flatnonzero(counts.any(axis=1))
        block_of = self._cohort.block[nights]
        plan = FitPlan(counts, [tuple(nights[block_of == block].tolist()) for block in np.unique(block_of)])
        # A model that has never seen a class would vote against it everywhere.
        if any((counts[list(block)].any(axis=0) != counts.any(axis=0)).any() for block in plan.blocks):
            plan.blocks = [plan.nights]
            plan.notes.append("The blocks were merged in each fit in which one of them lacked a class.")
        return plan

    def _once(self, key: Hashable, add: Callable[[], Node[T]]) -> Node[T]:
        if key not in self._shared:
            self._shared[key] = add()
        return self._shared[key]

    def _batches(self, nights: Sequence[int] | np.ndarray) -> list[NightBatch]:
        wanted = set(map(int, nights))
        parts = ([night for night in batch if night in wanted] for batch in self._cohort.batches)
        return [
            NightBatch(self.learner.with_nights(part), tuple(part), self._subjects[part])
            for part in parts
            if part
        ]

    def _crops(self, batch: NightBatch) -> Node[BatchCrops]:
        task = partial(fitting.crop_nights, batch, len(self._subjects))
        return self._once(("crop", batch.indices), lambda: self.graph.add("crop", task, self.selection))

    def _sharing(self, fit: Fit) -> Fit:
        """In a split by subject, all rows of a training night are training rows, whichever fold is tested."""
        return FINAL_FIT if self.learner.settings.split == "subjects" else fit

    @property
    def _row_limit(self) -> float:
        settings = self.learner.settings
        if settings.model == OUT_OF_CORE:
            return settings.max_rows or np.inf
        if self.learner.uses_crops:
            return settings.max_rows or min(
                _ROWS_PER_CROPPED_FIT, _VALUES_PER_CROPPED_FIT // len(self.learner.columns)
            )
        return settings.max_rows or self._rows_that_fit

    @property
    def _rows_that_fit(self) -> int:
        return _VALUES_PER_FIT // self.learner.values_per_row

    def _share(self, plan: FitPlan, nights: Nights, limit: float) -> float:
        share = limit / plan.counts[list(nights)].sum()
        # For the default stager, sampling is part of the method and needs no note.
        if share < 1 and not self.learner.uses_crops:
            note = (
                f"Each fit took about {limit:,} rows, evenly spaced within each night. "
                "The setting max_rows changes this limit."
            )
            plan.notes = list(dict.fromkeys([*plan.notes, note]))
        return share

    def _nights_sharing(self, fit: Fit, nights: Nights) -> int:
        """Folds share their rows, so a quota counts all nights of the blocks, and looks at no label."""
        is_in_blocks = np.isin(self._cohort.block, self._cohort.block[list(nights)])
        if self.learner.settings.training_subjects:
            return int(is_in_blocks[list(self.fits[fit].nights)].sum())
        return int(is_in_blocks.sum())

    def first_rows(
        self, fit: Fit, nights: Nights, *, is_capped_later: bool = False
    ) -> list[Node[TrainingRows]]:
        """The rows of the first or only pass, with one task for each batch.

        With `is_capped_later`, the classifier draws its own stratified sample from as many rows as fit.
        """
        if not self.learner.uses_crops:
            limit = self._row_limit
            if is_capped_later:
                limit = max(limit, self._rows_that_fit)
            share = min(self._share(self.fits[fit], nights, limit), 1)
            tasks = [partial(fitting.plain_rows, batch, fit, share) for batch in self._batches(nights)]
            return [self.graph.add("rows", task, self.selection) for task in tasks]
        quota = min(self._row_limit / self._nights_sharing(fit, nights), _ROWS_PER_CROPPED_FIT)
        fit = self._sharing(fit)

        def add(batch: NightBatch) -> Node[TrainingRows]:
            task = partial(fitting.first_pass_rows, batch, fit, quota)
            return self.graph.add("rows", task, self.selection, self._crops(batch))

        return [
            self._once(("rows", batch.indices, fit, quota), partial(add, batch))
            for batch in self._batches(nights)
        ]

    def _add_fit(
        self, function: Callable[..., Member], part: Part, plan: FitPlan, rows: Sequence[Node]
    ) -> Node[Member]:
        return self.graph.add(
            "fit", partial(function, self._without_nights, part, plan.tuned), *rows, counts=True
        )

    @property
    def _parts(self) -> list[Part]:
        """The last one is the quick one, which serves alone in the first pass."""
        return [Part.MODEL] if self.learner.settings.companion == "none" else [Part.MODEL, Part.COMPANION]

    def _outside_inner_folds(self, nights: Nights) -> dict[int, Nights]:
        inner_fold = self._cohort.inner_fold
        return {
            int(fold): tuple(night for night in nights if inner_fold[night] != fold)
            for fold in np.unique(inner_fold[list(nights)])
        }

    def _first_pass(self, fit: Fit, nights: Nights) -> dict[int, Node[Member]]:
        """For each inner fold, a model of the other inner folds. Empty if there is only one pass."""
        if self.learner.settings.passes == 1:
            return {}
        plan, others = self.fits[fit], self._outside_inner_folds(nights)
        # If one of these models lacked a class, the second pass would learn to ignore its probability.
        has_class = plan.counts[list(nights)].any(axis=0)
        if any(
            (plan.counts[list(other_nights)].any(axis=0) != has_class).any()
            for other_nights in others.values()
        ):
            plan.notes.append(
                "The second pass was left out of each fit in which a class occurred in too few "
                "training subjects."
            )
            return {}

        def add(nights: Nights) -> Node[Member]:
            return self._add_fit(fitting.fit_member, self._parts[-1], plan, self.first_rows(fit, nights))

        return {
            fold: self._once(
                ("first", other_nights, self._sharing(fit), repr(plan.tuned)), partial(add, other_nights)
            )
            for fold, other_nights in others.items()
        }

    def _cropped_block(self, fit: Fit, nights: Nights) -> Node[BlockModels]:
        plan, first = self.fits[fit], self._first_pass(fit, nights)
        share, rows = min(self._share(plan, nights, self._row_limit), fitting.MOST_USES), []
        for batch in self._batches(nights):
            quotas = [
                (share * count, share * count * 2 / 3)
                for count in plan.counts[list(batch.indices)].sum(axis=1)
            ]
            unseen = [first[self._cohort.inner_fold[batch.indices[0]]]] if first else []
            task = partial(fitting.final_rows, batch, fit, quotas)
            rows.append(
                self.graph.add("rows", task, self.selection, self._crops(batch), *unseen, counts=True)
            )
        final = [self._add_fit(fitting.fit_on_whole_nights, part, plan, rows) for part in self._parts]
        general = [self._add_fit(fitting.fit_on_crops, part, plan, rows) for part in self._parts]
        return self.graph.add(
            "block", partial(_block_models, (len(first), len(final))), *first.values(), *final, *general
        )

    def _block(self, fit: Fit, index: int) -> Node[BlockModels]:
        plan = self.fits[fit]
        if plan.fitted:
            final = [self.graph.add("fitted", partial(_given, plan.fitted[index]))]
        elif self.learner.uses_crops:
            return self._cropped_block(fit, plan.blocks[index])
        else:
            rows = self.first_rows(fit, plan.blocks[index], is_capped_later=True)
            final = [self._add_fit(fitting.fit_member, part, plan, rows) for part in self._parts]
        return self.graph.add("block", partial(_block_models, (0, len(final))), *final)

    def _profile(self, plan: FitPlan) -> TrainingProfile:
        nights = list(plan.nights)
        hours, has_values = self.outline.lengths[nights] / EPOCHS_AN_HOUR, self.outline.has_values[nights]
        short_night = np.percentile(plan.counts[nights].sum(axis=1), 10)
        usual = [
            columns
            for columns in self.learner.optional_channels
            if has_values[:, columns].any(axis=1).mean() > 0.9
        ]
        return TrainingProfile(
            (float(hours.min()), float(hours.max())), int(_SHORTEST_WHOLE_NIGHT * short_night), usual
        )

    def stager(self, fit: Fit) -> Node[Stager]:
        plan, settings = self.fits[fit], self.learner.settings
        shares = plan.counts.sum(axis=0) / plan.counts.sum()
        template = partial(
            Stager,
            weights=(np.where(shares > 0, shares, 1) ** -float(settings.balance)).astype("f4"),
            context=settings.context,
            uses_crops=self.learner.uses_crops,
            profile=self._profile(plan),
        )
        blocks = [self._block(fit, index) for index in range(len(plan.blocks))]
        return self.graph.add("stager", partial(_assemble, template), *blocks)

    def _tests(self, fit: Fit, keep_hypnograms: bool) -> list[Node[TestedRows]]:
        stager = self.stager(fit)
        tasks = (
            partial(predict_tested_rows, batch, fit, keep_hypnograms, self.fits[fit].notes)
            for batch in self._batches(self.outline.tested_nights(fit))
        )
        return [self.graph.add("test", task, self.selection, stager, counts=True) for task in tasks]

    def scores(
        self, unscored: Sequence[Outcome], all_classes: Sequence[str], keep_hypnograms: bool
    ) -> Node[list[Outcome]]:
        tested = [node for fit in self.fits for node in self._tests(fit, keep_hypnograms)]
        task = partial(score_folds, self.learner.dataset, self.learner.settings, unscored, all_classes)
        return self.graph.add("score", task, self.selection, self.graph.seconds(*tested), *tested)

    def saved_form(self, fit: Fit) -> Node[DumpedModel]:
        return self.graph.add("dump", dump_stager, self.stager(fit))

"""A job's experiments on one dataset: which can run, what each depends on, and how each is described."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sleepbatch.errors import Notice, abbreviate, counted
from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.learner import Learner, optional_channels
from sleepbatch.job.experiments import Trial, primary, trials
from sleepbatch.job.plugins import Plugins, code_behind
from sleepbatch.job.settings import Experiment, Job
from sleepbatch.learning.columns import by_window
from sleepbatch.learning.models import HYBRID, why_ignored
from sleepbatch.store.outcomes import Outcome
from sleepbatch.store.staleness import Input, Keys, fingerprint
from sleepbatch.version import LEARNING

_SPLIT_IN_WORDS = {
    "subjects": "split by subject",
    "epochs": "rows split at random, so each subject is in training and test",
    "events": "split by event, so each subject is in training and test",
    "holdout": "a random hold-out, so each subject is in training and test",
    "within_night": "a hold-out within each night, with one model a night",
}
_DEFAULT_HYBRID_WINDOWS = {5, 15}


def _hybrid_windows(settings: Experiment) -> set[int]:
    """The window lengths that the layers of a hybrid model need."""
    layers = settings.params.get("layers")
    if settings.model != HYBRID or layers == "chosen":
        return set()
    return _DEFAULT_HYBRID_WINDOWS if layers is None else {seconds for _, seconds in layers}


@dataclass(frozen=True)
class Study:
    job: Job
    plugins: Plugins
    dataset: Dataset
    """The nights that any of the experiments can use."""
    _by_classes: dict[str, Dataset] = field(default_factory=dict)

    def dataset_of(self, settings: Experiment) -> Dataset:
        """The nights of one experiment. They do not depend on the job's other experiments."""
        key = fingerprint(settings.grouping)
        if key not in self._by_classes:
            self._by_classes[key] = self.dataset.for_classes(settings.grouping)
        return self._by_classes[key]

    @cached_property
    def primary(self) -> Trial:
        return primary(self.job)

    @cached_property
    def trials(self) -> dict[str, Trial]:
        """The experiments by name. A sweep over `top_features` stops at the number of columns.

        One on fewer sensors is left out if the cohort has none of them, or no others.
        """
        kept, seen = {}, set()
        for trial in trials(self.job):
            columns = self.dataset.chosen_columns(trial.settings)
            work = fingerprint(columns, trial.settings.model_dump(exclude={"name", "sensors", "features"}))
            is_idle = self.job.sought and trial.name != self.primary.name and (not columns or work in seen)
            if trial.swept.get("top_features", 0) <= len(columns) and not is_idle:
                kept[trial.name] = trial
                seen.add(work)
        return kept

    @cached_property
    def all_classes(self) -> list[str]:
        by_trial = (self.dataset.target.classes(trial.settings) for trial in self.trials.values())
        return list(dict.fromkeys(name for classes in by_trial for name in classes))

    def learner(self, settings: Experiment) -> Learner:
        optional = optional_channels(self.job, self.dataset.chosen_columns(settings))

        def has_effect(name: str, value: object) -> bool:
            return why_ignored(settings.model, name, value) is None

        params = {name: value for name, value in settings.params.items() if has_effect(name, value)}
        tune = {
            name: [value for value in values if has_effect(name, value)]
            for name, values in settings.tune.items()
        }
        settings = settings.model_copy(
            update={"params": params, "tune": {name: values for name, values in tune.items() if values}}
        )
        return Learner(
            self.dataset_of(settings), settings, self.plugins, self.job.seed, self.job.ranking, optional
        )

    def keeps_hypnograms(self, trial: Trial) -> bool:
        """Whether the experiment predicts whole nights, for the report to compare with the scorer's."""
        return (
            trial.name == self.primary.name
            and trial.settings.split == "subjects"
            and trial.settings.window != 60
            and self.dataset.target.can_stage_nights
        )

    def model_keys(self, settings: Experiment, learning: int = LEARNING) -> Keys:
        """What a fit with these settings depends on."""
        code = code_behind(self.plugins, (settings.model, settings.companion))
        ranking = self.job.ranking if settings.top_features else None
        return {
            Input.DATASET: self.dataset_of(settings).key,
            Input.EXPERIMENT: fingerprint(settings.model_dump(exclude_defaults=True), self.job.seed, ranking),
            **({} if code is None else {Input.LEARNER: fingerprint(learning, code)}),
        }

    def outcome_keys(self, trial: Trial, learning: int = LEARNING) -> Keys:
        """What an experiment's scores and tables depend on."""
        tables = fingerprint(self.all_classes, self.keeps_hypnograms(trial))
        return self.model_keys(trial.settings, learning) | {Input.OTHER_EXPERIMENTS: tables}

    def missing_columns(self, settings: Experiment) -> str | None:
        """Say which columns an experiment needs and the dataset lacks, in words that follow "because"."""
        columns = self.dataset.chosen_columns(settings)
        unmatched = [
            pattern
            for pattern in settings.features
            if not self.dataset.chosen_columns(settings.model_copy(update={"features": [pattern]}))
        ]
        if unmatched or not columns:
            return f"no column matches {abbreviate(unmatched)}{self.dataset.target.window_in_words(settings)}"
        if absent := _hybrid_windows(settings) - set(by_window(columns)):
            return f"its layers need features with windows of {abbreviate(map(str, sorted(absent)))} s"
        return None

    def obstacle(self, settings: Experiment) -> str | None:
        """Say why an experiment cannot start, in words that follow "because"."""
        if not self.dataset_of(settings).nights:
            return "no night's scoring tells its classes apart"
        subjects = len(self.dataset_of(settings).subjects)
        if settings.split == "subjects":
            subjects -= 1 if settings.folds == "each" else max(subjects // settings.folds, 1)
        if settings.training_subjects and settings.training_subjects > subjects:
            return f"a fold has only about {counted(subjects, 'subject')} to train on"
        return self.missing_columns(settings)

    def coarse_nights_note(self, trial: Trial) -> list[str]:
        if count := len(self.dataset.nights) - len(self.dataset_of(trial.settings).nights):
            return [
                f"{trial.family} leaves out {counted(count, 'night')} whose scoring does not tell its "
                "classes apart."
            ]
        return []

    def unscored_outcome(self, trial: Trial, notes: Sequence[str], refusal: str | None) -> Outcome:
        """An experiment's receipt with all that is known before its folds have run."""
        settings, target = trial.settings, self.dataset.target
        classes = target.classes(settings)
        method = [settings.model, _SPLIT_IN_WORDS[settings.split], f"classes {' '.join(classes)}"]
        method += target.method_in_words(settings)
        if settings.sample:
            method.append("a stratified sample")
        if settings.training_subjects:
            method.append(f"trained on {counted(settings.training_subjects, 'subject')}")
        method.append("pooled over folds")
        return Outcome(
            keys=self.outcome_keys(trial),
            name=trial.name,
            split=settings.split,
            classes=classes,
            members=target.stages_of_classes(settings),
            method="; ".join(method),
            warnings=[Notice("experiment", text) for text in notes],
            error=f"Not run, because {refusal}." if refusal else None,
        )

"""The primary classifier and its evaluation, in sentences for a paper. They say only what has run."""

from collections import Counter
from collections.abc import Iterator, Sequence

from sleepbatch.errors import counted
from sleepbatch.job.settings import Bandpass, Experiment, FeatureGroup, Notch, Outliers, Scale, Wavelet
from sleepbatch.learning.metrics import FEWEST_SUBJECTS_FOR_INTERVAL
from sleepbatch.learning.models import MODELS, block_count
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.store.outcomes import Outcome
from sleepbatch.text import listed

_MODEL_NAMES = {
    "lightgbm": "gradient-boosted trees (LightGBM)",
    "mlp": "a neural network",
    "knn": "k nearest neighbours",
    "kmeans": "k-means clustering",
    "tree": "a decision tree",
    "forest": "a random forest",
    "svm": "a support vector machine (one against one)",
    "svm_ovr": "a support vector machine (one against the rest)",
    "linear_svm": "a linear support vector machine",
    "naive_bayes": "Gaussian naive Bayes",
    "sgd": "a linear model fitted by stochastic gradient descent",
    "hybrid": "a hybrid model that decides between the classes in layers",
}
_CONTEXTS = {
    "multiscale": (
        "Each feature was also given scaled within the recording, and as running means over nearby epochs."
    ),
    "yasa": "As in YASA, two smoothed and scaled copies of each feature and the time of night were added.",
}
_BANDS = [
    "slow_delta",
    "fast_delta",
    *(low + band for low in ("", "low_") for band in ("theta", "alpha", "sigma", "beta")),
]
_FEATURE_NAMES = {
    "std": "standard deviation",
    "iqr": "interquartile range",
    "higuchi": "Higuchi's fractal dimension",
    "petrosian": "Petrosian's fractal dimension",
    **{band: f"relative {band.replace('_', ' ')} power" for band in _BANDS},
    **{
        ratio: f"{ratio.replace('_', '/')} ratio"
        for ratio in ("delta_theta", "delta_sigma", "delta_beta", "alpha_theta")
    },
}
_SENSOR_NAMES = {
    "flow": "airflow",
    "thermistor": "thermal airflow",
    "thorax": "thoracic effort",
    "abdomen": "abdominal effort",
    "spo2": "SpO2",
    "eeg": "EEG",
    "eeg2": "second EEG",
    "eog": "EOG",
    "emg": "EMG",
    "leg": "leg EMG",
    "leg2": "second leg EMG",
}


def sensor_name(role: str) -> str:
    return _SENSOR_NAMES.get(role, role.replace("_", " "))


def _step_in_words(step: object) -> str:
    match step:
        case Bandpass(low=None):
            return f"low-pass {step.high:g} Hz"
        case Bandpass(high=None):
            return f"high-pass {step.low:g} Hz"
        case Bandpass():
            return f"{step.low:g}–{step.high:g} Hz"
        case Notch():
            return f"notch at {step.frequency:g} Hz"
        case Wavelet():
            return f"{step.wavelet} wavelet levels {listed(step.keep)}"
        case Scale():
            return "z-scored" if step.type == "zscore" else "scaled to its range"
        case Outliers():
            return f"outliers beyond {step.limit:g} SD replaced"
    return "0.4–30 Hz, as in YASA"


def _channel_names(inputs: ScoreInputs, role: str) -> str:
    used = Counter(
        " minus ".join(night.receipt.channels_used[role])
        for night in inputs.usable
        if night.receipt.channels_used.get(role)
    )
    return listed([name for name, _ in used.most_common()], "or") if used else ""


def _group_in_words(inputs: ScoreInputs, group: FeatureGroup) -> str:
    """Empty if the experiment uses no column of this group."""

    def is_used(role: str, feature: str) -> bool:
        start = "_".join(filter(None, [role, group.name]))
        return any(
            column.startswith(f"{start}_") and f"_{feature}" in column for column in inputs.primary_columns
        )

    features = [name.rpartition(":")[2] for name in group.compute]
    roles = [role for role in group.channels if any(is_used(role, feature) for feature in features)]
    channels = list(filter(None, (_channel_names(inputs, role) for role in roles)))
    if not channels:
        return ""
    names = [
        _FEATURE_NAMES.get(feature, feature.replace("_", " ").replace("hjorth", "Hjorth"))
        for feature in features
        if any(is_used(role, feature) for role in roles)
    ]
    steps = [f"resampled to {group.rate} Hz"] * bool(group.rate) + list(map(_step_in_words, group.steps))
    if group.bands:
        steps.append(f"in each of the bands {listed(list(group.bands))}")
    return f"From {listed(channels)} ({', '.join(steps) or 'unfiltered'}) came {listed(names)}."


def _features_in_words(inputs: ScoreInputs, settings: Experiment) -> str:
    if events := inputs.job.events:
        channels = [
            _channel_names(inputs, role) for role in events.channels if role in inputs.primary_columns
        ]
        channels = list(filter(None, channels)) or list(inputs.primary_columns)
        return (
            f"Each scored event gave {events.rate:g} row{'s' * (events.rate != 1)} for each second, with the "
            f"values of {listed(channels)}."
        )
    window = "window" if settings.window == "all" else f"{settings.window}-s window"
    count = counted(len(inputs.primary_columns), "feature")
    groups = list(filter(None, (_group_in_words(inputs, group) for group in inputs.job.features)))
    if not groups:
        return f"Each epoch was described by {count} from an imported table."
    return " ".join([f"Each {window} was described by {count}.", *groups])


def _scored_subjects(inputs: ScoreInputs, outcome: Outcome) -> int:
    return len(
        {night.entry.subject for night in inputs.usable if night.entry.recording in outcome.confusions}
    )


def _intervals_in_words(inputs: ScoreInputs, outcome: Outcome) -> Iterator[str]:
    if _scored_subjects(inputs, outcome) >= FEWEST_SUBJECTS_FOR_INTERVAL:
        yield (
            "Confidence intervals of scores came from a jackknife over subjects, with Student's t on the "
            "logit scale."
        )


def _model_name(name: str) -> str:
    return _MODEL_NAMES.get(name, f"the function {name}")


def _classifier_in_words(inputs: ScoreInputs, settings: Experiment, outcome: Outcome) -> Iterator[str]:
    what = "Events" if inputs.job.events else "Epochs"
    parameters = ", ".join(f"{name} = {value}" for name, value in settings.params.items() if name != "layers")
    model = _model_name(settings.model) + (f", with {parameters}" if parameters else "")
    yield f"{what} were classified as {listed(outcome.classes, 'or')} by {model}."
    if settings.companion != "none":
        yield f"The probabilities were averaged with those of {_model_name(settings.companion)}."
    if settings.context in _CONTEXTS:
        yield _CONTEXTS[settings.context]
    if settings.passes == 2:
        yield (
            "Classification took two passes: the second also used the first one's probabilities around each "
            "epoch, which in training came from models that had not seen the subject."
        )
    if settings.context == "multiscale" or settings.passes == 2:
        yield "The training rows were sampled from whole recordings and from random pieces of them."
    if settings.balance:
        yield (
            "Each probability was divided by its class's share of the training rows, to the power "
            f"{settings.balance:g}."
        )
    if settings.per_stage:
        yield "Each sleep stage had a model of its own."
    if (blocks := block_count(settings.model, settings.blocks, _scored_subjects(inputs, outcome))) > 1:
        yield f"Models were fitted on {blocks} blocks of subjects, and averaged."


def _fitted_inside_folds(inputs: ScoreInputs, settings: Experiment) -> Iterator[str]:
    if settings.model not in MODELS or MODELS[settings.model].needs_scaling or settings.companion != "none":
        scaling = "standardised" if settings.scale == "standard" else "scaled to their range"
        yield (
            f"Where a model needed it, missing values were imputed and inputs were {scaling} by the "
            "training rows alone."
        )
    if settings.top_features:
        yield (
            f"The {settings.top_features} features with the highest information gain were selected within "
            "each training set."
        )
    if settings.training_subjects:
        yield f"Each model was trained on {counted(settings.training_subjects, 'subject')}, chosen at random."
    if settings.tune:
        yield f"A grid search within each training set chose {listed(list(settings.tune))}."


def _split_in_words(settings: Experiment, outcome: Outcome) -> str:
    folds = outcome.events.folds if outcome.events else len(outcome.fold_accuracy)
    tested = f"{100 * settings.test_share:g}%"
    shared = "so the same people were in training and in test"
    if settings.split == "subjects" and settings.folds == "each":
        return f"by leaving out one person at a time ({folds} folds)"
    return {
        "subjects": f"by {folds}-fold cross-validation, with all nights of a person in one fold",
        "epochs": f"by stratified {folds}-fold cross-validation over single rows, {shared}",
        "events": f"by {folds}-fold cross-validation with all rows of an event in one fold, {shared}",
        "holdout": f"on a stratified random {tested} of the rows, {shared}",
        "within_night": (
            f"on a stratified random {tested} of each night, by a model of the rest of that night"
        ),
    }[settings.split]


def _scoring_in_words(inputs: ScoreInputs, settings: Experiment, outcome: Outcome) -> Iterator[str]:
    yield f"Accuracy was estimated {_split_in_words(settings, outcome)}."
    if not inputs.job.events:
        special = {"none": "All wake was kept", 0: "Only the sleep period was kept"}
        kept = special.get(settings.trim, f"Up to {settings.trim} epochs were kept either side of sleep")
        yield f"{kept}, and movement and unscored epochs were left out."
    if settings.sample:
        yield "A stratified sample of the rows was used."
    yield f"Scores were pooled over {outcome.pooled_confusion.sum():,} tested rows."
    yield from _intervals_in_words(inputs, outcome)
    # These say where the run departed from the settings, such as by leaving out the second pass.
    yield from (warning.text for warning in outcome.warnings)


def _of_predictions(inputs: ScoreInputs, outcome: Outcome) -> Iterator[str]:
    origin, *_, trimming, _ = outcome.method.split("; ")
    yield f"Each epoch was staged as {listed(outcome.classes, 'or')} by {origin}."
    if channels := sorted(
        {
            " minus ".join(labels)
            for night in inputs.usable
            for labels in night.receipt.channels_used.values()
            if labels
        }
    ):
        yield f"The channels used, where present, were {listed(channels)}."
    if outcome.combination:
        yield outcome.combination
    elif len(leads := inputs.job.predict.leads) > 1:
        yield f"Probabilities were averaged over the leads {listed(leads)}, where present."
    yield "Epochs with a flat or missing EEG were left unscored."
    if outcome.confusions:
        yield (
            f"Agreement with the scorer was pooled over {counted(len(outcome.confusions), 'scored night')}, "
            f"with {trimming}."
        )
        yield from _intervals_in_words(inputs, outcome)
    if outcome.credit:
        yield outcome.credit


def classifier_in_brief(inputs: ScoreInputs, outcome: Outcome) -> tuple[str, str]:
    """What the classifier did, and how it was tested. Each is a sentence without its full stop."""
    classes = listed([name.replace("_", " ") for name in outcome.classes], "or")
    if inputs.stages_are_predicted:
        tested = f"The stages were compared with the scorer's in {counted(len(outcome.confusions), 'night')}"
        return f"Each epoch was staged as {classes} by {outcome.method.partition('; ')[0]}", tested
    settings = inputs.trials[outcome.name].settings
    learners = [_model_name(name) for name in (settings.model, settings.companion) if name != "none"]
    what = "Events" if inputs.job.events else "Epochs"
    return (
        f"{what} were classified as {classes} by {' averaged with '.join(learners)}",
        f"The scores were estimated {_split_in_words(settings, outcome)}",
    )


def classifier_paragraphs(inputs: ScoreInputs) -> Sequence[str]:
    outcome = inputs.primary
    if outcome is not None and inputs.stages_are_predicted:
        return [" ".join(_of_predictions(inputs, outcome))]
    if outcome is None or not outcome.confusions:
        return []
    settings = inputs.trials[outcome.name].settings
    sentences = [
        *_classifier_in_words(inputs, settings, outcome),
        *_fitted_inside_folds(inputs, settings),
        *_scoring_in_words(inputs, settings, outcome),
    ]
    if others := sum(bool(other.confusions) for other in inputs.outcomes) - 1:
        sentences.append(
            f"This describes the experiment {outcome.name}, and metrics.csv lists {others:,} more."
        )
    return [_features_in_words(inputs, settings), " ".join(sentences)]


def detector_paragraphs(inputs: ScoreInputs, outcome: Outcome, sensors: Sequence[str]) -> Sequence[str]:
    settings, events = inputs.trials[outcome.name].settings, outcome.events
    assert events is not None
    labels = {sensor_name(role): _channel_names(inputs, role) for role in sensors}
    channels = listed([name if name == label else f"{name} ({label})" for name, label in labels.items()])
    sought = listed([name.replace("_", " ") for name in settings.detect])
    learners = [name for name in (settings.model, settings.companion) if name != "none"]
    method = [
        f"A detector of {sought} was trained on the nights in which these events had been scored.",
        f"It used {channels}, each as a level or an amplitude in steps of {inputs.job.step_s:g} s, "
        "relative to the sleeper's running baseline, together with the steps around it.",
        f"Each step was classified by {' averaged with '.join(map(_model_name, learners))}.",
        "Some training rows had sensors hidden at random.",
        *_fitted_inside_folds(inputs, settings),
        "The threshold of the probability was chosen by an inner cross-validation of each training set.",
    ]
    scoring = [
        f"Accuracy was estimated {_split_in_words(settings, outcome)}.",
        "Only sleep was scored in nights that had stages, and no time in which a sensor was lost.",
        "The scorers had marked whole epochs, and the middle step stood for each."
        if events.by_epoch
        else "An epoch was positive if it overlapped an event. An event was found if a detection overlapped "
        "it, and each detection served one event. The ICC of the index was the one-way ICC(1,1).",
        *_intervals_in_words(inputs, outcome),
    ]
    return [" ".join(method), " ".join(scoring)]

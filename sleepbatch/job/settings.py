"""Every setting of a job. schemas/job.json is generated from these classes."""

import codecs
import re
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    Field,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from sleepbatch.errors import suggestion
from sleepbatch.job.reporting import Report
from sleepbatch.job.section import Amount, Section, StageList, split_at_commas
from sleepbatch.sleep.event_names import FAMILIES
from sleepbatch.sleep.recorder import Filters, parse_filters
from sleepbatch.sleep.sought_events import USUAL_SENSORS, SoughtEvents, kind_of_event
from sleepbatch.sleep.stages import GROUPINGS, STAGES, Grouping
from sleepbatch.text import column_key

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_.-]*$")]
Kind = Literal["eeg", "eog", "emg", "airflow", "effort", "spo2", "pulse", "ecg", "legs", "snoring", "other"]
Split = Literal["subjects", "epochs", "events", "holdout", "within_night"]
WindowSeconds = Literal[5, 6, 10, 15, 30, 60]
ColumnMeaning = Literal[
    "stage", "event", "onset", "duration", "end", "date", "epoch", "subject", "night", "scorer", "ignore"
]
NO_MODEL = "none"
OUTCOME_MODEL = "linear"
"""The default for an outcome. A few hundred people are too few rows for boosted trees."""


def names_a_folder(detector: str) -> bool:
    return detector != "psgscoring" and not re.fullmatch(r"(?!\w+://).+:[^\W\d]\w*", detector)


class Storage(Section):
    anonymous: bool = False
    """Read a public bucket without credentials."""
    profile: str | None = None
    """For S3, the name of a profile in the AWS configuration files."""
    endpoint: Annotated[str, Field(pattern=r"^https?://[^@?]+$")] | None = None
    """The address of the storage server, or of the Azure storage account."""
    region: str | None = None
    """For S3, the bucket's region."""


class Reading(Section):
    """The settings that change what is read from a recording's files."""

    codes: str | dict[str, str] | None = None
    """The meaning of numeric or unusual labels: a code table's name, or a table from label to stage."""
    scorer: str | None = None
    """The scorer whose scoring is used, if a recording has several, or "consensus" for their majority."""
    scorers: list[str] = []
    """Scorers or devices whose name is a folder, a column or part of a file's name, as in p01_fitbit.csv."""
    columns: dict[str, ColumnMeaning] = {}
    """The meaning of each of your own headings in a scoring table."""
    rows: dict[str, str] = {}
    """Read only the rows of a scoring table that have these values, by heading."""
    night_in_file: PositiveInt | None = None
    """The number of the night to read from a scoring that holds several, if no date can choose it."""
    label_seconds: PositiveFloat | None = None
    """The seconds that each label covers, in a scoring that is a plain list of labels."""
    label_offset_s: Annotated[float, Field(allow_inf_nan=False)] = 0
    """Seconds from the start of the recording to the first label of a scoring that has no times."""
    times: Literal["clock", "elapsed", "dated"] | None = None
    """Whether hh:mm:ss is the time of day or has elapsed. "dated" times must also match the night's date."""
    timezone: str | None = None
    """The time zone of the recorder's clock, such as Europe/Paris."""
    event_names: dict[str, str] = {}
    """The family, such as apnea, of each of your own event names. In a name, * matches any text."""
    breathing_scored: bool | None = None
    """Whether apneas and hypopneas were scored. If true, a night without any has an AHI of 0."""
    arousals_scored: bool | None = None
    """The same for arousals, and the arousal index."""
    limbs_scored: bool | None = None
    """The same for limb movements, and their indices."""
    encoding: str | None = None
    """The encoding of text files that are not Unicode, such as cp1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for files in which numbers such as 1,234 are ambiguous."""
    allow_truncated: bool = False
    """Accept a signal file that is shorter than its header says, and read the part that is there."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            return value and codecs.lookup(value).name
        except LookupError:
            raise ValueError(f'"{value}" is not a known encoding. Try cp1252, cp1250 or shift_jis') from None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, value: str | None) -> str | None:
        try:
            return value and ZoneInfo(value).key
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f'"{value}" is not a known time zone. Write it like Europe/Paris, America/New_York or UTC'
            ) from None

    @field_validator("event_names")
    @classmethod
    def _known_families(cls, value: dict[str, str]) -> dict[str, str]:
        families = {name: family.strip().lower().replace(" ", "_") for name, family in value.items()}
        for family in families.values():
            if family not in FAMILIES:
                raise ValueError(f'"{family}" is not a family of events. {suggestion(family, FAMILIES)}')
        return families


class Source(Storage, Reading):
    layout: Literal["auto", "sleep-edf", "ucd", "bids", "nsrr", "nch", "isruc", "resmed", "folder"] = "auto"
    """How the files are named, and how signals are paired with scorings."""
    include: re.Pattern[str] | None = None
    """Use only the recordings whose name starts with a match of this regular expression."""
    subject_pattern: re.Pattern[str] | None = None
    """A regular expression for a recording's name. Its first group is the subject."""
    folders: Literal["visits", "sites", "subjects"] | None = None
    """What the folders stand for, if several hold the same file name: visits, sites or subjects."""
    subjects: str | None = None
    """The path of a table of covariates, relative to the source folder."""
    covariates: list[str] = []
    """The columns of a subject table that are copied although they may identify a person."""
    predictions: list[str] = []
    """Stores that predict made from this source. Their hypnograms are compared as further scorings."""
    keep_channels: Literal["all", "shown", "used"] | list[str] = "all"
    """The channels to store: "all", "used" for those that the job analyses, or those and a list of others.
    "shown" adds those that the review page opens with, and is what a new store of predict starts with."""
    synthetic: bool = False
    """Mark every score as coming from synthetic signals."""

    @field_validator("keep_channels", mode="before")
    @classmethod
    def _word_or_list(cls, value: object) -> object:
        names = split_at_commas(value) if isinstance(value, str) else value
        return names[0] if isinstance(names, list) and names in (["all"], ["shown"], ["used"]) else names

    def storage(self) -> dict[str, Any]:
        return self.model_dump(include=set(Storage.model_fields))

    def reading(self) -> Reading:
        # These values are checked already, and this is called for every night.
        return Reading.model_construct(**{name: getattr(self, name) for name in Reading.model_fields})


class Channel(Section):
    prefer: list[str] = []
    """Channel names to look for, best first. C4-M1 also matches EEG C4-A1, or is computed from C4 and M1."""
    kind: Kind = "other"
    """eeg, eog or emg, which are put in µV; or airflow, effort, spo2, pulse, ecg, legs, snoring or other."""
    fallback: bool = False
    """Use another channel of the same kind if no name matches."""
    required: bool = True
    """Whether a recording fails if it has no channel for this role."""
    unit: str | None = None
    """The true unit, if the unit in the file is missing or wrong."""
    valid: tuple[float, float] | None = None
    """The lowest and highest valid value. An events job leaves out other rows, as from a loose sensor."""


class Bandpass(Section):
    type: Literal["bandpass"]
    low: PositiveFloat | None = None
    high: PositiveFloat | None = None
    order: Annotated[int, Field(ge=1, le=20)] | Literal["minimum"] = 4

    @model_validator(mode="after")
    def _has_valid_edges(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("a bandpass step needs low, high or both")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError("in a bandpass step, low must be below high")
        return self


class Notch(Section):
    type: Literal["notch"]
    frequency: PositiveFloat = 50
    width: PositiveFloat = 2
    order: Annotated[int, Field(ge=1, le=20)] = 2


class Wavelet(Section):
    type: Literal["wavelet"]
    keep: Annotated[list[str], Field(min_length=1)]
    wavelet: str = "db4"
    levels: Annotated[int, Field(ge=1, le=10)] = 5


class Scale(Section):
    type: Literal["zscore", "minmax"]


class Outliers(Section):
    type: Literal["outliers"]
    limit: PositiveFloat = 3


class AsInYasa(Section):
    """The resampling and the 0.4–30 Hz filter that YASA's pretrained models expect."""

    type: Literal["yasa"]


Preprocessing = Annotated[
    Bandpass | Notch | Wavelet | Scale | Outliers | AsInYasa, Field(discriminator="type")
]


class FeatureGroup(Section):
    channels: list[str]
    """The roles, from [channels], for which these features are computed."""
    compute: list[str]
    """The features to compute. Each is a built-in name or plugin:function."""
    name: Name | None = None
    """A name for this group. It appears in the column names, after the role."""
    rate: PositiveInt | None = None
    """Resample to this rate in Hz first. A channel sampled at less than half of it gets empty features."""
    steps: list[Preprocessing] = []
    """The preprocessing steps, in order."""
    bands: dict[Name, Preprocessing] = {}
    """One more preprocessing step for each named band. All features are computed for each band."""
    windows: list[WindowSeconds] = [30]
    """The window lengths, in seconds."""

    @model_validator(mode="after")
    def _yasa_step_comes_first(self) -> Self:
        places = [
            at
            for at, step in enumerate([*self.steps, None, *self.bands.values()])
            if isinstance(step, AsInYasa)
        ]
        if places and (places != [0] or self.rate != 100):
            raise ValueError("a yasa step must be the first of the steps, in a group with rate = 100")
        return self


class Events(Section):
    channels: list[str]
    """The roles whose sample values are the classifier's input."""
    rate: PositiveFloat = 1
    """The number of rows for each second of an event."""
    ignore: list[str] = []
    """The event types to leave out. In a name, * matches any text."""


class Experiment(Section):
    name: Name = "default"
    """The experiment's name. In a sweep, the swept values are appended to it."""
    model: str = "lightgbm"
    """A classifier's name, plugin:function, or "none" for none. With an outcome, the default is linear."""
    params: dict[str, Any] = {}
    """The parameters that are passed to the classifier."""
    detect: list[str] = []
    """Learn to find the events of these families, such as apnea and hypopnea, instead of sleep stages."""
    sensors: list[str] = []
    """The roles in which events are sought. By default, the usual ones for the families, and your own."""
    step_s: PositiveFloat | Literal["auto"] = "auto"
    """The seconds between a detector's rows. Auto is 2 for breathing, 0.5 for limbs, and else 1."""
    outcome: str | None = None
    """Learn this column of the subject table from the measures of a person's nights, instead of stages."""
    classes: str | dict[Name, list[str]] = "aasm"
    """How stages are grouped into classes: rk, aasm, four, three, two, or a table from class to stages."""
    split: Split = "subjects"
    """What is kept apart between training and test."""
    folds: Annotated[int, Field(ge=2)] | Literal["each"] = 5
    """The number of folds, or "each" to leave out one subject at a time."""
    test_share: Annotated[float, Field(gt=0, lt=1)] = 0.3
    """The fraction of rows that is tested in the holdout and within_night splits."""
    trim: Annotated[int, Field(ge=0)] | Literal["none"] = 60
    """The number of epochs to keep before the first and after the last sleep epoch, or "none" to keep all."""
    window: WindowSeconds | Literal["all"] = 30
    """The window length of the features. Short windows vote for their epoch. The hybrid model uses "all"."""
    features: list[str] = ["*"]
    """The feature columns to use. In a name, * matches any text."""
    top_features: PositiveInt | None = None
    """Keep this many columns, ranked by information gain inside each training fold."""
    context: Literal["auto", "none", "yasa", "multiscale"] = "auto"
    """Inputs from nearby epochs. Auto is multiscale for LightGBM on 30 s stages by subject, else none."""
    passes: Literal["auto", 1, 2] = "auto"
    """A second pass also uses the first one's probabilities. Auto is 2 for multiscale LightGBM, else 1."""
    companion: str = "auto"
    """A second classifier to average with, or "none". Auto is mlp for multiscale LightGBM, else none."""
    balance: Annotated[float, Field(ge=0, le=1)] | Literal["auto"] = "auto"
    """Divide probabilities by the class share to this power. Auto is 0.25 for multiscale LightGBM, else 0."""
    scale: Literal["standard", "minmax"] = "standard"
    """The scaler for models that need one, fitted inside each training fold."""
    per_stage: bool = False
    """In an events job, fit a separate model for each sleep stage."""
    sample: PositiveInt | dict[str, PositiveInt] | None = None
    """Use only a stratified sample of this many epochs, or this many of each class."""
    training_subjects: PositiveInt | None = None
    """Train each fold on only this many of its subjects. A sweep over it gives a learning curve."""
    permutations: Annotated[int, Field(ge=0)] = 199
    """How often an outcome is shuffled and learned again, for its p-value."""
    blocks: PositiveInt | Literal["auto"] = "auto"
    """Fit a model on each of this many blocks of subjects, and average them. Auto is one for each 100."""
    max_rows: PositiveInt | None = None
    """The maximum number of rows in one fit of one block. Beyond it, the fit takes a sample."""
    tune: dict[str, list[Any]] = {}
    """Parameter values to choose from by a grid search inside each training fold."""
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    """Settings, each with a list of values. Every combination becomes an experiment."""

    @field_validator("detect")
    @classmethod
    def _of_one_kind(cls, names: list[str]) -> list[str]:
        names = [key if (key := column_key(name)) in FAMILIES else name for name in names]
        if len({kind_of_event(name) for name in names}) > 1:
            raise ValueError("these events are scored apart, and may overlap. Use a job and a store for each")
        return names

    @field_validator("step_s")
    @classmethod
    def _fits_an_epoch(cls, value: float | str) -> float | str:
        if value not in ("auto", 0.25, 0.5, 1, 2):
            raise ValueError("give 0.25, 0.5, 1 or 2")
        return value

    @field_validator("outcome")
    @classmethod
    def _empty_is_none(cls, value: str | None) -> str | None:
        return value or None

    @field_validator("classes")
    @classmethod
    def _known_classes(cls, value: str | dict[str, list[str]]) -> str | dict[str, list[str]]:
        if isinstance(value, str):
            if value not in GROUPINGS:
                raise ValueError(f'there is no grouping "{value}". {suggestion(value, GROUPINGS)}')
            return value
        members = [stage for stages in value.values() for stage in stages]
        for stage in members:
            if stage not in GROUPINGS["rk"]:
                raise ValueError(f'"{stage}" is not a stage. {suggestion(stage, STAGES[:6])}')
        if len(value) < 2 or len(set(members)) < len(members):
            raise ValueError("there must be at least two classes, and each stage may be in only one of them")
        return value

    @property
    def grouping(self) -> Grouping:
        return GROUPINGS[self.classes] if isinstance(self.classes, str) else self.classes


class Published(Section):
    label: str
    value: float
    """The published score, as a fraction."""
    metric: Literal[
        "accuracy",
        "night_accuracy",
        "subject_accuracy",
        "mean_class_accuracy",
        "subject_mean_class_accuracy",
        "balanced_auc",
        "subject_balanced_auc",
    ] = "accuracy"
    experiment: str
    """Our experiment that follows the paper's protocol. With a * in the name, the best match is used."""
    by_subject: str
    """Our corresponding experiment that is split by subject."""


class Paper(Section):
    citation: str
    cohort: str
    """The paper's data, in words."""
    layout: str | None = None
    subjects: PositiveInt
    channels: dict[str, str] = {}
    """The paper's channel for each role."""
    results: list[Published] = []


class Predict(Section):
    leads: list[str] = []
    """EEG leads that each take the place of the model's main EEG. Their results are combined."""
    new_people: bool = False
    """For the model of an outcome: a subject who only shares a name with one in training is new."""


class Measuring(Section, extra="allow"):
    """Each analysis has a table of its own in this one, which the analysis defines."""

    analyses: list[str] | None = None
    """What is measured: built-in analyses, and plugin:function. By default, all built-in ones. [] is none."""
    detectors: list[str] = []
    """What finds the events of nights without scored ones: a trained model, psgscoring or plugin:function."""
    channels: list[str] = []
    """The EEG channels to measure. By default it is one central EEG. "all" adds every scalp electrode."""
    reference: list[str] = []
    """What is subtracted from them: recorded, mastoids, contralateral, average, or a list of channels."""
    unit: str | None = None
    """The true unit of those channels, if the unit in the file is missing or wrong."""
    stages: Annotated[StageList, Field(min_length=1)] = ["N2", "N3"]
    """The stages in which spindles and slow waves are sought."""
    parts: list[Literal["cycles", "halves", "hours"]] = []
    """Also give the measures for these parts of the night."""
    min_minutes: Amount = 5.0
    """A value that rests on fewer minutes of clean EEG is empty."""
    min_events: PositiveInt = 5
    """The phase and the strength of coupling are empty with fewer coupled spindles."""
    mask_movements: bool = True
    """Leave out the epochs that stand out from their stage as movements do."""
    mask_arousals: bool = False
    """Also leave out the epochs with a scored arousal."""
    reversed_eeg: list[str] = []
    """The EEG channels that have the wrong sign, or "all" or "none". They are flipped for the measures."""
    filters: str = ""
    """The true filters of the EEG, such as "HP:0.3Hz LP:35Hz", if the headers lack them or are wrong."""
    subtract_heartbeat: bool = True
    """Subtract the heartbeat from an EEG that clearly shows it."""
    withhold: bool = True
    """Leave a measure empty if the recorder has spoiled it. The night is flagged either way."""
    export: bool = False
    """Also write each night's detections to STORE/annotations, as EDF+."""

    @property
    def model_folders(self) -> list[str]:
        return [name for name in dict.fromkeys(self.detectors) if names_a_folder(name)]

    @field_validator("reversed_eeg", mode="before")
    @classmethod
    def _true_is_all(cls, value: object) -> object:
        return ["all"] if value == [True] else ["none"] if value == [False] else value

    @field_validator("reference")
    @classmethod
    def _is_one_reference(cls, names: list[str]) -> list[str]:
        if len(names) > 1 and {"mastoids", "contralateral", "average"} & {name.casefold() for name in names}:
            raise ValueError("give mastoids, contralateral or average alone, or else a list of channels")
        return names

    @field_validator("filters")
    @classmethod
    def _names_a_filter(cls, text: str) -> str:
        if text and parse_filters(text) == Filters():
            raise ValueError('write it like "HP:0.3Hz LP:35Hz". HP:0Hz means no filter')
        return text


class Cluster(Section):
    class_: Annotated[str | None, Field(alias="class")] = None
    """Any Dask cluster class, such as dask_jobqueue.SLURMCluster."""
    options: dict[str, Any] = {}
    """The arguments of that class, or of the local cluster."""
    dashboard: bool = False
    """Start Dask's dashboard on 127.0.0.1. Every user of the machine can then see the tasks and the logs."""
    trusted_network: bool = False
    """Allow a cluster class that takes no keys. Anybody who can reach it can run code on it."""
    tls_ca_file: str | None = None
    """The path of the certificate authority's file, for a tls:// scheduler."""
    tls_cert: str | None = None
    """The path of the client's certificate."""
    tls_key: str | None = None
    """The path of the client's private key."""
    wait_s: PositiveFloat = 600
    """The seconds to wait, when no worker can work, before the run stops."""


class Job(Section):
    name: str = "default"
    """The job's name, which the report shows."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """The random seed of every sample, shuffle and model."""
    plugins: list[str] = []
    """Python files with your own functions. Paths are relative to the job file."""
    source: Source = Source()
    store: Storage = Storage()
    channels: dict[Name, Channel] = {}
    features: list[FeatureGroup] = []
    """The feature groups, or the names of built-in feature sets."""
    events: Events | None = None
    """Classify scored events instead of sleep stages."""
    experiment: Experiment = Experiment()
    """The experiment. If the job has [[experiments]], these are their shared settings."""
    experiments: list[Experiment] = []
    primary: str | None = None
    """The experiment that is trained and shown in full. By default, the first one split by subject."""
    ranking: Literal["quantile", "mdl"] = "quantile"
    """How values are binned for information gain."""
    paper: Paper | None = None
    predict: Predict = Predict()
    measure: Measuring = Measuring()
    report: Report = Report()
    cluster: Cluster = Cluster()

    @property
    def sought(self) -> SoughtEvents | None:
        """The events that the job learns to find."""
        named = (own.detect for own in (self.experiment, *self.experiments) if own.detect)
        return SoughtEvents(names) if (names := next(named, None)) else None

    @property
    def step_s(self) -> float:
        assert self.sought is not None
        return self.sought.kind.step_s if self.experiment.step_s == "auto" else self.experiment.step_s

    @property
    def usual_sensors(self) -> list[str]:
        usual = self.sought.kind.sensors if self.sought else ()
        return [role for role in self.channels if role in usual or role not in USUAL_SENSORS]

    @property
    def _sensors(self) -> list[str]:
        named: list[str] = []
        for own in self.experiments or [self.experiment]:
            sweep = self.experiment.sweep | own.sweep
            for roles in sweep.get("sensors", [own.sensors or self.experiment.sensors]):
                named += (split_at_commas(roles) if isinstance(roles, str) else roles) or self.usual_sensors
        return named

    @property
    def roles(self) -> list[str]:
        """The roles that the job uses, in the order of [channels]."""
        used = self.events.channels if self.events else self._sensors if self.sought else self._with_features
        return [role for role in self.channels if role in used]

    @property
    def _with_features(self) -> list[str]:
        return [role for group in self.features for role in group.channels]

    @property
    def has_epoch_features(self) -> bool:
        """False for a job whose rows are instants or steps."""
        return not (self.events or self.sought)

    @property
    def has_classifier(self) -> bool:
        """Whether epochs are learned. model = "none" also switches off every entry of [[experiments]]."""
        return self.experiment.model != NO_MODEL and not self.names_outcome

    @property
    def names_outcome(self) -> bool:
        return any(own.outcome or "outcome" in own.sweep for own in (self.experiment, *self.experiments))

    @property
    def learns_outcome(self) -> bool:
        return self.experiment.model != NO_MODEL and self.names_outcome

    @model_validator(mode="after")
    def _roles_exist(self) -> Self:
        used = self._with_features + (self._sensors if self.sought else [])
        if self.events:
            used += self.events.channels
        for role in used:
            if role not in self.channels:
                raise ValueError(
                    f'the role "{role}" is used, but [channels] does not define it. '
                    f"{suggestion(role, self.channels)}"
                )
        return self

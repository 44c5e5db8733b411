"""Every setting of a job. schemas/job.json is generated from these classes."""

import codecs
import re
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from sleepbatch.errors import suggestion
from sleepbatch.sleep.event_names import FAMILIES
from sleepbatch.sleep.stages import GROUPINGS, STAGES, Grouping

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_.-]*$")]
Kind = Literal["eeg", "eog", "emg", "other"]
Split = Literal["subjects", "epochs", "events", "holdout", "within_night"]
WindowSeconds = Literal[5, 6, 10, 15, 30, 60]
NO_MODEL = "none"


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", use_attribute_docstrings=True, populate_by_name=True, coerce_numbers_to_str=True
    )


class Storage(Section):
    anonymous: bool = False
    """Read a public bucket without credentials."""
    profile: str | None = None
    """A profile of the AWS configuration files."""
    endpoint: Annotated[str, Field(pattern=r"^https?://[^@?]+$")] | None = None
    """The address of an S3-compatible server."""
    region: str | None = None
    """The bucket's region."""


class Reading(Section):
    """The settings that change what is read from a recording's files."""

    codes: str | dict[str, str] | None = None
    """What integer or unusual labels mean: the name of a code table, or a table from label to stage."""
    scorer: str | None = None
    """Whose scoring to use where there are several."""
    label_seconds: PositiveFloat | None = None
    """The time that each label of a plain list covers."""
    label_offset_s: Annotated[float, Field(allow_inf_nan=False)] = 0
    """Seconds from the start of the recording to the first label of a scoring that has no times."""
    times: Literal["clock", "elapsed"] | None = None
    """Whether hh:mm:ss in a scoring is the time of day or the time since the recording began."""
    timezone: str | None = None
    """The time zone of the recorder's clock, such as Europe/Paris."""
    event_names: dict[str, str] = {}
    """The family of each event name of your own; * matches anything."""
    breathing_scored: bool | None = None
    """Whether apneas and hypopneas were scored. If true, a night without any has an AHI of 0."""
    encoding: str | None = None
    """The code page of text files that are not Unicode."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where numbers such as 1,234 leave it open."""
    allow_truncated: bool = False
    """Read what is there of a file that holds less than its header promises."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            return value and codecs.lookup(value).name
        except LookupError:
            raise ValueError(f'"{value}" is not an encoding; try cp1252, cp1250 or shift_jis') from None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, value: str | None) -> str | None:
        try:
            return value and ZoneInfo(value).key
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f'"{value}" is not a time zone; write it as Europe/Paris, America/New_York or UTC'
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
    layout: Literal["auto", "sleep-edf", "ucd", "bids", "nsrr", "nch", "isruc", "folder"] = "auto"
    """How files are named and paired."""
    include: re.Pattern[str] | None = None
    """Only recordings whose name starts with a match of this regular expression."""
    subject_pattern: re.Pattern[str] | None = None
    """A regular expression whose first group picks the subject out of a recording's name."""
    folders: Literal["visits", "sites", "subjects"] | None = None
    """What the folders are, where one file name recurs in several."""
    subjects: str | None = None
    """A table of covariates, relative to the source folder."""
    synthetic: bool = False
    """Mark every score as coming from synthetic signals."""

    def storage(self) -> dict[str, Any]:
        return self.model_dump(include=set(Storage.model_fields))

    def reading(self) -> Reading:
        return Reading(**self.model_dump(include=set(Reading.model_fields)))


class Channel(Section):
    prefer: list[str] = []
    """Names to look for, best first. C4-M1 also matches EEG C4-A1, and is derived from C4 and M1."""
    kind: Kind = "other"
    """EEG, EOG and EMG are converted to µV."""
    fallback: bool = False
    """Take another channel of the same kind when no name matches."""
    required: bool = True
    """Whether a recording fails without it."""
    unit: str | None = None
    """The true unit, where the file's is missing or wrong."""
    valid: tuple[float, float] | None = None
    """Event rows outside this range, such as those of a loose sensor, are left out."""


class Bandpass(Section):
    type: Literal["bandpass"]
    low: PositiveFloat | None = None
    high: PositiveFloat | None = None
    order: Annotated[int, Field(ge=1, le=20)] | Literal["minimum"] = 4

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not (self.low or self.high) or (self.low and self.high and self.low >= self.high):
            raise ValueError("a band needs low, high or both, with low below high")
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


Preprocessing = Annotated[Bandpass | Notch | Wavelet | Scale | Outliers, Field(discriminator="type")]


class FeatureGroup(Section):
    channels: list[str]
    """The roles, from [channels], that it applies to."""
    compute: Annotated[list[str], Field(min_length=1)]
    """Feature names, or plugin:function."""
    name: Name | None = None
    """Goes into the column names, after the role."""
    rate: PositiveInt | None = None
    """Resample to this rate first. A channel under half of it gets no values."""
    steps: list[Preprocessing] = []
    """Preprocessing, in order."""
    bands: dict[Name, Preprocessing] = {}
    """Alternative last steps: each band gets all the features."""
    windows: list[WindowSeconds] = [30]
    """Window lengths in seconds."""


class Events(Section):
    channels: list[str]
    """The roles whose values make a row."""
    rate: PositiveFloat = 1
    """Rows a second inside an event."""
    ignore: list[str] = []
    """Event types to leave out; * matches anything."""


class Experiment(Section):
    name: Name = "default"
    """Swept values are added to it."""
    model: str = "lightgbm"
    """A classifier's name, plugin:function, or "none" for a job without a classifier."""
    params: dict[str, Any] = {}
    """The classifier's own parameters."""
    classes: str | dict[Name, list[str]] = "aasm"
    """rk, aasm, four, three, two, or a table from class to stages."""
    split: Split = "subjects"
    """What is kept apart between training and test."""
    folds: Annotated[int, Field(ge=2)] | Literal["each"] = 5
    """The number of folds; "each" leaves one subject out at a time."""
    test_share: Annotated[float, Field(gt=0, lt=1)] = 0.3
    """For the holdout and within_night splits."""
    trim: Annotated[int, Field(ge=0)] | Literal["none"] = 60
    """Epochs kept on either side of sleep."""
    window: WindowSeconds | Literal["all"] = 30
    """Which features to use. Short windows vote for their epoch; "all" is for the hybrid model."""
    features: list[str] = ["*"]
    """The columns to use; * matches anything."""
    top_features: PositiveInt | None = None
    """Keep this many columns, ranked by information gain inside each training fold."""
    context: Literal["auto", "none", "yasa", "multiscale"] = "auto"
    """What the model sees of neighbouring epochs. Auto is multiscale for LightGBM, otherwise none."""
    passes: Literal["auto", 1, 2] = "auto"
    """A second pass sees the first one's probabilities. Auto is 2 for LightGBM with multiscale context."""
    companion: str = "auto"
    """A second classifier to average with, or "none". Auto is mlp for LightGBM with multiscale context."""
    balance: Annotated[float, Field(ge=0, le=1)] | Literal["auto"] = "auto"
    """Probabilities are divided by class share to this power. Auto is 0.25 where passes is 2, else 0."""
    scale: Literal["standard", "minmax"] = "standard"
    """The scaler for models that need one, fitted inside each training fold."""
    per_stage: bool = False
    """One event model for each sleep stage."""
    sample: PositiveInt | dict[str, PositiveInt] | None = None
    """Use only a stratified sample of this many epochs, or this many of each class."""
    max_rows: PositiveInt | None = None
    """The most rows that one fit takes, sampled by subject and stage."""
    tune: dict[str, list[Any]] = {}
    """Parameter values to choose from by a grid search inside each training fold."""
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    """Settings and their values: each combination is an experiment."""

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
            raise ValueError("there must be two classes or more, and no stage may be in two")
        return value

    @property
    def grouping(self) -> Grouping:
        return GROUPINGS[self.classes] if isinstance(self.classes, str) else self.classes


class Published(Section):
    label: str
    value: float
    """As a fraction."""
    metric: Literal[
        "accuracy",
        "night_accuracy",
        "subject_accuracy",
        "mean_class_accuracy",
        "balanced_auc",
        "subject_balanced_auc",
    ] = "accuracy"
    experiment: str
    """Ours under the paper's protocol. With a *, the best that matches."""
    by_subject: str
    """Ours split by subject."""


class Paper(Section):
    citation: str
    cohort: str
    """The paper's data, in words."""
    layout: str | None = None
    subjects: PositiveInt
    channels: dict[str, str] = {}
    """The paper's channel for each role."""
    results: list[Published] = []


class Report(Section):
    title: str = "Sleep report"
    """The page's heading."""
    group_by: list[str] = []
    """Covariates to compare by, beside age, sex and drug."""
    apart: str = "cohort"
    """A covariate whose groups are analysed apart."""
    compare: bool = False
    """Test each experiment against the first with the same split and classes."""
    review_share: Annotated[float, Field(gt=0, le=1)] = 0.1
    """The share of each predicted night that goes on the review list."""

    @field_validator("group_by", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


class Cluster(Section):
    class_: Annotated[str | None, Field(alias="class")] = None
    """Any Dask cluster class, such as dask_jobqueue.SLURMCluster."""
    options: dict[str, Any] = {}
    """The arguments of that class, or of the local cluster."""
    tls_ca_file: str | None = None
    """For a tls:// scheduler: the authority's certificate."""
    tls_cert: str | None = None
    """The client's certificate."""
    tls_key: str | None = None
    """The file of the client's key."""
    wait_s: PositiveFloat = 600
    """How long to wait when the cluster has no worker."""


class Job(Section):
    name: str = "default"
    """Shown in the report."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Behind every sample, shuffle and model."""
    plugins: list[str] = []
    """Python files with features and classifiers of your own, relative to the job file."""
    source: Source = Source()
    store: Storage = Storage()
    channels: dict[Name, Channel] = {}
    features: list[FeatureGroup] = []
    """Feature groups, or the names of ready sets."""
    events: Events | None = None
    """Classify scored events in place of stages."""
    experiment: Experiment = Experiment()
    """The experiment; with [[experiments]], their shared settings."""
    experiments: list[Experiment] = []
    primary: str | None = None
    """The experiment that is trained and shown in full. By default the first split by subject."""
    ranking: Literal["quantile", "mdl"] = "quantile"
    """How values are binned for information gain."""
    paper: Paper | None = None
    report: Report = Report()
    cluster: Cluster = Cluster()

    @property
    def roles(self) -> list[str]:
        """The channels that the job uses, in the order of [channels]."""
        used = self.events.channels if self.events else [r for group in self.features for r in group.channels]
        return [role for role in self.channels if role in used]

    @property
    def has_classifier(self) -> bool:
        """False with model = "none", which also switches off every entry of [[experiments]]."""
        return self.experiment.model != NO_MODEL

    @model_validator(mode="after")
    def _roles_exist(self) -> Self:
        for roles in [
            *(group.channels for group in self.features),
            self.events.channels if self.events else [],
        ]:
            for role in roles:
                if role not in self.channels:
                    raise ValueError(f'[channels] has no "{role}". {suggestion(role, self.channels)}')
        return self

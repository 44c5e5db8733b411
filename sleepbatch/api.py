"""The public functions: one for each command.

Each function imports what it needs when it is called, so that `import sleepbatch` and `--help` are quick.
The first line of a docstring is also the command's help text. tests/test_api.py runs the examples.
"""

import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from sleepbatch.errors import UsageError
from sleepbatch.notebook import StagingModel
from sleepbatch.parameters import PathOrUrl, RunOptions, Settings, public
from sleepbatch.pipeline.needs import BATCHES
from sleepbatch.progress import LISTENER
from sleepbatch.results import InspectedCohort, InspectedRecording, Result, Status

if TYPE_CHECKING:
    from dask.dataframe import DataFrame

    from sleepbatch.night.data import NightData
    from sleepbatch.pipeline.request import Request


STEPS = tuple(name for batch in BATCHES for name in batch if name != "predict")
"""The steps of `run`, in the order in which they run."""


def _request(store: PathOrUrl, **options: Any) -> "Request":
    from sleepbatch.pipeline.request import Request

    options["settings"] = options.get("settings") or {}
    return Request(store, **options, progress=LISTENER.get())


def _run_steps(request: "Request", steps: Sequence[str], source: PathOrUrl | None = None) -> Result:
    if source is not None:
        request.prepare_workers(with_kernels="features" in steps)
    from sleepbatch.pipeline.order import run_steps

    return run_steps(request, steps, source)


def _steps_until(last: str | None) -> Sequence[str]:
    """Return the steps from the first one up to and including `last`, or all steps for None."""
    if last is None:
        return STEPS
    if last not in STEPS:
        raise UsageError(
            f'Cannot stop after "{last}", because run has no step of that name. '
            f"Give --until (until= in Python) one of these steps: {', '.join(STEPS)}."
        )
    return STEPS[: STEPS.index(last) + 1]


@public
def run(
    source: PathOrUrl,
    out: PathOrUrl,
    *,
    until: str | None = None,
    allow_removal: bool = False,
    **options: Unpack[RunOptions],
) -> Result:
    """Run all steps: convert, features, rank, evaluate, train, measure, report.

    Work that is up to date is skipped. A recording that cannot be used raises no error: it is listed in the
    result's `failed`, and the other recordings are processed. With ``settings={"model": "none"}``, no
    classifier is evaluated or trained, and the standard features are not computed.

    Returns
    -------
    Result
        The number of usable recordings, the failures, the scores and the path of the report.

    Raises
    ------
    UsageError
        If an argument or the job is wrong, or if `out` holds other files or another cohort.
    SleepbatchError
        If no recording can be used, another run is using the store, or the storage or the cluster fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> result = sleepbatch.run("demo-store-recordings", "my-store", until="features")
    >>> result.failed, result.scores, result.report
    ({}, [], None)
    >>> result = sleepbatch.run("demo-store-recordings", "my-store", settings={"model": "naive_bayes"})
    >>> result.scores[0]["split"]
    'subjects'
    >>> result.report
    '.../my-store/report/index.html'
    """
    steps = _steps_until(until)
    return _run_steps(_request(out, allow_removal=allow_removal, **options), steps, source)


@public
def convert(
    source: PathOrUrl, out: PathOrUrl, *, allow_removal: bool = False, **options: Unpack[RunOptions]
) -> Result:
    """Convert recordings and their scorings into Parquet tables.

    This writes the tables "recordings", "epochs", "stages" and "events". A recording that is no longer in
    the source is removed from the store.

    Returns
    -------
    Result
        Its `failed` gives the cause and the remedy for each recording that could not be converted.

    Raises
    ------
    UsageError
        If an argument or the job is wrong, or if `out` holds other files or another cohort.
    SleepbatchError
        If no recording can be used, another run is using the store, or the storage or the cluster fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> result = sleepbatch.convert("demo-store-recordings/demo01_night1.edf", "one-night")
    >>> result.recordings, result.failed
    (1, {})
    """
    return _run_steps(_request(out, allow_removal=allow_removal, **options), ["convert"], source)


@public
def features(store: PathOrUrl, **options: Unpack[RunOptions]) -> Result:
    """Compute the features of every stored epoch.

    This writes the tables "features" and "quality". The source files are not read again.

    Returns
    -------
    Result
        Its `failed` includes each recording that lacks a required channel.

    Raises
    ------
    UsageError
        If `store` is not a store, or if an argument or the job is wrong.
    SleepbatchError
        If no recording can be used, another run is using the store, or the storage or the cluster fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> sleepbatch.features("demo-store").failed
    {}
    >>> "eeg_sigma" in sleepbatch.open_table("demo-store", "features").columns
    True
    """
    return _run_steps(_request(store, **options), ["features"])


@public
def rank(store: PathOrUrl, **options: Unpack[RunOptions]) -> Result:
    """Rank features by information gain, and measure class imbalance.

    The ranking is written to STORE/report/ranking.csv. Features that are missing or out of date are
    computed first.

    Returns
    -------
    Result
        The state of the store after ranking.

    Raises
    ------
    UsageError
        If `store` is not a store or was written by `predict`, or if an argument or the job is wrong.
    SleepbatchError
        If no recording can be used, another run is using the store, or the storage or the cluster fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> from pathlib import Path
    >>> result = sleepbatch.rank("demo-store")
    >>> Path(result.store, "report", "ranking.csv").exists()
    True
    """
    return _run_steps(_request(store, **options), ["rank"])


@public
def evaluate(store: PathOrUrl, **options: Unpack[RunOptions]) -> Result:
    """Cross-validate the job's experiments.

    This writes the table "predictions". It does not change the saved model or the report. Features that are
    missing or out of date are computed first.

    Returns
    -------
    Result
        Its `scores` has the accuracy, macro-F1 and kappa of each experiment, and the method behind them.

    Raises
    ------
    UsageError
        If `store` is not a store or was written by `predict`, or if an argument or the job is wrong.
    SleepbatchError
        If there are no scored epochs with features, another run is using the store, or the storage or the
        cluster fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> score = sleepbatch.evaluate("demo-store").scores[0]
    >>> score["experiment"], score["split"]
    ('default', 'subjects')
    >>> score["kappa"] > 0.5
    True
    """
    return _run_steps(_request(store, **options), ["evaluate"])


@public
def train(store: PathOrUrl, **options: Unpack[RunOptions]) -> Result:
    """Train a model on all scored nights, and save it in STORE/model.

    The model has the settings of the job's primary experiment. Features that are missing or out of date are
    computed first.

    Returns
    -------
    Result
        The state of the store after training. Its `scores` come from `evaluate`, not from training.

    Raises
    ------
    UsageError
        If `store` is not a store or was written by `predict`, or if an argument or the job is wrong.
    SleepbatchError
        If there are no scored epochs with features, another run is using the store, or the storage or the
        cluster fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> from pathlib import Path
    >>> result = sleepbatch.train("demo-store")
    >>> Path(result.store, "model", "model.json").exists()
    True
    """
    return _run_steps(_request(store, **options), ["train"])


@public
def measure(store: PathOrUrl, **options: Unpack[RunOptions]) -> Result:
    """Detect spindles, slow waves and desaturations, and measure each night.

    This writes the tables "detections" and "measures", from the stored signals and the stages that the night
    statistics use. The next `report` adds them to nights.csv and to the cohort statistics.

    Parameters
    ----------
    settings : dict, optional
        Settings that override the job, such as ``{"measure.channels": ["C3-M2", "F3-M2"]}``. The store
        remembers them.

    Returns
    -------
    Result
        Its `failed` includes each recording that could not be measured.

    Raises
    ------
    UsageError
        If `store` is not a store, or if an argument or the job is wrong.
    SleepbatchError
        If no recording can be used, another run is using the store, or the storage or the cluster fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> sleepbatch.measure("demo-store").failed
    {}
    >>> measures = sleepbatch.open_table("demo-store", "measures").compute()
    >>> sorted(set(measures.query("measure == 'spindle_density'")["stage"]))
    ['N2', 'N2+N3', 'N3']
    """
    return _run_steps(_request(store, **options), ["measure"])


@public
def report(store: PathOrUrl, **options: Unpack[RunOptions]) -> Result:
    """Write the report, with its tables and figures, to STORE/report.

    The report shows only results that are up to date. This function does not run the earlier steps,
    except that it measures a night again whose predicted hypnogram you have corrected.

    Returns
    -------
    Result
        Its `report` is the path or URL of the page.

    Raises
    ------
    UsageError
        If `store` is not a store, the job is wrong, or a setting names a covariate that the cohort lacks.
    SleepbatchError
        If no recording can be used, another run is using the store, or the storage or the cluster fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> sleepbatch.report("demo-store", settings={"report.title": "Pilot study"}).report
    '.../demo-store/report/index.html'
    """
    return _run_steps(_request(store, **options), ["report"])


@public
def predict(
    source: PathOrUrl,
    model: PathOrUrl,
    out: PathOrUrl,
    *,
    allow_removal: bool = False,
    **options: Unpack[RunOptions],
) -> Result:
    """Stage recordings with a pretrained model, or with one of your own.

    This writes the table "predictions", a hypnogram of each night in OUT/hypnograms, the measures and a
    report. Nights that have a scoring are also compared with it. A hypnogram that you have edited is kept,
    and the report uses it.

    Parameters
    ----------
    model : str or path-like
        "gssc" or "yasa" for the pretrained model of that name. Otherwise the folder STORE/model that `train`
        or `run` wrote, or that store itself; or "plugin:function" for a stager of your own.
        The model of an outcome stages nothing. It measures the nights, and predicts each person's outcome.
        If they need stages, first call `predict` with a stager, and then with this model and the same `out`.
    out : str or path-like
        The store for the predictions. It cannot be a store that `run` or `convert` wrote.
    job : str or path-like, optional
        A job file. Its plugins and its source, store, cluster, predict, measure and report settings are
        used. The channels, features and classifier come from the model. By default, the settings that the
        store remembers are used.
    settings : dict, optional
        Settings that override the job, such as ``{"channels.eeg": "C3-M2"}``. To average several EEG leads,
        give ``{"predict.leads": ["C4-M1", "C3-M2"]}``. The store remembers them.

    Returns
    -------
    Result
        Its `scores` measure the agreement with the scored nights, and are empty if no night is scored.

    Raises
    ------
    UsageError
        If `model` holds no model, an argument or the job is wrong, or `out` holds something else.
    SleepbatchError
        If the model is damaged, no recording can be used, or the storage or the cluster fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> from pathlib import Path
    >>> result = sleepbatch.predict("demo-store-recordings", "demo-store/model", "staged")
    >>> Path(result.store, "hypnograms", "demo01_night1.csv").exists()
    True
    """
    request = _request(out, allow_removal=allow_removal, **options)
    request.prepare_workers(with_kernels=True)
    from sleepbatch.pipeline.order import run_predict

    return run_predict(request, source, model)


@public
def demo(
    out: PathOrUrl = "demo-store",
    *,
    until: str | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Write a small synthetic cohort, and run all steps on it.

    The recordings go into the folder OUT-recordings, or into the temporary folder if `out` is a URL. Scores
    on them say nothing about real sleep. A job that finds events, such as "apnea", gets home tests.

    Parameters
    ----------
    out : str or path-like, default "demo-store"
        The store to create or update: a folder or a bucket's URL.

    Returns
    -------
    Result
        The same as `run` returns, with `synthetic` set to True.

    Raises
    ------
    UsageError
        If an argument or the job is wrong, or if either folder holds other files.
    SleepbatchError
        If another run is using the store, or the storage or the cluster fails.

    Examples
    --------
    >>> import sleepbatch
    >>> result = sleepbatch.demo()
    >>> result.synthetic
    True
    >>> result.report
    '.../demo-store/report/index.html'
    """
    request, steps = _request(out, **options), _steps_until(until)
    request.prepare_workers(with_kernels=True)
    from sleepbatch.commands.demo import write_cohort
    from sleepbatch.commands.demo_breathing import write_home_tests
    from sleepbatch.job.loading import load_job

    if "://" in os.fspath(out):
        folder = Path(tempfile.gettempdir(), "sleepbatch-demo")
    else:
        folder = Path(f"{os.path.abspath(out)}-recordings")
    LISTENER.get().note(f"Synthetic recordings: {folder}")
    has_home_tests = (folder / "person01.edf").exists()
    (write_home_tests if has_home_tests or load_job(request.job, request.settings).sought else write_cohort)(
        folder
    )
    return _run_steps(request, steps, folder)


@public
def status(
    store: PathOrUrl,
    *,
    job: PathOrUrl | None = None,
    settings: Settings | None = None,
) -> Status:
    """Show what is done, stale and failed in a store, and why.

    Stale work is what the next run will compute. Nothing is written, so you can pass `job` or `settings` to
    see what a change would make stale.

    Parameters
    ----------
    settings : dict, optional
        Settings that override the job for this call only, such as ``{"experiment.folds": 10}``.

    Returns
    -------
    Status
        Its `steps` has the state of each step, in the order in which the steps run.

    Raises
    ------
    UsageError
        If `store` is not a store, or if an argument or the job is wrong.
    SleepbatchError
        If the store cannot be read.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> steps = sleepbatch.status("demo-store").steps
    >>> list(steps)
    ['convert', 'features', 'rank', 'evaluate', 'train', 'measure', 'report']
    >>> steps["evaluate"]
    StepStatus(done=1, stale={}, failed={})
    >>> list(sleepbatch.status("demo-store", settings={"classes": "three"}).steps["evaluate"].stale)
    ['default']
    """
    from sleepbatch.commands.reading import status

    return status(_request(store, job=job, settings=settings))


@public
def review(
    store: PathOrUrl, *, port: int = 0, browser: bool = True, settings: Settings | None = None
) -> None:
    """See the signal of each night in a browser, and correct its stages.

    This prints the address of a local page, and serves it until you press Ctrl-C. Each change is saved at
    once in the store's folder hypnograms/. Afterwards, `report` follows the changes.

    Parameters
    ----------
    store : str or path-like
        A store that `predict`, `run` or `convert` wrote: a folder or a bucket's URL.
    port : int, optional
        The port on 127.0.0.1. By default, a free one.
    browser : bool, optional
        Whether to open the page in your browser.
    settings : dict, optional
        The settings that are needed to reach the store, such as ``{"store.profile": "lab"}``.

    Returns
    -------
    None
        It returns when it is interrupted.

    Raises
    ------
    UsageError
        If `store` is not a store, or if the port is taken.
    SleepbatchError
        If the store cannot be read, or if its predictions are out of date.

    Examples
    --------
    >>> import sleepbatch
    >>> sleepbatch.review("demo-store")  # doctest: +SKIP
    """
    from sleepbatch.commands.review import review

    review(_request(store, settings=settings), port, opens_browser=browser)


@public
def forget(
    store: PathOrUrl, subjects: str | Iterable[str], *, undo: bool = False, settings: Settings | None = None
) -> Result:
    """Remove people from a store, and keep them out of later runs.

    This is for people who withdraw their consent. Their tables, their corrected hypnograms, the scores that
    include them and the report are deleted. A model that learned from them becomes out of date. The command
    asks first, and this function does not.

    Parameters
    ----------
    subjects : str or list of str
        Their names, as in the column "subject" or "original_subject" of the table "recordings".
    undo : bool, optional
        Take back a mistaken call, so that the next run reads these people from the source again. Their
        corrections do not come back.
    settings : dict, optional
        How to reach a store in a bucket, such as ``{"store.profile": "lab"}``.

    Returns
    -------
    Result
        Its `warnings` say what sleepbatch cannot reach, such as the source.

    Raises
    ------
    UsageError
        If `store` is not a store, or has no such subject. Nothing is removed then.
    SleepbatchError
        If another run is using the store, or the storage fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import shutil, sleepbatch
    >>> store = shutil.copytree("demo-store", "smaller-store")
    >>> result = sleepbatch.forget(store, ["demo02"])
    >>> "demo02" in set(sleepbatch.open_table(store, "recordings").compute()["subject"])
    False
    >>> [warning.kind for warning in result.warnings]
    ['beyond_reach', 'model_outdated']
    """
    from sleepbatch.commands.forget import admit_again, forget

    names = [subjects] if isinstance(subjects, str | int) else subjects
    return (admit_again if undo else forget)(
        _request(store, settings=settings), [str(name) for name in names]
    )


@public
def inspect(
    path: PathOrUrl,
    *,
    job: PathOrUrl | None = None,
    settings: Settings | None = None,
    write: PathOrUrl | None = None,
) -> InspectedRecording | InspectedCohort:
    """Show what a file or folder holds, and list its problems.

    Parameters
    ----------
    path : str or path-like
        A recording, a scoring, a folder, a manifest or a feature table. It may be a bucket's URL.
    job : str or path-like, optional
        A job file, or the name of a built-in job. Its source settings and channels are checked against the
        files. By default, the job "default" is used.
    settings : dict, optional
        Settings that override the job, such as ``{"channels.eeg": "C3-M2"}``.
    write : str or path-like, optional
        A folder in which to write a manifest.csv and a job.toml for you to edit.

    Returns
    -------
    InspectedRecording or InspectedCohort
        A dict, the same as ``sleepbatch inspect --json`` prints. One recording or scoring gives an
        InspectedRecording, unless `write` is given. Anything else gives an InspectedCohort, in which a
        recording that cannot be read has the key "error".

    Raises
    ------
    UsageError
        If the job is wrong, `path` holds no recording, or `write` already holds one of the two files.
    SleepbatchError
        If `path` is a single file that cannot be read, or if the storage fails.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> night = sleepbatch.inspect("demo-store-recordings/demo01_night1.edf")
    >>> night["channels"][0]
    {'label': 'EEG C4-M1', 'rate': 100.0, 'unit': 'uV'}
    >>> cohort = sleepbatch.inspect("demo-store-recordings")
    >>> cohort["layout"], cohort["recordings"][0]["subject"]
    ('folder', 'demo01')
    """
    from sleepbatch.commands.inspect import inspect
    from sleepbatch.files import Location
    from sleepbatch.job.loading import load_job

    loaded_job = load_job(job, settings or {})
    source = Location.of(path, **loaded_job.source.storage())
    starter_folder = None if write is None else Location.of(write)
    return inspect(source, loaded_job, starter_folder)


@public
def fetch(
    dataset: str,
    out: PathOrUrl,
    *,
    from_url: str | None = None,
    job: PathOrUrl | None = None,
    settings: Settings | None = None,
) -> list[str]:
    """Download a public cohort, and verify its checksums.

    Files that are already complete are kept, and an interrupted download to a local folder resumes.

    Parameters
    ----------
    dataset : {"sleep-edf"}
        The cohort. All of Sleep-EDF takes 8.7 GB.
    out : str or path-like
        The folder or bucket's URL to download to.
    from_url : str, optional
        A mirror to download from: an http(s):// or a bucket's URL, or a folder. By default PhysioNet is used.
    job : str or path-like, optional
        A job file, or the name of a built-in job. Its `source.include` selects the recordings.
    settings : dict, optional
        Settings that override the job. ``{"include": PATTERN}`` selects the recordings whose names start
        with a match of that regular expression.

    Returns
    -------
    list of str
        The paths or URLs of the selected files, including those that were already there.

    Raises
    ------
    UsageError
        If `dataset` is unknown, the job is wrong, or `source.include` matches no recording.
    SleepbatchError
        If a file cannot be downloaded, or does not match its checksum.

    Examples
    --------
    Download one night and its scoring.

    >>> import sleepbatch
    >>> files = sleepbatch.fetch("sleep-edf", "sleep-edf", settings={"include": "SC4001"})
    >>> sorted(file.rpartition("/")[2] for file in files if file.endswith(".edf"))
    ['SC4001E0-PSG.edf', 'SC4001EC-Hypnogram.edf']
    """
    from sleepbatch.commands.fetch import fetch
    from sleepbatch.files import Location
    from sleepbatch.job.loading import load_job

    loaded_job = load_job(job, settings or {})
    mirror = Location.of(from_url, **loaded_job.source.storage()) if from_url else None
    folder = Location.of(out, **loaded_job.store.model_dump())
    return fetch(dataset, folder, mirror, loaded_job.source.include, LISTENER.get())


@public
def open_table(
    store: PathOrUrl,
    name: str,
    *,
    settings: Settings | None = None,
) -> "DataFrame":
    """Open a table of a store, or of its report, as a Dask dataframe.

    Parameters
    ----------
    name : str
        The table, such as "recordings", "stages", "events", "features", "quality" or "predictions". A table
        of the report, as it was last written, has the name of its CSV file: "nights" or "report/nights".
    settings : dict, optional
        How to reach a store in a bucket, such as ``{"store.profile": "lab"}``.

    Returns
    -------
    dask.dataframe.DataFrame
        The table. Its rows are read only when you call ``compute()``, which returns a pandas dataframe.

    Raises
    ------
    UsageError
        If there is no table of that name, or the store does not hold it yet.
    SleepbatchError
        If the store cannot be read.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> features = sleepbatch.open_table("demo-store", "features")
    >>> sigma = features.groupby("stage")["eeg_sigma"].mean().compute()
    >>> bool(sigma["N2"] > sigma["R"])
    True
    >>> sleepbatch.open_table("demo-store", "nights").compute()["recording"][0]
    'demo01_night1'
    """
    from sleepbatch.commands.reading import open_table

    return open_table(store, name, settings or {})


@public
def open_night(store: PathOrUrl, recording: str, *, settings: Settings | None = None) -> "NightData":
    """Open one recording of a store, with its channels, stages and events.

    Parameters
    ----------
    recording : str
        Its name in the table "recordings".
    settings : dict, optional
        How to reach a store in a bucket, such as ``{"store.profile": "lab"}``.

    Returns
    -------
    NightData
        The night. Its methods `plot` and `to_mne` draw it, and hand it to MNE.

    Raises
    ------
    UsageError
        If `store` is not a store, or has no such recording.
    SleepbatchError
        If the recording failed or is not converted, or if its edited hypnogram or the store cannot be read.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> night = sleepbatch.open_night("demo-store", "demo01_night1")
    >>> night.channels["EEG C4-M1"]
    ChannelData(label='EEG C4-M1', rate=100.0, unit='uV')
    >>> first_minute = night.channels["EEG C4-M1"].samples[:6000]
    >>> night.hypnogram["stage"][0], night.stages_from, night.gaps
    ('W', 'scorer', [])
    """
    from sleepbatch.commands.reading import open_stored_night

    return open_stored_night(_request(store, settings=settings), str(recording))


@public
def load_model(
    path: PathOrUrl, *, job: PathOrUrl | None = None, settings: Settings | None = None
) -> StagingModel:
    """Load a model that stages a night or plain arrays, with no store and no cluster.

    Parameters
    ----------
    path : str or path-like
        "gssc" or "yasa" for the pretrained model of that name. Otherwise the folder STORE/model that `train`
        or `run` wrote, or that store itself; or "plugin:function" for a stager of your own.
    job : str or path-like, optional
        A job file that names the plugins which the model needs.
    settings : dict, optional
        Settings as for `predict`, such as ``{"channels.eeg": "C3-M2"}``.

    Returns
    -------
    StagingModel
        The model. Its method `predict` gives the same stages as the function `predict`.

    Raises
    ------
    UsageError
        If `path` holds no model for signals, or a setting is wrong.
    SleepbatchError
        If the model is damaged.

    Examples
    --------
    This example uses the folders that `demo` writes.

    >>> import sleepbatch
    >>> model = sleepbatch.load_model("demo-store/model")
    >>> night = sleepbatch.open_night("demo-store", "demo01_night1")
    >>> list(model.predict(night).columns)
    ['epoch', 'onset_s', 'stage', 'confidence', 'quality', 'p_W', 'p_N1', 'p_N2', 'p_N3', 'p_R']
    >>> arrays = {label: channel.samples for label, channel in night.channels.items()}
    >>> rates = {label: channel.rate for label, channel in night.channels.items()}
    >>> model.predict(arrays, rates)["stage"][0]
    'W'
    """
    from sleepbatch.commands.staging import LoadedModel

    loaded = LoadedModel(path, job, settings or {})
    return StagingModel(list(loaded.stager.card.classes), list(loaded.roles), loaded)

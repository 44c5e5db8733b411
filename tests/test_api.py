"""The public functions: their signatures, their docstrings with the examples, and `until`."""

import doctest
import hashlib
import inspect
import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from typing import get_type_hints

import pytest
from builders import QUICK, channel, contents, write_files

import sleepbatch
from sleepbatch import api
from sleepbatch.cluster import connect
from sleepbatch.commands import demo, fetch
from sleepbatch.job.loading import load_job

pytestmark = pytest.mark.page(drawn=False)

PUBLIC = [getattr(sleepbatch, name) for name in sleepbatch.__all__]
FUNCTIONS = [item for item in PUBLIC if inspect.isfunction(item)]
RESULT_TYPES = [item for item in PUBLIC if inspect.isclass(item) and not issubclass(item, Exception)]

# The positional and the keyword-only parameters that the first release's manual showed.
CLUSTER_KEYWORDS = "job settings workers scheduler client"
RELEASED = {
    "run": ("source out", CLUSTER_KEYWORDS),
    "convert": ("source out", CLUSTER_KEYWORDS),
    "features": ("store", CLUSTER_KEYWORDS),
    "rank": ("store", CLUSTER_KEYWORDS),
    "evaluate": ("store", CLUSTER_KEYWORDS),
    "train": ("store", CLUSTER_KEYWORDS),
    "report": ("store", CLUSTER_KEYWORDS),
    "predict": ("source model out", CLUSTER_KEYWORDS),
    "demo": ("out", CLUSTER_KEYWORDS),
    "status": ("store", "job settings"),
    "inspect": ("path", "job settings write"),
    "fetch": ("dataset out", "from_url job settings"),
    "open_table": ("store name", "settings"),
}


def name_of(item):
    return item.__name__


def sections_of(item):
    """Split a numpy-style docstring into its sections, by heading."""
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(item), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def names_described_in(section):
    headings = re.findall(r"^(\w[\w, ]*) : .+\n {4}\S", section, re.MULTILINE)
    return [name for heading in headings for name in heading.split(", ")]


@pytest.fixture(scope="module")
def demo_folder(client, tmp_path_factory):
    """A folder in which the demo has run, with three short nights and a quick learner."""
    folder = tmp_path_factory.mktemp("examples")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(demo.write_cohort, "__defaults__", (3, 1, 1))
        patch.setattr(connect, "connect", lambda *_: (client, None))
        sleepbatch.demo(folder / "demo-store", settings=QUICK)
        yield folder


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Make `fetch` download from a server on 127.0.0.1 that holds a few made-up files."""
    names = ["SC4001E0-PSG.edf", "SC4001EC-Hypnogram.edf", "SC4011E0-PSG.edf"]
    files = {f"sleep-cassette/{name}": name for name in names}
    checksums = [f"{hashlib.sha256(text.encode()).hexdigest()} {path}\n" for path, text in files.items()]
    folder = write_files(tmp_path / "mirror", files | {"SHA256SUMS.txt": "".join(checksums)})
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(fetch, "DATASETS", {"sleep-edf": f"http://127.0.0.1:{server.server_port}"})
        yield
        server.shutdown()


@pytest.mark.parametrize("function", FUNCTIONS, ids=name_of)
def test_the_example_in_a_docstring_runs(function, demo_folder, mirror, monkeypatch):
    monkeypatch.chdir(demo_folder)
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, api.__file__, 0)
    output = []
    result = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
        example, out=output.append
    )
    assert result.failed == 0, "".join(output)
    assert any(f"sleepbatch.{function.__name__}(" in line.source for line in example.examples)


@pytest.mark.parametrize("function", FUNCTIONS, ids=name_of)
def test_a_docstring_explains_each_parameter_the_result_and_the_errors(function):
    sections = sections_of(function)
    assert list(sections) == ["Parameters", "Returns", "Raises", "Examples"]
    assert names_described_in(sections["Parameters"]) == list(inspect.signature(function).parameters)


@pytest.mark.parametrize("result_type", RESULT_TYPES, ids=name_of)
def test_a_result_type_explains_each_field(result_type):
    described = names_described_in(sections_of(result_type)["Attributes"])
    fields = {name for name in result_type.__annotations__ if name[0] != "_"}
    if result_type is sleepbatch.NightData:
        own = {name for name, member in vars(result_type).items() if name[0] != "_" and not callable(member)}
        fields = {"recording", "subject", *own}
    assert sorted(described) == sorted(fields)


@pytest.mark.parametrize("name", RELEASED)
def test_the_released_calls_still_fit(name):
    positional, keywords = (names.split() for names in RELEASED[name])
    signature = inspect.signature(getattr(sleepbatch, name))
    assert list(signature.bind(*positional).arguments) == positional
    assert list(signature.bind(**dict.fromkeys(positional + keywords)).arguments) == positional + keywords
    for keyword in keywords:
        parameter = signature.parameters[keyword]
        assert (parameter.kind, parameter.default) == (inspect.Parameter.KEYWORD_ONLY, None)


def test_results_have_the_exported_types(demo_folder):
    result = sleepbatch.evaluate(demo_folder / "demo-store", job=None, settings=None, client=None)
    assert type(result) is sleepbatch.Result
    assert type(result.scores[0]) is dict
    assert result.scores[0].keys() == sleepbatch.Score.__required_keys__
    status = sleepbatch.status(demo_folder / "demo-store")
    assert type(status) is sleepbatch.Status
    assert type(status.steps["convert"]) is sleepbatch.StepStatus


def test_inspect_returns_the_keys_that_its_types_declare(tmp_path):
    scoring = "onset,duration,event\n0,90,N2\n5,15,Atempause\n"
    write_files(tmp_path, {"a.edf": {}, "a.csv": scoring, "broken.edf": "not an EDF file"})
    cohort = sleepbatch.inspect(tmp_path)
    readable, broken = cohort["recordings"]
    assert type(cohort) is dict
    assert cohort.keys() == get_type_hints(sleepbatch.InspectedCohort).keys()
    assert readable.keys() == get_type_hints(sleepbatch.InspectedRecording).keys() - {"error", "bad_signal_s"}
    assert broken.keys() == {"recording", "subject", "files", "error"}
    assert cohort["channels"][0].keys() == get_type_hints(sleepbatch.InspectedChannel).keys()
    assert readable["left_out"][0].keys() == get_type_hints(sleepbatch.LeftOutRows).keys()
    assert sleepbatch.inspect(tmp_path / "a.edf").keys() == {*readable, "bad_signal_s"}


@pytest.mark.parametrize(
    ("labels", "preferred"), [(["C4", "M1"], "C4-M1"), (["EEG C4 minus ear"], "EEG C4 minus ear")]
)
def test_the_starter_job_names_the_channel_that_inspect_chose(tmp_path, labels, preferred):
    source = write_files(tmp_path / "source", {"a.edf": {"channels": [channel(label) for label in labels]}})
    found = sleepbatch.inspect(source, write=tmp_path)
    assert load_job(tmp_path / "job.toml", {}).channels["eeg"].prefer == [preferred]
    again = sleepbatch.inspect(tmp_path / "manifest.csv", job=tmp_path / "job.toml")
    assert again["recordings"][0]["roles"] == found["recordings"][0]["roles"]


def test_until_stops_after_each_step_and_the_pieces_add_up_to_one_run(cohort, store, client, tmp_path):
    for count, last in enumerate(api.STEPS, start=1):
        result = sleepbatch.run(cohort, tmp_path, until=last, settings=QUICK, client=client)
        steps = sleepbatch.status(tmp_path).steps
        assert tuple(steps) == api.STEPS
        assert tuple(name for name, step in steps.items() if not step.stale) == api.STEPS[:count]
        assert bool(result.scores) == ("evaluate" in api.STEPS[:count])
        assert (result.report is not None) == (last == "report")
    assert contents(tmp_path) == contents(store)


def test_until_removes_nothing_that_later_steps_have_made(cohort, store, client, tmp_path):
    copy = shutil.copytree(store, tmp_path / "store")
    assert not sleepbatch.run(cohort, copy, until="convert", client=client).did_work
    assert contents(copy) == contents(store)


@pytest.mark.parametrize("until", ["feature", "predict", ""])
def test_a_wrong_until_is_refused_before_anything_is_written(cohort, tmp_path, until):
    message = f'"{until}".*convert, features, rank, evaluate, train, measure, report'
    with pytest.raises(sleepbatch.UsageError, match=message):
        sleepbatch.run(cohort, tmp_path / "store", until=until)
    with pytest.raises(sleepbatch.UsageError, match=message):
        sleepbatch.demo(tmp_path / "store", until=until)
    assert list(tmp_path.iterdir()) == []


def test_importing_the_package_loads_no_other_library():
    script = (
        "import sys; before = set(sys.modules); import sleepbatch; "
        "print({name.partition('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "{'sleepbatch'}\n"

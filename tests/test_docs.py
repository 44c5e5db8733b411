"""The manual's examples run as written, in one folder that holds the demo."""

import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from builders import QUICK, ROOT, cli, report, table
from sklearn.metrics import cohen_kappa_score
from typer.testing import CliRunner

import sleepbatch
from sleepbatch.analyses.registry import settings_tables
from sleepbatch.cli import app
from sleepbatch.commands import demo
from sleepbatch.job import settings
from sleepbatch.job.loading import load_job
from sleepbatch.kernels.catalog import FEATURES
from sleepbatch.reporting.section import ReportSection

DRAW = ReportSection.draw
pytestmark = pytest.mark.page(drawn=False)

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
PYTORCH = ROOT / "docs/pytorch.md"


def blocks(page):
    return re.findall(
        r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def follow(page, *, is_one_script=False):
    """Run a page's blocks in the current folder. Return the variables that they share, if they do."""
    names = {"__name__": "__main__"}
    for language, name, text in blocks(page):
        if name:
            Path(name).write_text(text, "utf-8")
        elif language == "toml":
            Path("fragment.toml").write_text(text, "utf-8")
            load_job("fragment.toml", {})
        elif language == "python":
            exec(compile(text, page.name, "exec"), names if is_one_script else dict(names))
        for arguments in (
            shlex.split(line, comments=True)[1:] for line in text.splitlines() if language == "sh"
        ):
            if "gssc" in arguments and not find_spec("gssc"):
                continue
            if "--workers" in arguments:
                done = cli(*arguments)
                assert done.returncode == 0, f"{page.name}: {done.stderr}"
            else:
                result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                assert result.exit_code == 0, f"{page.name}: {result.output}"
    return names


@pytest.mark.slow
def test_the_examples_run(tmp_path, monkeypatch):
    """`sh` and `python` blocks run; `console` blocks need a network or the user's data, and do not."""
    monkeypatch.chdir(tmp_path)
    # A smaller cohort keeps this quick.
    monkeypatch.setattr(demo.write_cohort, "__defaults__", (3, 1, 1))
    sleepbatch.demo(settings=QUICK)
    for page in PAGES:
        if page == PYTORCH:
            continue
        monkeypatch.setattr(ReportSection, "draw", DRAW if page.name == "whole-head.md" else lambda *_: None)
        follow(page)
    assert report("validation", "agreement")[["scorer", "classes"]].values.tolist() == [
        ["fitbit", "W light deep R"]
    ]
    for name in (
        "map-spindle-density-by-condition",
        "spectra-by-condition",
        "swa-by-halves",
        "mean-maps-sham",
    ):
        assert (tmp_path / f"memory/report/figures/{name}.pdf").exists()
    sigma = report("memory", "scalp").query("measure == 'sigma_power' and p_corrected < 0.05")
    assert set(sigma["channel"]) == {"F3", "Fz", "F4"}
    if find_spec("gssc"):
        assert list(report("by-gssc", "agreement")["scorer"]) == ["by-yasa", "gssc"]
    assert table("own-store", "features")["eog_line_length"].notna().all()
    assert report("own-staged", "metrics")["kappa"][0] > 0.5
    assert "Tuning chose" in " ".join(report("compare-store", "metrics")["notes"].dropna())


@pytest.mark.skipif(not find_spec("torch"), reason="PyTorch is not installed")
@pytest.mark.slow
def test_a_network_is_scored_beside_the_classifier(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo.write_cohort(tmp_path / "demo-store-recordings", subjects=4, nights=1, cycles=1)
    # The store remembers these settings. They make the page quick, and its trimming cut something off.
    settings = QUICK | {"experiment.trim": 5, "measure.analyses": ["spectra"]}
    sleepbatch.convert("demo-store-recordings", "torch-store", settings=settings)
    names = follow(PYTORCH, is_one_script=True)

    keys, rows = ["recording", "epoch"], names["rows"].assign(network=names["hypnograms"]["stage"])
    whole = table("torch-store", "stages").merge(rows[[*keys, "network"]], on=keys)
    whole = whole.merge(table("torch-store", "predicted_stages"), on=keys)
    agreement = report("torch-store", "agreement").set_index("scorer")
    assert agreement["epochs"].to_dict() == {"classifier": len(whole), "network": len(whole)}
    for scorer, column in (("network", "network"), ("classifier", "predicted")):
        expected = cohen_kappa_score(whole["stage"], whole[column])
        assert agreement["kappa"][scorer] == pytest.approx(expected, abs=1e-5)
    # Samples that did not belong to their labels would leave the network at chance.
    assert agreement["kappa"]["network"] > 0.4
    assert report("torch-store", "agreement_tests")["epochs"].tolist() == [len(whole)]
    origins = report("torch-store", "agreement_consensus").set_index("scorer")["stages_from"]
    assert origins["network"] == "model"

    tested = table("torch-store", "predictions").merge(rows, on=keys, suffixes=("", "_page"))
    assert len(tested) == rows["stage"].count() == report("torch-store", "metrics")["epochs"][0] < len(whole)
    assert tested["fold"].tolist() == tested["fold_page"].tolist()
    assert names["trimmed_kappa"] == pytest.approx(cohen_kappa_score(tested["stage"], tested["network"]))
    stored = rows[keys].merge(table("torch-store", "epochs").query("channel == 'EEG C4-M1'"), on=keys)
    microvolts = np.stack(stored["samples"] * stored["gain"] + stored["offset"])
    np.testing.assert_allclose(names["signals"], microvolts, atol=1e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings
        ], anchor


def test_the_index_leads_to_every_page():
    index = (ROOT / "docs/index.md").read_text("utf-8")
    pages = [page.name for page in (ROOT / "docs").glob("*.md") if page.name != "index.md"]
    assert [name for name in pages if f"]({name}" not in index] == []


def test_every_setting_feature_and_function_is_in_the_manual():
    sections = [
        getattr(settings, name)
        for name in (
            "Source",
            "Channel",
            "FeatureGroup",
            "Experiment",
            "Events",
            "Predict",
            "Report",
            "Cluster",
        )
    ]
    sections += [settings.Measuring, *settings_tables().values()]
    keys = [field.alias or name for section in sections for name, field in section.model_fields.items()]
    for page, names in (
        ("jobs", keys),
        ("features", FEATURES),
        ("python", set(sleepbatch.__all__) - {"__version__"}),
    ):
        text = (ROOT / f"docs/{page}.md").read_text("utf-8")
        assert [name for name in names if not re.search(rf"`{name}[`(]", text)] == []


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {sleepbatch.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_no_install_command_asks_a_registry_for_sleepbatch():
    texts = [path.read_text("utf-8") for path in (*PAGES, *(ROOT / "sleepbatch").rglob("*.py"))]
    assert not [
        found for text in texts for found in re.findall(r"pip install ['\"]?sleepbatch\b(?!-\d)", text)
    ]


def test_help_imports_nothing_heavy():
    script = "import sys, sleepbatch.cli; print({'numpy', 'pandas', 'dask', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"

import json
import subprocess
import sys

import pytest
from builders import ROOT

import sleepbatch
from sleepbatch.analyses.roles import all_slots
from sleepbatch.job.experiments import primary, trials
from sleepbatch.job.loading import JOBS, idle_roles, load_job, to_remember
from sleepbatch.job.overrides import parse_override
from sleepbatch.pipeline.validation import validate

pytestmark = pytest.mark.page(drawn=False)


@pytest.mark.parametrize("name", sorted(path.stem for path in JOBS.glob("*.toml")))
def test_a_ready_job_is_valid_and_survives_being_remembered(name):
    assert idle_roles(load_job(name, {})) == []
    job = load_job(name, {})
    validate(job)
    assert trials(load_job(None, {}, json.loads(json.dumps(to_remember(job))))) == trials(job)
    assert primary(job).settings.split == "subjects"
    names = {trial.name for trial in trials(job)}
    for result in job.paper.results if job.paper else ():
        assert {result.experiment.replace("*", "2"), result.by_subject.replace("*", "2")} <= names


@pytest.mark.parametrize(
    ("name", "count"), [("qureshi2018", 8), ("ijsred2025", 30), ("aboalayon2015", 15), ("iskar2021", 20)]
)
def test_a_study_has_its_papers_number_of_features(name, count):
    assert sum(len(slot.columns) for slot in all_slots(load_job(name, {}))) == count


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[experiment]\nfold = 3", 'experiment.fold: .*Did you mean "folds"'),
        ("[chanels.eeg]", 'Did you mean "channels"'),
        ("[channels.eeg]\nprefered = []", 'Did you mean "prefer"'),
        ('[experiment]\nmodel = "lightgmb"', 'Did you mean "lightgbm"'),
        ("[experiment]\nparams.num_leafs = 3", 'Did you mean "num_lea'),
        ('[experiment]\nmodel = "knn"\nsweep."params.n_neighbours" = [1]', 'Did you mean "n_neighbors"'),
        ('[experiment]\nsweep.splt = ["epochs"]', 'Did you mean "split"'),
        ("[experiment]\nfolds = 1", "experiment.folds: .*2"),
        ('[experiment]\nclasses = "asm"', 'Did you mean "aasm"'),
        ('[experiment]\nmodel = "hybrid"\nclasses = "rk"', "needs the aasm classes"),
        ('[[features]]\nchannels = ["eeg"]\ncompute = ["higuci"]', 'Did you mean "higuchi"'),
        (
            '[[features]]\nchannels = ["eeg"]\ncompute = ["std"]\nsteps = [{type = "bandpass", lo = 3}]',
            'Did you mean "low"',
        ),
        ('[[features]]\nchannels = ["eeg"]\ncompute = ["os:system"]', "needs the plugin os.py"),
        ('[source]\ncodes = "yassa"', 'Did you mean "yasa"'),
        ('[report]\ngroup_by = "sexe"', 'Did you mean "sex"'),
        ('[channels]\neeg = "T3-T5"', 'no channel matches "T3-T5"'),
        ("folds = ", "not valid TOML"),
    ],
)
def test_a_wrong_job_is_refused_before_any_work(cohort, tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(sleepbatch.UsageError, match=message):
        sleepbatch.run(cohort, tmp_path / "store", job=tmp_path / "job.toml")
    assert not (tmp_path / "store/epochs").exists()


def test_overrides():
    job = load_job(
        None,
        dict(
            map(
                parse_override,
                ["model=knn", "folds=10", 'channels.eeg=["C3-A2", "Cz"]', "features.0.rate=128", "scorer=1"],
            )
        ),
    )
    assert (job.experiment.model, job.experiment.folds, job.features[0].rate, job.source.scorer) == (
        "knn",
        10,
        128,
        "1",
    )
    assert (job.channels["eeg"].prefer, job.channels["eeg"].kind, job.channels["eeg"].fallback) == (
        ["C3-A2", "Cz"],
        "eeg",
        False,
    )
    for key, message in (
        ("endpoint", "source.endpoint or store.endpoint"),
        ("modle", 'Did you mean "model"'),
    ):
        with pytest.raises(sleepbatch.UsageError, match=message):
            load_job(None, {key: "x"})
    with pytest.raises(sleepbatch.UsageError, match="would have no effect"):
        load_job("qureshi2018", {"model": "svm"})


def test_a_role_in_capitals_is_that_role_and_a_misspelt_one_is_named(tmp_path):
    (tmp_path / "job.toml").write_text('[channels]\nEEG = "Pz-Oz"\n')
    for job in (load_job(tmp_path / "job.toml", {}), load_job(None, {"channels.EEG": "Pz-Oz"})):
        assert job.channels == load_job(None, {"channels.eeg": "Pz-Oz"}).channels
    (warning,) = idle_roles(load_job(None, {"channels.eegg": "Pz-Oz"}))
    assert "channels.eegg has no effect" in warning.text and 'Did you mean "eeg"?' in warning.text


def test_the_schema_files_are_the_codes(tmp_path):
    def files(root):
        paths = [root / "docs/jobs.md", *(root / "schemas").glob("*.json")]
        return {path.name: path.read_text("utf-8") for path in paths}

    for folder in ("docs", "schemas"):
        (tmp_path / folder).mkdir()
    subprocess.run([sys.executable, ROOT / "schemas/generate.py", tmp_path], check=True)
    assert files(ROOT) == files(tmp_path), "run make schemas"

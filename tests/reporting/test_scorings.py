"""Any two scorings of the same nights: how they are found, and how they are compared."""

from itertools import combinations

import edfio
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import tiny
from builders import report, table, write_files
from scipy import stats
from sklearn.metrics import cohen_kappa_score, confusion_matrix, f1_score

import sleepbatch
from sleepbatch.errors import InputError
from sleepbatch.reporting.tasks import Pace
from sleepbatch.sleep.scorings import Hypnogram, consensus
from sleepbatch.sleep.stages import StagesFrom, from_text, to_text
from sleepbatch.statistics import cohort

pytestmark = pytest.mark.page(drawn=False)
STAGES = np.array(["W", "N1", "N2", "N3", "R"])
AS_WATCH = {"W": "W", "N1": "light", "N2": "light", "N3": "deep", "R": "R"}
CODES = {"source.codes": {"light": "N1+N2", "deep": "N3"}}


def night(seed, epochs=600):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.choice(STAGES, epochs, p=[0.1, 0.1, 0.4, 0.2, 0.2]), rng.integers(2, 12, epochs))[
        :epochs
    ]


def with_errors(stages, share, seed):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(len(stages)) < share, rng.choice(STAGES, len(stages)), stages)


def as_watch(stages):
    return np.array([AS_WATCH[stage] for stage in stages])


def csv(stages, start_s=0, heading="stage"):
    return f"onset,duration,{heading}\n" + "".join(
        f"{start_s + 30 * at},30,{name}\n" for at, name in enumerate(stages)
    )


def kinds(result):
    return {warning.kind for warning in result.warnings}


@pytest.mark.page(drawn=True)
@pytest.mark.slow
def test_dod_h_gives_its_known_kappas(data, run, tmp_path):
    run(data / "scorers/dod-h", tmp_path, scorer="scorer_1")
    agreement = report(tmp_path, "agreement")
    assert list(agreement["kappa"].round(3)) == [0.713, 0.720, 0.633, 0.700]
    assert set(agreement["classes"]) == {"W N1 N2 N3 R"} and set(agreement["nights"]) == {25}
    assert (agreement["kappa_low"] < agreement["kappa"]).all() and report(tmp_path, "scorers")[
        "shift_s"
    ].isna().all()
    assert [len(report(tmp_path, f"agreement_{name}")) for name in ("pairs", "tests", "consensus")] == [
        10,
        6,
        5,
    ]
    assert (tmp_path / "report/index.html").read_text().count(
        '"name": "scorer_4"'
    ) == 25  # In each night's view.
    assert (
        "scorer_5 minus scorer_1"
        in (tmp_path / "report/figures/scorer-5-scorer-1-bland-altman-tst-min.svg").read_text()
    )


@pytest.mark.parametrize("scorer", ["scorer1", "consensus"])
def test_twelve_scorers_give_their_known_mean_kappa(data, run, tmp_path, scorer):
    run(data / "scorers/psg-ipa", tmp_path, scorer=scorer)
    pairs = report(tmp_path, "agreement_pairs")
    nights = [
        np.array([note.text for note in edfio.read_edf(file).annotations if "stage" in note.text])
        for file in (data / "scorers/psg-ipa").iterdir()
    ]
    # The data's README has 0.725, because it counts an unscored epoch as a sixth stage.
    assert np.mean([cohen_kappa_score(*two) for two in combinations(nights, 2)]) == pytest.approx(
        0.725, abs=5e-4
    )
    scored = [two[:, (two != "Sleep stage ?").all(axis=0)] for two in map(np.array, combinations(nights, 2))]
    assert len(pairs) == 66
    assert pairs["kappa"].mean() == pytest.approx(np.mean([cohen_kappa_score(*two) for two in scored]))


@pytest.mark.parametrize("reference", ["scorer1", "scorer2"])
def test_the_perfect_watch_has_a_kappa_of_one(cases, run, tmp_path, reference):
    run(cases / "scorers-perfect-watch", tmp_path, scorer=reference, **CODES)
    assert report(tmp_path, "agreement")[["classes", "kappa"]].values.tolist() == [["W light deep R", 1]]
    assert list(report(tmp_path, "scorers")["kappa"]) == [1, 1, 1]
    limits = report(tmp_path, "agreement_bland_altman").set_index("statistic")
    assert (limits["bias"] == 0).all() and "light_min" in limits.index and "n1_min" not in limits.index


LAYOUTS = {
    "suffix": ("{}_psg.csv", "{}_fitbit.csv", {"scorer": "psg", "scorers": "fitbit"}),
    "suffix and role": (
        "{}-PSG-hypnogram.csv",
        "{}_hypnogram_Fitbit.csv",
        {"scorer": "psg", "scorers": "fitbit"},
    ),
    "plain reference": ("{}_hypnogram.csv", "{}_fitbit.csv", {"scorers": "fitbit"}),
    "folders": ("psg/{}.csv", "fitbit/{}.csv", {"scorer": "psg"}),
    "folder of a person": ("{}/psg.csv", "{}/fitbit.csv", {"scorer": "psg", "scorers": "fitbit"}),
    "manifest": ("a/{}.csv", "b/{}.txt", {"scorer": "psg"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_way_to_name_a_scoring_gives_the_scores_of_scikit_learn(run, tmp_path, layout):
    (of_psg, of_watch, settings), files = LAYOUTS[layout], {}
    rows, truths, watches = ["recording,scorer,scoring,codes"], [], []
    for seed, name in enumerate(["p01", "p02", "p03"]):
        truth = night(seed)
        watch = as_watch(with_errors(truth, 0.3, seed))[20:550]
        # Its epochs start 10 s after those of the reference.
        files |= {of_psg.format(name): csv(truth), of_watch.format(name): csv(watch, 610)}
        rows += [f"{name},psg,a/{name}.csv,", f"{name},fitbit,b/{name}.txt,light=N1+N2;deep=N3"]
        truths, watches = [*truths, *as_watch(truth)[20:550]], [*watches, *watch]
    write_files(tmp_path / "in", files | ({"manifest.csv": "\n".join(rows)} if layout == "manifest" else {}))
    result = run(tmp_path / "in", tmp_path / "out", **settings, **({} if layout == "manifest" else CODES))
    (row,) = report(tmp_path / "out", "agreement").itertuples()
    assert (row.scorer, row.nights, row.subjects, row.epochs) == ("fitbit", 3, 3, 3 * 530)
    assert row.kappa == pytest.approx(cohen_kappa_score(truths, watches))
    assert row.macro_f1 == pytest.approx(f1_score(truths, watches, average="macro"))
    expected = confusion_matrix(truths, watches, labels=["W", "light", "deep", "R"])
    assert list(report(tmp_path / "out", "agreement_confusion")["epochs"]) == list(expected.ravel())
    assert report(tmp_path / "out", "nights")["n1_min"].notna().all() and "shifted_scoring" not in kinds(
        result
    )


def test_a_watch_in_a_column_takes_no_stage_from_the_scorer(run, tmp_path):
    truth = night(0)
    both = [f"{stage},{seen}" for stage, seen in zip(truth, as_watch(truth), strict=True)]
    write_files(tmp_path / "in", {"p1.csv": csv(both, heading="stage,stage_device")})
    run(tmp_path / "in", tmp_path / "out", **CODES)
    assert report(tmp_path / "out", "agreement")["kappa"].item() == 1
    assert report(tmp_path / "out", "nights")["n1_min"].item() == (truth == "N1").sum() / 2


def test_a_watch_never_stands_in_and_a_broken_scoring_costs_only_itself(run, tmp_path):
    files = {f"psg/p{seed}.csv": csv(night(seed)) for seed in (1, 2)}
    files |= {f"watch/p{seed}.csv": csv(as_watch(night(seed))) for seed in (1, 3)}
    write_files(tmp_path / "in", files | {"watch/p2.csv": csv(["dozing"] * 600)})
    result = run(tmp_path / "in", tmp_path / "out", scorer="psg", **CODES)
    assert "no scoring by psg, only by watch" in result.failed["p3"]
    assert {"scorer_absent", "scorer_not_read"} <= kinds(result)
    assert list(report(tmp_path / "out", "nights")["recording"]) == ["p1", "p2"]
    assert report(tmp_path / "out", "agreement")["nights"].item() == 1


def test_a_manifest_must_say_which_scorings_belong_together(run, tmp_path):
    files = {"a.csv": csv(night(0)), "b.csv": csv(with_errors(night(0), 0.2, 0))}
    for key in ("subject", "recording"):
        manifest = f"{key},scorer,scoring\np1,psg,a.csv\np1,watch,b.csv\n"
        write_files(tmp_path / key, files | {"manifest.csv": manifest})
    assert run(tmp_path / "recording", tmp_path / "store", scorer="psg").recordings == 1
    with pytest.raises(InputError, match='Add a column "recording"'):
        run(tmp_path / "subject", tmp_path / "other", scorer="psg")


def test_a_suffix_that_the_job_does_not_name_is_pointed_out(run, tmp_path):
    write_files(tmp_path / "in", {"p1_psg.csv": csv(night(0)), "p1_oura.csv": csv(night(0))})
    result = run(tmp_path / "in", tmp_path / "out", scorer="psg", scorers="aura")
    assert {"unnamed_scorer", "unknown_scorer"} <= kinds(result)


@pytest.mark.parametrize("late_s", [-90, 180, 3600])
def test_a_night_with_a_wrong_clock_is_not_compared(run, tmp_path, late_s):
    files = {f"p{seed}_scorer1.csv": csv(night(seed)) for seed in range(3)}
    files |= {f"p{seed}_scorer2.csv": csv(with_errors(night(seed), 0.2, seed)) for seed in range(3)}
    moved = with_errors(night(1), 0.2, 1)[max(-late_s // 30, 0) :]
    write_files(tmp_path / "in", files | {"p1_scorer2.csv": csv(moved, max(late_s, 0))})
    result = run(tmp_path / "in", tmp_path / "out", scorer="1")
    (warning,) = [warning for warning in result.warnings if warning.kind == "shifted_scoring"]
    assert f"p1 ({abs(late_s):,} s {'earlier' if late_s > 0 else 'later'}" in warning.text
    nights = report(tmp_path / "out", "scorers").set_index("recording")
    assert nights["shift_s"].dropna().to_dict() == {"p1": late_s} and np.isnan(nights.loc["p1", "kappa"])
    (pooled,) = report(tmp_path / "out", "agreement").itertuples()
    assert pooled.nights == 2 and pooled.kappa > 0.75


def test_workers_that_take_the_nights_in_parts_give_the_same_comparison(run, tmp_path, monkeypatch):
    files = {f"p{seed}_scorer1.csv": csv(night(seed)) for seed in range(7)}
    files |= {f"p{seed}_scorer2.csv": csv(with_errors(night(seed), 0.2, seed)) for seed in range(7)}
    write_files(tmp_path / "in", files | {"p3_scorer2.csv": csv(with_errors(night(3), 0.2, 3), 180)})
    run(tmp_path / "in", tmp_path / "here", scorer="1")
    for module in ("scorings", "bland_altman"):
        monkeypatch.setattr(f"sleepbatch.reporting.scores.{module}.QUICK", Pace(1, 1))
    run(tmp_path / "in", tmp_path / "workers", scorer="1")
    assert report(tmp_path / "workers", "scorers")["shift_s"].dropna().tolist() == [180]
    for name in ("scorers", "agreement", "agreement_bland_altman"):
        assert report(tmp_path / "workers", name).equals(report(tmp_path / "here", name))


def test_a_scoring_of_another_night_is_not_blamed_on_the_clock(run, tmp_path):
    files = {f"p{seed}_scorer1.csv": csv(night(seed)) for seed in range(6)}
    files |= {f"p{seed}_scorer2.csv": csv(night(seed + 10)) for seed in range(6)}
    write_files(tmp_path / "in", files)
    assert "shifted_scoring" not in kinds(run(tmp_path / "in", tmp_path / "out", scorer="1"))


def test_the_paired_test_and_the_proportional_bias_equal_those_of_other_libraries(run, tmp_path):
    files, kappas, minutes = {}, [], []
    for seed in range(12):
        truth = night(seed, 500 + 30 * seed)
        good, poor = (
            with_errors(truth, 0.1, seed),
            as_watch(with_errors(truth, 0.1 + seed / 20, seed + 50))[:-9],
        )
        files |= {
            f"psg/p{seed}.csv": csv(truth),
            f"anna/p{seed}.csv": csv(good),
            f"ring/p{seed}.csv": csv(poor),
        }
        kappas.append([cohen_kappa_score(as_watch(truth)[:-9], own) for own in (as_watch(good)[:-9], poor)])
        minutes.append([(truth == "R").sum() / 2, (poor == "R").sum() / 2])
    write_files(tmp_path / "in", files)
    run(tmp_path / "in", tmp_path / "out", scorer="psg", **CODES)
    (test,) = report(tmp_path / "out", "agreement_tests").itertuples()
    expected = stats.ttest_rel(*np.transpose(kappas)[::-1])
    assert (test.scorer, test.against, test.classes, test.n) == ("ring", "anna", "W light deep R", 12)
    assert [test.p, test.low, test.high] == pytest.approx([expected.pvalue, *expected.confidence_interval()])
    row = (
        report(tmp_path / "out", "agreement_bland_altman")
        .set_index(["scorer", "statistic"])
        .loc["ring", "rem_min"]
    )
    differences, means = np.diff(minutes)[:, 0], np.mean(minutes, axis=1)
    assert row["slope"] == pytest.approx(sm.OLS(differences, sm.add_constant(means)).fit().params[1])
    assert [row["bias_low"], row["bias_high"]] == pytest.approx(
        stats.ttest_1samp(differences, 0).confidence_interval()
    )
    assert row["high"] == pytest.approx(differences.mean() + 1.96 * differences.std(ddof=1))


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["WW12", "W112", "R122"], "W112"),
        # The third agrees most with the rest, so it decides the last epoch, in which all differ.
        (["R222W", "2R221", "22223"], "22223"),
        (["22223", "R222W", "2R221"], "22223"),
        (["34??", "43W?", "22MW", "??W"], "33W?"),
    ],
)
def test_the_consensus_is_the_majority(texts, expected):
    scorings = [Hypnogram.of_scoring(from_text(text), [], StagesFrom.SCORER) for text in texts]
    assert to_text(consensus(scorings).stages) == expected


def test_the_consensus_of_the_people_is_used_for_statistics_and_training(run, tmp_path):
    truths = {}
    for seed in range(3):
        tiny.write_night(tmp_path / "in", f"p{seed}", seed)
    run(tmp_path / "in", tmp_path / "plain", model="none")
    for scoring in [path for path in (tmp_path / "in").iterdir() if path.suffix != ".edf"]:
        scoring.unlink()
    for name, rows in table(tmp_path / "plain", "stages").groupby("recording"):
        truth = truths[name] = rows["stage"].to_numpy(str)
        for index in range(3):  # Each person is wrong in other epochs.
            stages = np.where(np.arange(len(truth)) % 3 == index, "N1", truth)
            write_files(tmp_path / "in", {f"{name}_scorer{index}.csv": csv(stages)})
        write_files(
            tmp_path / "in", {f"{name}_{model}.csv": csv(["W"] * len(truth)) for model in ("auto", "device")}
        )
    run(tmp_path / "in", tmp_path / "out", scorer="consensus", scorers="auto,device", **tiny.TINY)
    for name in ("stages", "features"):
        assert list(table(tmp_path / "out", name).sort_values(["recording", "epoch"])["stage"]) == [
            *np.concatenate([*truths.values()])
        ]
    assert set(report(tmp_path / "out", "nights")["stages_from"]) == {"scorer"}
    among = report(tmp_path / "out", "agreement_consensus").set_index("scorer")["consensus_of"]
    assert (
        among["classifier"] == among["auto"] == "scorer0, scorer1, scorer2"
        and among["scorer1"] == "scorer0, scorer2"
    )
    tested = {
        frozenset(pair) for pair in report(tmp_path / "out", "agreement_tests")[["scorer", "against"]].values
    }
    assert not any(len({name.startswith("scorer") for name in pair}) > 1 for pair in tested)
    assert len(report(tmp_path / "out", "agreement_pairs")) == len(list(combinations(range(6), 2)))


def test_the_predictions_of_another_store_are_compared_and_kappa_stands_beside_the_verdict(
    tiny_model, client, tmp_path
):
    for seed in range(3):
        tiny.write_night(tmp_path / "in", f"p{seed}", seed)
    (scoring,) = [path for path in (tmp_path / "in").glob("p2*") if path.suffix != ".edf"]
    first, second = tmp_path / "first", tmp_path / "second"
    sleepbatch.predict(tmp_path / "in", tiny_model, first, client=client)
    stages = pd.read_csv(first / "hypnograms/p2.csv")["stage"].to_numpy()
    scoring.unlink()
    write_files(tmp_path / "in", {"p2_hypnogram.csv": csv(np.random.default_rng(0).permutation(stages))})
    settings = {"source.predictions": str(first)}
    result = sleepbatch.predict(tmp_path / "in", tiny_model, second, settings=settings, client=client)
    agreement = report(second, "agreement").set_index("scorer")
    assert agreement.loc["first", "kappa"] == agreement.loc["model", "kappa"]
    assert (
        report(second, "agreement_pairs").set_index(["first", "second"]).loc[("first", "model"), "kappa"] == 1
    )
    kappas = report(second, "verdicts").set_index("recording")["kappa"]
    assert kappas.to_dict() == report(second, "night_scores").set_index("recording")["kappa"].to_dict()
    assert kappas["p2"] < 0.4 < kappas["p0"] and "poor_agreement" in kinds(result)
    assert str(tmp_path) not in (second / "report/index.html").read_text()
    with pytest.raises(sleepbatch.UsageError, match="has no hypnogram of these recordings"):
        sleepbatch.predict(
            tmp_path / "in", tiny_model, second, settings={"predictions": "nowhere"}, client=client
        )


def test_the_paired_test_keeps_its_level_on_real_kappas(data, run, tmp_path):
    """If two scorers swap their nights at random, neither is better. One of these has an outlier."""
    run(data / "scorers/dod-h", tmp_path, scorer="scorer_3")
    kappas = report(tmp_path, "scorers").pivot(index="recording", columns="scorer", values="kappa")
    rng, both = np.random.default_rng(0), kappas[["scorer_1", "scorer_4"]].to_numpy()
    for subjects in (5, 25):
        samples = (rng.permuted(rng.permutation(both)[:subjects], axis=1) for _ in range(400))
        assert np.mean([cohort.paired(*sample.T).p < 0.05 for sample in samples]) < 0.075


def test_a_watch_that_starts_late_has_missed_that_sleep(cases, run, tmp_path):
    run(cases / "scorers-watch-starts-late", tmp_path, scorer="psg", scorers="watch", **CODES)
    limits = report(tmp_path, "agreement_bland_altman").set_index("statistic")
    assert limits.loc[["tst_min", "sol_min"], "bias"].tolist() == [-25, 25]
    in_bed = report(tmp_path, "nights")["tib_min"]
    assert limits.loc["se_pct", "bias"] == pytest.approx((-2500 / in_bed).mean())
    assert limits.loc["tst_min", ["nights", "epochs"]].tolist() == [3, 2 * in_bed.sum()]


@pytest.mark.parametrize(("name", "bias"), [("fitbit", -100), ("newgadget", -100), ("anna", None)])
def test_only_a_device_s_missing_ends_are_wake(run, tmp_path, name, bias):
    files = {}
    for seed in range(3):
        truth = np.where(night(seed) == "W", "N1", night(seed))
        seen = (truth if name == "anna" else as_watch(truth))[120:-80]
        files |= {f"p{seed}_psg.csv": csv(truth), f"p{seed}_{name}.csv": csv(seen, 3600)}
    run(write_files(tmp_path / "in", files), tmp_path / "out", scorer="psg", scorers=name, **CODES)
    if bias:
        assert (
            report(tmp_path / "out", "agreement_bland_altman").set_index("statistic").loc["tst_min", "bias"]
            == bias
        )
    else:
        assert not (tmp_path / "out/report/agreement_bland_altman.csv").exists()

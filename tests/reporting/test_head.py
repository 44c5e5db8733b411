"""Scalp maps, spectral ratios and the course of the night: planted effects, and studies without any."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from builders import CAP, on_a_cap, report, write_files, write_microvolts
from in_memory import ReportInMemory, night
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from scipy import signal

import sleepbatch
from sleepbatch.reporting.digests import SPECTRUM_HZ
from sleepbatch.reporting.effects.profiles import Kind, profile_effects
from sleepbatch.reporting.plots import STYLE
from sleepbatch.reporting.tasks import run_here

FRONT = {name for name, (_, y) in CAP.items() if y > 0}
WHOLE_HEAD = {"model": "none", "measure.channels": "all"}


def real_n2(data, tmp_path, client):
    """Twelve minutes of N2 from each of five people, at 100 Hz."""
    parts = []
    for folder in ("five-stages", "dreams/recordings"):
        store = sleepbatch.convert(data / folder, tmp_path / folder, client=client).store
        for name in sleepbatch.open_table(store, "recordings").compute(scheduler="sync")["recording"]:
            found = sleepbatch.open_night(store, name)
            (eeg,) = found.channels.values()
            samples = signal.resample_poly(eeg.samples, 100, round(eeg.rate))
            onsets = found.hypnogram.query("stage in ('N2', 'N3')")["onset_s"]
            parts.append(np.concatenate([samples[int(100 * own) :][:3000] for own in onsets[:24]]))
    return [own for own in parts if len(own) == 24 * 3000]


@pytest.mark.slow
def test_an_effect_in_real_eeg_is_found_where_it_was_planted(data, run, client, tmp_path, monkeypatch):
    """Stimulation raises the amplitude at 12–15 Hz by 60% at the front. The workers run the tests."""
    monkeypatch.setattr("sleepbatch.reporting.effects.profiles._FEWEST_VALUES_FOR_WORKERS", 0)
    random, people, rows = (
        np.random.default_rng(0),
        real_n2(data, tmp_path, client),
        ["recording,subject,condition"],
    )
    band = signal.butter(4, (12, 15), "bandpass", fs=100, output="sos")
    for person in range(10):
        eeg = people[person % len(people)]
        eeg = eeg * 25 * random.lognormal(0, 0.1) / eeg.std()
        for condition in ("sham", "stim"):
            signals = on_a_cap(eeg * random.lognormal(0, 0.02), random)
            for name in FRONT if condition == "stim" else ():
                signals[name] += 0.6 * signal.sosfiltfilt(band, eeg)
            signals["Pz"] *= person > 0
            write_microvolts(tmp_path / f"in/p{person}_{condition}.edf", signals)
            write_files(tmp_path, {f"in/p{person}_{condition}.txt": "N2\n" * 24})
            rows.append(f"p{person}_{condition},p{person},{condition}")
    write_files(tmp_path, {"in/subjects.csv": "\n".join(rows)})
    store = run(tmp_path / "in", tmp_path / "store", **WHOLE_HEAD).store

    sigma = report(store, "scalp").query("measure == 'sigma_power'").set_index("channel")
    assert (
        set(sigma.index[sigma["p_corrected"] < 0.05]) == FRONT and (sigma["estimate"][list(FRONT)] > 0).all()
    )
    assert sigma["subjects"].to_dict() == dict.fromkeys(CAP, 10) | {"Pz": 9}
    assert set(sigma.index[sigma["p_overall"] < 0.025]) == FRONT
    bins = report(store, "spectral_effects").set_index("frequency_hz")
    surviving = bins.index[bins["p_corrected"] < 0.05]
    assert {13, 13.5, 14} <= {*surviving} and surviving.min() > 11 and surviving.max() < 16
    # The mastoids take a tenth of the EEG away, and 7 of the 19 electrodes have the effect.
    assert bins["estimate"][13.5] == pytest.approx((1.5 / 0.9) ** (2 * 7 / 19), rel=0.06)
    page = (tmp_path / "store/report/index.html").read_text("utf-8")
    findings = page[page.index("Findings") : page.index("Contents")]
    assert (
        "by condition: higher at 7 of 19 electrodes" in findings and "Power in N2 over the head" in findings
    )
    assert "Pz (2 nights)" in page
    nights, columns = report(store, "nights"), report(store, "columns").set_index("column")
    assert len(nights.columns) < 160 and "Measured at C4." in columns["definition"]["sigma_power"]
    assert (tmp_path / "store/report/figures/maps-by-condition.svg").exists()


def study(covariates, maps, spectra=None, names=CAP, references=None, **settings):
    """A report of made-up digests. `maps` has an array of nights × electrodes for each measure."""
    rows = pd.DataFrame(covariates).to_dict("records")
    nights = [night(f"n{index:03}", f"p{row.pop('subject')}", 400, **row) for index, row in enumerate(rows)]
    keys = [{"T3": "t7", "T4": "t8", "T5": "p7", "T6": "p8"}.get(name, name.lower()) for name in names]
    for index, own in enumerate(nights):
        vars(own)["digest"] = {
            "electrodes": [{"key": key, "name": name} for key, name in zip(keys, names, strict=True)],
            "reference": references[index] if references else "the average",
            "layout": "",
            "maps": [{"measure": measure, "values": values[index]} for measure, values in maps.items()],
            "electrode_spectra": []
            if spectra is None
            else [{"stage": "N2", "values": spectra[index].ravel()}],
        }
    return ReportInMemory(*nights, **WHOLE_HEAD, **settings)


def pairs(people, levels=("sham", "stim")):
    return {"subject": np.repeat(range(people), 2), "condition": np.tile(levels, people)}


def planted(effect_by_night, random, names=CAP):
    is_front = np.array([name in FRONT for name in names])
    return (
        10 + np.outer(effect_by_night, is_front) + random.normal(0, 0.2, (len(effect_by_night), len(names)))
    )


AGES = np.linspace(20, 75, 24)
ARMS = {
    "subject": np.repeat(range(16), 2),
    "arm": np.repeat(["placebo", "drug"], 16),
    "visit": np.tile(["pre", "post"], 16),
}
DESIGNS = {
    "pairs": (pairs(8), "condition", np.tile([0, 3], 8), {}),
    "groups": (
        {"subject": range(16), "group": np.tile(["control", "patient"], 8)},
        "group",
        np.tile([0, 3], 8),
        {"group_by": "group"},
    ),
    "a quantity": ({"subject": range(24), "age": AGES}, "age", 0.3 * AGES, {}),
    "a trial": (ARMS, "arm", np.r_[np.tile([0, 1], 8), np.tile([5, 9], 8)], {}),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_gives_its_effect_at_its_electrodes(name):
    covariates, covariate, effects, settings = DESIGNS[name]
    found = study(covariates, {"spindle_density": planted(effects, np.random.default_rng(1))}, **settings)
    rows = found.table("scalp").query("covariate == @covariate").set_index("channel")
    assert set(rows.index[rows["p_corrected"] < 0.05]) == FRONT
    assert rows["estimate"].to_dict() == pytest.approx({name: 3 * (name in FRONT) for name in CAP}, abs=0.4)
    findings = [text for section in found.sections for text in section.findings]
    assert any(f"by {covariate}: higher at 7 of 19" in text for text in findings)
    assert not any(text.startswith("No effect") and covariate in text for text in findings)


def test_an_adjuster_takes_away_the_effect_that_it_explains():
    random = np.random.default_rng(2)
    ages = random.uniform(20, 80, 40)
    groups = np.where(ages + random.normal(0, 12, 40) > 50, "patient", "control")
    covariates, maps = (
        {"subject": range(40), "age": ages, "group": groups},
        {"sigma_power": planted(ages / 10, random)},
    )
    for adjust, survivors in (("", 7), ("age", 0)):
        rows = (
            study(covariates, maps, group_by="group", adjust=adjust)
            .table("scalp")
            .query("covariate == 'group'")
        )
        assert (rows["p_corrected"] < 0.05).sum() == survivors


def test_a_phase_is_compared_across_the_turn():
    phases = np.tile([170, 200], 8)[:, None] + np.random.default_rng(3).normal(0, 3, (16, 19))
    found = study(pairs(8), {"fast_coupling_phase": (phases + 180) % 360 - 180})
    assert found.table("scalp")["estimate"].tolist() == pytest.approx([30] * 19, abs=5)
    assert found.table("scalp_means").query("group == 'stim'")["mean"].tolist() == pytest.approx(
        [-160] * 19, abs=4
    )


def test_nights_with_another_reference_are_not_pooled():
    values = planted(np.zeros(20), np.random.default_rng(4))
    values[:4] += 100
    found = study(pairs(10), {"sigma_power": values}, references=["CZ"] * 4 + ["the average"] * 16)
    means = found.table("scalp_means")
    assert (means["subjects"] == 8).all() and means["mean"].max() < 11
    assert [warning.kind for warning in found.warnings] == ["other_reference"]


def test_an_electrode_that_one_condition_lacks_gives_no_ratio():
    random = np.random.default_rng(5)
    spectra = np.arange(19)[:, None] + random.normal(0, 0.05, (16, 19, len(SPECTRUM_HZ)))
    spectra[1::2, -5:] = np.nan
    found = study(pairs(8), {"sigma_power": planted(np.zeros(16), random)}, spectra)
    np.testing.assert_allclose(found.table("spectral_effects")["estimate"], 1, atol=0.01)


def test_an_electrode_without_a_position_keeps_its_rows():
    names = ["Fz", "Cz", "Pz", "C3", "X7"]
    found = study(
        pairs(8), {"sigma_power": planted(np.zeros(16), np.random.default_rng(6), names)}, names=names
    )
    assert found.table("scalp")["channel"].tolist() == names
    assert "No position is known for X7" in found.warnings[0].text


def test_no_text_leaves_its_figure():
    random, long = (
        np.random.default_rng(7),
        "closed-loop acoustic stimulation in the up state of slow oscillations",
    )
    found = study(
        pairs(8, ("sham", long)),
        {
            name: 1e4 * planted(np.tile([0, 3], 8), random)
            for name in ("slow_wave_peak_to_peak", "fast_coupling_ppc")
        },
        random.normal(0, 3, (16, 19, len(SPECTRUM_HZ))),
        group_by="condition",
    )
    assert found.sections
    drawn = [call for call in found.drawings if call[0].__module__.endswith(("scalp", "spectral_effects"))]
    assert len(drawn) == 6
    for draw, *arguments in drawn:
        assert_text_is_whole(draw, *arguments)


def assert_text_is_whole(draw, *arguments):
    with matplotlib.rc_context(STYLE):
        axes, name, _ = draw(*arguments)
        FigureCanvasAgg(axes.figure).draw()
        box = axes.figure.get_tightbbox()
    assert box.x0 >= 0 and box.y0 >= 0 and (box.max <= axes.figure.get_size_inches() + 0.01).all(), name
    assert not any("…" in text.get_text() for text in axes.figure.findobj(Text)), name


NULL_DESIGNS = {
    "8 pairs": (pairs(8), {}),
    "6 against 6": ({"subject": range(12), "group": np.tile(["a", "b"], 6)}, {"group_by": "group"}),
    "age in 8": ({"subject": range(8), "age": [21, 22, 22, 24, 27, 35, 51, 70]}, {}),
    "age and sex in 12, adjusted": (
        {"subject": range(12), "age": AGES[::2], "sex": ["female"] * 6 + ["male", "female", *["male"] * 4]},
        {"adjust": "age,sex"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NULL_DESIGNS)
def test_without_an_effect_at_most_7_percent_of_500_studies_have_a_finding(name, monkeypatch):
    """Three skewed measures at six electrodes, and a spectrum. Fewer permutations are as exact."""
    monkeypatch.setattr("sleepbatch.statistics.permutation._MOST_PERMUTED_VALUES", 0)
    (covariates, settings), random, names = NULL_DESIGNS[name], np.random.default_rng(8), list(CAP)[::3][:6]
    subjects, measures = np.array(covariates["subject"]), ("sigma_power", "delta_power", "spindle_density")

    def logs(columns):
        own = 0.5 * random.normal(size=(subjects.max() + 1, 1))[subjects] + 0.3 * random.normal(
            size=(len(subjects), 1)
        )
        return own + 0.1 * random.normal(size=(len(subjects), columns)).cumsum(axis=1)

    sources = study(
        covariates, dict.fromkeys(measures, logs(6)), np.zeros((len(subjects), 6, 119)), names, **settings
    ).sources
    head, findings = sources.heads["all"], 0
    for _ in range(500):
        for values in head.maps.values():
            values[:] = np.exp(2 * logs(6)).astype("f4")
        head.spectra["N2"][:] = logs(119).astype("f4")
        compared = profile_effects(sources.nights, sources.heads, run_here)
        assert all(len(own.of_kind(Kind.MAP)) == 3 for own in compared) and compared
        findings += any(effect.is_finding for own in compared for effect in own.effects)
    assert findings <= 0.07 * 500


def test_the_decline_of_slow_wave_activity_and_its_difference(run, tmp_path, monkeypatch):
    """The amplitude at 2 Hz falls by 3 dB from one half to the next, and by 6 dB after stimulation."""
    drawn = []
    monkeypatch.setattr(
        "sleepbatch.reporting.section.ReportSection.draw", lambda _, *call: drawn.append(call)
    )
    random, time, rows = np.random.default_rng(9), np.arange(24 * 1500) / 50, ["recording,subject,condition"]
    for person in range(8):
        for condition, decibels in (("sham", 3), ("stim", 6)):
            gain = np.repeat([1, 10 ** (-random.normal(decibels, 0.2) / 20)], len(time) // 2)
            eeg = 50 * gain * np.sin(2 * np.pi * 2 * time) + random.normal(0, 0.5, len(time))
            write_microvolts(tmp_path / f"in/p{person}_{condition}.edf", {"C3-M2": eeg}, 50)
            write_files(tmp_path, {f"in/p{person}_{condition}.txt": "N2\n" * 24})
            rows.append(f"p{person}_{condition},p{person},{condition}")
    write_files(tmp_path, {"in/subjects.csv": "\n".join(rows)})
    settings = {
        "model": "none",
        "measure.parts": "halves",
        "measure.analyses": "spectra",
        "measure.withhold": False,
    }
    store = run(tmp_path / "in", tmp_path / "store", **settings).store
    trends = report(store, "trends")
    assert (
        trends["estimate"].tolist() == pytest.approx([-3, -6, -3], abs=0.25)
        and (trends["p_overall"] < 0.01).all()
    )
    assert "Change of slow-wave activity per half differed by condition" in (
        tmp_path / "store/report/index.html"
    ).read_text("utf-8")
    of_course = [call for call in drawn if call[0].__module__.endswith("course")]
    assert len(of_course) == 2
    for call in of_course:
        assert_text_is_whole(*call)


def test_the_two_maps_of_pairs_differ_by_the_effect_although_a_night_is_missing():
    values = planted(np.zeros(16), np.random.default_rng(10))
    values[:2] *= 20
    values[1, 3] = np.nan
    (comparison,) = study(pairs(8), {"sigma_power": values}).sources.profiles
    (effect,) = comparison.effects
    np.testing.assert_allclose(
        effect.sides["stim"] - effect.sides["sham"], effect.table["estimate"], atol=1e-4
    )


@pytest.mark.page(drawn=False)
def test_derived_and_recorded_leads_share_a_map(run, tmp_path):
    random, leads = np.random.default_rng(11), ("F3-M2", "F4-M1", "C3-M2", "C4-M1")
    eeg = signal.lfilter([1], [1, -0.95], random.normal(0, 8, 36_000))
    electrodes = on_a_cap(eeg, random, ("F3", "F4", "C3", "C4"))
    write_microvolts(tmp_path / "in/a.edf", electrodes)
    write_microvolts(
        tmp_path / "in/b.edf", {lead: electrodes[lead[:2]] - electrodes[lead[3:]] for lead in leads}
    )
    write_files(tmp_path / "in", dict.fromkeys(["a.txt", "b.txt"], "N2\n" * 12))
    store = run(
        tmp_path / "in", tmp_path / "store", model="none", **{"measure.channels": ",".join(leads)}
    ).store
    rows = report(store, "scalp_means").query("measure == 'delta_power'")
    assert rows[["channel", "subjects"]].values.tolist() == [[lead[:2], 2] for lead in leads]

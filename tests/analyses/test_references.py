"""Each reference beside MNE's, and bad electrodes, on real EEG that is spread over a cap."""

import mne
import numpy as np
import pytest
from builders import CAP, on_a_cap, read_signals, report, table, write_files, write_microvolts
from scipy import signal

import sleepbatch
from sleepbatch.job.settings import Channel
from sleepbatch.night import cap
from sleepbatch.sources.channels import Cap, Pick, Reference

pytestmark = pytest.mark.page(drawn=False)
EPOCHS, SIX = 40, ("F3", "F4", "C3", "Cz", "C4", "O1")


@pytest.fixture
def eeg(data):
    (values,) = read_signals(data / "five-stages/segment.edf").values()
    return values[100 * 3000 : (100 + EPOCHS) * 3000]


def gain(name):
    return 1 + 0.2 * CAP[name][1] + 0.1 * CAP[name][0]


@pytest.fixture
def measured(run, tmp_path):
    def call(signals, rate=100, name="store", **settings):
        write_files(tmp_path, {f"{name}-in/a.txt": "N2\n" * EPOCHS})
        if name == "store":
            write_microvolts(tmp_path / "store-in/a.edf", signals, rate)
        else:  # EDF would round them.
            as_raw(signals, rate).apply_function(lambda x: x * 1e-6).save(tmp_path / f"{name}-in/a_raw.fif")
        settings = {"channels": "all", "mask_movements": False, "withhold": False} | settings
        settings = {f"measure.{key}": value for key, value in settings.items()}
        assert not run(tmp_path / f"{name}-in", tmp_path / name, model="none", **settings).failed
        rows = table(tmp_path / name, "measures").query("stage == 'N2'")
        return rows.pivot(index="channel", columns="measure", values="value")

    return call


def as_raw(signals, rate):
    info = mne.create_info(list(signals), rate, "eeg")
    return mne.io.RawArray(np.array(list(signals.values())), info, verbose="error")


def by_mne(signals, rate, reference, bads=()):
    """The referenced samples in µV."""
    raw = as_raw(signals, rate)
    raw.info["bads"] = list(bads)
    return dict(zip(signals, raw.set_eeg_reference(reference, verbose="error").get_data(), strict=True))


def power(samples, rate, band):
    hz, density = signal.welch(samples.reshape(-1, 30 * rate), rate, nperseg=4 * rate)
    return density.mean(axis=0)[(hz >= band[0]) & (hz < band[1])].sum() / 4


SIDES = {"F3": "M2", "C3": "M2", "O1": "M2", "F4": "M1", "C4": "M1", "Cz": ["M1", "M2"]}
REFERENCES = {
    "mastoids": ["M1", "M2"],
    "average": "average",
    "contralateral": SIDES,
    "recorded": [],
    "F3,M2": ["F3", "M2"],
}


@pytest.mark.parametrize("reference", REFERENCES)
def test_each_reference_equals_mnes(measured, eeg, tmp_path, reference):
    found = measured(on_a_cap(eeg, np.random.default_rng(0), SIX, gain), reference=reference)
    expected = by_mne(read_signals(tmp_path / "store-in/a.edf"), 100, REFERENCES[reference])
    assert set(found.index) == set(SIX) and (found["eeg_clean_pct"] == 100).all()
    for band, limits in {"delta": (0.5, 4), "sigma": (12, 16), "beta": (16, 30)}.items():
        powers = [power(expected[name], 100, limits) for name in found.index]
        np.testing.assert_allclose(found[f"{band}_power"], powers, rtol=1e-4)
    # MNE's samples, measured as they are, give the same events.
    again = measured({name: expected[name] for name in SIX}, name="again", channels=",".join(SIX))
    for column in ("spindle_density", "slow_wave_density"):
        np.testing.assert_allclose(found[column], again[column])
    assert set(table(tmp_path / "store", "spectra")["channel"]) == set(SIX)


@pytest.mark.parametrize("bands", [{}, {"gamma": [30, 70]}])
def test_a_fast_recording_equals_mnes_too(measured, eeg, tmp_path, bands):
    random = np.random.default_rng(0)
    signals = on_a_cap(signal.resample_poly(eeg, 5, 2), random, SIX, gain)
    signals = {name: own + random.normal(0, 1, len(own)) for name, own in signals.items()}
    found = measured(signals, 250, **{"spectra.bands": bands})
    expected = by_mne(read_signals(tmp_path / "store-in/a.edf"), 250, ["M1", "M2"])
    for band, limits in ({"delta": (0.5, 4), "beta": (16, 30)} | bands).items():
        powers = [power(expected[name], 250, limits) for name in found.index]
        np.testing.assert_allclose(found[f"{band}_power"], powers, rtol=0.005)
    assert report(tmp_path / "store", "nights")["measured_eeg"][0] == "C4 minus the linked mastoids"


def test_a_bad_electrode_stays_out_of_the_average_epoch_by_epoch(measured, eeg, tmp_path):
    random = np.random.default_rng(1)
    signals, spoiled = on_a_cap(eeg, random, CAP, gain), slice(15 * 3000, 25 * 3000)
    signals["T4"] *= 0
    signals["O2"] = 10 * np.roll(eeg, 5000)
    signals["F7"][spoiled] += random.normal(0, 300, 30_000)
    signals["P3"] += 2000  # An offset must leave no step where its electrode drops out.
    signals["P3"][spoiled] = 0
    found = measured(signals, reference="average")
    written = read_signals(tmp_path / "store-in/a.edf")
    expected, meanwhile = (
        by_mne(written, 100, "average", ["T4", "O2", *more]) for more in ([], ["F7", "P3"])
    )
    good = sorted(CAP.keys() - {"T4", "O2", "F7", "P3"})
    for name in good:
        expected[name][spoiled] = meanwhile[name][spoiled]
    np.testing.assert_allclose(
        found["delta_power"][good], [power(expected[name], 100, (0.5, 4)) for name in good], rtol=1e-3
    )
    assert found["eeg_clean_pct"][["Fz", "F7", "P3", "T4", "O2"]].tolist() == [100, 75, 75, 0, 0]
    assert found.loc[["T4", "O2"], ["delta_power", "spindle_density"]].isna().all(axis=None)
    assert report(tmp_path / "store", "nights")[["eeg_channels", "eeg_bad_channels"]].values.tolist() == [
        [19, 2]
    ]
    waves = table(tmp_path / "store", "detections").query("type == 'slow_wave' and channel == 'Cz'")
    assert not (np.abs(waves["peak_s"].to_numpy()[:, None] - [450, 750]) < 2).any()


@pytest.mark.parametrize("fault", ["flat", "large", "noise"])
def test_a_bad_mastoid_costs_only_the_leads_and_the_epochs_that_need_it(measured, eeg, tmp_path, fault):
    random = np.random.default_rng(2)
    signals, spoiled = on_a_cap(eeg, random, SIX, gain), slice(0, 16 * 3000)
    wrong = {"flat": 0, "large": 3.5 * np.roll(eeg, 70_000)[spoiled], "noise": random.normal(0, 80, 48_000)}
    signals["M2"][spoiled] = wrong[fault] + (0 if fault == "flat" else signals["M2"][spoiled])
    found = measured(signals, reference="contralateral")
    assert found["eeg_clean_pct"][["C4", "F4"]].tolist() == [100, 100]
    assert (found["eeg_clean_pct"][["C3", "Cz"]] <= 65).all() and (found["eeg_clean_pct"] >= 60).all()
    assert "The reference M2 was" in " ".join(report(tmp_path / "store", "warnings")["warning"])
    assert "bad_reference" in report(tmp_path / "store", "nights")["signal_flags"][0]


def test_a_dead_mastoid_gives_no_values_and_names_the_remedy(measured, eeg, tmp_path):
    signals = on_a_cap(eeg, np.random.default_rng(3), SIX, gain)
    found = measured(signals | {"M1": 0 * eeg})
    assert found["delta_power"].isna().all() and found["eeg_clean_pct"].eq(0).all()
    warnings = " ".join(report(tmp_path / "store", "warnings")["warning"])
    assert "M1 was flat, clipped or noisy in 100%" in warnings and "measure.reference" in warnings


def test_a_store_that_keeps_only_used_channels_can_be_referenced_later(measured, eeg, tmp_path, client):
    signals = on_a_cap(eeg, np.random.default_rng(4), SIX, gain)
    expected = measured(signals)
    settings = {
        "model": "none",
        "source.keep_channels": "used",
        "measure.mask_movements": False,
        "measure.withhold": False,
    }
    sleepbatch.run(tmp_path / "store-in", tmp_path / "lean", settings=settings, client=client)
    assert not sleepbatch.measure(
        tmp_path / "lean", settings={"measure.channels": "all"}, client=client
    ).failed
    found = table(tmp_path / "lean", "measures").query("stage == 'N2' and measure == 'sigma_power'")
    np.testing.assert_allclose(found.set_index("channel")["value"][expected.index], expected["sigma_power"])
    assert sleepbatch.open_night(tmp_path / "lean", "a").plot(3).axes


def test_a_cap_on_the_disk_gives_the_same(eeg, tmp_path, monkeypatch):
    from sleepbatch.night.samples import ArrayNight
    from sleepbatch.night.signals import RoleSignal

    signals = on_a_cap(eeg, np.random.default_rng(5), SIX, gain)
    night, whole = (
        ArrayNight(signals, dict.fromkeys(signals, 100)),
        Cap(tuple(signals), ("M1", "M2"), (), "F3", 100),
    )
    monkeypatch.setattr(cap, "_MOST_BYTES_IN_MEMORY", 1000)
    read = cap.CapSignals(
        whole,
        lambda label: RoleSignal(label, Pick((label,), 100, Channel(kind="eeg")), night.conversion, night),
        np.arange(EPOCHS),
        np.zeros((len(signals), EPOCHS), bool),
        tmp_path,
    )
    found = read.referenced("C3", Reference("", ("M1", "M2"), whole))
    np.testing.assert_allclose(found.ravel(), by_mne(signals, 100, ["M1", "M2"])["C3"], atol=1e-3)

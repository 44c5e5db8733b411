"""Reading EDF and BDF files, including damaged and unusual ones."""

import gzip
import hashlib
import resource
from datetime import date
from itertools import product

import edfio
import numpy as np
import pyedflib
import pytest
from builders import DATA, all_samples, channel, cli, read_night, tal, write_edf
from hypothesis import given, settings
from hypothesis import strategies as st

from sleepbatch.errors import InputError, SleepbatchError
from sleepbatch.files import Location
from sleepbatch.sleep.stages import to_text
from sleepbatch.sources import edf, signals


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(path.name for path in DATA.glob("edf/*")) or ["absent"])
def test_public_files_give_the_values_of_edfio(name, data, tmp_path):
    path = data / "edf" / name
    if "zero-data" in name:
        with pytest.raises(InputError, match="no data record"):
            read_night(path, tmp_path)
        return
    night = read_night(path, tmp_path)
    read_with_edfio = edfio.read_bdf if name.endswith("bdf") else edfio.read_edf
    expected = read_with_edfio(path, header_encoding="latin-1").signals
    for signal, samples, reference in zip(
        night.signals.channels, all_samples(night).values(), expected, strict=True
    ):
        np.testing.assert_array_equal(samples, reference.digital)
        np.testing.assert_allclose(
            samples * signal.gain + signal.offset, reference.data, atol=abs(signal.gain) * 1e-3
        )
        assert float(signal.rate) == pytest.approx(reference.sampling_frequency)
    assert (len(night.signals.stretches) > 1) == ("PlusD" in name)


@settings(max_examples=60)
@given(
    record_s=st.sampled_from([0.5, 1, 7, 30, 60]),
    counts=st.lists(st.integers(1, 40), min_size=1, max_size=3),
    pauses=st.lists(st.sampled_from([0, 0, 0, 0.25, 13, 30, 95]), min_size=1, max_size=40),
    offset=st.sampled_from([0, 12, 0.5]),
    bdf=st.booleans(),
    block=st.sampled_from([1, 2**26]),
)
def test_every_sample_lands_once_in_the_epoch_of_its_time(
    tmp_path, monkeypatch, record_s, counts, pauses, offset, bdf, block
):
    monkeypatch.setattr(signals, "_BLOCK_SAMPLES", block)
    starts = np.cumsum([0, *(record_s + pause for pause in pauses[1:])])
    limit = 2**23 if bdf else 2**15
    channels = [channel(f"c{i}", n, digital=(-limit, limit - 1)) for i, n in enumerate(counts)]
    truth = write_edf(tmp_path / "a.edf", channels, len(starts), record_s, starts.tolist(), bdf=bdf)
    rows = list(read_night(tmp_path / "a.edf").signals.epoch_rows(offset))
    for index, count in enumerate(counts):
        channel_rows = [row for row in rows if row.signal.label == f"c{index}"]
        times = (starts[:, None] + np.arange(count) * record_s / count).ravel()
        np.testing.assert_array_equal(np.concatenate([row.samples for row in channel_rows]), truth[index])
        epochs = np.concatenate([np.repeat(row.epochs, np.diff(row.bounds)) for row in channel_rows])
        np.testing.assert_array_equal(epochs, np.floor((times - offset) / 30 + 1e-9))
        assert (np.diff(np.concatenate([row.epochs for row in channel_rows])) > 0).all()


@pytest.mark.parametrize(
    ("fields", "warning", "start"),
    [
        ({"time": "23:10:05"}, "hh.mm.ss", (date(2021, 3, 2), 83405)),
        ({"count": -1}, "no record count", None),
        ({"count": 0}, "All of them were read", None),
        ({"recording": "Startdate 2021/03/02 X"}, "classic EDF date was used", None),
        ({"recording": "old", "date": "02.03.89"}, None, (date(1989, 3, 2), 82800)),
        ({"recording": "old", "date": "02.03.84"}, None, (date(2084, 3, 2), 82800)),
        ({"starts": [0.25 + i for i in range(90)]}, None, (date(2021, 3, 2), 82800.25)),
        ({"starts": [0] * 90, "reserved": "EDF+C"}, "read as continuous", None),
        ({"channels": [channel(physical=("-500,0", "500,0"))]}, "decimal comma", None),
    ],
)
def test_a_nonstandard_header_gives_the_same_signal(tmp_path, fields, warning, start):
    (truth,) = write_edf(tmp_path / "a.edf", **fields)
    night = read_night(tmp_path / "a.edf")
    np.testing.assert_array_equal(all_samples(night)["EEG C4-A1"], truth)
    assert (night.signals.channels[0].gain, night.duration_s) == (1000 / 4095, 90)
    assert night.signals.start == (start or (date(2021, 3, 2), 82800))
    if warning:
        assert len(night.warnings) == 1 and warning in night.warnings[0].text
    else:
        assert night.warnings == []


def test_a_short_last_record_is_repaired_and_a_truncated_file_is_refused(tmp_path):
    path = tmp_path / "a.edf"
    write_edf(path)
    whole = path.read_bytes()
    path.write_bytes(whole[:-50])
    assert (read_night(path).duration_s, list(map(str, read_night(path).warnings))) == (
        89,
        ["The last data record is cut short, and is left out."],
    )
    path.write_bytes(whole[:-2000])
    with pytest.raises(InputError, match=r"a\.edf is truncated.*allow_truncated"):
        read_night(path)
    assert read_night(path, allow_truncated=True).duration_s == 80


def test_odd_channels(tmp_path):
    channels = [
        channel("Débit"),
        channel("Débit".encode()),
        channel("inverted", physical=("500", "-500")),
        channel("spare", physical=("0", "0")),
    ]
    write_edf(tmp_path / "nuit d'été 1.EDF", channels)
    found = read_night(tmp_path / "nuit d'été 1.EDF").signals.channels
    assert [(c.label, np.sign(c.gain), c.calibrated) for c in found] == [
        ("Débit", 1, True),
        ("Débit#2", 1, True),
        ("inverted", -1, True),
        ("spare", 1, False),
    ]


def test_annotations_of_several_channels_and_encodings_keep_no_free_text(tmp_path):
    first = (
        tal(0, 30, "Éveil".encode("latin-1"))
        + tal(5, 0, "Lights off")
        + tal(40, 9, "apnea seen by nurse Doe")
    )
    write_edf(
        tmp_path / "a.edf",
        notes=[first, tal(30, 30, "Éveil") + tal(60, 30, "Sleep stage 4") + tal(61, 12, "Obstructive Apnea")],
    )
    night = read_night(tmp_path / "a.edf")
    assert (to_text(night.hypnogram), night.lights, night.events) == (
        "WW4",
        {"off": 5},
        [(61, 12, "Obstructive Apnea")],
    )


def test_notes_that_look_like_stages_are_not_a_scoring(tmp_path):
    write_edf(tmp_path / "a.edf", notes=[tal(3, 0, "R") + tal(40, 0, "L") + tal(70, 0, "R")])
    assert len(read_night(tmp_path / "a.edf").hypnogram) == 0


def test_gzip(tmp_path):
    (truth,) = write_edf(tmp_path / "plain.edf")
    packed = gzip.compress((tmp_path / "plain.edf").read_bytes())
    (tmp_path / "a.edf.gz").write_bytes(packed)
    np.testing.assert_array_equal(all_samples(read_night(tmp_path / "a.edf.gz"))["EEG C4-A1"], truth)
    (tmp_path / "a.edf.gz").write_bytes(packed[:-900])
    with pytest.raises(InputError, match="gzip"):
        read_night(tmp_path / "a.edf.gz")


def test_a_night_in_several_files_is_joined_by_their_clocks(tmp_path):
    later = write_edf(tmp_path / "n_part1.edf", time="00.00.15", recording="x", date="03.03.21", seed=1)
    earlier = write_edf(tmp_path / "n_part2.edf", records=45, time="23.59.30")
    last = write_edf(tmp_path / "n_part3.edf", time="00.05.00", recording="x", date="03.03.21", seed=2)
    night = read_night(tmp_path)
    assert (night.signals.stretches.tolist(), night.signals.whole_epochs(0)) == (
        [[0, 135], [330, 90]],
        [(0, 4), (11, 14)],
    )
    np.testing.assert_array_equal(all_samples(night)["EEG C4-A1"], np.concatenate([*earlier, *later, *last]))
    write_edf(tmp_path / "n_part3.edf", time="23.59.30")
    with pytest.raises(InputError, match="before the previous part ends"):
        read_night(tmp_path)


def test_the_builder_writes_what_a_strict_reader_accepts(tmp_path):
    (truth,) = write_edf(tmp_path / "a.edf", notes=[tal(0, 30, "Sleep stage W")])
    with pyedflib.EdfReader(str(tmp_path / "a.edf")) as reader:
        np.testing.assert_array_equal(reader.readSignal(0, digital=True), truth)


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(
            st.integers(160, 860),
            st.binary(max_size=3) | st.sampled_from([b"-1", b"99999999", b"1e99", b"0 ", b"1e-99"]),
        ),
        max_size=4,
    ),
    st.integers(0, 900),
)
def test_a_mangled_file_gives_our_own_error_or_is_read(tmp_path, edits, cut):
    path = tmp_path / "a.edf"
    write_edf(path, [channel(per_record=4)], 3, 30, [0, 30, 90], [tal(0, 60, "Sleep stage 2")])
    content = bytearray(path.read_bytes())
    for position, replacement in edits:
        content[position : position + len(replacement)] = replacement
    # Truncate only one file in five, so that most edits reach the later checks.
    if cut % 5 == 1:
        content = content[: len(content) - cut]
    path.write_bytes(content)
    try:
        night = read_night(path)
    except SleepbatchError as error:
        assert "a.edf" in str(error)
    else:
        assert night.signals is None or len(all_samples(night)) == len(night.signals.channels)


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("channels.edf", lambda p: write_edf(p, signals=9999), "limit is 2,048"),
        ("long.edf", lambda p: write_edf(p, count=99999999), "limit is 62"),
        ("promise.edf", lambda p: write_edf(p, count=5000000), "truncated"),
        (
            "entity.xml",
            lambda p: p.write_text('<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>'),
            "XML entity",
        ),
        ("deep.xml", lambda p: p.write_text("<a>" * 100_000), "levels of XML"),
        ("many.txt", lambda p: p.write_text("W\n" * 3_000_000), "limit is 2,000,000"),
        ("large.txt", lambda p: p.open("wb").truncate(2**31), "bytes in a scoring"),
    ],
)
def test_input_past_a_limit_is_refused_within_a_gigabyte(tmp_path, name, make, cause):
    make(tmp_path / name)
    done = cli(
        "inspect",
        tmp_path / name,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9)),
    )
    assert (done.returncode, cause in done.stderr, name in done.stderr) == (1, True, True), done.stderr


@pytest.mark.parametrize("spare", [b"", b"abc"])
@pytest.mark.parametrize("is_plus", [False, True])
def test_the_checksums_do_not_depend_on_what_has_been_read(tmp_path, monkeypatch, is_plus, spare):
    write_edf(path := tmp_path / "a.edf", records=10, notes=[tal(1, 0, "note")] * is_plus)
    path.write_bytes(content := path.read_bytes() + spare)
    header = edf.read_edf_header(Location.of(path))
    monkeypatch.setattr(edf, "_BLOCK_BYTES", 4 * header.record_bytes)
    samples = bytearray(content[header.length :])
    for record, span in product(range(8 if spare else 10), header.annotation_spans):
        at = record * header.record_bytes
        samples[at + span.start : at + span.stop] = bytes(span.stop - span.start)
    expected = hashlib.sha256(content).hexdigest(), hashlib.sha256(samples).hexdigest()[:20]
    for readings in ([], [(0, 3), (2, 7), (0, 1), (7, 10)], [(5, 9), (0, 2)]):
        file = edf.open_edf(Location.of(path), tmp_path, allow_truncated=True)
        for first, stop in readings:
            file.read(first, stop)
        assert file.checksums() == file.checksums() == expected

"""What may identify a person stays out of the store and the report. Measurements and categories stay in."""

import json
import zipfile

import pytest
import tiny
from builders import find_cohort, report, table, write_files

import sleepbatch

PRIVATE = {
    "NHS number": "943 476 59{0}{0}",
    "Krankenkasse": "94347659{0}3",
    "hospital no": "4{0}17",
    "CP": "7501{0}",
    "D.O.B.": "1{0}/08/1961",
    "Date de naissance": "1961-08-1{0}",
    "study_date": "2021-03-11",
    "seen": "1{0} March 2021",
    "enrolled": "202103{0}1",
    "Postcode": "SW{0} 1AA",
    "Nachname": "Zqx",
    "Soyadı": "Zqxname{1}",
    "姓名": "王{1}",
    "monogram": "A{1}",
    "contact": "{1}@example.invalid",
    "history": "lives with her sister {1} near the clinic",
}
KEPT = {
    "bmi": "2{0}.5",
    "recall": "3{0}",
    "birth_weight": "3{0}17",
    "steps": "1{0}317",
    "tst_s": "2{0}317",
    "platelets": "2{0}4000",
    "site": "{2}",
    "site_id": "10{3}",
    "Schicht": "Früh{2}",
    "smoker": "Yes",
    "bedtime": "23:1{0}",
    "visit_number": "1",
}


def write_study(folder, columns, people=8):
    rows = [
        ",".join(
            [f"p{n:02}", *(cell.format(n, "bcdefghijk"[n], "AB"[n % 2], n % 2) for cell in columns.values())]
        )
        for n in range(people)
    ]
    files = {f"p{n:02}.txt": "W\nN2\n" for n in range(people)}
    return write_files(folder, files | {"subjects.csv": "\n".join([",".join(["subject", *columns]), *rows])})


def everything_in(folder):
    texts = []
    for path in (path for path in folder.rglob("*") if path.is_file()):
        if path.suffix == ".xlsx":
            with zipfile.ZipFile(path) as archive:
                texts += map(archive.read, archive.namelist())
        texts += [path.name.encode(), path.read_bytes()]
    return b" ".join(texts).decode(errors="ignore").lower()


@pytest.mark.parametrize("people", [3, 8])
def test_columns_are_judged_by_their_values_too(tmp_path, people):
    cohort = find_cohort(write_study(tmp_path, PRIVATE | KEPT, people))
    assert {cohort.headings[key] for key in cohort.covariate_keys} == set(KEPT)
    assert all(heading in cohort.warnings[-1].text for heading in PRIVATE)


def test_the_job_may_name_a_private_column(run, tmp_path):
    source = write_study(tmp_path / "in", PRIVATE)
    with pytest.raises(sleepbatch.UsageError, match=r"source\.covariates=postcode"):
        run(source, tmp_path / "out", group_by="Postcode")
    store = run(source, tmp_path / "out", covariates="Postcode,D.O.B.").store
    assert {"postcode", "d_o_b"} <= set(report(store, "nights")) and "nachname" not in report(store, "nights")


def test_the_case_leaks_nothing(cases, run, tmp_path, caplog):
    run(cases / "private-columns", tmp_path)
    found = everything_in(tmp_path) + caplog.text.lower() + str(table(tmp_path, "recordings").to_dict())
    assert not [text for text in ("zqxname", "1961", "94347659", "2021-03") if text in found.lower()]
    assert {"site", "bmi", "recall"} <= set(report(tmp_path, "nights"))


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("sleep-edf", {"age", "sex", "drug", "night"}),
        ("ucddb", {"age", "sex", "bmi", "psg_ahi", "height_cm"}),
    ],
)
def test_real_tables_keep_every_column(data, name, kept):
    cohort = find_cohort(data / name)
    assert kept <= cohort.covariate_keys and "private_columns" not in {own.kind for own in cohort.warnings}


def test_the_next_report_of_an_older_store_leaves_them_out(run, client, tmp_path):
    store = run(write_study(tmp_path / "in", PRIVATE), tmp_path / "out", covariates="Soyadı").store
    marker = json.loads((tmp_path / "out/sleepbatch.json").read_text("utf-8"))
    del marker["job"]["source"]["covariates"]
    (tmp_path / "out/sleepbatch.json").write_text(json.dumps(marker), "utf-8")
    assert "zqxnameb" in everything_in(tmp_path / "out/report")
    sleepbatch.report(store, client=client)
    assert "zqxnameb" not in everything_in(tmp_path / "out/report")
    sleepbatch.report(store, settings={"covariates": "Soyadı"}, client=client)
    assert "zqxnameb" in everything_in(tmp_path / "out/report")


@pytest.mark.parametrize("names_recordings", [True, False])
def test_file_names_stay_out_where_a_manifest_gives_pseudonyms(run, tmp_path, names_recordings):
    names = ["Zqxanna Smith", "Zqxbert Jones", "Zqxcleo Brown", "Zqxdirk White"]
    source = tmp_path / "in"
    for seed, name in enumerate(names):
        tiny.write_night(source, name, seed)
    (source / f"{names[1]}.csv").write_text("onset,duration,stage\n300,600,N2\n")
    (source / f"{names[2]}.edf").write_bytes(b"broken")
    (source / f"{names[3]}.csv").unlink()
    rows = [f"{f'R{n},' * names_recordings}P{n},{name},{name}.edf,{name}.csv" for n, name in enumerate(names)]
    header = f"{'recording,' * names_recordings}subject,patient,signal,scoring"
    write_files(source, {"manifest.csv": "\n".join([header, *rows])})
    for _ in range(2):
        result = run(source, tmp_path / "out", model="none")
        assert len(result.failed) == 2 and all("Zqx" in error for error in result.failed.values())
        found = everything_in(tmp_path / "out/report")
        assert not [name for name in names if name.split()[0].lower() in found]

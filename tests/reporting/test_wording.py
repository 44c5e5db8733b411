"""The report puts first what the study is about, in sentences that can go into a paper."""

import html
import re

import numpy as np
import pytest
from builders import write_files
from in_memory import ReportInMemory, night

from sleepbatch.analyses.severity import breathing_findings, breathing_summary
from sleepbatch.errors import Notice
from sleepbatch.reporting.section import PageTable, with_nights

# A name with an underscore is a setting, a role or a column. So is one with a dot, unless it is a file.
JARGON = re.compile(
    r"--set|\b[a-z0-9]+_\w+\b(?!\.csv)|\b(report|source|measure|experiment)\.\w|spo2|lightgbm"
)


def page_of(store):
    return html.unescape((store / "report/index.html").read_text("utf-8"))


def trial(gain=80, **settings):
    random, nights = np.random.default_rng(0), []
    for index in range(48):
        person, is_later = divmod(index, 2)
        epochs = 900 - 6 * person + int(random.integers(9)) + gain * (is_later and person % 2)
        design = {"arm": ["sham", "active"][person % 2], "visit": ["pre", "post"][is_later]}
        nights.append(night(f"n{index}", f"p{person}", epochs, age=20.0 + 2 * person, **design))
    return ReportInMemory(*nights, **settings)


def findings_of(report):
    return [finding for section in report.sections for finding in section.findings]


def test_a_trial_comes_before_its_models_and_the_effects_of_age():
    report = trial(models=["tst_min ~ arm * visit", "se_pct < 97.5 ~ age / 10", "log(tst_min) ~ spline(age)"])
    titles = [section.title for section in report.sections if section.blocks]
    assert titles[:3] == ["Cohort", "Sleep by arm", "Your models"] and titles[-1] == "Methods"
    assert titles.index("Class imbalance") > titles.index("Sleep by age")
    findings = findings_of(report)
    assert "differed by arm" in findings[1]
    estimate = report.table("models").set_index("term")["estimate"]["arm[active]:visit[post]"]
    assert any(
        "of Total sleep (min), on 24 subjects, the difference for the interaction of arm (active against "
        f"sham) with visit (post against pre) was {estimate:.1f} (95% CI" in finding
        for finding in findings
    )
    captions = [
        block.caption
        for section in report.sections
        for block in section.blocks
        if isinstance(block, PageTable)
    ]
    assert [text for text in findings + captions if JARGON.search(text)] == []


def test_a_trial_without_an_effect_says_that_first():
    findings = findings_of(trial(gain=0))
    assert findings[1].startswith("No effect of arm") and "per decade of age" in findings[-1]


def test_a_classifier_is_told_in_sentences_and_its_methods_have_the_bands_and_the_coupling(store):
    page = page_of(store)
    titles = [title.partition(" (")[0] for title in re.findall(r"<section.*\n<h2>(.*)</h2>", page)]
    assert titles[:2] == ["Cohort", "Classifier scores"]
    assert titles.index("Class imbalance") == titles.index("Feature ranking") + 1
    texts = re.findall(
        r'(?:<li>(?!<a)|<figcaption>|<p class="caption">)([^<]*)', page.partition("<script>")[0]
    )
    assert len(texts) > 40 and [text for text in texts if JARGON.search(text)] == []
    assert "The classifier (synthetic signals) reached a kappa of" in page
    methods = page.partition('id="methods"')[2].partition("<details>")[0]
    for words in ("sigma (12–16 Hz)", "13 Hz or more were fast", "coupled if its peak lay within"):
        assert words in methods


@pytest.mark.page(drawn=False)
def test_scorers_come_first_with_their_reference_and_the_one_who_agrees_least(run, tmp_path):
    random, files = np.random.default_rng(0), {}
    for number in range(3):
        stages = np.repeat(random.choice(["W", "N2", "N3", "R"], 60), 8)
        for scorer, share in enumerate((0, 0.1, 0.5, 0.1, 0.2), 1):
            own = np.where(random.random(len(stages)) < share, "N1", stages)
            files[f"scorer_{scorer}/night{number}.txt"] = "\n".join(own)
    write_files(tmp_path / "in", files)
    run(tmp_path / "in", tmp_path / "store", **{"source.scorer": "scorer_1", "source.label_seconds": 30})
    page = page_of(tmp_path / "store")
    assert re.findall(r"<section.*\n<h2>(.*)</h2>", page)[1] == "Agreement between scorings"
    assert "lowest for scorer_3" in page and "consensus of the others, scorer_3 agreed least" in page
    assert "The reference was scorer_1." in page and "For a device" not in page


def test_breathing_is_told_by_subject_and_its_caution_names_the_nights():
    cohort = ReportInMemory(*(night(f"n{index}", f"p{min(index, 2)}", 600) for index in range(4))).cohort
    table = cohort.analysed.assign(ahi=[4, 20, 30, 50], ahi3=[4, 10, 30, 50])
    measures = {name: cohort.plain_measure(name) for name in ("ahi", "ahi3", "odi3", "odi4")}
    table = table.assign(odi3=np.nan, odi4=np.nan, rei=99.0)
    (finding,) = breathing_findings(table, measures, "")
    assert finding.startswith("In 3 subjects, the median AHI was 20.0 per hour.")
    assert finding.endswith(
        "was 10.0 per hour. By that index, sleep apnea was absent in 1, mild in 1 and severe in 1."
    )
    assert next(breathing_summary({"all": table}, measures)).text.endswith("This concerns n1.")


def test_a_warning_on_the_page_names_its_nights():
    names = tuple(f"n{number}" for number in range(9))
    assert with_nights(Notice("", "It is odd.", names)).endswith("n0, n1, n2, n3, n4, n5 and 3 more.")
    assert with_nights(Notice("", "n1 is odd.", ("n1",))) == "n1 is odd."

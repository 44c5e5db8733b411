"""The report's numbers, from inputs made in memory: no store, no cluster and no drawing."""

import numpy as np
import pytest
from in_memory import ReportInMemory, night
from scipy import stats

from sleepbatch.reporting.sections.ranking import _ratios_figure
from sleepbatch.sleep.events import Event
from sleepbatch.sleep.statistics import SCORED_MEASURES


def test_the_ahi_counts_events_in_sleep_and_is_empty_where_breathing_was_not_scored():
    in_wake, in_sleep = [Event(30, 15, "Hypopnea")], [Event(600 + 60 * n, 15, "Hypopnea") for n in range(6)]
    nights = ReportInMemory(night("a", "a", 240, in_wake + in_sleep), night("b", "b", 240)).table("nights")
    assert nights["tst_min"].tolist() == [120, 120]
    np.testing.assert_array_equal(nights["ahi"], [3, np.nan])


def test_every_measure_of_the_register_is_a_column_of_the_nights_table():
    assert set(SCORED_MEASURES) <= set(ReportInMemory(night("a", "a", 240)).table("nights"))


def test_a_slope_on_age_averages_each_subjects_nights_first():
    ages, epochs = [25.0, 35.0, 50.0, 60.0, 80.0], [(900, 860), (840,), (850, 790), (700,), (690, 600)]
    nights = [
        night(f"p{subject}_night{number}", f"p{subject}", count, age=ages[subject])
        for subject, counts in enumerate(epochs)
        for number, count in enumerate(counts, 1)
    ]
    (by_age,) = [result for result in ReportInMemory(*nights).effects if result.covariate == "age"]
    (effect,) = [own.fit.effect for own in by_age.comparisons if own.measure.name == "tst_min"]
    expected = stats.linregress(np.divide(ages, 10), [np.mean(counts) / 2 for counts in epochs])
    assert (effect.n, effect.estimate, effect.size) == pytest.approx((5, expected.slope, expected.rvalue))


def test_a_subject_who_lacks_a_class_has_no_imbalance_ratio_and_is_counted():
    def scored(name, deep):
        return night(name, name, stages="W" * 40 + "1" * 40 + "2" * 100 + "3" * deep + "R" * 40)

    report = ReportInMemory(scored("a", 0), scored("b", 1), scored("c", 20), scored("d", 50))
    np.testing.assert_array_equal(report.table("imbalance")["imbalance_ratio"], [np.nan, 100, 5, 2.5])
    (section,) = [own for own in report.sections if own.title == "Class imbalance"]
    assert section.blocks[1].text.startswith("Of 4 subjects, 1 lacks a class")
    assert report.drawn_from(_ratios_figure)[0].tolist() == [2.5, 5, 100]


def test_every_column_of_the_nights_is_explained():
    tables = ReportInMemory(
        night("a", "a", 240, [Event(600, 15, "Hypopnea")], age=3.0, verdict="x", bmi=20.0)
    )
    assert list(tables.table("columns")) == ["column", "label", "unit", "definition"]
    assert tables.table("columns")["column"].tolist() == list(tables.table("nights"))
    assert (tables.table("columns")[["label", "definition"]] != "").all(axis=None)
    assert tables.table("columns").set_index("column").loc[
        ["hypopnea_per_h", "waso_min"], "unit"
    ].tolist() == [
        "/h",
        "min",
    ]

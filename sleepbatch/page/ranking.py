"""The section that ranks the features by information gain."""

from sleepbatch.analysis.tables import ReportTables
from sleepbatch.page.blocks import PageSection
from sleepbatch.page.phrases import synthetic_suffix, synthetic_title
from sleepbatch.page.plots import FULL_WIDTH, new_axes

_FEATURES_DRAWN = 15


def ranking_section(tables: ReportTables) -> PageSection:
    section = PageSection(f"Feature ranking{synthetic_suffix(tables)}")
    ranking = tables.ranking
    if ranking is None:
        return section
    # Bars are drawn from the bottom up, so the best feature comes last.
    top = ranking.table.head(_FEATURES_DRAWN)[::-1]
    size = (FULL_WIDTH, 1 + 0.2 * len(top))
    axes = new_axes("Information gain (bits)", "", size=size, left_margin=2.7, title=synthetic_title(tables))
    axes.barh(range(len(top)), top["information_gain_bits"])
    axes.set_yticks(range(len(top)), [name[:40] for name in top["feature"]], fontsize=8)
    axes.margins(y=0.01)
    caption = "The features with the highest information gain. Each feature is assessed on its own."
    section.add_figure(axes, "ranking", caption)

    columns = {"Rank": "{rank}", "Feature": "{feature}", "Bits": "{information_gain_bits:.4f}"}
    columns |= {stage: f"{{bits_{stage}:.4f}}" for stage in ranking.stages}
    bins = "supervised MDL bins" if ranking.uses_mdl_bins else "32 bins of equal count"
    caption = (
        f"Information gain over all subjects, with {bins}. This ranking only describes the cohort. "
        "No classifier uses it to select features."
    )
    section.add_table("ranking.csv", caption, ranking.table, columns)
    return section

"""The section with histograms of the main measures."""

from sleepbatch.analysis.tables import ReportTables
from sleepbatch.page.blocks import PageSection
from sleepbatch.page.plots import add_legend, colour, new_axes


def distributions_section(tables: ReportTables) -> PageSection:
    section = PageSection("Distributions")
    for histogram in tables.histograms:
        measure = histogram.measure
        axes = new_axes(measure.label_with_unit, "Nights")
        for index, (group, counts) in enumerate(histogram.counts.items()):
            axes.stairs(counts, histogram.edges, color=colour(index), linewidth=1.5, label=group)
            axes.stairs(counts, histogram.edges, color=colour(index), fill=True, alpha=0.15)
        axes.yaxis.get_major_locator().set_params(integer=True)
        add_legend(axes)
        caption = f"{measure.label_with_unit} in {histogram.nights:,} nights."
        section.add_figure(axes, f"{measure.name} distribution", caption)
    return section

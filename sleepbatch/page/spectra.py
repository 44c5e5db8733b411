"""The section with the mean power spectrum of each sleep stage."""

from sleepbatch.analysis.tables import ReportTables
from sleepbatch.errors import counted
from sleepbatch.page.blocks import PageSection
from sleepbatch.page.phrases import synthetic_suffix
from sleepbatch.page.plots import STAGE_COLOURS, add_legend, new_axes

_MAX_FIGURES = 12


def spectra_section(tables: ReportTables) -> PageSection:
    section = PageSection("Spectra")
    if tables.spectra.empty:
        return section
    groups = list(tables.spectra.groupby("group"))
    for group, spectra in groups[:_MAX_FIGURES]:
        axes = new_axes("Frequency (Hz)", "Power density (dB)")
        for stage, spectrum in spectra.groupby("stage", sort=False):
            axes.plot(spectrum["hz"], spectrum["db"], color=STAGE_COLOURS[stage], label=stage)
        add_legend(axes)
        caption = (
            f"Mean spectrum of each stage{synthetic_suffix(tables)}: {group}. It is based on "
            f"{counted(spectra['subjects'].max(), 'subject')}, with up to 64 epochs per stage and night."
        )
        section.add_figure(axes, f"spectrum {group}", caption)
    if len(groups) > _MAX_FIGURES:
        section.add_text(
            f"Only the first {_MAX_FIGURES} spectra are drawn. The file spectra.csv has them all."
        )
    return section

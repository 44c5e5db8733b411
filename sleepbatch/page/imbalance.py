"""The section on class imbalance."""

import numpy as np

from sleepbatch.analysis.imbalance import ImbalanceTables
from sleepbatch.analysis.tables import ReportTables
from sleepbatch.page.blocks import PageSection
from sleepbatch.page.plots import FULL_WIDTH, new_axes, use_ratio_scale


def _add_ratios_figure(section: PageSection, imbalance: ImbalanceTables) -> None:
    ratios = np.sort(imbalance.by_subject["imbalance_ratio"].dropna())
    if len(ratios) < 3:
        return
    axes = new_axes("Subjects, in order of ratio", "Imbalance ratio", size=(FULL_WIDTH, 2.4))
    axes.stairs(ratios, fill=True, baseline=1)
    use_ratio_scale(axes, np.append(ratios, 1), vertical=True)
    axes.margins(x=0)
    caption = f"The imbalance ratio of each subject. The median is {imbalance.median_ratio:.1f}."
    section.add_figure(axes, "imbalance", caption)


def imbalance_section(tables: ReportTables) -> PageSection:
    section = PageSection("Class imbalance")
    imbalance = tables.imbalance
    if imbalance is None:
        return section
    section.add_text(
        "The imbalance ratio is the number of epochs in the largest class, divided by the number in the "
        "smallest class that occurs. The tables count the epochs on which classifiers are scored "
        f"({imbalance.trimming}). They also count epochs with a flat signal, which classifiers leave out."
    )
    columns = {name: f"{{{name}:,}}" for name in imbalance.classes}
    columns |= {"Epochs": "{epochs:,}", "Ratio": "{imbalance_ratio:.2f}", "Missing": "{missing_classes}"}
    section.add_table(
        "imbalance_pooled.csv",
        "Epochs of each class, pooled over subjects.",
        imbalance.pooled,
        {"Group": "{group}", **columns},
    )
    _add_ratios_figure(section, imbalance)
    section.add_table(
        "imbalance.csv",
        "Epochs of each class, for each subject.",
        imbalance.by_subject,
        {"Subject": "{subject}", **columns},
    )
    return section

"""Put the sections together, and render the page and its figures as files."""

import json
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path

import matplotlib
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.nights.viewer import viewer_content
from sleepbatch.reporting.plots import STYLE, figure_key, to_pdf, to_svg
from sleepbatch.reporting.section import PageSection, slug, stages_caution
from sleepbatch.reporting.sections.agreement import scorings_section
from sleepbatch.reporting.sections.cohort import cohort_section, problems_section
from sleepbatch.reporting.sections.effects import covariate_section, night_to_night_section, no_finding
from sleepbatch.reporting.sections.measures import measure_sections
from sleepbatch.reporting.sections.methods import methods_section
from sleepbatch.reporting.sections.models import models_section, norms_section
from sleepbatch.reporting.sections.nights import events_section, nights_section, verdicts_section
from sleepbatch.reporting.sections.scores import (
    agreement_section,
    imbalance_section,
    ranking_section,
    scores_section,
)
from sleepbatch.reporting.sections.sleep import architecture_section, distributions_section
from sleepbatch.reporting.sections.studies import (
    layers_section,
    paired_tests_section,
    paper_section,
    stage_models_section,
    sweeps_section,
    tree_variables_section,
)
from sleepbatch.reporting.workbook import WORKBOOK_FILE
from sleepbatch.text import unused_name

ASSETS = Path(__file__).parent / "assets"
_MAX_TABLE_ROWS = 2_500
_WRITERS = {"svg": to_svg, "pdf": to_pdf}


def _sections(tables: ReportTables) -> list[PageSection]:
    """Draw the sections in the order of the page, and leave out the empty ones."""
    sections = [
        verdicts_section(tables),
        cohort_section(tables),
        problems_section(tables),
        paper_section(tables),
        scores_section(tables),
        sweeps_section(tables),
        paired_tests_section(tables),
        stage_models_section(tables),
        tree_variables_section(tables),
        layers_section(tables),
        agreement_section(tables),
        scorings_section(tables),
        ranking_section(tables),
        distributions_section(tables),
        models_section(tables),
        *(covariate_section(tables, effects) for effects in tables.effects),
        norms_section(tables),
        night_to_night_section(tables),
        architecture_section(tables),
        *measure_sections(tables),
        imbalance_section(tables),
        events_section(tables),
        nights_section(tables),
        methods_section(tables),
    ]
    return [section for section in sections if section.blocks]


def _give_unique_names(sections: Sequence[PageSection]) -> None:
    """Names are in ASCII, so those of two covariates can be the same. The later one gets a number."""
    anchors: list[str] = []
    figure_names: list[str] = []
    for section in sections:
        section.anchor = unused_name(slug(section.title), anchors, "-")
        anchors.append(section.anchor)
        for figure in section.figures:
            figure.name = unused_name(figure.name, figure_names, "-")
            figure_names.append(figure.name)


class Drawings:
    """Figures as files. One that an earlier report has drawn is not drawn again."""

    def __init__(self, earlier: Mapping[str, bytes], version: str) -> None:
        self._earlier, self._version = earlier, version
        self.used: dict[str, bytes] = {}
        """What to keep for the next report."""

    def of(self, figure: Figure, suffixes: Sequence[str]) -> dict[str, bytes]:
        """By suffix. A form that cannot be drawn is left out."""
        key, files = f"{figure_key(figure)} {self._version}", {}
        for suffix in suffixes:
            name = f"{key} {suffix}"
            content = self._earlier[name] if name in self._earlier else _WRITERS[suffix](figure) or b""
            self.used[name] = files[suffix] = content
        return {suffix: content for suffix, content in files.items() if content}


def build_page(tables: ReportTables, drawings: Drawings) -> dict[str, bytes]:
    """Return the figures and index.html, by their paths inside report/."""
    files: dict[str, bytes] = {}
    with matplotlib.rc_context(STYLE):
        sections = _sections(tables)
        _give_unique_names(sections)
        for figure in (figure for section in sections for figure in section.figures):
            drawn = drawings.of(figure.figure, ["svg", "pdf"] if tables.saves_pdf else ["svg"])
            figure.svg = drawn["svg"]
            files |= {f"figures/{figure.name}.{suffix}": content for suffix, content in drawn.items()}
    environment = Environment(
        loader=FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    nights = ((night.hypnograms, json.loads(night.content)) for night in tables.shown_nights)
    page = environment.get_template("page.html").render(
        tables=tables,
        today=date.today().isoformat(),
        sections=sections,
        viewer=viewer_content(nights, tables.model_classes),
        stages_caution=stages_caution(tables),
        no_finding=no_finding(tables),
        figure_files=files,
        workbook=WORKBOOK_FILE,
        max_rows=_MAX_TABLE_ROWS,
    )
    return files | {"index.html": page.encode()}

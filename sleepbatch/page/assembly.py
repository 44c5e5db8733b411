"""Put the sections together: the page, and its tables and figures as files."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from sleepbatch.page import agreement, architecture, effects, events, overview, scores, studies
from sleepbatch.page.blocks import STYLE, Gallery, Section, Table, csv_bytes, csv_name
from sleepbatch.page.content import Content
from sleepbatch.sleep.stages import GROUPINGS, runs, to_classes

_ASSETS = Path(__file__).parent / "assets"
_MOST_ROWS = 2_500


def _sections(content: Content) -> list[Section]:
    table = scores.metrics_table(content)
    covariates = dict.fromkeys(
        name for name in ("age", "sex", "drug", *content.job.report.group_by) if name in content.covariates
    )
    return [
        overview.cohort(content),
        overview.problems(content),
        studies.published(content, table),
        scores.scores(content, table),
        studies.sweeps(content, table),
        studies.paired_tests(content),
        studies.layers(content),
        agreement.agreement(content),
        scores.ranking(content),
        architecture.distributions(content),
        *(effects.by_covariate(content, covariate) for covariate in covariates),
        effects.night_to_night(content),
        architecture.architecture(content),
        architecture.spectra(content),
        architecture.imbalance(content),
        events.scored_events(content),
        overview.nights(content),
        overview.methods(content),
    ]


def _run_lengths(classes: np.ndarray) -> str:
    """A letter for each run's class, then its length; z is no class."""
    starts, stops = runs(np.maximum(classes, -1))
    return "".join(
        f"{chr(97 + classes[a]) if classes[a] >= 0 else 'z'}{b - a}"
        for a, b in zip(starts, stops, strict=True)
    )


def _viewer_data(content: Content) -> dict[str, Any]:
    predicted = content.primary.hypnograms if content.primary else {}
    nights = []
    for name, window in content.windows.items():
        night: dict[str, Any] = {"name": name, "window": [window.start, window.stop]}
        if name in content.scored:
            night["scored"] = _run_lengths(to_classes(content.scored[name], GROUPINGS["aasm"]))
        if name in predicted:
            night["predicted"] = _run_lengths(agreement.predicted_classes(predicted[name]))
        nights.append(night)
    return {
        "nights": nights,
        "scored": list(GROUPINGS["aasm"]),
        "predicted": content.primary.classes if content.primary else [],
    }


def build_report(content: Content) -> dict[str, bytes]:
    """Files by their path in report/."""
    with matplotlib.rc_context(STYLE):
        sections = _sections(content)
    files: dict[str, bytes] = {}
    for block in (block for section in sections for block in section.blocks):
        if isinstance(block, Table):
            block.file = csv_name(block.file)
            files[block.file] = csv_bytes(block.frame)
        for picture in block.pictures if isinstance(block, Gallery) else ():
            taken = (
                sum(name.startswith(f"figures/{picture.file}") for name in files)
                if f"figures/{picture.file}.svg" in files
                else 0
            )
            picture.file += f"-{taken + 1}.svg" if taken else ".svg"
            files[f"figures/{picture.file}"] = picture.svg
    environment = Environment(
        loader=FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    visible = [s for s in sections if any(not isinstance(block, Table) or block.shown for block in s.blocks)]
    page = environment.get_template("page.html").render(
        content=content, sections=visible, viewer=_viewer_data(content), most_rows=_MOST_ROWS
    )
    return files | {"index.html": page.encode()}

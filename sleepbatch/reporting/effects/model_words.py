"""The variables and terms of a formula, under the headings that a reader knows."""

from collections.abc import Iterator, Mapping
from itertools import product

from sleepbatch.job.formula import FACTOR, SPLINE, TRANSFORMS, Variable
from sleepbatch.reporting.effects.design import Coded, Design
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.text import listed


def column_heading(variable: Variable, nights: CohortNights) -> str:
    return nights.heading(nights.named.in_formulas[variable.column])


def variable_in_words(variable: Variable, nights: CohortNights) -> str:
    """Such as "Efficiency (%) < 85" or "log of WASO (min)"."""
    heading = column_heading(variable, nights)
    if variable.function in ("", FACTOR, SPLINE):
        return heading
    if variable.function in TRANSFORMS:
        return f"{variable.function} of {' + '.join(filter(None, [heading, variable.argument]))}"
    return f"{heading} {variable.function} {variable.argument}"


def _columns_in_words(predictor: Coded, nights: CohortNights) -> list[str]:
    variable, words = predictor.variable, variable_in_words(predictor.variable, nights)
    if variable.is_comparison:
        return [words]
    if predictor.levels:
        return [f"{words} ({level} against {predictor.levels[0]})" for level in predictor.levels[1:]]
    if variable.function == SPLINE:
        return [words] * len(predictor.columns(predictor.values))
    if variable.function == "/":
        return [f"an increase of {variable.argument} in {column_heading(variable, nights)}"]
    return [f"an increase of 1 in {words}"]


def _together(parts: tuple[str, ...]) -> str:
    return parts[0] if len(parts) == 1 else f"the interaction of {listed(parts, 'with')}"


def _terms(design: Design, nights: CohortNights) -> Iterator[tuple[str, str]]:
    for term, indices in design.indices.items():
        yield ":".join(map(str, term)), _together(tuple(variable_in_words(own, nights) for own in term))
        columns = product(*(_columns_in_words(design.predictors[own], nights) for own in term))
        yield from zip((design.names[index] for index in indices), map(_together, columns), strict=True)


def with_labels(
    rows: list[dict[str, object]], design: Design, nights: CohortNights
) -> list[Mapping[str, object]]:
    """Give each row of a model its term in words, as "label". A remark such as ", within subjects" stays."""
    words, labelled = dict(_terms(design, nights)), list[Mapping[str, object]]()
    for row in rows:
        term = str(row["term"])
        name = max(filter(term.startswith, words), key=len)
        remark = term.removeprefix(name)
        labelled.append(row | {"label": words[name] + remark + ("," if remark else "")})
    return labelled

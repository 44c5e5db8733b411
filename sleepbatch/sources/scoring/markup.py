"""NSRR and Profusion XML."""

import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources import limits
from sleepbatch.sources.scoring.labels import code_table, lights, stage_of
from sleepbatch.sources.scoring.model import Event, Scoring, Span, from_list, listed_stages, with_durations
from sleepbatch.sources.tables import Document


def _parse(document: Document, text: str) -> Element:
    """The tree, with tags in lower case and without namespace prefixes."""
    limits.check("annotations", text.count("</") // 2, document.name)
    builder, parser, depth = TreeBuilder(), expat.ParserCreate(), 0

    def enter(tag: str, _: object) -> None:
        nonlocal depth
        depth += 1
        limits.check("levels of XML", depth, document.name)
        builder.start(tag.rpartition(":")[2].lower(), {})

    def leave(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2].lower())

    def refuse(*_: object) -> None:
        raise document.problem("it declares an XML entity, which no scoring needs. Remove its DOCTYPE.")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, refuse
    try:
        parser.Parse(re.sub(r"^\s*<\?xml[^>]*\?>", "", text), True)
    except expat.ExpatError as error:
        raise document.problem(
            f"the XML is damaged ({expat.ErrorString(error.code)}). Export it again.", error.lineno
        ) from None
    return builder.close()


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _seconds(document: Document, elements: list[Element], tag: str) -> list[float]:
    texts = [_text(element, tag) or ("0" if tag == "duration" else "") for element in elements]
    values = []
    for text, value in zip(texts, document.numbers(texts), strict=True):
        if value is None or not value >= 0:
            raise document.problem(f'<{tag}> must be a number of seconds, not "{text[:20]}". Correct it.')
        values.append(value)
    return values


def read_xml(document: Document, text: str, codes: Mapping[str, int]) -> Scoring:
    root = _parse(document, text)
    codes = codes or code_table("nsrr")
    listed, scored = root.findall(".//sleepstage"), root.findall(".//scoredevent")
    if not listed and not scored:
        raise document.problem(
            "the XML has no SleepStage or ScoredEvent, so it is neither NSRR nor Profusion. Export it as one."
        )
    stated = root.find("epochlength") is not None
    seconds = (
        _seconds(document, [root], "epochlength")[0] if stated else None
    ) or document.reading.label_seconds
    stages = listed_stages(document.name, ((None, (item.text or "").strip()) for item in listed), codes)
    scoring = from_list(document.name, stages, seconds or EPOCH_S)
    spans = []
    times = zip(
        scored, _seconds(document, scored, "start"), _seconds(document, scored, "duration"), strict=True
    )
    for element, onset, duration in times:
        name, _, code = (_text(element, "eventconcept") or _text(element, "name")).partition("|")
        if _text(element, "eventtype").lower().startswith("stages"):
            label = name if stage_of(name, {}) is not None else code or name
            spans.append(Span(onset, duration, listed_stages(document.name, [(None, label)], codes)[0]))
        elif state := lights(name):
            scoring.mark_lights(state, onset)
        elif name.lower() != "recording start time":
            scoring.events.append(Event(onset, duration, name.strip(" ()") if name.endswith("()") else name))
    scoring.spans += with_durations(spans)
    return scoring

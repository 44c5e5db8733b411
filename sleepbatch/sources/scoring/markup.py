"""Parse XML safely."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from sleepbatch.sources import limits
from sleepbatch.sources.tables import Document


def parse(document: Document) -> Element:
    """Parse a document into a tree, with lower-case names and without namespace prefixes on tags."""
    text = document.text
    limits.check(limits.ANNOTATIONS, (text.count("</") + text.count("/>")) // 2, document.name)
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    depth = 0

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        limits.check(limits.XML_DEPTH, depth, document.name)
        builder.start(
            tag.rpartition(":")[2].lower(), {key.lower(): value for key, value in attributes.items()}
        )

    def leave(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2].lower())

    def refuse_entity(*_: object) -> None:
        raise document.problem("it declares an XML entity, which no scoring needs. Remove its DOCTYPE.")

    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(re.sub(r"^\s*<\?xml[^>]*\?>", "", text), True)
    except expat.ExpatError as error:
        raise document.problem(
            f"the XML is damaged ({expat.ErrorString(error.code)}). Export it again.", error.lineno
        ) from None
    return builder.close()


def text_of(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def seconds_of(document: Document, texts: list[str], name: str) -> list[float]:
    """Parse each text as a number of seconds. `name` describes the field in the error message."""
    values = []
    for text, value in zip(texts, document.numbers(texts), strict=True):
        if value is None or not value >= 0:
            raise document.problem(f'{name} must be a number of seconds, not "{text[:20]}". Correct it.')
        values.append(value)
    return values

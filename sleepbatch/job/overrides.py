"""Read KEY=VALUE. This imports no library, because the workers start to load theirs only after it."""

import tomllib
from typing import Any

from sleepbatch.errors import UsageError


def toml_or_text(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def parse_override(text: str) -> tuple[str, object]:
    """Split KEY=VALUE. The value is read as TOML if it is valid TOML, and as text otherwise."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise UsageError("--set needs KEY=VALUE, such as --set experiment.folds=10.")
    return key.strip(), toml_or_text(value)

"""How a person likes the page. It is kept in their own folder, as a browser forgets it on another port."""

import os
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from sleepbatch.errors import StorageError
from sleepbatch.files import Location

Hertz = Annotated[float, Field(ge=0.01, le=1e4)] | None
_Gain = Annotated[float, Field(gt=0, le=100)]


class _FromPage(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel)


class ChannelLook(_FromPage):
    gain: _Gain = 1
    band: tuple[Hertz, Hertz] | None = None
    """None stands for the usual filter."""


class MontageLook(_FromPage):
    shown: list[str]
    seconds: Annotated[int, Field(gt=0, le=900)]


class Choices(_FromPage):
    """Nothing here names a store, a night or a person."""

    gain: _Gain = 1
    filters: Literal["usual", "50", "60", "none"] = "usual"
    is_blind: bool = False
    is_folded: bool = False
    channels: dict[str, ChannelLook] = {}
    montages: dict[str, MontageLook] = {}
    """By a checksum of a night's channels, so that a night with other channels starts with its usual ones."""


def _file() -> Location:
    return Location.of(os.environ.get("XDG_CONFIG_HOME") or "~/.config") / "sleepbatch/review.json"


def read_choices() -> Choices:
    """A file that is missing or damaged must not keep anyone from scoring."""
    try:
        return Choices.model_validate_json(_file().read_if_there() or b"{}")
    except (ValidationError, StorageError):
        return Choices()


def save_choices(choices: Choices) -> None:
    _file().write(choices.model_dump_json(by_alias=True, indent=1).encode())

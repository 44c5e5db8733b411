"""The base class of every table of a job."""

from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    model_validator,
)

from sleepbatch.job.overrides import toml_or_text


def split_at_commas(text: str) -> list[str]:
    """On the command line, a,b is easier to type than a TOML list. A comma in brackets does not split."""
    items, depth, is_quoted = [""], 0, False
    for character in text:
        is_quoted ^= character in '`"'
        if not is_quoted:
            depth += (character in "([{") - (character in ")]}")
        if character == "," and depth <= 0 and not is_quoted:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items if item.strip()]


def _choices(annotation: object) -> list[Any]:
    """The types that an annotation allows."""
    if get_origin(annotation) is Annotated:
        return _choices(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [choice for member in get_args(annotation) for choice in _choices(member)]
    return [] if annotation is type(None) else [annotation]


def _with_lists(value: object, annotation: object) -> object:
    """Read a,b or a single value as a list, wherever the annotation allows only a list."""
    choices = _choices(annotation)
    if isinstance(value, dict):
        for choice in choices:
            if get_origin(choice) is dict:
                return {key: _with_lists(item, get_args(choice)[1]) for key, item in value.items()}
    if not all(get_origin(choice) in (list, tuple) for choice in choices):
        return value
    if isinstance(value, str):
        is_text = _choices(get_args(choices[0])[0]) == [str]
        return [item if is_text else toml_or_text(item) for item in split_at_commas(value)]
    return [value] if isinstance(value, int | float) else value


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", populate_by_name=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _lists_from_text(cls, table: object) -> object:
        if not isinstance(table, dict):
            return table
        fields = cls.model_fields
        return {
            key: _with_lists(value, fields[key].annotation) if key in fields else value
            for key, value in table.items()
        }


def ascending(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError("give the lower limit first, and then a higher one")
    return limits


Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Limits = Annotated[tuple[Amount, Amount], AfterValidator(ascending)]
StageList = list[Literal["W", "N1", "N2", "N3", "R"]]

"""Find a job, apply overrides, and explain what is wrong with it."""

import copy
import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.files import Location
from sleepbatch.job.settings import NO_MODEL, Job, Section, Storage

_PACKAGE = Path(__file__).parent.parent
# The wheel carries jobs/ inside the package; a checkout has it beside.
JOBS = _PACKAGE / "jobs" if (_PACKAGE / "jobs").is_dir() else _PACKAGE.parent / "jobs"
Raw = dict[str, Any]


def _ready(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


def parse_override(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML if it parses as such, and text otherwise."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise UsageError("--set needs KEY=VALUE, such as --set experiment.folds=10.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value


def _parse(file: Location) -> Raw:
    try:
        content = file.read()
        return tomllib.loads(content.decode("utf-16" if content[:2] in b"\xff\xfe\xff" else "utf-8-sig"))
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise UsageError(f"{file} is not valid TOML in UTF-8: {error}. Correct it there.") from None


def _merge(base: Raw, top: Raw, path: str = "") -> Raw:
    """Tables merge key by key, and anything else replaces."""
    merged = dict(base)
    for key, value in top.items():
        if path == "channels" and not isinstance(value, dict):
            # A channel that is named outright must be that channel. An empty list leaves the role out.
            value = {
                "prefer": value if isinstance(value, list) else [value],
                "fallback": False,
                "required": value != [],
            }
        if isinstance(value, dict) and key not in ("classes", "codes"):
            below = merged.get(key)
            value = _merge(below if isinstance(below, dict) else {}, value, f"{path}.{key}".lstrip("."))
        merged[key] = value
    return merged


def _read(name: str, options: Raw, beside: Location | None = None, depth: int = 0) -> Raw:
    if name in _ready(JOBS):
        file = Location.of(JOBS / f"{name}.toml")
    else:
        relative = beside and "://" not in name and not os.path.isabs(name)
        file = beside / name if beside and relative else Location.of(name, **options)
        if file.info() is None:
            raise UsageError(f'"{name}" is neither a file nor a ready job. {suggestion(name, _ready(JOBS))}')
    if depth > 10:
        raise UsageError(f"{file} extends itself. Remove one of the extends lines.")
    raw = {"name": file.name.removesuffix(".toml"), **_parse(file)}
    if isinstance(raw.get("plugins"), list):
        raw["plugins"] = [p if os.path.isabs(p) else (file.parent / p).url for p in map(str, raw["plugins"])]
    if name == "default":
        return raw
    return _merge(_read(str(raw.pop("extends", "default")), options, file.parent, depth + 1), raw)


def _sections(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _keys_at(path: list[str]) -> list[str]:
    sections: list[type[Section]] = [Job]
    for part in path:
        fields = [section.model_fields[part] for section in sections if part in section.model_fields]
        sections = [found for field in fields for found in _sections(field.annotation)] or sections
    return sorted({field.alias or name for s in sections for name, field in s.model_fields.items()})


def full_key(key: str) -> str:
    """`folds` stands for `experiment.folds`, where only one section has such a key."""
    head = key.partition(".")[0]
    if head in Job.model_fields:
        return key
    sections = ("experiment", "source", "store", "report", "cluster")
    homes = [section for section in sections if head in _keys_at([section])]
    if len(homes) > 1:
        raise UsageError(f'"{key}" could be {" or ".join(f"{home}.{key}" for home in homes)}. Say which.')
    if not homes:
        known = {*Job.model_fields, *(name for section in sections for name in _keys_at([section]))}
        raise UsageError(f'There is no setting "{key}". {suggestion(head, known)}')
    return f"{homes[0]}.{key}"


def assign(raw: Any, key: str, value: Any, path: str = "") -> Any:
    """A copy of `raw` with the dotted key set. A number picks an item of a list."""
    head, _, rest = key.partition(".")
    if isinstance(raw, list):
        if not head.isdigit() or int(head) >= len(raw):
            raise UsageError(f"{path} is a list: follow it with a number from 0 to {len(raw) - 1}.")
        changed = assign(raw[int(head)], rest, value, f"{path}.{head}") if rest else value
        return [*raw[: int(head)], changed, *raw[int(head) + 1 :]]
    table = raw if isinstance(raw, dict) else {}
    if rest:
        return {**table, head: assign(table.get(head), rest, value, f"{path}.{head}".lstrip("."))}
    return _merge(table, {head: value}, path)


def _override(raw: Raw, key: str, value: Any) -> Raw:
    section, _, rest = key.partition(".")
    switches_off_classifier = (key, value) == ("experiment.model", NO_MODEL)
    if section == "experiment" and "." not in rest and not switches_off_classifier:
        for index, experiment in enumerate(raw.get("experiments", [])):
            if rest in experiment or rest in experiment.get("sweep", {}):
                raise UsageError(
                    f"This job's experiments set {rest} themselves, so {key} would not reach them. "
                    f"Use --set experiments.{index}.{rest}=…, or edit a copy of the job."
                )
    if section == "channels" and rest:
        role, dot, setting = rest.partition(".")
        key = f"channels.{_role_as_used(raw, role)}{dot}{setting}"
    if key == "plugins":
        value = [Location.of(path).url for path in (value if isinstance(value, list) else [value])]
    return _with_feature_sets(assign(raw, key, value))


def _with_feature_sets(raw: Raw) -> Raw:
    groups: list[Any] = []
    listed = raw.get("features", [])
    for item in listed if isinstance(listed, list) else [listed]:
        if not isinstance(item, str):
            groups.append(item)
        elif item in (sets := _ready(JOBS / "features")):
            groups += _parse(Location.of(JOBS / "features" / f"{item}.toml"))["features"]
        else:
            raise UsageError(
                f'There is no feature set "{item}". {suggestion(item, sets)} '
                "To choose among columns, set experiment.features."
            )
    return {**raw, "features": groups}


def _role_as_used(raw: Raw, name: str) -> str:
    """`channels.EEG` means the role `eeg`, unless the job uses a role of that very name."""
    users = [raw["events"]] if raw.get("events") else raw.get("features", [])
    lists = [user.get("channels") for user in users if isinstance(user, dict)]
    used = [role for roles in lists if isinstance(roles, list) for role in roles]
    return name.lower() if name not in used and name.lower() in used else name


def _with_roles_as_used(raw: Raw) -> Raw:
    if not isinstance(raw.get("channels"), dict):
        return raw
    channels: Raw = {}
    for name, table in raw["channels"].items():
        channels = _merge(channels, {_role_as_used(raw, name): table}, "channels")
    return {**raw, "channels": channels}


def explain(error: ValidationError, inside: tuple[str, ...] = ()) -> str:
    """One line for each wrong key. Values are not repeated: one might be a misplaced secret."""
    problems: dict[str, list[str]] = {}
    for item in error.errors():
        parts = [*inside, *map(str, item["loc"])]
        # Pydantic adds a part for each alternative type.
        while parts and (parts[-1] in ("int", "str", "float") or any(mark in parts[-1] for mark in "[-")):
            if item["type"] == "extra_forbidden":
                break
            parts.pop()
        message = item["msg"].removeprefix("Value error, ")
        if item["type"] == "extra_forbidden":
            message = f"there is no such setting. {suggestion(parts[-1], _keys_at(parts[:-1]))}"
        if item["type"] == "pattern_regex":
            message += ", such as SC40 or .*night1"
        problems.setdefault(".".join(parts) or "job", []).append(message)
    return "\n".join(f"  {key}: {'; or '.join(messages)}" for key, messages in problems.items())


def store_options(job: str | os.PathLike[str] | None, overrides: Mapping[str, Any]) -> Raw:
    """How to reach the store. This cannot come from the job that the store remembers."""
    own = {key: value for key, value in overrides.items() if key.partition(".")[0] == "store"}
    options = load_job(None, own).store.model_dump()
    return options if job is None else load_job(job, own).store.model_dump()


def load_job(
    job: str | os.PathLike[str] | None, overrides: Mapping[str, Any], remembered: Raw | None = None
) -> Job:
    """The named job, or else the remembered one, or else the default; then the overrides."""
    settings = {full_key(key): value for key, value in overrides.items()}
    if job is None and remembered:
        raw = copy.deepcopy(remembered)
    else:
        options = {
            name: settings[f"store.{name}"] for name in Storage.model_fields if f"store.{name}" in settings
        }
        raw = _with_roles_as_used(_with_feature_sets(_read(os.fspath(job or "default"), options)))
    for key, value in settings.items():
        raw = _override(raw, key, value)
    try:
        return Job.model_validate(raw)
    except ValidationError as error:
        raise UsageError(f"The job {job or raw.get('name')} is not valid:\n{explain(error)}") from None


@cache
def default_job() -> Job:
    return load_job(None, {})


def idle_roles(job: Job) -> list[str]:
    """A warning for each role that is set but not used, which is most often a slip of the keyboard."""
    return [
        f"Warning: channels.{role} has no effect, as the job uses no such role. {suggestion(role, job.roles)}"
        for role, wanted in job.channels.items()
        if job.roles and role not in job.roles and wanted != default_job().channels.get(role)
    ]


def to_remember(job: Job) -> Raw:
    """The job as a store keeps it. Where it runs is left out: that changes, and may hold secrets."""
    raw = json.loads(job.model_dump_json(exclude={"cluster", "store", "experiments"}, by_alias=True))
    return raw | {"experiments": [item.model_dump(exclude_unset=True) for item in job.experiments]}

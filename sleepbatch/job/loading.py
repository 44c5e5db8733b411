"""Find a job, apply overrides, and explain what is wrong with it."""

import copy
import json
import os
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from sleepbatch.errors import Notice, UsageError, suggestion
from sleepbatch.files import Location
from sleepbatch.job.section import Section, split_at_commas
from sleepbatch.job.settings import NO_MODEL, OUTCOME_MODEL, Channel, Job, Storage, names_a_folder
from sleepbatch.text import column_key, decoded

_PACKAGE = Path(__file__).parent.parent
# In a wheel, jobs/ is inside the package. In a checkout, it is beside the package.
JOBS = _PACKAGE / "jobs" if (_PACKAGE / "jobs").is_dir() else _PACKAGE.parent / "jobs"
_MAX_EXTENDS_DEPTH = 10
TomlTable = dict[str, Any]
"""A job or a part of one, as tomllib returns it: not yet validated."""


def _names_in(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


def is_built_in(name: str) -> bool:
    return name in _names_in(JOBS)


def _parse(file: Location) -> TomlTable:
    try:
        return tomllib.loads(decoded(file.read())[0])
    except (UnicodeError, tomllib.TOMLDecodeError) as error:
        raise UsageError(f"{file} is not valid TOML: {error}. Correct that file.") from None


def _merge(base: TomlTable, top: TomlTable, path: str = "") -> TomlTable:
    """Lay `top` over `base`. Tables merge key by key, except classes and codes. Other values replace."""
    merged = dict(base)
    for key, value in top.items():
        if path == "channels" and not isinstance(value, dict):
            # A name or a list in place of the table allows only those channels. An empty list drops the role.
            # A channel's label may hold a comma, so the whole text is tried before its parts.
            names = [*dict.fromkeys([value, *split_at_commas(value)])] if isinstance(value, str) else value
            value = {
                "prefer": names if isinstance(names, list) else [names],
                "fallback": False,
                "required": value != [],
            }
        if isinstance(value, dict) and key not in ("classes", "codes"):
            below = merged.get(key)
            value = _merge(below if isinstance(below, dict) else {}, value, f"{path}.{key}".lstrip("."))
        merged[key] = value
    return merged


def _marker_at(place: Location) -> TomlTable | None:
    """The content of sleepbatch.json, if the place is a store."""
    if (content := (place / "sleepbatch.json").read_if_there()) is None:
        return None
    with suppress(ValueError, KeyError, TypeError):
        if isinstance((marker := json.loads(content))["job"], dict):
            return dict(marker)
    raise UsageError(f"{place / 'sleepbatch.json'} is damaged, so it gives no job. Restore it from a backup.")


def _with_whole_paths(detectors: object, beside: Location) -> list[str]:
    """A store remembers its job, and is used from other folders."""
    names = detectors if isinstance(detectors, list) else [detectors]
    if isinstance(detectors, str) and not os.path.exists(detectors):
        names = split_at_commas(detectors)
    paths = (os.path.expanduser(name) for name in map(str, names))
    return [
        (Location.of(own) if os.path.isabs(own) or "://" in own else beside / own).url.rstrip("/")
        if names_a_folder(own)
        else own
        for own in paths
    ]


def _read(name: str, options: TomlTable, beside: Location | None = None, depth: int = 0) -> TomlTable:
    """Read a built-in job or a file, merged with the jobs that it extends. `name` is relative to `beside`."""
    if is_built_in(name):
        file = Location.of(JOBS / f"{name}.toml")
    else:
        is_relative = "://" not in name and not os.path.isabs(name)
        file = beside / name if beside and is_relative else Location.of(name, **options)
        if file.info() is None and (marker := _marker_at(file)):
            # A store is data, so nothing that it names is run.
            return {
                key: value
                for key, value in marker["job"].items()
                if key not in ("plugins", "cluster", "store")
            }
        if file.info() is None:
            raise UsageError(
                f'The job "{name}" is neither a file nor a built-in job. {suggestion(name, _names_in(JOBS))}'
            )
    if depth > _MAX_EXTENDS_DEPTH:
        raise UsageError(f"{file} extends itself, directly or through other jobs. Remove one extends line.")
    raw = {"name": file.name.removesuffix(".toml"), **_parse(file)}
    for table, key in ((raw, "plugins"), (raw.get("source"), "predictions")):
        if isinstance(table, dict) and isinstance(table.get(key), list):
            table[key] = [
                path if os.path.isabs(path) or "://" in path else (file.parent / path).url
                for path in map(str, table[key])
            ]
    if isinstance(table := raw.get("measure"), dict) and "detectors" in table:
        table["detectors"] = _with_whole_paths(table["detectors"], file.parent)
    if name == "default":
        return raw
    base = _read(str(raw.pop("extends", "default")), options, file.parent, depth + 1)
    return _merge(base, raw)


def _sections(annotation: object) -> Iterator[type[Section]]:
    """Yield the Section classes that occur in a type annotation."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _keys_at(path: list[str], root: type[Section] = Job) -> list[str]:
    """Return the names of the settings that are allowed in the table at `path`."""
    sections = [root]
    for part in path:
        fields = [section.model_fields[part] for section in sections if part in section.model_fields]
        sections = [found for field in fields for found in _sections(field.annotation)] or sections
    return sorted(
        {field.alias or name for section in sections for name, field in section.model_fields.items()}
    )


def full_key(key: str) -> str:
    """Add the section to a short key: "folds" becomes "experiment.folds". Only one section may have it."""
    head = key.partition(".")[0]
    if head in Job.model_fields:
        return key
    sections = ("experiment", "source", "store", "predict", "report", "cluster")
    sections_with_key = [section for section in sections if head in _keys_at([section])]
    if len(sections_with_key) > 1:
        choices = " or ".join(f"{section}.{key}" for section in sections_with_key)
        raise UsageError(f'The setting "{key}" is in more than one section. Write {choices}.')
    if not sections_with_key:
        known = {*Job.model_fields, *(name for section in sections for name in _keys_at([section]))}
        raise UsageError(f'There is no setting "{key}". {suggestion(head, known)}')
    return f"{sections_with_key[0]}.{key}"


def assign(raw: Any, key: str, value: Any, path: str = "") -> Any:
    """Return a copy of `raw` with the dotted key set. A number in the key selects an item of a list."""
    head, _, rest = key.partition(".")
    if isinstance(raw, list):
        if not head.isdigit() or int(head) >= len(raw):
            raise UsageError(
                f'{path} is a list, so "{head}" must be the number of an item, from 0 to {len(raw) - 1}.'
            )
        items, index = list(raw), int(head)
        items[index] = assign(raw[index], rest, value, f"{path}.{head}") if rest else value
        return items
    table = raw if isinstance(raw, dict) else {}
    if rest:
        return {**table, head: assign(table.get(head), rest, value, f"{path}.{head}".lstrip("."))}
    return _merge(table, {head: value}, path)


def _override_keep(raw: TomlTable, key: str, value: Any) -> TomlTable:
    """Set one rule of report.keep. Its name is a heading, which may hold dots and have several spellings."""
    name, _, limit = key.rpartition(".")
    if name and limit in ("min", "max"):
        value = {limit: value}
    elif name and limit.isalpha() and isinstance(value, int | float):
        raise UsageError(f'report.keep.{name} has no setting "{limit}". Write min or max.')
    else:
        name = key
    name, rules = name.strip("\"'"), raw.get("report", {}).get("keep") or {}
    name = next((rule for rule in rules if column_key(rule) == column_key(name)), name)
    return _merge(raw, {"report": {"keep": {name: value if value != {} else ""}}})


def _override(raw: TomlTable, key: str, value: Any) -> TomlTable:
    """Return a copy of the job with one --set applied."""
    if key.startswith("report.keep."):
        return _override_keep(raw, key.removeprefix("report.keep."), value)
    if (key, value) == ("report.keep", {}):
        value = ""
    section, _, rest = key.partition(".")
    switches_off_classifier = (key, value) == ("experiment.model", NO_MODEL)
    if section == "experiment" and "." not in rest and not switches_off_classifier:
        for index, experiment in enumerate(raw.get("experiments", [])):
            if rest in experiment or rest in experiment.get("sweep", {}):
                raise UsageError(
                    f"The [[experiments]] of this job set their own {rest}, so {key} would have no effect. "
                    f"Use --set experiments.{index}.{rest}=…, or edit a copy of the job."
                )
    if section == "channels" and rest:
        role, dot, setting = rest.partition(".")
        key = f"channels.{_role_as_used(raw, role)}{dot}{setting}"
    if key in ("plugins", "source.predictions"):
        if not isinstance(value, list):
            value = [value] if os.path.exists(str(value)) else split_at_commas(str(value))
        value = [Location.of(path).url for path in value]
    if key == "measure.detectors":
        value = _with_whole_paths(value, Location.of(os.curdir))
    return _with_feature_sets(assign(raw, key, value))


def _with_feature_sets(raw: TomlTable) -> TomlTable:
    """Replace the name of each built-in feature set with its feature groups."""
    groups: list[object] = []
    listed = raw.get("features", [])
    if isinstance(listed, str):
        listed = split_at_commas(listed)
    for item in listed if isinstance(listed, list) else [listed]:
        if not isinstance(item, str):
            groups.append(item)
        elif item in (sets := _names_in(JOBS / "features")):
            groups += _parse(Location.of(JOBS / "features" / f"{item}.toml"))["features"]
        else:
            raise UsageError(
                f'There is no feature set "{item}". {suggestion(item, sets)} '
                "To choose among columns, set experiment.features."
            )
    return {**raw, "features": groups}


def _role_as_used(raw: TomlTable, name: str) -> str:
    """Return the role that `name` means: "EEG" means "eeg", unless the job uses a role named "EEG"."""
    tables = [raw["events"]] if raw.get("events") else raw.get("features", [])
    used_roles = []
    for table in tables:
        if isinstance(table, dict) and isinstance(table.get("channels"), list):
            used_roles += table["channels"]
    if name not in used_roles and name.lower() in used_roles:
        return name.lower()
    return name


def _with_roles_as_used(raw: TomlTable) -> TomlTable:
    if not isinstance(raw.get("channels"), dict):
        return raw
    channels: TomlTable = {}
    for name, table in raw["channels"].items():
        channels = _merge(channels, {_role_as_used(raw, name): table}, "channels")
    return {**raw, "channels": channels}


def _is_type_name(part: str) -> bool:
    """Pydantic ends an error's location with the type that it tried, such as "int" or "constrained-int"."""
    return part in ("int", "str", "float") or "[" in part or "-" in part


def explain(error: ValidationError, inside: tuple[str, ...] = (), table: type[Section] | None = None) -> str:
    """Return one line for each wrong key. Values are not quoted, because one may be a misplaced secret.

    `table` defines the table at `inside`, if the job itself does not.
    """
    problems: dict[str, list[str]] = {}
    for item in error.errors():
        parts = [*inside, *map(str, item["loc"])]
        if item["type"] == "extra_forbidden":
            known = _keys_at(parts[len(inside) : -1], table) if table else _keys_at(parts[:-1])
            message = f"there is no such setting. {suggestion(parts[-1], known)}"
        else:
            while parts and _is_type_name(parts[-1]):
                parts.pop()
            # For one of our own validators, Pydantic's message has a prefix that the error itself lacks.
            message = str(item["ctx"]["error"]) if item["type"] == "value_error" else item["msg"]
        if item["type"] == "pattern_regex":
            message += ", such as SC40 or .*night1"
        problems.setdefault(".".join(parts) or "job", []).append(message)
    return "\n".join(f"  {key}: {'; or '.join(messages)}" for key, messages in problems.items())


def store_options(job: str | os.PathLike[str] | None, overrides: Mapping[str, object]) -> TomlTable:
    """Return the options to reach the store. They cannot come from the job that the store remembers."""
    of_store = {key: value for key, value in overrides.items() if key.partition(".")[0] == "store"}
    # The overrides are validated alone first, because they are used to fetch a job file from a bucket.
    options = load_job(None, of_store).store.model_dump()
    if job is None:
        return options
    return load_job(job, of_store).store.model_dump()


def _names(raw: TomlTable, setting: str) -> bool:
    """Whether any experiment has a value for this setting."""
    listed = raw.get("experiments")
    tables = [raw.get("experiment"), *(listed if isinstance(listed, list) else ())]
    tables += [table.get("sweep") for table in tables if isinstance(table, dict)]
    return any(isinstance(table, dict) and table.get(setting) for table in tables)


def _for_target(raw: TomlTable, settings: Mapping[str, object]) -> TomlTable:
    """A remembered learner of epochs does not suit people, nor the reverse. So a switch starts afresh."""
    given = [settings[key] for key in ("experiment.outcome", "experiment.sweep.outcome") if key in settings]
    if not given or any(given) == _names(raw, "outcome"):
        return raw
    kept = {key: value for key, value in raw.get("experiment", {}).items() if key in ("classes", "trim")}
    return raw | {"experiment": kept, "experiments": [], "primary": None, "paper": None}


@cache
def _sensor_roles() -> TomlTable:
    return _parse(Location.of(JOBS / "channels" / "sensors.toml"))


def load_job(
    job: str | os.PathLike[str] | None, overrides: Mapping[str, object], remembered: TomlTable | None = None
) -> Job:
    """Load the named job, or else the remembered one, or else the default. Then apply the overrides."""
    settings = {full_key(key): value for key, value in overrides.items()}
    if job is None and remembered:
        raw = _for_target(copy.deepcopy(remembered), settings)
    else:
        options = {
            name: settings[f"store.{name}"] for name in Storage.model_fields if f"store.{name}" in settings
        }
        raw = _with_roles_as_used(_with_feature_sets(_read(os.fspath(job or "default"), options)))
    for key, value in settings.items():
        raw = _override(raw, key, value)
    if _names(raw, "outcome") and isinstance(shared := raw.get("experiment", {}), dict):
        raw["experiment"] = {"model": OUTCOME_MODEL} | shared
    if _names(raw, "detect") and isinstance(raw.get("channels"), dict):
        raw["channels"] = _merge(_sensor_roles(), raw["channels"], "channels")
    try:
        return Job.model_validate(raw)
    except ValidationError as error:
        raise UsageError(f"The job {job or raw.get('name')} is not valid:\n{explain(error)}") from None


@cache
def default_job() -> Job:
    return load_job(None, {})


def idle_roles(job: Job, of_detectors: Collection[str] = ()) -> list[Notice]:
    """Return a warning for each role that is set but not used. That is most often a typing mistake."""
    usual = default_job().channels | {role: Channel(**own) for role, own in _sensor_roles().items()}
    return [
        Notice(
            "idle_role",
            f"channels.{role} has no effect, as the job uses no such role. {suggestion(role, job.roles)}",
        )
        for role, wanted in job.channels.items()
        if job.roles and role not in (*job.roles, *of_detectors) and wanted != usual.get(role)
    ]


def to_remember(job: Job) -> TomlTable:
    """Return the job as a store keeps it: without [cluster] and [store], which vary and may hold secrets."""
    raw = json.loads(job.model_dump_json(exclude={"cluster", "store", "experiments"}, by_alias=True))
    return raw | {"experiments": [item.model_dump(exclude_unset=True) for item in job.experiments]}


def changed_settings(before: TomlTable, after: TomlTable, path: str = "") -> Iterator[str]:
    """Name the settings that differ between two remembered jobs."""
    for key, old in before.items():
        new = after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from changed_settings(old, new, f"{path}{key}.")
        elif old != new:
            yield path + key

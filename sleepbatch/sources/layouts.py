"""How known databases and plain folders name their files."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sleepbatch.sources.scoring.formats import EDF_NAME

SCORING_NAME = re.compile(r"\.(xml|txt|csv|tsv|json|xlsx?|eannot|hyp)$", re.IGNORECASE)
_SCORING_WORD = (
    r"hypno(gram)?|(sleep[-_ ]?)?(scor(ing|es?)|stag(es?|ing))|annot(ations?)?|labels|nsrr|profusion"
)
_EVENTS_WORD = r"events?|respevt"
_ROLE_SUFFIX = re.compile(rf"[-_. ]+({_SCORING_WORD}|{_EVENTS_WORD})(_30s)?(?=$|[-_. ])", re.IGNORECASE)
_SIGNAL_SUFFIX = re.compile(
    r"([-_. ]+(psg|eeg|signals?))?([-_. ]+(part|split|segment)[-_ ]?\d+)?$", re.IGNORECASE
)
_NIGHT_SUFFIX = re.compile(
    r"(.+?)[-_. ]+(night|nuit|nacht|n|visit|ses(sion)?|day)[-_ ]?\d{1,2}", re.IGNORECASE
)


class Role(NamedTuple):
    """What a file is to the cohort."""

    recording: str
    scorer: str = ""
    """Empty for a file that belongs to every scorer's view of the night."""


Roles = dict[str, Role]


@dataclass(frozen=True)
class Layout:
    pattern: str
    """A file with such a path gives the layout away."""
    assign: Callable[[Sequence[str], Sequence[str]], Roles]
    """From the paths of signals and scorings to the role of each that has one."""
    subject: Callable[[str], str]
    grouping: str
    reading: dict[str, Any] = field(default_factory=dict)


def stem(path: str) -> str:
    return SCORING_NAME.sub("", EDF_NAME.sub("", path.rpartition("/")[2]))


def names_a_scoring(path: str) -> bool:
    return bool(_ROLE_SUFFIX.search("_" + stem(path)))


def _by_pattern(
    pattern: str, name: Callable[[re.Match[str]], Role]
) -> Callable[[Sequence[str], Sequence[str]], Roles]:
    def assign(signals: Sequence[str], scorings: Sequence[str]) -> Roles:
        matches = {path: re.search(pattern, path, re.IGNORECASE) for path in [*signals, *scorings]}
        return {path: name(match) for path, match in matches.items() if match}

    return assign


def _folder(path: str) -> str:
    return path.rpartition("/")[0]


def _signal_roles(signals: Sequence[str]) -> Roles:
    """Files of one name in several folders take the folder into their name."""
    names = {path: _SIGNAL_SUFFIX.sub("", stem(path)) or stem(path) for path in signals}
    folders = Counter(name.casefold() for name, _ in {(name, _folder(path)) for path, name in names.items()})
    repeated = any(count > 1 for count in folders.values())
    return {
        path: Role(f"{_folder(path).replace('/', '_')}_{name}" if repeated and _folder(path) else name)
        for path, name in names.items()
    }


def _scorer(path: str, rest: str, rivals: int) -> str:
    """What is left of a scoring's name, or else its folder where other folders have that name too."""
    return _ROLE_SUFFIX.sub("", rest).strip("-_. ") or (
        _folder(path).rpartition("/")[2] if rivals > 1 else ""
    )


def _scorings_alone(scorings: Sequence[str]) -> Roles:
    roles = {}
    for path in scorings:
        name = _ROLE_SUFFIX.sub("", stem(path))
        scorer = re.search(r"(?:^|[-_ ])((?:scorer|rater|expert)[-_ ]?\w+)$", name, re.IGNORECASE)
        in_folder = re.search(r"(?:^|/)((?:scorer|rater|expert)[^/]*)/", path, re.IGNORECASE)
        if scorer:
            roles[path] = Role(name[: scorer.start()] or _folder(path) or name, scorer[1])
        else:
            roles[path] = Role(name, in_folder[1] if in_folder else "")
    places = Counter(role for role, _ in {(role, _folder(path)) for path, role in roles.items()})
    if any(count > 1 for count in places.values()):
        return {
            path: role._replace(recording=f"{_folder(path)}/{role.recording}".strip("/").replace("/", "_"))
            for path, role in roles.items()
        }
    return roles


def _matching_names(signals: Sequence[str], scorings: Sequence[str]) -> Roles:
    """A scoring belongs to the signal whose name it starts with."""
    if not signals:
        return _scorings_alone(scorings)
    roles = _signal_roles(signals)
    by_name: dict[str, dict[str, str]] = {}
    in_folder: dict[str, set[str]] = {}
    for path in signals:
        for name in (stem(path), _SIGNAL_SUFFIX.sub("", stem(path))):
            by_name.setdefault(name.casefold(), {})[_folder(path)] = roles[path].recording
        in_folder.setdefault(_folder(path), set()).add(roles[path].recording)
    rivals = Counter(stem(path).casefold() for path in scorings)
    for path in scorings:
        name = stem(path)
        cuts = [len(name), *reversed([m.start() for m in re.finditer(r"[-_. ]", name)])]
        cut = next((cut for cut in cuts if name[:cut].casefold() in by_name), None)
        if cut is None:
            beside = in_folder.get(_folder(path), set())
            if len(beside) == 1 and not _ROLE_SUFFIX.sub("", "_" + name):
                roles[path] = Role(min(beside))
            continue
        homes, rest = by_name[name[:cut].casefold()], name[cut:]
        # "p1_night2_hypnogram" is no scoring of "p1".
        if not re.fullmatch(
            r"([-_. ]+(scorer|rater|expert)[-_ ]?\w+)?", _ROLE_SUFFIX.sub("", rest), re.IGNORECASE
        ):
            continue
        if len(homes) == 1:
            roles[path] = Role(min(homes.values()), _scorer(path, rest, rivals[name.casefold()]))
        elif _folder(path) in homes:
            roles[path] = Role(homes[_folder(path)], _scorer(path, rest, 1))
    return roles


def _nsrr(signals: Sequence[str], scorings: Sequence[str]) -> Roles:
    """NSRR gives one scoring in two formats, of which its own comes first."""
    own = {stem(path).removesuffix("-nsrr") for path in scorings if stem(path).endswith("-nsrr")}
    xml = [path for path in scorings if path.lower().endswith(".xml")]
    return _matching_names(
        signals, [path for path in xml if stem(path).removesuffix("-profusion") not in own]
    )


def _isruc_role(match: re.Match[str]) -> Role:
    folders = match["folders"].strip("/").split("/") if match["folders"] else []
    parts = folders if folders[-1:] == [match["number"]] else [*folders, match["number"]]
    return Role("_".join(parts), match["scorer"] or "")


def _before_night(recording: str) -> str:
    return match[1] if (match := _NIGHT_SUFFIX.fullmatch(recording)) else recording


_SLEEP_EDF = r"(?:^|/)(SC4\d{3}|ST7\d{3})\w\w-(PSG|Hypnogram)\.edf(\.gz)?$"
_UCD = r"(?:^|/)(ucddb\d+)(\.(rec|edf)(\.gz)?|_stage\.txt|_respevt\.txt|_events\.tsv)$"
_BIDS = (
    r"(?:^|/)(sub-[a-z0-9]+(?:_(?!split-)[a-z]+-[a-z0-9]+)*)(_split-\d+)?"
    r"_((i?eeg|psg)\.[eb]df(\.gz)?|events\.tsv)$"
)
_ISRUC = r"^(?P<folders>.*/)?(?P<number>\d+)(\.(rec|edf)|_(?P<scorer>[12])\.(txt|xlsx))$"
LAYOUTS = {
    "sleep-edf": Layout(
        _SLEEP_EDF,
        _by_pattern(_SLEEP_EDF, lambda match: Role(match[1].upper())),
        lambda recording: recording[:5],
        "by the first five characters of the name",
    ),
    "ucd": Layout(
        _UCD,
        _by_pattern(_UCD, lambda match: Role(match[1].lower())),
        lambda recording: recording,
        "one recording a subject",
    ),
    "bids": Layout(
        _BIDS,
        _by_pattern(_BIDS, lambda match: Role(match[1])),
        lambda recording: recording.partition("_")[0],
        "by the sub- part of the name",
    ),
    "nsrr": Layout(
        r"-(nsrr|profusion)\.xml$",
        _nsrr,
        lambda recording: match[1] if (match := re.search(r"-([a-z]{0,2}\d{4,})$", recording)) else recording,
        "by the NSRR number that ends the name, so visits stay together",
    ),
    "isruc": Layout(
        r"(?:^|/)(\d+)/\1_[12]\.txt$|(?:^|/)\d+_[12]\.xlsx$|(?:^|/)\d+\.rec$",
        _by_pattern(_ISRUC, _isruc_role),
        lambda recording: re.sub(r"((?:^|_)\d+)_[12]$", r"\1", recording),
        "by the numbered folder",
        {"codes": "isruc", "label_seconds": 30},
    ),
    "folder": Layout(
        "",
        _matching_names,
        _before_night,
        "by the name without an ending such as _night2; set source.subject_pattern if that is wrong",
    ),
}


def recognise(signals: Sequence[str], scorings: Sequence[str]) -> str:
    """The first layout that gives itself away and explains most of the signals."""
    for name, layout in LAYOUTS.items():
        if any(re.search(layout.pattern, path, re.IGNORECASE) for path in [*signals, *scorings]):
            roles = layout.assign(signals, scorings)
            if roles and 2 * sum(path in roles for path in signals) >= len(signals):
                return name
    return "folder"

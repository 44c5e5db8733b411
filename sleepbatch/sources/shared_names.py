"""Tell whether names that share a part, such as 101_1 and 101_2, are nights of one person."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from sleepbatch.text import plain

DATE = r"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d|[0-3]\d[-_.][0-3]\d[-_.](?:19|20)\d\d"
PERSON = re.compile(
    r"(?:sub|subj|subject|sujet|pat|patient|paciente|participant|proband|pt|pp|vp|id)[-_ ]?\d+|sub-\w+|"
    r"[ps][-_ ]?\d{2,}",
    re.IGNORECASE,
)
MOST_NIGHTS = 6
"""Where more numbers follow one word, they usually count people."""
_CONDITION = re.compile(
    r"sham|stim(ulation)?|t[ad]cs|tms|tmr|cued|uncued|drug|verum|active|placebo|treat(ed|ment)|[ac]?pap|"
    r"naps?|siest[ae]|night|nacht|nuit|noche|overnight|day|sleep|wake|depriv(ed|ation)|restrict(ed|ion)|"
    r"rebound|home|lab|before|after|vorher|nachher|avant|apres|antes|despues|diagnostic|titration|"
    r"adapt|exp|experimental|learn(ing)?|retest|repeat|cond(ition)?|bl|fu"
)
_CONTROL = re.compile(r"con|ctr?l|controls?|kontrolle|controle")
"""A condition beside another condition, and a group of people anywhere else."""
_GROUP = re.compile(
    rf"{_CONTROL.pattern}|pat|patient(s|en)?|pacientes?|cases?|healthy|hc|normal|gesund|temoins?|sano|"
    r"insomnia|ins|osas?|apno?ea|narco(lepsy)?|rbd|plmd?|sdb|nfle|brux|mci|ad|pd|mdd|ptsd|adhd|"
    r"(fe)?males?|(wo)?m[ae]n|young|old(er)?|elderly|adults?|child(ren)?|mother|father|infant|"
    r"fam(ily)?|twins?|pairs?|couples?|dyads?|"
    r"site|cent(er|re)|clinic|hospital|room|bed|group|cohort|study|batch|dataset|"
    r"sub|subj|subject|sujet|participant|proband|person|pt|pp|vp|id|"
    r"psg|eeg|edf|signals?|rec|record(ing)?|data|raw|export|file"
)
_SEPARATORS = "-_. ()"
_WORD = re.compile(rf"{DATE}|\d+|[^\W\d_]+")
_YEAR_OR_DATE = re.compile(rf"(?:19|20)\d\d|{DATE}")


class Kinship(Enum):
    ONE_PERSON = auto()
    SEVERAL_PEOPLE = auto()
    UNCLEAR = auto()


@dataclass
class Relatives:
    """Recordings whose names share `person`, if that is what it is."""

    person: str
    kinship: Kinship
    recordings: list[str] = field(default_factory=list)


def words_of(name: str) -> list[str]:
    return _WORD.findall(plain(name))


def is_condition(word: str) -> bool:
    return bool(_CONDITION.fullmatch(word))


def is_group_name(name: str) -> bool:
    """Whether a name, such as "control", "site2" or "2021", stands for many people."""
    words = words_of(name)
    if not words or _YEAR_OR_DATE.fullmatch(words[-1]):
        return True
    is_numbered = len(words) > 1 and (words[-1].isdigit() or len(words[-1]) == 1)
    return bool(_GROUP.fullmatch(words[-2 if is_numbered else -1])) and not PERSON.fullmatch(name)


def _without(name: str, *vocabularies: re.Pattern[str]) -> str:
    def kept(match: re.Match[str]) -> str:
        return "" if any(words.fullmatch(plain(match[1])) for words in vocabularies) else match[0]

    return re.sub(r"[-_. ]*([^\W\d_]+)", kept, name).strip(_SEPARATORS)


def _numbers_a_condition(name: str) -> bool:
    before_number = re.match(r"\D*?([^\W\d_]+)[-_. ]*\d", name)
    return bool(before_number and not _without(before_number[1], _CONDITION, _CONTROL))


def _by_conditions(names: Mapping[str, str]) -> Iterator[Relatives]:
    """Names that are the same but for a word such as "sham"."""
    members: dict[str, list[str]] = defaultdict(list)
    for recording, name in names.items():
        members[_without(name, _CONDITION, _CONTROL).casefold()].append(recording)
    for recordings in members.values():
        own = list(dict.fromkeys(names[recording] for recording in recordings))
        person = _without(own[0], _CONDITION, _CONTROL)
        if len(own) < 2 or is_group_name(person) or all(_without(name, _CONDITION) == name for name in own):
            continue
        # "sham_01" and "stim_01" may be the first person of each arm.
        counts_within_arm = any(map(_numbers_a_condition, own))
        yield Relatives(person, Kinship.UNCLEAR if counts_within_arm else Kinship.ONE_PERSON, recordings)


def _cuts(name: str) -> Iterator[tuple[str, str]]:
    """Each start of a name that could be a person, with the word that follows it."""
    words = list(_WORD.finditer(name))
    for index, word in enumerate(words[1:], 1):
        if name[word.start() - 1] in _SEPARATORS or index == len(words) - 1:
            yield name[: word.start()].rstrip(_SEPARATORS), plain(word[0])
        elif re.fullmatch(r"[nv]\d", name[word.start() :], re.IGNORECASE):
            yield name[: word.start()], words[-1][0]
            break
    yield name, ""


def _shape(start: str) -> tuple[bool, ...]:
    return tuple(word[0].isdigit() for word in words_of(start))


def _are_first_few(endings: Collection[str]) -> bool:
    """1, 2, 3 or a, b, c. The first may be left out."""
    return any(
        all(re.fullmatch(pattern, ending) for ending in endings)
        for pattern in (rf"[0-{MOST_NIGHTS}]?", "[a-f]?")
    )


def _kinship_of_words(start: str, peers: Mapping[str, Collection[str]]) -> Kinship:
    """`start` has no number, so it may be a person's name, or that of a group."""
    endings = peers[start]
    numbers = [ending for own in peers.values() for ending in own if ending.isdigit()]
    counts_people = any(int(number) > MOST_NIGHTS for number in numbers) or any(
        is_group_name(peer) for peer, own in peers.items() if {*own} & {*endings}
    )
    if len(start) < 2 or counts_people:
        return Kinship.SEVERAL_PEOPLE
    shared = [{*own} & {*endings} - {""} for own in peers.values()]
    is_repeated = sum(len(own) > 1 for own in shared) > 1 or sum(map(bool, shared)) > 2
    are_dated = sum(any(re.fullmatch(DATE, ending) for ending in own) for own in peers.values()) > 1
    return Kinship.UNCLEAR if is_repeated or are_dated else Kinship.SEVERAL_PEOPLE


def _kinship(start: str, peers: Mapping[str, Collection[str]]) -> Kinship:
    """`peers` has the endings of this start, and of all others that are built like it."""
    endings = {*peers[start]}
    numbers = [ending for ending in endings if ending.isdigit() and not re.fullmatch(DATE, ending)]
    # "S01_001" is person 001 at site S01.
    if is_group_name(_without(start, _CONDITION)) or any(len(number) > 2 for number in numbers):
        return Kinship.SEVERAL_PEOPLE
    if all(_GROUP.fullmatch(ending) for ending in endings - {""}) and len(endings - {""}) > 1:
        return Kinship.SEVERAL_PEOPLE
    if not any(_shape(start)):
        return _kinship_of_words(start, peers)
    if PERSON.fullmatch(start) and not any(number.startswith("0") and number != "0" for number in numbers):
        return Kinship.ONE_PERSON
    are_dates = all(re.fullmatch(DATE, ending) for ending in endings)
    if (_are_first_few(endings) or are_dates) and len(peers) >= len(endings):
        return Kinship.ONE_PERSON
    is_repeated = sum(not endings.isdisjoint({*own} - {""}) for own in peers.values()) > 1
    is_few = len(endings) <= MOST_NIGHTS and (len(peers) > 1 or _are_first_few(endings))
    return Kinship.UNCLEAR if is_repeated or is_few else Kinship.SEVERAL_PEOPLE


def _by_endings(names: Mapping[str, str]) -> Iterator[Relatives]:
    """Names with the same start. The longest starts come first."""
    members: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    spellings: dict[str, str] = {}
    for recording, name in names.items():
        for start, ending in _cuts(name):
            members[spellings.setdefault(start.casefold(), start)][ending].append(recording)
    peers: dict[tuple[bool, ...], dict[str, Collection[str]]] = defaultdict(dict)
    for start, by_ending in members.items():
        peers[_shape(start)][start] = by_ending.keys()
    people = {recording: name.casefold() for recording, name in names.items()}
    night_endings: set[tuple[tuple[bool, ...], str]] = set()
    # A person with one night comes last, and is named like those with several.
    for start in sorted(members, key=lambda start: (len(members[start]) == 1, -len(start))):
        by_ending, shape = members[start], _shape(start)
        has_one_person_each = all(len({people[name] for name in own}) == 1 for own in by_ending.values())
        if not (has_one_person_each or PERSON.fullmatch(start)):
            continue
        if len(by_ending) > 1:
            kinship = _kinship(start, peers[shape])
        elif (shape, *by_ending) in night_endings and not is_group_name(start):
            kinship = Kinship.ONE_PERSON
        else:
            continue
        recordings = [recording for own in by_ending.values() for recording in own]
        if kinship is Kinship.ONE_PERSON:
            people |= dict.fromkeys(recordings, start.casefold())
            night_endings |= {(shape, ending) for ending in by_ending if ending}
        if kinship is not Kinship.SEVERAL_PEOPLE:
            yield Relatives(start, kinship, recordings)


def relatives(names: Mapping[str, str]) -> list[Relatives]:
    """`names` has each recording's name without its visit. A later item overrides an earlier one."""
    found = list(_by_conditions(names))
    joined = {
        recording: own.person
        for own in found
        if own.kinship is Kinship.ONE_PERSON
        for recording in own.recordings
    }
    # Somebody who has had only one of the conditions is named like the others.
    conditions = {
        word for name, person in joined.items() for word in {*words_of(names[name])} - {*words_of(person)}
    }
    unclear = {recording for own in found if own.kinship is Kinship.UNCLEAR for recording in own.recordings}
    for recording in sorted(names.keys() - joined.keys() - unclear):
        name, person = names[recording], _without(names[recording], _CONDITION, _CONTROL)
        if person and not _numbers_a_condition(name) and conditions & {*words_of(name)} - {*words_of(person)}:
            found.append(Relatives(person, Kinship.ONE_PERSON, [recording]))
            joined[recording] = person
    return [*found, *_by_endings({**names, **joined})]

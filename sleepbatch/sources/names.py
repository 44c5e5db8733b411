"""What the names of files say: which are signals, which are scorings, and whose they are."""

import re
from typing import NamedTuple

EDF_NAME = re.compile(r"\.(edf|rec|bdf)(\.gz)?$", re.IGNORECASE)
SCORING_NAME = re.compile(r"\.(xml|rml|txt|csv|tsv|json|xlsx?|e?annot|hyp)$", re.IGNORECASE)
_SCORING_WORD = (
    r"hypno(grams?)?|(sleep[-_ ]?)?(scor(ings?|es?)|stag(es?|ing))|annot(ations?)?|labels|nsrr|profusion|"
    r"stg|allscore"
)
_EVENTS_WORD = r"(?:(?:resp(?:iratory)?|scored|flow|apno?ea|arousal)[-_ ]?)?events?|respevt|arousals|sco"
ROLE_SUFFIX = re.compile(rf"[-_. ]+({_SCORING_WORD}|{_EVENTS_WORD})(_30s)?(?=$|[-_. ])", re.IGNORECASE)
# A part's number is short. HomePAP's "split-1600150" is a kind of study and a subject.
SIGNAL_SUFFIX = re.compile(
    r"([-_. ]+(psg|eeg|signals?))?([-_. ]+(part|split|segment)[-_ ]?\d{1,3})?$", re.IGNORECASE
)
NSRR_NAME = re.compile(
    r"(?P<cohort>shhs|mesa|mros|chat|cfs|ccshs|sof|abc|homepap|wsc|heartbeat|bestair|haassa|numom2b|apples)"
    r"\d?(-[a-z0-9]+)*?-(?P<subject>[a-z]{0,2}\d{4,}[a-z]?)(-nsrr)?",
    re.IGNORECASE,
)


class Role(NamedTuple):
    """What a file is to the cohort. A file without a recording is known, and is left unread on purpose."""

    recording: str
    subject: str = ""
    scorer: str = ""
    """Empty for a file that belongs to every scorer's view of the night."""
    also: tuple[str, ...] = ()
    """Further recordings that this scoring belongs to."""


Roles = dict[str, Role]


def folder_of(path: str) -> str:
    return path.rpartition("/")[0]


def file_name_of(path: str) -> str:
    return path.rpartition("/")[2]


def stem(path: str) -> str:
    """Profusion names its export `night.edf.xml`, so both endings go."""
    return EDF_NAME.sub("", SCORING_NAME.sub("", file_name_of(path)))


def names_a_scoring(path: str) -> bool:
    return bool(ROLE_SUFFIX.search("_" + stem(path)))


def names_events(path: str) -> bool:
    return bool(re.search(rf"[-_. ]({_EVENTS_WORD})($|[-_. ])", "_" + stem(path), re.IGNORECASE))


def is_role_word(name: str) -> bool:
    """Whether a name says only what a file or folder holds, as "hypnogram" does."""
    return not ROLE_SUFFIX.sub("", "_" + name).strip("_")

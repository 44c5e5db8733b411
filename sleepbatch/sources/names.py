"""Tell from a file's name whether it is a signal or a scoring, and which recording it belongs to."""

import re
from typing import NamedTuple

EDF_NAME = re.compile(r"\.(edf|rec|bdf)(\.gz)?$", re.IGNORECASE)
MNE_NAME = re.compile(r"\.(vhdr|set|fif(\.gz)?)$", re.IGNORECASE)
SIGNAL_NAME = re.compile(f"{EDF_NAME.pattern}|{MNE_NAME.pattern}", re.IGNORECASE)
SCORING_NAME = re.compile(r"\.(xml|rml|txt|csv|tsv|json|xlsx?|e?annot|hyp)$", re.IGNORECASE)
_SCORING_WORD = (
    r"hypno(grams?)?|(sleep[-_ ]?)?(scor(ings?|es?)|stag(es?|ing))|annot(ations?)?|labels|nsrr|profusion|"
    r"stg|allscore"
)
_EVENTS_WORD = r"(?:(?:resp(?:iratory)?|scored|flow|apno?ea|arousal)[-_ ]?)?events?|respevt|arousals|sco"
SCORER = r"(?:scorer|rater|expert)[-_ ]?\w+"
_BY_HAND = rf"(?:manual|visual)(?=[-_. ]+(?:{SCORER}|{_SCORING_WORD}|{_EVENTS_WORD}))"
ROLE_SUFFIX = re.compile(
    rf"[-_. ]+({_SCORING_WORD}|{_EVENTS_WORD}|{_BY_HAND})(_30s)?(?=$|[-_. ])", re.IGNORECASE
)
# A part number has at most three digits, because HomePAP's "split-1600150" means a split-night study of
# subject 1600150. Philips writes it as [001].
SIGNAL_SUFFIX = re.compile(
    r"([-_. ]+(psg|eeg|signals?))?([-_. ]+(part|split|segment)[-_ ]?\d{1,3}|[-_ ]?\[\d{3}\])?$", re.IGNORECASE
)
NSRR_NAME = re.compile(
    r"(?P<cohort>shhs|mesa|mros|chat|cfs|ccshs|sof|abc|homepap|wsc|heartbeat|bestair|haassa|numom2b|apples)"
    r"\d?(-[a-z0-9]+)*?-(?P<subject>[a-z]{0,2}\d{4,}[a-z]?)(-nsrr)?",
    re.IGNORECASE,
)
VENDORS = {
    "fitbit": r"sleep-\d{4}-\d\d-\d\d\.json|UserSleepStages[^/]*\.csv",
    "apple": r"apple_health_export[^/]*/(?![^/]*cda)[^/]+\.xml",
    "samsung": r"com\.samsung\.s?health\.sleep_stage[^/]*\.csv",
    "oura": r"sleepmodel\.csv",
    "garmin": r"sleep_\d{4}-\d\d-\d\d\.json",
}
"""What each vendor calls its files of sleep stages."""


class FileRole(NamedTuple):
    """The recording, subject and scorer that a file belongs to.

    An empty `recording` means that the file was recognised and is skipped on purpose.
    """

    recording: str
    subject: str = ""
    scorer: str = ""
    """Empty if the file is used whichever scorer is chosen."""
    other_recordings: tuple[str, ...] = ()
    """Further recordings that this scoring belongs to."""


FileRoles = dict[str, FileRole]


def folder_of(path: str) -> str:
    return path.rpartition("/")[0]


def file_name_of(path: str) -> str:
    return path.rpartition("/")[2]


def stem(path: str) -> str:
    """Return the file name without its extensions. Profusion's `night.edf.xml` loses both."""
    return SIGNAL_NAME.sub("", SCORING_NAME.sub("", file_name_of(path)))


def names_a_scoring(path: str) -> bool:
    return bool(ROLE_SUFFIX.search("_" + stem(path)))


def names_events(path: str) -> bool:
    return bool(re.search(rf"[-_. ]({_EVENTS_WORD})($|[-_. ])", "_" + stem(path), re.IGNORECASE))


def is_role_word(name: str) -> bool:
    """Return whether a name says only what a file or folder contains, as "hypnogram" does."""
    return not ROLE_SUFFIX.sub("", "_" + name).strip("_")

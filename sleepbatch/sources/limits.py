"""Limits on input, far above real use. Each is checked before the work that it bounds."""

from sleepbatch.errors import InputError

LIMITS = {
    "channels": 2_048,
    "days": 62,
    "bytes in a recording": 10**12,
    "bytes in a data record": 2**28,
    "samples a second": 10**6,
    "annotations": 2_000_000,
    "bytes in a scoring or table": 2**26,
    "levels of XML": 64,
}
DAY_S = 86_400


def check(what: str, value: float, file: str) -> None:
    if not value <= LIMITS[what]:
        raise InputError(
            f"{file} has {value:,.0f} {what}, and the limit is {LIMITS[what]:,}. "
            "If the file is not damaged, split it into smaller ones."
        )

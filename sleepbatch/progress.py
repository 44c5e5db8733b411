"""How the steps report their progress, without knowing where it is shown."""

import logging
from contextvars import ContextVar


class Progress:
    """Receives progress. This base class logs notes and ignores the rest; `terminal` has subclasses."""

    def note(self, text: str) -> None:
        """Tell the user something."""
        logging.getLogger("sleepbatch").info(text)

    def start(self, step: str, total: int) -> None:
        """Report that a step of `total` tasks begins."""

    def advance(self, step: str) -> None:
        """Report that one task of a step has ended."""


_LOGGING = Progress()
LISTENER = ContextVar("listener", default=_LOGGING)
"""The Progress that the public functions report to. The command line sets it."""

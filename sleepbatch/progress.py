"""How the steps tell a listener what they are doing."""

import logging
from contextvars import ContextVar


class Progress:
    """Sends notes to the "sleepbatch" logger. The terminal overrides these methods."""

    def note(self, text: str) -> None:
        """Something that the user should know."""
        logging.getLogger("sleepbatch").info(text)

    def start(self, step: str, total: int) -> None:
        """A step begins, with `total` units of work."""

    def advance(self, step: str) -> None:
        """One unit of a step has ended."""


_LOGGING = Progress()
LISTENER = ContextVar("listener", default=_LOGGING)

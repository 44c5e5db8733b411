"""Keep the failure of one recording from stopping the cohort."""

from collections.abc import Iterator
from contextlib import contextmanager

from sleepbatch.errors import InputError, SleepbatchError
from sleepbatch.files import without_secrets
from sleepbatch.store.staleness import Work


@contextmanager
def isolate_failure(recording: str, receipt: Work) -> Iterator[None]:
    """Catch a failure that concerns only this recording, and write it into `receipt`.

    A failure of storage or of the job would hit every recording, so it is raised and stops the run.
    """
    try:
        yield
    except InputError as error:
        receipt.error = str(error)
    except SleepbatchError:
        raise
    except Exception as error:
        cause = without_secrets(f"{type(error).__name__}: {error}")
        receipt.retry = True
        receipt.error = (
            f"{recording}: unexpected {cause}. Check it with sleepbatch inspect, or report this as a bug."
        )

"""One recording's task: convert, then features, with no barrier between recordings."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from sleepbatch.errors import InputError, SleepbatchError
from sleepbatch.files import Location, without_secrets
from sleepbatch.job.settings import Reading
from sleepbatch.sources.channels import pick_channels
from sleepbatch.sources.entry import Entry
from sleepbatch.steps.convert import EPOCHS_DRAFT, convert_recording, import_features
from sleepbatch.steps.feature_plan import FeaturePlan, offered
from sleepbatch.store.epochs import EpochReader
from sleepbatch.store.receipts import Converted, Featured, Receipt, Work, why_stale
from sleepbatch.store.store import Store, partition, state_path

W = TypeVar("W", bound=Work)


def _alone(kind: type[W], keys: dict[str, str], name: str, work: Callable[[], W]) -> W:
    """A recording's own failure becomes its result. Failures of storage or of the job stop the run."""
    try:
        return work()
    except InputError as error:
        return kind(keys=keys, error=str(error))
    except SleepbatchError:
        raise
    except Exception as error:
        cause = without_secrets(f"{type(error).__name__}: {error}")
        return kind(
            keys=keys,
            retry=True,
            error=f"{name}: unexpected {cause}. Check it with sleepbatch inspect, or report this as a bug.",
        )


@dataclass(frozen=True)
class Chain:
    store: Store
    entry: Entry
    previous: Receipt | None
    plan: FeaturePlan | None
    source: Location | None = None
    """Given when the recording must be converted."""
    reading: Reading | None = None
    keys: dict[str, str] | None = None
    earlier: Converted | None = None
    """The last conversion, if only the settings or the readers have changed since."""

    def _features(self, receipt: Receipt, plan: FeaturePlan, scratch: Path) -> Featured:
        # Kernels are imported by the workers alone, and only when there are signals.
        from sleepbatch.steps.channel_data import Role
        from sleepbatch.steps.features import compute_features
        from sleepbatch.steps.instants import compute_instants

        converted = receipt.converted
        picks = pick_channels(receipt.recording, offered(converted.channels), plan.roles)
        result = Featured(
            keys=plan.keys(converted), channels={role: pick.name for role, pick in picks.items()}
        )
        result.warnings += [
            f"It has no channel for {role}, whose features are empty."
            for role in plan.roles
            if role not in picks
        ]
        if not converted.whole or not picks:
            result.warnings.append("It has no whole epoch of a usable channel, so it has no features.")
            return result
        stored = self.store.root / partition("epochs", receipt.subject, receipt.recording)
        with ExitStack() as stack:
            local = Path(stored.url) if stored.is_local else scratch / EPOCHS_DRAFT
            reader = EpochReader(local if local.exists() else stack.enter_context(stored.open()), stored)
            roles = [Role(role, plan.roles[role], pick, converted, reader) for role, pick in picks.items()]
            if plan.events:
                compute_instants(self.store, receipt, plan.events, plan.columns, roles, result)
            else:
                compute_features(self.store, receipt, plan, roles, result)
        result.warnings = list(dict.fromkeys(result.warnings))
        return result

    def _converted(self, source: Location, reading: Reading, keys: dict[str, str], scratch: Path) -> Receipt:
        entry = self.entry
        featured = None

        def work() -> Converted:
            nonlocal featured
            if entry.table_parts:
                converted, featured = import_features(self.store, source, entry, reading, keys)
                return converted
            return convert_recording(self.store, source, entry, reading, keys, scratch, self.earlier)

        converted = _alone(Converted, keys, entry.recording, work)
        before = self.previous
        # Features outlive a conversion that read the same again.
        if (
            before
            and featured is None
            and before.subject == entry.subject
            and before.converted.content == converted.content
        ):
            featured = before.featured
        return Receipt(
            recording=entry.recording, subject=entry.subject, converted=converted, featured=featured
        )

    def __call__(self) -> Receipt:
        path = state_path("recordings", self.entry.recording)
        with self.store.scratch() as scratch:
            if self.source and self.reading and self.keys:
                self.store.remove([path] if self.previous else [])
                receipt = self._converted(self.source, self.reading, self.keys, scratch)
            else:
                receipt = Receipt.model_validate(self.previous).model_copy(update={"featured": None})
            plan, converted = self.plan, receipt.converted
            if plan and converted.channels and not converted.error:
                keys = plan.keys(converted)
                if why_stale(receipt.featured, keys, receipt.featured.files if receipt.featured else {}):
                    receipt.featured = None
                    self.store.save(path, receipt)
                    receipt.featured = _alone(
                        Featured, keys, receipt.recording, lambda: self._features(receipt, plan, scratch)
                    )
            self.store.save(path, receipt)
        return receipt

"""What the stores of earlier releases did not record about their settings."""

from collections import Counter

from pydantic import JsonValue

from sleepbatch.errors import UsageError, abbreviate
from sleepbatch.job.leads import lead_roles
from sleepbatch.job.loading import default_job, load_job
from sleepbatch.sources.entry import Cohort
from sleepbatch.sources.grouping import Place, group
from sleepbatch.sources.layouts import PLAIN_GROUPING
from sleepbatch.stagers.yasa import YASA
from sleepbatch.store.model import FROM_MODEL, ModelCard
from sleepbatch.store.store import Marker


def older_overrides(marker: Marker, card: ModelCard) -> dict[str, JsonValue]:
    """Formats 1 and 2 kept only the merged job. A channel that is not the model's is the user's."""
    job = load_job(None, {}, marker.job)
    trained = load_job(None, {}, {key: card.job[key] for key in FROM_MODEL})
    if job.name == YASA:
        trained = default_job()
    elif job.experiment != trained.experiment:
        return {}
    return {
        f"channels.{role}": wanted.model_dump(mode="json")
        for role, wanted in job.channels.items()
        if role in trained.channels
        and wanted != trained.channels[role]
        and not (job.predict.leads and role in lead_roles(job))
    }


def check_older_grouping(cohort: Cohort) -> None:
    """Stop if an earlier release may have counted the nights of one person as several people."""
    by_names = cohort.grouping == PLAIN_GROUPING or cohort.grouping.startswith("one recording a subject")
    if not by_names or cohort.found_with.get("folders"):
        return
    grouping = group(
        {entry.original_subject: Place((), entry.original_subject) for entry in cohort.entries}, None
    )
    people = grouping.subjects | grouping.guesses
    nights = Counter(people.values())
    if shared := [subject for subject, person in people.items() if nights[person] > 1]:
        raise UsageError(
            f"An earlier version counted {abbreviate(shared, 3)} as different people, though some may be "
            "one person. Run sleepbatch run or predict on the source, which groups them again. If they are "
            "different people, add --set 'source.subject_pattern=.+'."
        )

"""The section on how far each predicted night can be trusted."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from sleepbatch.analyses.presentation import which_nights
from sleepbatch.errors import Notice, abbreviate, counted
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.section import ReportSection
from sleepbatch.sleep.verdicts import Trust, Verdict

POOR_KAPPA = 0.4
HOW_TO_CORRECT = (
    'To see the signal and correct a night, run "sleepbatch review STORE". Then "sleepbatch report STORE" '
    "updates this page. STORE is the folder that holds the folder of this report."
)
_REVIEW_COLUMNS = ["recording", "epoch", "onset_s", "predicted", "confidence", "runner_up", "clock"]


def _table(verdicts: Mapping[str, Verdict]) -> pd.DataFrame:
    """One row for each night, the least trusted first."""
    rank = {trust: place for place, trust in enumerate(Trust)}
    ordered = sorted(
        verdicts.items(), key=lambda item: (rank[item[1].trust], np.nan_to_num(item[1].confidence))
    )
    return pd.DataFrame(
        [
            (name, verdict.trust.value, verdict.confidence, "; ".join(verdict.reasons) or None, verdict.kappa)
            for name, verdict in ordered
        ],
        columns=["recording", "verdict", "mean_confidence", "reasons", "kappa"],
    )


def _warnings(table: pd.DataFrame) -> list[Notice]:
    warnings = []
    for trust, meaning in (
        (Trust.UNRELIABLE, "are unreliable, and stay out of the cohort statistics until they are checked"),
        (Trust.REVIEW, "need a review"),
    ):
        nights = table[table["verdict"] == trust.value]
        if len(nights):
            named = abbreviate((f"{row.recording} ({row.reasons})" for row in nights.itertuples()), 3)
            warnings.append(
                Notice(
                    f"verdict_{trust.name.lower()}",
                    f"The predicted stages {meaning}: {named}.",
                    tuple(nights["recording"]),
                )
            )
    if len(poor := table[table["kappa"] < POOR_KAPPA].sort_values("kappa")):
        named = abbreviate((f"{row.recording} (kappa {row.kappa:.2f})" for row in poor.itertuples()), 3)
        text = (
            f"The predicted stages agree poorly with the scoring: {named}. Check the EEG, and that the "
            "scoring belongs to the recording."
        )
        warnings.append(Notice("poor_agreement", text, tuple(poor["recording"])))
    return warnings


def trust(nights: CohortNights) -> Iterator[ReportSection]:
    if not nights.verdicts:
        return
    verdicts, names = _table(nights.verdicts), nights.inputs.names
    section = ReportSection(title="Trust in the predicted stages", warnings=_warnings(verdicts))
    review = nights.inputs.digests.rows("review", names).to_pandas()
    section.save(
        "review.csv", review.assign(recording=np.array(names, object)[review["night"]])[_REVIEW_COLUMNS]
    )
    counts = verdicts["verdict"].value_counts()
    parts = [f'"{own}" for {counted(int(counts[own]), "night")}' for own in Trust if own in counts]
    finding = f"The verdict on the predicted stages is {', '.join(parts)}."
    if len(doubtful := verdicts.loc[verdicts["verdict"] != Trust.OK.value, "recording"]):
        finding += f" Look first at {abbreviate(doubtful)}."
    section.findings.append(finding)
    if len(poor := verdicts.loc[verdicts["kappa"] < POOR_KAPPA, "recording"]):
        section.findings.append(
            f"In {counted(len(poor), 'night')}, kappa against the scoring is under {POOR_KAPPA}. "
            + which_nights(poor)
        )
    section.add_text(
        'Look at each night whose verdict is "review". An "unreliable" night stays out of the cohort '
        'statistics until a person has corrected or checked it. "ok" means that no check failed, and not '
        "that every stage is right. "
        "A correction changes only the check of the stage shares."
    )
    section.add_text(HOW_TO_CORRECT)
    columns = {
        "Recording": "{recording}",
        "Verdict": "{verdict}",
        **({"Kappa": "{kappa:.2f}"} if verdicts["kappa"].notna().any() else {}),
        "Confidence": "{mean_confidence:.2f}",
        "Reasons": "{reasons}",
    }
    section.add_table(
        "verdicts.csv", "The least trusted nights come first. Click one to see it.", verdicts, columns
    )
    yield section

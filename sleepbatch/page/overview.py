"""The sections on what went in: the cohort, its problems, each night, and the methods."""

import json

import pandas as pd

from sleepbatch.errors import abbreviate, counted
from sleepbatch.page.blocks import Section
from sleepbatch.page.content import MAIN_STATISTICS, STATISTICS, Content

_MOST_LEVELS = 8


def _characteristics(content: Content, name: str, nights: pd.DataFrame) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for column in [*content.covariates, *STATISTICS]:
        if (
            column not in nights
            or column in (content.job.report.apart, "night")
            or nights[column].isna().all()
        ):
            continue
        row = {"group": name, "characteristic": STATISTICS.get(column, column)}
        if nights[column].dtype.kind == "f":
            values = nights.groupby("subject")[column].mean().dropna()
            low, median, high = values.quantile([0.25, 0.5, 0.75])
            rows.append(
                row
                | {
                    "subjects": len(values),
                    "mean": values.mean(),
                    "sd": values.std(),
                    "median": median,
                    "q1": low,
                    "q3": high,
                }
            )
        elif len(levels := nights.groupby(column)["subject"].nunique()) <= _MOST_LEVELS:
            if len(levels) > 3 and levels.max() == 1:
                continue  # Everyone has a value of their own, such as a time of day.
            rows += [
                row | {"characteristic": f"{column}: {level}", "subjects": n} for level, n in levels.items()
            ]
    return rows


def cohort(content: Content) -> Section:
    section = Section("Cohort")
    nights, failed = content.nights, int((content.recordings["status"] == "failed").sum())
    summary = f"{counted(len(nights), 'recording')} of {counted(nights['subject'].nunique(), 'subject')}"
    section.findings.append(f"{summary}{f'; {failed:,} more failed' if failed else ''}.")
    section.say(f"{summary}, in the {content.layout} layout. Subjects: {content.grouping}.")
    for note in content.notes:
        section.say(note)
    if len(content.groups) > 1:
        sizes = [
            f"{name}: {counted(len(g), 'night')} of {counted(g['subject'].nunique(), 'subject')}"
            for name, g in content.groups.items()
        ]
        section.say(f"These groups are analysed apart. {'; '.join(sizes)}.")
    rows = [row for name, group in content.groups.items() for row in _characteristics(content, name, group)]
    frame = pd.DataFrame(
        rows, columns=["group", "characteristic", "subjects", "mean", "sd", "median", "q1", "q3"]
    )
    shown = {"Group": "{group}"} if len(content.groups) > 1 else {}
    shown |= {
        "Characteristic": "{characteristic}",
        "Subjects": "{subjects}",
        "Mean (SD)": "{mean:.1f} ({sd:.1f})",
    }
    shown["Median (quartiles)"] = "{median:.1f} ({q1:.1f} to {q3:.1f})"
    section.table("characteristics", "Characteristics. A subject's nights are averaged first.", frame, shown)
    return section


def problems(content: Content) -> Section:
    section = Section("Failures and repairs")
    recordings = content.recordings
    if content.unread:
        section.findings.append(f"Not read, because of the format: {counted(len(content.unread), 'file')}.")
    failed = recordings[recordings["status"] != "ok"][["recording", "status", "error"]]
    section.table(
        "failures",
        "Recordings that are in no result.",
        failed,
        {"Recording": "{recording}", "Status": "{status}", "Cause and remedy": "{error}"},
    )
    warnings = recordings[["recording", "warnings"]].explode("warnings").dropna()
    rows = [
        {
            "warning": text,
            "count": len(own),
            "recordings": " ".join(own["recording"]),
            "first": abbreviate(own["recording"], 4),
        }
        for text, own in warnings.groupby("warnings")
    ]
    frame = pd.DataFrame(sorted(rows, key=lambda row: -row["count"]))
    section.table(
        "warnings",
        "Every repair and doubt.",
        frame,
        {"Warning": "{warning}", "Count": "{count}", "Recordings": "{first}"},
    )
    section.table(
        "unpaired",
        "Files that belong to no recording.",
        pd.DataFrame({"file": content.unpaired}),
        {"File": "{file}"},
    )
    section.table(
        "not_read",
        "Files that look like a signal or a scoring, in a format that is not read.",
        pd.DataFrame(content.unread.items(), columns=["file", "remedy"]),
        {"File": "{file}", "Cause and remedy": "{remedy}"},
    )
    shown = {
        "Recording": "{recording}",
        "Other scorer": "{scorer}",
        "Epochs": "{epochs:,}",
        "Agreement": "{accuracy:.3f}",
        "Kappa": "{kappa:.3f}",
    }
    section.table(
        "scorers", "Agreement of other scorers with the one used, on AASM classes.", content.scorers, shown
    )
    if not section.blocks:
        section.say("No recording failed, and none needed a repair.")
    return section


def _periods(section: Section, content: Content) -> None:
    """The file has every period. The page shows the table only if some recording has several."""
    shown = {}
    if several := int((content.nights["periods"] > 1).sum()):
        section.say(
            f"There is more than one night or nap in {counted(several, 'recording')}. The night statistics "
            "above are those of the main night. The table below has every period."
        )
        shown = {"Recording": "{recording}", "Period": "{period}", "Main night": "{is_main}"}
        shown |= {"Start (s)": "{window_start_s:,.0f}", "Window": "{window_start_from} to {window_end_from}"}
        shown |= {STATISTICS[name]: f"{{{name}:.1f}}" for name in ("tib_min", "tst_min", "se_pct", "sol_min")}
    section.table("periods", "Nights and naps, in order of time.", content.periods, shown)


def nights(content: Content) -> Section:
    section = Section("Each night")
    frame = content.nights
    if doubtful := int(frame["doubts"].notna().sum()):
        doubt = f"{counted(doubtful, 'night')} {'is' if doubtful == 1 else 'are'} in doubt"
        section.findings.append(f"{doubt}, and no result leaves {'it' if doubtful == 1 else 'them'} out.")
        section.say(f"{doubt}, as the last column says. Such nights stay in every result.")
    if content.hypnograms:
        section.say("", "viewer")
    shown = {"Recording": "{recording}", "Subject": "{subject}", "Age": "{age:g}", "Sex": "{sex}"}
    shown |= {STATISTICS[name]: f"{{{name}:.1f}}" for name in ("tib_min", *MAIN_STATISTICS) if name in frame}
    shown |= {
        "Usable signal (%)": "{usable_pct:.1f}",
        "Window": "{window_start_from} to {window_end_from}",
        "Doubts": "{doubts}",
    }
    filled = {
        label: form
        for label, form in shown.items()
        if frame[form[1:].split("}")[0].split(":")[0]].notna().any()
    }
    source = "predicted" if content.predicted_nights else "scored"
    section.table(
        "nights",
        f"Night statistics from the {source} stages. An empty cell is a figure that does not exist.",
        frame,
        filled,
    )
    _periods(section, content)
    shown = {
        "Recording": "{recording}",
        "Epoch": "{epoch}",
        "Predicted": "{predicted}",
        "Confidence": "{confidence:.2f}",
        "Next best": "{runner_up}",
    }
    caption = f"To review: the least certain {content.job.report.review_share:.0%} of each night's epochs."
    section.table("review", caption, content.review, shown)
    return section


def methods(content: Content) -> Section:
    section = Section("Methods")
    versions = ", ".join(f"{name} {version}" for name, version in content.versions.items())
    section.say(
        f"Recordings were analysed in 30 s epochs with the job {content.job.name} and seed "
        f"{content.job.seed}. Stages 3 and 4 "
        "count as deep sleep. A night runs from lights-off to lights-on. "
        "Without lights-on it ends at the final awakening of the "
        "main sleep period, and an overnight recording with neither marker is taken whole. "
        "Movement and unscored epochs count "
        "towards time in bed, and as neither sleep nor wake. "
        "Each subject's nights were averaged before any interval or test. "
        "Slopes are least squares, groups are compared by Welch's test and conditions by the paired "
        "t-test, with 95% intervals "
        "and no correction for multiple comparisons."
    )
    if content.primary and content.primary.confusions:
        section.say(
            f"Classifier: {content.primary.method}. "
            "Imputing, scaling, selection and tuning were fitted inside the training "
            "folds. Intervals are percentiles of 2,000 bootstrap draws of subjects."
        )
    credits = {
        "sleep-edf": "Stages were scored by the technicians of the Sleep-EDF Database Expanded (Kemp et al. "
        "2000, PhysioNet).",
        "ucd": "Stages and events were scored for the St. "
        "Vincent's University Hospital / University College Dublin Sleep Apnea Database (PhysioNet).",
    }
    section.say(f"{credits.get(content.layout, '')} Software: {versions}.")
    section.say(json.dumps(content.settings, indent=1, ensure_ascii=False), "settings")
    return section

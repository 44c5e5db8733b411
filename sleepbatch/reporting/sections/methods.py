"""The section on methods."""

import json
from collections.abc import Iterator, Sequence

from sleepbatch.errors import counted
from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.effects.comparisons import FALSE_DISCOVERY_RATE
from sleepbatch.reporting.effects.groups import WHOLE_COHORT
from sleepbatch.reporting.effects.models import EffectMethod
from sleepbatch.reporting.effects.own_models import ModelMethod, ModelResult
from sleepbatch.reporting.scores.ranking import FeatureRanking
from sleepbatch.reporting.section import MeasureDefinitions, PageSection, SettingsListing
from sleepbatch.reporting.sections.agreement import scorings_in_words
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.statistics.inference import MOST_PERMUTATIONS, PERMUTED_UP_TO_DF
from sleepbatch.statistics.regression import SEPARATION_P
from sleepbatch.text import listed

_CREDITS_BY_LAYOUT = {
    "sleep-edf": (
        "Stages were scored by the technicians of the Sleep-EDF Database Expanded "
        "(Kemp et al. 2000, PhysioNet)."
    ),
    "ucd": (
        "Stages and events were scored for the St. Vincent's University Hospital / "
        "University College Dublin Sleep Apnea Database (PhysioNet)."
    ),
}
_ROBUST = (
    "Standard errors were robust to unequal variance (HC2), with Bell and McCaffrey's degrees of freedom."
)
_PERMUTATION = (
    f"Tests on subject means with up to {PERMUTED_UP_TO_DF} degrees of freedom were repeated on up to "
    f"{MOST_PERMUTATIONS:,} permutations of the residuals (Freedman and Lane), and the larger p-value and "
    "the wider interval were kept."
)
_MIXED = (
    "Linear mixed models had a random intercept for each subject (REML), cluster-robust standard errors "
    "(CR2) and Satterthwaite's degrees of freedom. The ratio of the variance between subjects to that "
    "within them "
    "was limited to (r / 3)², where r is the number of repeated nights."
)
_SEPARATED = (
    f"Where a covariate's effects within and between subjects differed (p < {SEPARATION_P}), both were "
    "estimated, by adding each subject's mean of the covariate to the model."
)
_EFFECT_METHODS = {
    EffectMethod.SLOPE: "Slopes on a trait of the subject were fitted by least squares on subject means.",
    EffectMethod.WELCH: "Groups of different subjects were compared by Welch's t statistic on subject means.",
    EffectMethod.PAIRED: "Two conditions measured in the same subjects were compared by the paired t-test.",
    EffectMethod.ADJUSTED: (
        "Adjusted effects of a trait of the subject were fitted by multiple regression on subject means."
    ),
    EffectMethod.MIXED: (
        "Where a covariate varied within subjects, its effect was estimated from all nights by a linear "
        "mixed model."
    ),
}
_MODEL_METHODS = {
    ModelMethod.LINEAR: "by least squares on subject means",
    ModelMethod.MIXED: "as a linear mixed model",
    ModelMethod.LOGISTIC: "by logistic regression on subject means, with Wald's intervals",
    ModelMethod.CLUSTERED_LOGISTIC: (
        "by logistic regression on all nights, with standard errors clustered by subject (CR2)"
    ),
}
_MODEL_FEATURES = {
    "spline": "Splines were natural and cubic, with knots at evenly spaced quantiles and at both ends.",
    "joint": "The terms of a factor or a spline were also tested jointly, by Wald's statistic.",
}


_EDGES = {
    "scoring start": "the start of the scoring",
    "scoring end": "the end of the scoring",
    "sleep onset": "the onset of the main sleep",
    "final awakening": "the final awakening of the main sleep",
}


_CLASSED_BY = {"ahi": "that index", "ahi3": "the AHI with a desaturation of 3 points or an arousal"}


def _windows_in_words(tables: ReportTables) -> str:
    spans = [
        f"from {_EDGES.get(start, start)} to {_EDGES.get(end, end)}"
        for start, end in sorted(tables.methods.window_rules)
    ]
    sentences = [
        "Recordings were analysed in epochs of 30 s, and any stages 3 and 4 were combined as deep sleep.",
        "Each night was analysed "
        f"{listed(spans, 'or')}{', depending on its markers and its length' * (len(spans) > 1)}.",
        "Movement and unscored epochs were counted as time in bed, but as neither sleep nor wake.",
    ]
    if not tables.stages_are_predicted and (automatic := tables.cohort.automatically_staged):
        sentences.append(
            f"The stages of {counted(automatic, 'recording')} came from automatic staging, and not from a "
            "scorer."
        )
    if corrected := tables.cohort.stages_from.get(StagesFrom.CORRECTED):
        sentences.append(f"A person corrected the stages of {counted(corrected, 'recording')}.")
    if "ahi" in tables.measures:
        sentences.append(
            "The apnea-hypopnea index (AHI) was the number of scored apneas and hypopneas that started or "
            "ended in sleep, per hour of sleep. No further criterion of desaturation or arousal was "
            "applied."
        )
        if rules := [_CLASSED_BY[name] for name in sorted(tables.nights["ahi_class_from"].dropna().unique())]:
            sentences.append(
                f"Severity was classed by {', or where a night gave none by '.join(rules[::-1])}."
            )
    return " ".join(sentences)


def _selection_in_words(tables: ReportTables) -> str:
    analysed, choice = tables.cohort.analysed, tables.choice
    found = counted(int(choice.flow["nights"].iloc[0]), "recording")
    sentences = [
        f"Of {found}, {analysed.nights:,} from {counted(analysed.subjects, 'subject')} were analysed."
    ]
    if choice.reasons:
        sentences.append(f"The reasons for exclusion were: {'; '.join(choice.reasons)}.")
    if tables.methods.apart:
        sentences.append(f"Each group of {tables.methods.apart} was analysed separately.")
    return " ".join(sentences)


def _effects_in_words(tables: ReportTables) -> Iterator[str]:
    main = [comparison for effects in tables.effects for comparison in effects.fitted]
    if not main:
        return
    if (trial := tables.trial) and any(comparison.is_change for comparison in main):
        yield (
            f"The levels of {trial.arm_heading} were compared in each subject's change from the first level "
            f"of {trial.visit_heading} to each later one, among the subjects who had both."
        )
        if tables.methods.adjusted_for:
            yield "That comparison was adjusted for the values at the first level."
    used = {comparison.fit.method for comparison in main}
    yield from (sentence for method, sentence in _EFFECT_METHODS.items() if method in used)
    if any(comparison.measure.is_circular for comparison in main):
        yield (
            "Effects on phase were estimated by von Mises regression of the mean direction, which allowed "
            "for unequal concentration."
        )
    if adjusted_for := tables.methods.adjusted_for:
        yield (
            f"Each effect was adjusted for {listed(adjusted_for)}, except that no variable was adjusted for "
            "itself. Quantities entered linearly."
        )
    measures = counted(len({comparison.measure for comparison in main}), "measure")
    covariates = [effects.heading for effects in tables.effects if effects.fitted]
    also = ", and again within each covariate, keeping the larger q" if len(covariates) > 1 else ""
    yield (
        f"The {counted(len(main), 'two-sided test')} of the effects of {listed(covariates)} on {measures} "
        f"{'were' if len(main) > 1 else 'was'} corrected together by the Benjamini–Hochberg procedure{also}. "
        f"A q under {FALSE_DISCOVERY_RATE} was taken as significant. The 95% confidence intervals (CI) were "
        "not corrected."
    )
    tested = sum(
        comparison.fit.note is None for effects in tables.effects for comparison in effects.comparisons
    )
    if tested > len(main):
        yield f"Another {counted(tested - len(main), 'test')} of further measures formed a second family."


def _models_in_words(models: Sequence[ModelResult]) -> Iterator[str]:
    fitted = [result for result in models if result.method]
    for method, how in _MODEL_METHODS.items():
        if formulas := list(dict.fromkeys(result.formula for result in fitted if result.method is method)):
            yield (
                f"The model{'s' * (len(formulas) > 1)} {'; '.join(formulas)} "
                f"{'were' if len(formulas) > 1 else 'was'} fitted {how}."
            )
    features = {feature for result in fitted for feature in result.features}
    yield from (sentence for feature, sentence in _MODEL_FEATURES.items() if feature in features)
    if fitted:
        yield "The p-values of these models were not corrected for multiple tests."


def _inference_in_words(tables: ReportTables) -> Iterator[str]:
    """What the comparisons and the user's models share."""
    fits = [comparison.fit for effects in tables.effects for comparison in effects.fitted]
    used = {fit.method for fit in fits} | {result.method for result in tables.models if result.method}
    if used & {EffectMethod.SLOPE, EffectMethod.WELCH, EffectMethod.ADJUSTED, ModelMethod.LINEAR}:
        yield from (_ROBUST, _PERMUTATION)
    if used & {EffectMethod.MIXED, ModelMethod.MIXED}:
        yield _MIXED
    if any(fit.part for fit in fits) or any("separated" in result.features for result in tables.models):
        yield _SEPARATED
    if used:
        yield "A night with a missing value was left out of the models that needed that value."


def _statistics_in_words(tables: ReportTables) -> str:
    sentences = [
        _selection_in_words(tables),
        "For descriptive statistics, each subject's nights were averaged. They are given as mean (SD), or as "
        "median (IQR) where the absolute skewness exceeded 1.",
        *_effects_in_words(tables),
        *_models_in_words(tables.models),
        *_inference_in_words(tables),
    ]
    if (norms := tables.norms) and norms.norms:
        by_sex = any(norm.sex != WHOLE_COHORT for norm in norms.norms)
        sentences.append(
            f"Percentiles by {norms.along}{' and sex' * by_sex} were estimated by quantile regression, with "
            "equal weight for each subject. The curves were natural cubic splines whose flexibility grew "
            "with the number of subjects, from a straight line to five degrees of freedom. A percentile was "
            "given only if three subjects were expected beyond it for each term of its curve, and only where "
            "the curve was as precise as a sample with two subjects beyond it."
        )
    if len(tables.night_to_night.table):
        conditions = tables.night_to_night.conditions
        same = f" with the same {listed(conditions)}" if conditions else ""
        sentences.append(
            f"Night-to-night reliability was measured by ICC(1,1) of the first two nights{same}."
        )
    return " ".join(sentences)


def _ranking_in_words(ranking: FeatureRanking) -> str:
    bins = (
        "bins chosen by the method of Fayyad and Irani" if ranking.uses_mdl_bins else "32 bins of equal count"
    )
    intervals = " Its intervals came from a jackknife over subjects." if ranking.has_intervals else ""
    return (
        "To describe the features, each one's information gain about the class was computed on "
        f"{bins}.{intervals}"
    )


def _review_in_words(tables: ReportTables) -> str:
    nights, sentences = tables.nights, []
    if len(changed := nights["changed_epochs"][nights["changed_epochs"] > 0]):
        sentences.append(
            f"A person changed the stage of {counted(int(changed.sum()), 'epoch')} in "
            f"{counted(len(changed), 'night')}."
        )
    if "review_checked" in nights:
        if checked := int((nights["review_checked"] == "yes").sum()):
            sentences.append(f"A person checked the whole of {counted(checked, 'night')}.")
        if marked := int(nights["review_artifacts"].sum()):
            sentences.append(
                f"The measures of the signals left out {counted(marked, 'epoch')} that a person marked as "
                "artefact."
            )
    return " ".join(sentences)


def methods_section(tables: ReportTables) -> PageSection:
    section = PageSection("Methods")
    methods = tables.methods
    if tables.synthetic:
        section.add_text(
            "The signals were synthetic. No score or measure of the signals describes real sleep, or shows "
            "how accurate a classifier is on it."
        )
    if methods.window_rules:
        section.add_text(_windows_in_words(tables))
    for paragraph in methods.classifier:
        section.add_text(paragraph)
    if review := _review_in_words(tables):
        section.add_text(review)
    if tables.scorings and tables.scorings.has_further_scorings and tables.scorings.comparisons:
        section.add_text(scorings_in_words(tables.scorings))
    if tables.ranking is not None:
        section.add_text(_ranking_in_words(tables.ranking))
    for measured in tables.measure_sections:
        if measured.methods:
            section.add_text(" ".join(measured.methods))
    if methods.filters:
        section.add_text(methods.filters)
    section.add_text(_statistics_in_words(tables))
    has_scorers = StagesFrom.SCORER in tables.cohort.stages_from or tables.agreement or tables.scorings
    if tables.cohort.layout in _CREDITS_BY_LAYOUT and has_scorers:
        section.add_text(_CREDITS_BY_LAYOUT[tables.cohort.layout])
    versions = ", ".join(f"{name} {version}" for name, version in methods.versions.items())
    section.add_text(
        f"The analysis used {versions}, with the job {methods.job_name} and the random seed {methods.seed}."
    )
    further = {name for measured in tables.measure_sections for name in measured.further}
    section.blocks.append(
        MeasureDefinitions([measure for measure in tables.measures.values() if measure.name not in further])
    )
    section.blocks.append(SettingsListing(json.dumps(methods.settings, indent=1, ensure_ascii=False)))
    return section

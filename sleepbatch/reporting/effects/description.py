"""The methods of the comparisons and of the user's models, in words."""

from collections.abc import Iterator, Sequence

from sleepbatch.errors import counted
from sleepbatch.reporting.effects.comparisons import FALSE_DISCOVERY_RATE, CovariateEffects
from sleepbatch.reporting.effects.model_results import ModelMethod, ModelResult
from sleepbatch.reporting.effects.models import EffectMethod
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.statistics.inference import MOST_PERMUTATIONS, PERMUTED_UP_TO_DF
from sleepbatch.statistics.regression import SEPARATION_P
from sleepbatch.text import listed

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
    ModelMethod.COX: (
        "by Cox regression with one row for each subject, which held the means of their nights, with Efron's "
        "method for ties and Wald's intervals"
    ),
}
_SURVIVAL = (
    "Proportional hazards were checked for each term and overall by the score test on Schoenfeld residuals "
    "(Grambsch and Therneau), with time on the Kaplan–Meier scale. Survival curves were Kaplan–Meier "
    "estimates, with Greenwood's 95% intervals on the log-log scale."
)
_MODEL_FEATURES = {
    "spline": "Splines were natural and cubic, with knots at evenly spaced quantiles and at both ends.",
    "joint": "The terms of a factor or a spline were also tested jointly, by Wald's statistic.",
}


def effects_in_words(nights: CohortNights, all_effects: Sequence[CovariateEffects]) -> Iterator[str]:
    main = [comparison for effects in all_effects for comparison in effects.fitted]
    if not main:
        return
    if (trial := nights.trial) and any(comparison.is_change for comparison in main):
        yield (
            f"The levels of {nights.heading(trial.arm)} were compared in each subject's change from the "
            f"first level of {nights.heading(trial.visit)} to each later one, among the subjects who had "
            "both."
        )
        if nights.named.adjust:
            yield "That comparison was adjusted for the values at the first level."
    used = {comparison.fit.method for comparison in main}
    yield from (sentence for method, sentence in _EFFECT_METHODS.items() if method in used)
    if any(comparison.measure.is_circular for comparison in main):
        yield (
            "Effects on phase were estimated by von Mises regression of the mean direction, which allowed "
            "for unequal concentration."
        )
    if adjusted_for := [nights.heading(name) for name in nights.named.adjust]:
        yield (
            f"Each effect was adjusted for {listed(adjusted_for)}, except that no variable was adjusted for "
            "itself. Quantities entered linearly."
        )
    measures = counted(len({comparison.measure for comparison in main}), "measure")
    covariates = [effects.heading for effects in all_effects if effects.fitted]
    also = ", and again within each covariate, keeping the larger q" if len(covariates) > 1 else ""
    yield (
        f"The {counted(len(main), 'two-sided test')} of the effects of {listed(covariates)} on {measures} "
        f"{'were' if len(main) > 1 else 'was'} corrected together by the Benjamini–Hochberg procedure{also}. "
        f"A q under {FALSE_DISCOVERY_RATE} was taken as significant. The 95% confidence intervals (CI) were "
        "not corrected."
    )
    tested = sum(comparison.fit.note is None for effects in all_effects for comparison in effects.comparisons)
    if tested > len(main):
        yield f"Another {counted(tested - len(main), 'test')} of further measures formed a second family."


def models_in_words(models: Sequence[ModelResult]) -> Iterator[str]:
    fitted = [result for result in models if result.method]
    for method, how in _MODEL_METHODS.items():
        if formulas := list(dict.fromkeys(result.formula for result in fitted if result.method is method)):
            yield (
                f"The model{'s' * (len(formulas) > 1)} {'; '.join(formulas)} "
                f"{'were' if len(formulas) > 1 else 'was'} fitted {how}."
            )
    if any(result.survival for result in fitted):
        yield _SURVIVAL
    features = {feature for result in fitted for feature in result.features}
    yield from (sentence for feature, sentence in _MODEL_FEATURES.items() if feature in features)
    if fitted:
        yield "The p-values of these models were not corrected for multiple tests."


def inference_in_words(
    all_effects: Sequence[CovariateEffects], models: Sequence[ModelResult]
) -> Iterator[str]:
    """What the comparisons and the user's models share."""
    fits = [comparison.fit for effects in all_effects for comparison in effects.fitted]
    used = {fit.method for fit in fits} | {result.method for result in models if result.method}
    if used & {EffectMethod.SLOPE, EffectMethod.WELCH, EffectMethod.ADJUSTED, ModelMethod.LINEAR}:
        yield from (_ROBUST, _PERMUTATION)
    if used & {EffectMethod.MIXED, ModelMethod.MIXED}:
        yield _MIXED
    if any(fit.part for fit in fits) or any("separated" in result.features for result in models):
        yield _SEPARATED
    if used:
        yield "A night with a missing value was left out of the models that needed that value."

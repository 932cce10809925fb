"""What cannot go with what, and why. The manual's table and the tests' expectations come from this one too."""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import NamedTuple

from jaxsurv._errors import DataError


class Trait(Enum):
    """Something that a model is or has, or that is asked of it. The values are the manual's words."""

    COX = "a Cox or Fine–Gray model"
    FINE_GRAY = "a Fine–Gray model"
    DISCRETE = "a discrete family"
    STEPS = "a Cox or discrete transition"
    FRAILTY = "a frailty"
    LASSO = "a lasso"
    PENALTY = "a ridge `penalty=`"
    ROBUST = "robust errors"
    WEIGHTS = "weights"
    BACKGROUND = "a background hazard"
    RIGHT_TRUNCATION = "right truncation"
    EDGE = "a peak at an edge of the support"
    SCAN = "a `js.scan`"
    DEVICES = "`devices=`"
    GROUPS = "`js.fit_groups`"
    FIXED = "`fixed=`"
    TERMS_ON_VARIANCE = "`ancillary=` terms on its variance"
    RESET_CLOCK = "a reset clock"
    TRANSITION = "being a transition or a competing risk"
    ERRORS = "standard errors, limits, tests or the bootstrap"
    PROFILE = "profile limits"
    RATIO_TEST = "a likelihood-ratio test"
    PROPORTIONALITY_TEST = "the test of proportional hazards"
    REFITS = "the bootstrap or cross-validation"
    OTHER_CLUSTERS = "`cluster=` in the bootstrap or cross-validation"
    PARAMETRIC_BOOTSTRAP = "the parametric bootstrap"
    CLUSTERS = "clusters or strata to draw by"
    DRAWS = "normal draws"
    GIVEN = "`given=`"
    COX_SNELL = "Cox–Snell residuals"
    SIMULATION = "`simulate`"
    SCORES = "scores or calibration"


class Refusal(NamedTuple):
    traits: tuple[Trait, ...]  # it applies if all are present
    message: str  # which gives the reason. It may have a field for `what` was asked, or the `model`'s name.
    error: type[Exception] = ValueError


REFUSALS = (
    Refusal(
        (Trait.LASSO, Trait.ERRORS),
        "A lasso fit has no {what}, as its terms were chosen on the same data. See fit.refit().",
    ),
    Refusal(
        (Trait.LASSO, Trait.ROBUST),
        "lasso= cannot go with robust=, as a fit whose terms were chosen on the same data has no standard errors.",
    ),
    Refusal(
        (Trait.LASSO, Trait.FRAILTY),
        "lasso= cannot go with a frailty, whose variance would take up the effects that the lasso shrinks. "
        "Choose the terms first, with cluster=.",
    ),
    Refusal(
        (Trait.LASSO, Trait.COX, Trait.FIXED),
        "In a Cox model lasso= cannot go with fixed=, as every coefficient is one that it chooses. "
        "Give a known effect as offset=.",
    ),
    Refusal((Trait.LASSO, Trait.SCAN), "lasso= cannot go with a js.scan, as it needs all its columns in memory."),
    Refusal(
        (Trait.LASSO, Trait.COX, Trait.DEVICES),
        "lasso= cannot go with devices= in a Cox model, as its sums run on the host.",
    ),
    Refusal(
        (Trait.FRAILTY, Trait.DISCRETE),
        "A frailty needs a continuous family: a discrete hazard is a probability, which a factor could take above 1.",
        DataError,
    ),
    Refusal(
        (Trait.FRAILTY, Trait.RIGHT_TRUNCATION),
        "A frailty cannot go with right truncation: the chance of seeing a cluster would depend on members that "
        "were never seen.",
        DataError,
    ),
    Refusal(
        (Trait.FRAILTY, Trait.TERMS_ON_VARIANCE),
        "The frailty's variance cannot have ancillary= terms: they vary by row, but a cluster has one frailty.",
        DataError,
    ),
    Refusal(
        (Trait.FRAILTY, Trait.TRANSITION),
        "A transition of a multi-state model cannot have a frailty, and competing risks cannot share a frailty: the "
        "hazards would then depend on a subject's whole past. For errors that allow for clusters, use cluster=.",
    ),
    Refusal(
        (Trait.FRAILTY, Trait.OTHER_CLUSTERS),
        "The bootstrap and the folds of a frailty model keep the fit's own clusters whole, as its likelihood does, so "
        "it takes no cluster=.",
    ),
    Refusal(
        (Trait.FRAILTY, Trait.PROPORTIONALITY_TEST),
        "The test needs a fit with no penalty or frailty: estimated frailties take up a drift in the effects.",
    ),
    Refusal(
        (Trait.FRAILTY, Trait.SIMULATION),
        "Rows that share a frailty are not independent. For a new cluster in each row, use "
        "js.simulate(fit.distribution(new), ...).",
    ),
    Refusal(
        (Trait.FRAILTY, Trait.SCAN),
        "A frailty needs its rows in memory, and not in a js.scan, which may give a cluster's rows far apart.",
        TypeError,
    ),
    Refusal(
        (Trait.FRAILTY, Trait.COX, Trait.DEVICES),
        "A Cox model with a frailty is fitted on the host, so it takes no devices=.",
    ),
    Refusal(
        (Trait.FRAILTY, Trait.REFITS, Trait.DEVICES),
        "The replicates of a frailty model are fitted one by one, so it takes no devices=.",
    ),
    Refusal(
        (Trait.ROBUST, Trait.PROFILE),
        "A profile interval assumes the model and independent rows, so it cannot go with robust errors. Use Wald's.",
    ),
    Refusal(
        (Trait.ROBUST, Trait.RATIO_TEST),
        "A likelihood-ratio test assumes the model and independent rows, so it cannot go with robust errors. "
        "Use Wald's.",
    ),
    Refusal(
        (Trait.PENALTY, Trait.RATIO_TEST),
        "A likelihood-ratio test needs fits without a penalty, as it compares maxima of the likelihood itself.",
    ),
    Refusal(
        (Trait.PENALTY, Trait.PROPORTIONALITY_TEST),
        "The test needs a fit with no penalty or frailty: the residuals of shrunken coefficients are not centred.",
    ),
    Refusal(
        (Trait.BACKGROUND, Trait.SCORES),
        "A model with a background hazard predicts net survival, which outcomes cannot judge.",
    ),
    Refusal(
        (Trait.EDGE, Trait.REFITS),
        "This fit peaks where the edge of the support meets a failure, so it has no bootstrap and no "
        "cross-validation. Hold that edge with fixed= to resample the other coefficients.",
    ),
    Refusal(
        (Trait.PARAMETRIC_BOOTSTRAP, Trait.CLUSTERS),
        "The parametric bootstrap draws independent outcomes, so it takes no clusters or strata. Use 'cases'.",
    ),
    Refusal(
        (Trait.PARAMETRIC_BOOTSTRAP, Trait.COX),
        "A {model} model has no parametric baseline to draw from. Use 'cases' or 'bayesian'.",
    ),
    Refusal(
        (Trait.PARAMETRIC_BOOTSTRAP, Trait.WEIGHTS),
        "The parametric bootstrap draws one outcome a row, so it cannot take weights. Repeat the rows, or use 'cases'.",
    ),
    Refusal(
        (Trait.PARAMETRIC_BOOTSTRAP, Trait.RIGHT_TRUNCATION, Trait.BACKGROUND),
        "The parametric bootstrap cannot combine right truncation with a background hazard, which is not known over "
        "the whole window. Use 'cases'.",
    ),
    Refusal(
        (Trait.COX, Trait.GROUPS, Trait.DEVICES),
        "devices= is not an option of a Cox model for each group, which is fitted on the host.",
    ),
    Refusal(
        (Trait.COX, Trait.DRAWS),
        "A {model} model has no draws, because its coefficients leave out the uncertainty of its baseline. "
        "Use its bootstrap, or a parametric fit such as family=js.spline().",
    ),
    Refusal(
        (Trait.FINE_GRAY, Trait.GIVEN),
        "A Fine–Gray model cannot take given=, as it ignores the other causes. Use js.competing_risks.",
    ),
    Refusal(
        (Trait.FINE_GRAY, Trait.COX_SNELL),
        "A Fine–Gray model has no Cox–Snell residuals, as its hazard is not that of a lifetime.",
    ),
    Refusal(
        (Trait.FINE_GRAY, Trait.REFITS, Trait.DEVICES),
        "A Fine–Gray model is refitted on the host, so it takes no devices=.",
    ),
    Refusal(
        (Trait.STEPS, Trait.RESET_CLOCK),
        "Cox and discrete transitions cannot be solved on a reset clock, where a path could jump at every sum of "
        "their times. Use js.spline() in their place.",
    ),
)


def refusal_for(traits: Iterable[Trait]) -> Refusal | None:
    present = set(traits)
    return next((refusal for refusal in REFUSALS if present.issuperset(refusal.traits)), None)


def require_compatible(traits: Iterable[Trait], what: str = "", model: str = "") -> None:
    refusal = refusal_for(traits)
    if refusal:
        raise refusal.error(refusal.message.format(what=what, model=model))


def traits_among(candidates: Mapping[Trait, object]) -> set[Trait]:
    """Those whose values are true."""
    return {trait for trait, is_present in candidates.items() if is_present}


def refusals_in_markdown() -> str:
    """The manual's table."""
    lines = ["| this | does not go with | the error says |", "| --- | --- | --- |"]
    for (first, *others), message, _ in REFUSALS:
        reason = message.format(what="errors", model="Cox")
        lines.append(f"| {first.value} | {' and '.join(trait.value for trait in others)} | {reason} |")
    return "\n".join(lines) + "\n"

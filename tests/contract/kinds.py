"""Every kind of model. A new one joins all the checks of the contract by one entry in `KINDS`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import jaxsurv as js
from jaxsurv.models.results._refusals import Trait, refusal_for


@dataclass(frozen=True)
class Kind:
    """`fit` takes the outcome's text, the data and any options."""

    fit: Callable
    status: str = "event"  # the outcome's last column
    row_options: dict = field(default_factory=dict)  # the options with a value a row that it is fitted with
    copies_clusters: bool = False  # whether a frequency counts copies of a cluster, and not of a row
    refuses: dict = field(default_factory=dict)  # operation → words of its refusal
    lacks: tuple = ()  # the operations for which it has no method


def regression(call, *arguments, terms="x + arm", **fixed):
    return lambda outcome, data, **options: call(f"{outcome} ~ {terms}", data, *arguments, **fixed, **options)


def illness_and_death(family):
    """The rows of the first cause stand in for those of the move from illness to death as well."""

    def fit(outcome, data, **options):
        def transition(cause, terms):
            formula = f"{outcome[:-1]} == {cause}) ~ {terms}"
            if family == "cox":
                return js.cox(formula, data, "breslow", **options)
            return js.fit(formula, data, family, **options)

        falling_ill = transition(1, "x + arm")
        return js.multistate({("well", 1): falling_ill, ("well", 2): transition(2, "x + arm"), (1, 2): falling_ill})

    return fit


OFFSET = {"offset": "known"}
CURVE = {
    "lacks": ("standardise", "residuals", "concordance", "bootstrap", "save"),
    "refuses": {"cross_validation": "parametric, Cox or Fine–Gray"},
}
STATES = {"status": "cause", "lacks": ("residuals", "concordance")}
NO_INCIDENCE = dict.fromkeys(("score", "calibration", "cross_validation"), "can be left again")
FRAILTY = {"row_options": {"frailty": "family"}, "copies_clusters": True}
LASSO = {"bootstrap": re.escape(refusal_for({Trait.LASSO, Trait.ERRORS}).message.format(what="bootstrap"))}

# Cox's ties are Breslow's. Efron's follow R, in which tied copies of a row differ from one row with a weight.
KINDS = {
    "kaplan_meier": Kind(regression(js.kaplan_meier, terms="arm"), **CURVE),
    "nelson_aalen": Kind(regression(js.nelson_aalen, terms="arm"), **CURVE),
    "aalen_johansen": Kind(regression(js.aalen_johansen, terms="arm"), "cause", {"id": "person"}, **CURVE),
    "weibull": Kind(regression(js.fit, "weibull"), row_options=OFFSET),
    "spline": Kind(regression(js.fit, js.spline(1))),
    "cox": Kind(regression(js.cox, "breslow"), row_options=OFFSET | {"strata": "site"}),
    "fine_gray": Kind(regression(js.fine_gray, 1), "cause", OFFSET, lacks=("residuals", "concordance")),
    "fine_gray_strata": Kind(regression(js.fine_gray, 1), "cause", {"strata": "site"}, lacks=STATES["lacks"]),
    "weibull_causes": Kind(regression(js.competing_risks, "weibull"), row_options=OFFSET, **STATES),
    "cox_causes": Kind(regression(js.competing_risks, "cox", ties="breslow"), row_options={"strata": "site"}, **STATES),
    "mixed_causes": Kind(
        regression(js.competing_risks, {1: "cox", 2: "weibull"}, ties="breslow"), row_options=OFFSET, **STATES
    ),
    "clustered_causes": Kind(
        regression(js.competing_risks, "cox", ties="breslow"), row_options={"cluster": "family"}, **STATES
    ),
    "lasso_causes": Kind(
        regression(js.competing_risks, "weibull", lasso=1.0), row_options=OFFSET, refuses=LASSO, **STATES
    ),
    "weibull_states": Kind(illness_and_death("weibull"), row_options=OFFSET, refuses=NO_INCIDENCE, **STATES),
    "cox_states": Kind(illness_and_death("cox"), refuses=NO_INCIDENCE, **STATES),
    "weibull_frailty": Kind(regression(js.fit, "weibull"), **FRAILTY),
    "cox_frailty": Kind(regression(js.cox, "breslow"), **FRAILTY),
    "cox_frailty_robust": Kind(regression(js.cox, "breslow", robust=True), **FRAILTY),
    "weibull_lasso": Kind(regression(js.fit, "weibull", lasso=2.0), row_options=OFFSET, refuses=LASSO),
    "cox_lasso": Kind(regression(js.cox, "breslow", lasso=2.0), row_options={"strata": "site"}, refuses=LASSO),
}

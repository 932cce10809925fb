"""How far `precision="mixed"` ends from the float64 fit."""

import numpy as np
from cases import BY_NAME
from cohorts import cohort, formula
from pages import replace_section, table

import jaxsurv as js


def _row(name: str) -> list[str]:
    case = BY_NAME[name]
    data = cohort(case)
    double, mixed = (js.fit(formula(case), data, case.family, precision=kind) for kind in ("double", "mixed"))
    gaps = [
        (mixed.coef - double.coef) / double.se,
        mixed.se / double.se - 1,
        mixed.log_likelihood - double.log_likelihood,
    ]
    return [case.title, *(f"{np.max(np.abs(gap)):.0e}" for gap in gaps)]


if __name__ == "__main__":
    rows = map(_row, ("weibull_1k", "weibull_1m", "lognormal_1m", "loglogistic_1m", "gengamma"))
    text = table(["fit", "coefficients, in standard errors", "standard errors, relative", "log-likelihood"], rows)
    print(text)
    replace_section("validation.md", "mixed", text)

"""What is measured, against whom, and the targets."""

from typing import NamedTuple

PEERS = ("survival", "R", "lifelines")
FURTHER_PEERS = ("cmprsk", "glmnet", "comprisk", "sksurv")
IN_R = {"R": "survival", "cmprsk": "cmprsk", "glmnet": "glmnet"}  # with their packages
_QUICK_PEERS = ("survival", "R")  # where lifelines would take minutes
GIB = 2**30


class Case(NamedTuple):
    name: str
    title: str
    task: str  # a function of ours.py and peers.py
    rows: int
    columns: int = 10
    family: str = "weibull"
    peers: tuple[str, ...] = ()
    count: int = 0  # of replicates, groups or distinct times
    warm_target: float | None = None  # least speed-up over the fastest peer
    first_target: float | None = None
    memory_target: float | None = None  # greatest peak, in bytes
    once: bool = False  # too long to repeat
    effect: str | None = None
    delayed: bool = False  # rows enter late
    written: str | None = None  # the one method of a custom family, which is timed against the built-in `family`
    frailty: str | None = None  # shared in `count` clusters
    twin_target: float | None = None  # greatest time, over that family's


def _size(rows: int, columns: int = 10) -> str:
    return f"{rows:,} × {columns:,}"


def _fit(name: str, title: str, rows: int, columns: int = 10, **options: object) -> Case:
    return Case(name, f"{title}, {_size(rows, columns)}", "regression", rows, columns, **options)


def _custom(name: str, title: str, rows: int, **options: object) -> list[Case]:
    """One family in each way that it can be written and that covariates can act."""
    ways = [("log-survival", None, 1.5), ("log-hazard", "ph", 3), ("log-hazard", "aft", 3), ("log-hazard", None, 10)]
    return [
        _fit(f"{name}_{written[4:]}_{effect or 'scale'}", title, rows, **options)._replace(
            written=written, effect=effect, twin_target=target
        )
        for written, effect, target in ways
    ]


MILLION = 1_000_000
CUSTOM = [
    *_custom("loglogistic", "Log-logistic", 300_000, family="loglogistic"),
    *_custom("weibull", "Weibull", MILLION),
    *_custom("delayed", "Log-logistic with delayed entry", 300_000, family="loglogistic", delayed=True),
    Case("makeham", "200 Makeham refits of 458 rows, against Gompertz", "channing_refits", 458, 1, "gompertz")._replace(
        count=200, effect="ph", written="log-hazard", twin_target=3
    ),
]
CASES = [
    Case(
        "everyday",
        "An everyday analysis of 3,000 rows, as a whole process",
        "everyday",
        3000,
        3,
        "gengamma",
        ("lifelines",),
    ),
    _fit("weibull_1k", "Weibull", 1000, peers=PEERS, warm_target=1),
    _fit("weibull_10k", "Weibull", 10_000, peers=PEERS),
    _fit("weibull_100k", "Weibull", 100_000, peers=PEERS),
    _fit("weibull_1m", "Weibull", MILLION, peers=PEERS, warm_target=20, first_target=3),
    _fit("weibull_10m", "Weibull", 10 * MILLION),
    _fit("lognormal_1m", "Log-normal", MILLION, family="lognormal", peers=_QUICK_PEERS, warm_target=35),
    _fit("loglogistic_1m", "Log-logistic", MILLION, family="loglogistic", peers=PEERS, warm_target=35),
    _fit("wide", "Weibull", 100_000, 200, peers=PEERS, warm_target=12),
    _fit("gengamma", "Generalized gamma", 20_000, family="gengamma", peers=("lifelines",), warm_target=50),
    _fit("gamma", "Gamma", 20_000, family="gamma"),
    _fit("genf", "Generalized F", 20_000, family="genf"),
    _fit("spline_20k", "Spline with 2 knots", 20_000, family="spline"),
    _fit("spline_1m", "Spline with 2 knots", MILLION, family="spline"),
    _fit("piecewise", "Piecewise with 50 pieces", 100_000, family="piecewise"),
    Case("median", "Weibull fit and median, 458 rows", "channing_median", 458, 1),
    Case("makeham_median", "Makeham fit and median, 458 rows", "channing_median", 458, 1, "makeham"),
    Case("cox_1k", f"Cox, {_size(1000)}", "cox", 1000, peers=PEERS, warm_target=1),
    Case("cox", f"Cox, {_size(MILLION)}", "cox", MILLION, peers=_QUICK_PEERS, warm_target=12),
    Case("cox_ties", "Cox, the same with 100 distinct times", "cox", MILLION, peers=PEERS, count=100, warm_target=8),
    Case("km", "Kaplan–Meier, 1,000,000 rows", "kaplan_meier", MILLION, peers=PEERS, warm_target=10),
    Case(
        "bootstrap",
        f"1,000 Weibull refits, {_size(1000)}",
        "bootstrap",
        1000,
        peers=_QUICK_PEERS,
        count=1000,
        warm_target=30,
    ),
    Case(
        "cox_bootstrap",
        f"1,000 Cox refits, {_size(1000)}",
        "cox_bootstrap",
        1000,
        peers=_QUICK_PEERS,
        count=1000,
        warm_target=15,
    ),
    Case(
        "bootstrap_gengamma",
        f"1,000 generalized gamma refits, {_size(1000)}",
        "bootstrap",
        1000,
        family="gengamma",
        count=1000,
    ),
    Case(
        "bootstrap_1m",
        f"1,000 Weibull refits, {_size(MILLION)}",
        "bootstrap",
        MILLION,
        count=1000,
        memory_target=3 * GIB,
        once=True,
    ),
    Case(
        "groups",
        f"Weibull in 10,000 groups, {_size(MILLION, 2)}",
        "groups",
        MILLION,
        2,
        peers=_QUICK_PEERS,
        count=10_000,
    ),
    Case("predict", "Survival with limits, 1,000,000 rows at 10 times", "predict", MILLION),
    Case(
        "scan", f"Weibull from Parquet, {_size(30 * MILLION)}", "scan", 30 * MILLION, memory_target=1.5 * GIB, once=True
    ),
    Case("pass", f"One Weibull pass, {_size(MILLION)}", "one_pass", MILLION),
    Case("gram", f"NumPy's X.T @ X, {_size(MILLION)}", "gram", MILLION),
]
FURTHER = [
    Case("fine_gray_2k", f"Fine–Gray, {_size(2000)}", "fine_gray", 2000, peers=("cmprsk",), warm_target=50),
    Case("fine_gray_100k", f"Fine–Gray, {_size(100_000)}", "fine_gray", 100_000),
    Case("fine_gray", f"Fine–Gray, {_size(MILLION)}", "fine_gray", MILLION, peers=("comprisk",), warm_target=1),
    Case(
        "incidence_20k",
        "Aalen–Johansen with errors, 20,000 rows",
        "aalen_johansen",
        20_000,
        1,
        peers=("R",),
        warm_target=5,
    ),
    Case("incidence_100k", "Aalen–Johansen with errors, 100,000 rows", "aalen_johansen", 100_000, 1),
    Case("incidence", "Aalen–Johansen with errors, 1,000,000 rows", "aalen_johansen", MILLION, 1),
    Case("occupancy", "Illness–death occupancy with limits, 1,000 rows at 100 times", "occupancy", 1000),
    Case("survival", "Survival with limits, 1,000 rows at 100 times", "survival", 1000),
    _fit("gamma_frailty_100k", "Weibull with a gamma frailty", 100_000, frailty="gamma", count=20_000),
    _fit("gamma_frailty", "Weibull with a gamma frailty", MILLION, frailty="gamma", count=200_000),
    _fit("lognormal_frailty", "Weibull with a log-normal frailty", MILLION, frailty="lognormal", count=200_000),
    Case(
        "cox_frailty",
        f"Cox with a gamma frailty, {_size(100_000)}",
        "cox_frailty",
        100_000,
        count=20_000,
        frailty="gamma",
    ),
    Case(
        "cox_frailty_10k",
        f"Cox with a gamma frailty, {_size(10_000)}",
        "cox_frailty",
        10_000,
        peers=("R",),
        count=2000,
        frailty="gamma",
        warm_target=5,
    ),
    Case(
        "score",
        "Brier, AUC and concordance, 100,000 rows at 10 times",
        "score",
        100_000,
        peers=("sksurv",),
        warm_target=20,
    ),
    Case(
        "lasso_tall",
        f"Cox lasso at 100 strengths, {_size(10_000, 1000)}",
        "lasso",
        10_000,
        1000,
        peers=("glmnet", "sksurv"),
        warm_target=1,
    ),
    Case(
        "lasso_wide",
        f"Cox lasso at 100 strengths, {_size(500, 20_000)}",
        "lasso",
        500,
        20_000,
        peers=("glmnet", "sksurv"),
        warm_target=1,
    ),
    Case("cross_validation", f"10-fold cross-validation of a Weibull, {_size(100_000)}", "cross_validation", 100_000),
    Case("fit_and_score", f"One Weibull fit and its scores, {_size(100_000)}", "fit_and_score", 100_000),
]
BY_NAME = {case.name: case for case in (*CASES, *CUSTOM, *FURTHER)}
SETS = {"built-in": CASES, "custom": CUSTOM, "further": FURTHER}  # each has its own section of the manual

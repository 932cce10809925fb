"""The command's grammar. It imports nothing heavy, so that --help is instant."""

import argparse

from jaxsurv import __version__

_FAMILIES = (
    "exponential, weibull, lognormal, loglogistic, gompertz, gamma, gengamma, gengamma.orig, genf, genf.orig, "
    "truncated_normal, extreme_value, logistic, normal; spline:KNOTS[:SCALE]; piecewise:BREAK:BREAK...; "
    "discrete[:LINK]; mixture_cure:FAMILY; nonmixture_cure:FAMILY; shifted:FAMILY; mixture:FAMILY+FAMILY...; "
    "additive:FAMILY+FAMILY..."
)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or a list such as 1,3,5") from None


def _assignment(text: str) -> tuple[str, str]:
    name, equals, terms = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} should be PARAMETER=TERMS, such as shape=sex")
    return name.strip(), terms


def _year(text: str) -> int:
    if not (text.isdecimal() and 1000 <= int(text) <= 9999):
        raise argparse.ArgumentTypeError(f"{text!r} is not a year of four digits")
    return int(text)


def _add_file(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file",
        help="a CSV, Excel, Stata, SAS, SPSS or Parquet file, a Parquet folder, or a bundled data set such as gbsg",
    )
    command.add_argument("--json", action="store_true", help="print JSON")
    group = command.add_argument_group("reading files (found out unless given)")
    group.add_argument(
        "--sheet", help="of a workbook, or data set of a SAS transport file: its name, or its number from 1"
    )
    group.add_argument("--encoding", help="such as utf-8 or cp1250")
    group.add_argument(
        "--delimiter", type=lambda text: "\t" if text in ("tab", "\\t") else text, help="one character, or tab"
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    order = group.add_mutually_exclusive_group()
    for part, example in (("day", "14/03/2019"), ("month", "03/14/2019"), ("year", "19/03/14")):
        order.add_argument(
            f"--{part}-first", dest="date_order", action="store_const", const=part, help=f"dates are like {example}"
        )
    group.add_argument(
        "--latest-year", type=_year, metavar="YEAR", help="that a year of two digits may mean (default: this year)"
    )


def _add_model_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--robust", action="store_true", help="sandwich standard errors")
    command.add_argument("--cluster", metavar="COLUMN", help="labels of dependent rows")
    command.add_argument("--frailty", metavar="COLUMN", help="labels of clusters whose hazards share a random factor")
    command.add_argument("--frailty-family", choices=["gamma", "lognormal"], default="gamma", help="its law")
    command.add_argument("--offset", metavar="COLUMN", help="a known linear term")
    command.add_argument("--penalty", type=float, default=0.0, help="ridge penalty")
    command.add_argument("--lasso", type=float, default=0.0, help="strength of the lasso")
    command.add_argument("--bootstrap", type=int, metavar="N", help="also refit N resamples")
    command.add_argument("--seed", type=int, default=0, help="for the bootstrap (default 0)")
    command.add_argument("--save", metavar="MODEL.json", help="save the model, for jaxsurv predict")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jaxsurv",
        description="Survival analysis on JAX.",
        epilog='Try: jaxsurv fit gbsg "Surv(years, status) ~ hormon + nodes"',
    )
    top.add_argument("--version", action="version", version=f"jaxsurv {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def analysis(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        _add_file(command)
        command.add_argument("formula", help='such as "Surv(time, event) ~ age + sex"')
        command.add_argument("--weights", metavar="COLUMN", help="a weight for each row")
        command.add_argument(
            "--weight-type", choices=["frequency", "sampling"], help="by default, frequencies if all are whole"
        )
        command.add_argument("--plot", metavar="FILE", help="draw the result as PNG, SVG or PDF")
        return command

    fit = analysis("fit", "fit a parametric model")
    fit.add_argument("--family", default="weibull", help=f"default weibull; one of {_FAMILIES}")
    fit.add_argument("--effect", choices=["ph", "aft", "po"], help="proportional hazards, times or odds")
    fit.add_argument(
        "--ancillary",
        type=_assignment,
        action="append",
        default=[],
        metavar="PARAMETER=TERMS",
        help="covariates on another parameter",
    )
    fit.add_argument("--background-hazard", metavar="COLUMN", help="for relative survival")
    _add_model_options(fit)

    compare = analysis("compare", "rank families by AIC")
    compare.add_argument(
        "--family",
        "--families",
        dest="families",
        nargs="+",
        action="extend",
        metavar="FAMILY",
        help="as for fit; by default seven common ones",
    )

    km = analysis("km", "estimate Kaplan-Meier curves, with a log-rank test")
    km.add_argument("--conf-type", choices=["log-log", "log", "plain"], default="log-log", help="scale of the limits")
    km.add_argument("--cluster", metavar="COLUMN", help="labels of dependent rows")
    km.add_argument("--times", type=_numbers, nargs="+", help="also print survival at these times")

    cox = analysis("cox", "fit a Cox model")
    cox.add_argument("--ties", choices=["efron", "breslow"], default="efron")
    cox.add_argument("--strata", metavar="COLUMN", nargs="+", help="each stratum has its own baseline")
    _add_model_options(cox)

    incidence = analysis("incidence", "analyse competing causes: by default their incidence, with Gray's tests")
    incidence.add_argument("--censored", metavar="VALUE", help="the value of the cause that means no event (default 0)")
    incidence.add_argument("--cluster", metavar="COLUMN", help="labels of dependent rows")
    incidence.add_argument("--save", metavar="MODEL.json", help="save the model, for jaxsurv predict")
    instead = incidence.add_mutually_exclusive_group()
    instead.add_argument("--times", type=_numbers, nargs="+", help="also print the incidence at these times")
    instead.add_argument("--family", help="fit each cause's hazard: cox, or a family as for fit")
    instead.add_argument("--fine-gray", metavar="CAUSE", help="fit a Fine-Gray model of this cause")

    predict = commands.add_parser(
        "predict", help="predict from a saved model", description="Predict from a saved model, as CSV."
    )
    predict.add_argument("model", help="a file from --save")
    _add_file(predict)
    predict.add_argument(
        "--quantity",
        help="survival (default), hazard, cumulative_hazard, density, restricted_mean, mean_residual_life, "
        "quantile, median or mean; for several causes or states, occupancy (default), incidence or time_in_state",
    )
    predict.add_argument("--times", type=_numbers, nargs="+", help="such as 1,3,5")
    predict.add_argument("--p", type=_numbers, nargs="+", help="probabilities, for quantiles")
    predict.add_argument("--given", type=float, metavar="TIME", help="condition on survival to this time")
    predict.add_argument("--start", metavar="STATE", help="for a multi-state model, the state at the time --given")
    predict.add_argument("--level", type=float, default=0.95, help="of the limits (default 0.95)")
    predict.add_argument("--trusted", action="store_true", help="let the model's formula run any Python")

    score = commands.add_parser("score", help="judge saved models on data", description="Judge saved models on data.")
    score.add_argument("models", nargs="+", metavar="model", help="from --save; others are compared with the first")
    _add_file(score)
    score.add_argument("--times", type=_numbers, nargs="+", required=True, help="such as 1,3,5")
    score.add_argument("--outcome", help='such as "Surv(time, event)"; by default, that of the models')
    score.add_argument("--cause", help="with competing risks, the cause to judge")
    score.add_argument("--censored", metavar="VALUE", help="the value of the cause that means no event (default 0)")
    score.add_argument("--weights", metavar="COLUMN", help="a weight for each row")
    score.add_argument("--cluster", metavar="COLUMN", help="labels of dependent rows")
    score.add_argument("--trusted", action="store_true", help="let the models' formulas run any Python")
    return top

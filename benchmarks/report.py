"""The benchmark's tables and its scaling plot."""

import os
import platform
import re
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cases import BY_NAME, CASES, CUSTOM, FURTHER, FURTHER_PEERS, GIB, PEERS, Case
from pages import DOCS, replace_section, table

Results = dict[str, dict[str, dict]]  # by case, then by library
_SCALING = ("weibull_1k", "weibull_10k", "weibull_100k", "weibull_1m", "weibull_10m")
_TITLES = {"jaxsurv": "jaxsurv", "survival": "survival (Rust)", "R": "R survival", "lifelines": "lifelines"}
_TITLES |= {"cmprsk": "cmprsk", "glmnet": "glmnet", "comprisk": "comprisk", "sksurv": "scikit-survival"}


def warm(found: dict) -> float:
    return statistics.median(found["times"][1:] or found["times"])


def _rounded(value: float) -> str:
    return f"{value:,.{0 if value >= 10 else 1 if value >= 1 else 2}f}"


def seconds(value: float) -> str:
    return f"{_rounded(1000 * value)} ms" if value < 1 else f"{value:.1f} s"


def _fastest_peer(found: dict[str, dict]) -> float | None:
    return min((warm(found[library]) for library in (*PEERS, *FURTHER_PEERS) if library in found), default=None)


def _times(results: Results) -> Iterator[list[str]]:
    for name, found in results.items():
        ours, peer = found["jaxsurv"], _fastest_peer(found)
        yield [
            BY_NAME[name].title,
            seconds(ours["times"][0]),
            seconds(warm(ours)) if len(ours["times"]) > 1 else "",
            *(seconds(warm(found[library])) if library in found else "" for library in PEERS),
            f"{_rounded(peer / warm(ours))}×" if peer else "",
            " + ".join(f"{ours[name] / GIB:.2f}" for name in ("peak", "device_peak") if ours.get(name)),
        ]


def _over_twin(found: dict[str, dict]) -> float:
    return warm(found["jaxsurv"]) / warm(found["twin"])


def _custom_times(results: Results) -> Iterator[list[str]]:
    for name, found in results.items():
        case, runs = BY_NAME[name], (found["jaxsurv"], found["twin"])
        times = [seconds(time) for run in runs for time in (run["times"][0], warm(run))]
        yield [case.title, str(case.written), case.effect or "on the scale", *times, _figure(_over_twin(found))]


class _Ratio(NamedTuple):
    """One measurement over another, with its target."""

    title: str
    value: float
    target: float


def _ratios(results: Results) -> Iterator[_Ratio]:
    """Ratios for which less is better."""
    ours = {name: found["jaxsurv"] for name, found in results.items()}
    if small := ours.get("weibull_1k"):
        yield _Ratio("First small fit in a process, over `import jax`", small["times"][0] / small["import_jax"], 2)
    if (everyday := results.get("everyday")) and (peer := _fastest_peer(everyday)):
        yield _Ratio(
            "The everyday analysis with nothing cached, over lifelines", ours["everyday"]["times"][0] / peer, 1.5
        )
        yield _Ratio("The everyday analysis in a later process, over lifelines", warm(ours["everyday"]) / peer, 0.6)
    for name, other, title, target in [
        ("makeham_median", "median", "First Makeham fit and median, over the Weibull's", 3),
        ("genf", "gengamma", "First generalized F fit, over the generalized gamma's", 2),
    ]:
        if {name, other} <= set(ours):
            yield _Ratio(title, ours[name]["times"][0] / ours[other]["times"][0], target)
    if {"pass", "gram"} <= set(ours):
        yield _Ratio("One Weibull pass, over `X.T @ X`", warm(ours["pass"]) / warm(ours["gram"]), 2)
    if (large := ours.get("weibull_10m")) and "weibull_1m" in ours:
        yield _Ratio("10,000,000 rows, over 1,000,000", warm(large) / warm(ours["weibull_1m"]), 11)
    if large and large["peak"]:
        case = BY_NAME["weibull_10m"]
        extra = (large["peak"] - large["resident"]) / (8 * case.rows * case.columns)
        yield _Ratio("10,000,000 rows: extra memory, over the design matrix", extra, 2)


def _further_ratios(results: Results) -> Iterator[_Ratio]:
    for name, other, title, target in [
        ("fine_gray", "cox", "Fine–Gray of 1,000,000 rows, over Cox", 3),
        ("fine_gray", "fine_gray_100k", "Fine–Gray of 1,000,000 rows, over 100,000", 12),
        ("incidence", "incidence_100k", "Aalen–Johansen of 1,000,000 rows, over 100,000", 12),
        ("occupancy", "survival", "Occupancy, over survival", 20),
        ("gamma_frailty", "weibull_1m", "Gamma frailty of 1,000,000 rows, over the plain fit", 5),
        ("lognormal_frailty", "weibull_1m", "Log-normal frailty of 1,000,000 rows, over the plain fit", 15),
        ("gamma_frailty", "gamma_frailty_100k", "Gamma frailty of 1,000,000 rows, over 100,000", 12),
        ("cross_validation", "fit_and_score", "Cross-validation, over one fit and its scores", 4),
    ]:
        if {name, other} <= set(results):
            yield _Ratio(title, warm(results[name]["jaxsurv"]) / warm(results[other]["jaxsurv"]), target)


def _figure(value: float, unit: str = "×") -> str:
    return f"{value:.{1 if value >= 10 else 2}f}{unit}"


def _first_call_speed_ups(results: Results) -> Iterator[_Ratio]:
    for name, found in results.items():
        case, peer = BY_NAME[name], _fastest_peer(found)
        if case.first_target and peer:
            yield _Ratio(f"{case.title}: speed-up, first call", peer / found["jaxsurv"]["times"][0], case.first_target)


def _targets(results: Results) -> Iterator[list[str]]:
    def row(what: str, value: float, bound: float, least: bool, unit: str = "×") -> list[str]:
        verdict = "met" if (value >= bound if least else value <= bound) else "**missed**"
        return [what, f"{'≥' if least else '≤'} {bound:g}{unit}", _figure(value, unit), verdict]

    for name, found in results.items():
        case, ours, peer = BY_NAME[name], found["jaxsurv"], _fastest_peer(found)
        if case.warm_target and peer:
            yield row(f"{case.title}: speed-up, warm", peer / warm(ours), case.warm_target, True)
        if case.twin_target:
            yield row(f"{name}: warm, over the built-in family", _over_twin(found), case.twin_target, False)
        if case.memory_target and ours["peak"]:
            yield row(f"{case.title}: peak memory", ours["peak"] / GIB, case.memory_target / GIB, False, " GiB")
    yield from (row(*speed_up, least=True) for speed_up in _first_call_speed_ups(results))
    yield from (row(*ratio, least=False) for ratio in (*_ratios(results), *_further_ratios(results)))


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor()


def _setting(results: Results) -> str:
    runs = [(library, run) for found in results.values() for library, run in found.items() if library != "twin"]
    versions = {("JAX" if library == "jaxsurv" else _TITLES[library]): run["version"] for library, run in runs}
    device = next((run["device"] for _, run in runs if "device" in run), "not recorded")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"Measured on {cores} cores of an {_processor()}, with JAX's device `{device}`; "
        f"{', '.join(map(' '.join, versions.items()))}."
    )


def _agreement(results: Results) -> str:
    fits = [found for name, found in results.items() if BY_NAME[name].task in ("regression", "cox")]
    gaps = {library: [found[library]["disagreement"] for found in fits if library in found] for library in PEERS}
    listed = ", ".join(f"{max(values):.0e} from {_TITLES[library]}" for library, values in gaps.items() if values)
    return f"The greatest gap in any slope or its standard error, in standard errors: {listed}." if listed else ""


def _measurements(results: Results) -> str:
    header = ["work", "first call", "warm", *(_TITLES[library] for library in PEERS), "speed-up", "peak GiB"]
    return "\n\n".join([_setting(results), table(header, _times(results)), _agreement(results)])


def _custom_measurements(results: Results) -> str:
    header = ["work", "written as", "covariates", "first call", "warm", "built-in: first call", "warm", "warm ratio"]
    return "\n\n".join([_setting(results), table(header, _custom_times(results))])


def _further_measurements(results: Results) -> str:
    def row(name: str, found: dict[str, dict]) -> list[str]:
        ours, peer = found["jaxsurv"], _fastest_peer(found)
        peers = ", ".join(f"{_TITLES[library]} {seconds(warm(own))}" for library, own in list(found.items())[1:])
        ratio, peak = (
            f"{_rounded(peer / warm(ours))}×" if peer else "",
            f"{ours['peak'] / GIB:.2f}" if ours["peak"] else "",
        )
        return [BY_NAME[name].title, seconds(ours["times"][0]), seconds(warm(ours)), peers, ratio, peak]

    header = ["work", "first call", "warm", "peers", "speed-up", "peak GiB"]
    return "\n\n".join([_setting(results), table(header, (row(*each) for each in results.items()))])


def _among(cases: list[Case], results: Results) -> Results:
    return {case.name: results[case.name] for case in cases if case.name in results}


def tables(results: Results) -> str:
    """What the benchmark prints: the measurements, and whether each target is met."""
    parts = (
        (_measurements, _among(CASES, results)),
        (_custom_measurements, _among(CUSTOM, results)),
        (_further_measurements, _among(FURTHER, results)),
    )
    return "\n\n".join(
        [
            *(text(found) for text, found in parts if found),
            table(["target", "bound", "measured", ""], _targets(results)),
        ]
    )


def _plot_scaling(results: Results) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    ax = figure.subplots()
    lines = [("jaxsurv", "jaxsurv, warm", warm), ("jaxsurv", "jaxsurv, first call", lambda run: run["times"][0])]
    lines += [(library, _TITLES[library], warm) for library in PEERS]
    styles = zip(("#0072B2", "#0072B2", "#D55E00", "#009E73", "#CC79A7"), ("o-", "o:", "s-", "^-", "D-"), strict=True)
    for (library, label, time), (colour, style) in zip(lines, styles, strict=True):
        if names := [name for name in _SCALING if library in results[name]]:
            times = [time(results[name][library]) for name in names]
            ax.loglog([BY_NAME[name].rows for name in names], times, style, color=colour, label=label, markersize=4)
    ax.set(xlabel="Rows", ylabel="Seconds, from data frame to standard errors", title="Weibull, 10 covariates")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8e8e8")
    ax.legend(frameon=False)
    figure.savefig(DOCS / "images" / "scaling.png", dpi=110)


def publish(results: Results) -> None:
    """Writes each complete set of figures into the manual, without their targets."""
    if len(custom := _among(CUSTOM, results)) == len(CUSTOM):
        replace_section("performance.md", "custom", _custom_measurements(custom))
    if len(further := _among(FURTHER, results)) == len(FURTHER):
        ratios = table(["ratio", "measured"], ([own.title, _figure(own.value)] for own in _further_ratios(results)))
        replace_section("performance.md", "further", f"{_further_measurements(further)}\n\n{ratios}")
    if len(results := _among(CASES, results)) < len(CASES):
        return
    ratios = [[ratio.title, _figure(ratio.value)] for ratio in (*_first_call_speed_ups(results), *_ratios(results))]
    replace_section("performance.md", "measured", f"{_measurements(results)}\n\n{table(['ratio', 'measured'], ratios)}")
    _plot_scaling(results)

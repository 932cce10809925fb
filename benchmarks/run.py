"""Runs the benchmark, each library and case in a fresh process, and checks that the estimates agree."""

import argparse
import compileall
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import report
from cases import BY_NAME, IN_R, SETS, Case

_WORKER = Path(__file__).with_name("worker.py")
_RAW = Path(__file__).parents[1] / "build" / "benchmark.json"


def _has_r(package: str) -> bool:
    probe = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True).returncode == 0


def _measure(python: str, library: str, case: Case) -> dict:
    print(f"{case.name}: {library} ", end="", file=sys.stderr, flush=True)
    done = subprocess.run([python, str(_WORKER), library, case.name], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"failed:\n{done.stderr}")
    found = json.loads(done.stdout.splitlines()[-1])
    print(report.seconds(report.warm(found)), file=sys.stderr)
    return found


def _disagreement(case: Case, ours: dict, theirs: dict) -> float:
    """Slopes in units of their standard errors; anything else relative to its size."""
    mine, other = np.array(ours["estimates"]), np.array(theirs["estimates"])
    if case.task in ("regression", "cox", "fine_gray"):
        return float(np.max(np.abs(mine - other) / np.tile(mine[case.columns :], 2)))
    return float(np.max(np.abs(mine - other)) / np.max(np.abs(mine)))


def _allowed(case: Case, library: str) -> float:
    if case.task.endswith("bootstrap"):
        return 0.15  # the libraries draw different resamples: five Monte Carlo errors of a difference
    if case.task in ("lasso", "cox_frailty") or library == "comprisk":
        return 0.1  # those peers stop early, or give other errors
    if library == "twin":
        return 1e-6 if case.task == "regression" else np.inf  # the Makeham and the Gompertz are different models
    return 0.1 if library == "lifelines" else 1e-3  # lifelines stops its search early


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join([*SETS, *BY_NAME])}")
    parser.add_argument("--peers", required=True, help="a Python that has the Python peers")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - {*SETS, *BY_NAME}:
        parser.error(f"there is no case {unknown.pop()}")
    pythons = dict.fromkeys(("survival", "lifelines", "comprisk", "sksurv"), arguments.peers) | {"twin": sys.executable}
    pythons |= {name: sys.executable for name, package in IN_R.items() if _has_r(package)}
    compileall.compile_dir(Path(__file__).parents[1] / "jaxsurv", quiet=1)  # as pip does on installing any package
    results, disagreements = {}, []
    for case in [case for name in arguments.cases or SETS for case in SETS.get(name) or [BY_NAME[name]]]:
        results[case.name] = found = {"jaxsurv": _measure(sys.executable, "jaxsurv", case)}
        for library in ["twin"] if case.written else [name for name in case.peers if name in pythons]:
            found[library] = _measure(pythons[library], library, case)
            found[library]["disagreement"] = gap = _disagreement(case, found["jaxsurv"], found[library])
            if not gap <= _allowed(case, library):
                disagreements.append(f"{case.name} differs from {library} by {gap:.2g}")
    _RAW.parent.mkdir(exist_ok=True)
    _RAW.write_text(json.dumps(results))
    print(report.tables(results), *disagreements, sep="\n")
    if not disagreements:
        report.publish(results)
    return bool(disagreements)


if __name__ == "__main__":
    sys.exit(main())

"""Times one case for one library in this process, and prints JSON. Usage: worker.py LIBRARY CASE"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cases import BY_NAME, IN_R, Case

_STATUS = Path("/proc/self/status")
_SLOW_PEER = 20  # seconds, as in peers.R. Peers compile nothing, so one long call stands for a warm one.


def _memory(field: str) -> int | None:
    found = re.search(rf"{field}:\s+(\d+) kB", _STATUS.read_text()) if _STATUS.exists() else None
    return 1024 * int(found[1]) if found else None


def _reset_peak_memory() -> None:
    if _STATUS.exists():
        _STATUS.with_name("clear_refs").write_text("5")


def _measure(work: Any, repeat_below: float) -> dict[str, Any]:
    """The first call and, if it took under `repeat_below` seconds, warm calls for 3 s."""
    _reset_peak_memory()
    times, found = [], {"resident": _memory("VmRSS")}
    while not times or (times[0] < repeat_below and (len(times) < 2 or sum(times[1:]) < 3)):
        start = time.perf_counter()
        estimates = work()
        times.append(time.perf_counter() - start)
        found.setdefault("peak", _memory("VmHWM"))
    return found | {"times": times, "estimates": [float(value) for value in estimates]}


def _in_r(package: str, case: Case, folder: Path) -> dict[str, Any]:
    from cohorts import cohort, formula

    data = cohort(case)
    data.to_numpy(float).T.tofile(folder / "columns")
    (folder / "names").write_text("".join(f"{name}\n" for name in data.columns))
    model = "" if case.task == "lasso" else formula(case)
    options = [case.task, case.family, str(case.count), model, str(folder / "columns"), str(folder / "names"), package]
    printed = subprocess.check_output(["Rscript", str(Path(__file__).with_name("peers.R")), *options], text=True)
    (version,), times, estimates = (line.split() for line in printed.splitlines())
    return {"version": version, "times": list(map(float, times)), "estimates": list(map(float, estimates))}


def _in_new_processes(library: str, case: Case, folder: Path) -> dict[str, Any]:
    """The first finds nothing cached."""
    from cohorts import cohort

    cohort(case).to_csv(folder / "rows.csv", index=False)
    command, times = [sys.executable, Path(__file__).with_name("everyday.py"), library, folder / "rows.csv"], []
    for _ in range(4):
        start = time.perf_counter()
        printed = subprocess.check_output(command)
        times.append(time.perf_counter() - start)
    own = {"version": version("jax" if library == "jaxsurv" else library), "peak": None}
    return own | {"times": times, "estimates": json.loads(printed)}


def _devices() -> dict[str, Any]:
    """What a report from an accelerator needs. A CPU has no figures for memory."""
    import jax

    first, count = jax.devices()[0], jax.device_count()
    if not (memory := first.memory_stats()):
        return {"device": first.device_kind}
    runtime = " ".join(first.client.platform_version.split())
    described = f"{count} × {first.device_kind}, {memory.get('bytes_limit', 0) / 2**30:.0f} GiB usable, {runtime}"
    return {"device": described, "device_peak": memory.get("peak_bytes_in_use")}


def _in_python(library: str, case: Case, folder: Path) -> dict[str, Any]:
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    if case.task == "everyday":
        return _in_new_processes(library, case, folder)
    if library != "jaxsurv":
        import peers

        tasks = {
            "survival": peers.Survival,
            "lifelines": peers.Lifelines,
            "comprisk": peers.Comprisk,
            "sksurv": peers.ScikitSurvival,
        }[library]()
        return _measure(getattr(tasks, case.task)(case, folder), _SLOW_PEER) | {"version": tasks.__version__}
    start = time.perf_counter()
    import jax

    import_time = time.perf_counter() - start
    import ours

    found = _measure(getattr(ours, case.task)(case, folder), 0 if case.once else float("inf"))
    return found | {"version": jax.__version__, "import_jax": import_time} | _devices()


if __name__ == "__main__":
    library, case = sys.argv[1], BY_NAME[sys.argv[2]]
    if library == "twin":
        library, case = "jaxsurv", case._replace(written=None)
    with tempfile.TemporaryDirectory() as name:
        print(
            json.dumps(
                _in_r(IN_R[library], case, Path(name)) if library in IN_R else _in_python(library, case, Path(name))
            )
        )

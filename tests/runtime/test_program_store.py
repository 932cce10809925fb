"""Programs kept on disk save time, and can never change an answer."""

import errno
import os
import shutil
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import WeibullBySurvival, close, cohort

import jaxsurv as js
from jaxsurv.engine._parametrisation import Parametrisation
from jaxsurv.runtime import _program_store as store
from jaxsurv.runtime import _programs

posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_programs, "_loads_quietly", lambda: True)  # an older jaxlib is noisy, but works
    return tmp_path / "jaxsurv"


def is_traced(identity="double", x=(1.0, 2.0)):
    """Runs a program as a new process would, checks its answer, and says whether it had to be traced."""
    traces = []

    def double(x):
        traces.append(x)
        return 2 * x

    close(_programs.Program(double, identity)(np.array(x, np.float32)), 2 * np.array(x))
    return bool(traces)


@posix
def test_a_program_is_loaded_without_tracing_from_a_private_folder(folder):
    assert [is_traced(), is_traced()] == [True, False]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())] == [0o700, 0o600]


def test_whatever_could_change_a_program_changes_its_key(folder, monkeypatch):
    assert is_traced() and is_traced("other") and is_traced(x=[1.0])
    for setting in (jax.enable_x64(True), jax.default_matmul_precision("bfloat16")):
        with setting:
            assert is_traced()
    changes = [(store, "_source_digest", lambda: "edited"), (store, "_processor", lambda: "older")]
    for change in [*changes, (jax, "__version__", "9"), (os, "environ", os.environ | {"XLA_FLAGS": ""})]:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert is_traced()
    assert not is_traced()


def test_source_that_changed_after_the_import_is_not_vouched_for(monkeypatch):
    assert store._source.__wrapped__()
    monkeypatch.setattr(store, "_IMPORTED_AT", 0.0)
    assert store._source.__wrapped__() is None


EDITING = """
import importlib, os, pathlib, sys
import numpy as np
import jaxsurv
from jaxsurv import _factor
from jaxsurv.runtime import _programs

_programs._loads_quietly = lambda: True
path = pathlib.Path(_factor.__file__)
assert pathlib.Path.cwd() in path.resolve().parents


def edit(factor):
    path.write_text(f"FACTOR = {factor}")


def run(identity):
    program = _programs.Program(lambda x: _factor.FACTOR * x, identity)
    print(int(program(np.float32(1))))


run("before")
if sys.argv[1] == "edit":
    edit(3)
    importlib.reload(_factor)
    run("before")
    run("edited")
    edit(2)
    run("restored")
    importlib.reload(jaxsurv)
    importlib.reload(_programs.store)
    run("reloaded")
else:
    for identity in ("edited", "restored", "reloaded"):
        run(identity)
"""


def test_edited_source_neither_reads_nor_leaves_a_program(folder, tmp_path):
    copy = tmp_path / "copy"
    shutil.copytree(Path(js.__file__).parent, copy / "jaxsurv")
    (copy / "jaxsurv" / "_factor.py").write_text("FACTOR = 2")

    def factors_used(mode):
        command = [sys.executable, "-B", "-c", EDITING, mode]
        return subprocess.check_output(command, cwd=copy, text=True).split()

    assert factors_used("edit") == ["2", "3", "3", "3", "3"]
    assert len(list(folder.iterdir())) == 1
    assert factors_used("leave") == ["2", "2", "2", "2"]
    assert len(list(folder.iterdir())) == 4


@pytest.mark.parametrize(
    "release, is_kept", [("0.10.0", False), ("0.10.1", False), ("0.10.2", True), ("1.0.dev1", True)]
)
def test_nothing_is_kept_for_a_jaxlib_that_logs_errors_as_it_loads(release, is_kept, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("jaxlib.version.__version__", release)
    assert is_traced()
    assert (tmp_path / "jaxsurv").exists() == is_kept


def test_a_program_that_is_needed_again_prints_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    is_traced()
    is_traced()
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:900] + bytes(8) + b[908:] + b"x"])
def test_a_damaged_entry_is_replaced(folder, damage):
    is_traced()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [is_traced(), is_traced()] == [True, False]


def test_an_entry_under_another_name_or_one_that_xla_refuses_is_not_run(folder, monkeypatch):
    store.save("a", b"first")
    store.save("b", b"second")
    os.replace(folder / store._name("a"), folder / store._name("b"))
    assert store.load("b") is None
    monkeypatch.setattr(store, "load", lambda _: b"no program")
    assert is_traced()


@posix
@pytest.mark.parametrize("fault", ["folder", "file", "owner"])
def test_what_others_could_have_written_is_ignored(folder, fault, monkeypatch):
    is_traced()
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if fault == "folder" else next(folder.iterdir())).chmod(0o770)
    assert is_traced() and is_traced("other")
    assert len(list(folder.iterdir())) == 1 + (fault == "file")


@pytest.mark.parametrize("step, code", [("tempfile.mkstemp", errno.EROFS), ("os.replace", errno.ENOSPC)])
def test_a_read_only_or_full_disk_costs_only_time(folder, step, code, monkeypatch):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(step, fail)
    assert is_traced() and is_traced()
    assert not list(folder.iterdir())


def test_a_file_in_place_of_the_folder_costs_only_time(folder):
    folder.write_text("mine")
    assert is_traced() and is_traced() and folder.read_text() == "mine"


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        store.save(name, bytes(1000))
        os.utime(folder / store._name(name), (time.time() - 100 + age,) * 2)
    assert store.load("a")
    store.save("d", bytes(1000))
    store.save("e", bytes(4000))
    assert [name for name in "abcde" if store.load(name)] == ["a", "c", "d"]


def test_the_switch_and_jax_s_own_cache_turn_it_off(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("JAXSURV_CACHE", "off")
        assert is_traced() and not folder.exists()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    try:
        assert _programs._is_left_to_jax()
    finally:
        jax.config.update("jax_compilation_cache_dir", None)


def test_users_code_and_knots_from_the_data_are_never_kept():
    class Renamed(js.Weibull):
        pass

    class Standard(js.Distribution):
        def log_survival(self, t):
            return -jnp.exp(t)

    mine, weibull = WeibullBySurvival(1.0, 1.0), js.Weibull(1.0, 1.0)
    private = [mine, Renamed(1.0, 1.0), js.MixtureCure(mine, 0.1), js.Additive([weibull, mine])]
    private += [js.LogLocationScale(Standard, 1.0, 1.0), js.RoystonParmar([0.0, 1.0], (0.0, 1.0))]
    private += [js.PiecewiseExponential([1.0, 1.0], [2.0])]
    assert [Parametrisation.of(d).identity() for d in private] == [None] * len(private)
    public = [weibull, js.LogLogistic(1.0, 1.0), js.MixtureCure(weibull, 0.1), js.Additive([weibull, weibull])]
    assert len({Parametrisation.of(d, effect).identity() for d in public for effect in ("ph", "po")} - {None}) == 8


SCRIPT = """
import sys, jax, jaxsurv as js, pandas as pd
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append("core/compile" in event))
settings, data = dict(jax.config.values), pd.read_csv(sys.argv[1])
fit = js.fit("Surv(time, event) ~ x", data)
medians = fit.predict(data[:1], "median").estimate, fit.predict(data[:1], "restricted_mean", times=2).estimate
assert jax.config.values == settings and "optax" not in sys.modules
print(any(compiled), fit.log_likelihood, *(values[0] for values in medians))
"""


@pytest.mark.skipif(not _programs._loads_quietly(), reason="nothing is kept with this jaxlib")
def test_two_processes_at_once_and_then_one_that_compiles_nothing(folder, tmp_path):
    data = cohort(300)
    data.to_csv(path := tmp_path / "rows.csv")
    run = lambda _: subprocess.check_output([sys.executable, "-W", "error", "-c", SCRIPT, path], text=True).split()
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    later = run(2)
    assert "True" in (first[0], second[0]) and later[0] == "False"
    assert first[1:] == second[1:] == later[1:]
    stored = b"".join(path.read_bytes() for path in folder.iterdir())
    assert not any(value.tobytes() in stored for value in np.r_[data.time, np.log(data.time), data.x])


def test_other_programs_compile_only_beside_one_that_must_be_compiled(folder, monkeypatch):
    monkeypatch.setattr(_programs, "CORES", 2)
    done = []
    for _ in range(2):
        with _programs.meanwhile(lambda: done.append(is_traced("beside")), lambda: 1 / 0), jax.enable_x64(True):
            is_traced()
    assert done == [True]


def test_a_plain_analysis_imports_no_more_than_it_needs():
    code = """
import sys, jaxsurv as js
data = js.datasets.load("gbsg")
js.fit("Surv(years, status) ~ hormon + nodes", data).predict(data[:1], "restricted_mean", times=3)
print([name for name in ("formulaic", "scipy.special", "optax", "matplotlib") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

"""In a forked process every call gives the parent's answer, or says at once to use spawn. None hangs."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")

FORKING = """
import json, os, signal, sys, traceback, warnings
import numpy as np

warnings.simplefilter("ignore")  # JAX and Python both warn of any fork
FORMULA = "Surv(years, status) ~ hormon"


def in_child(call):
    "The child's answer, 'spawn' if it refused, or 'hung'."
    reading, writing = os.pipe()
    child = os.fork()
    if child == 0:
        signal.alarm(60)
        try:
            answer = np.asarray(call(), float).tolist()
        except Exception as error:
            has_refused = isinstance(error, RuntimeError) and "'spawn'" in str(error)
            answer = "spawn" if has_refused else traceback.format_exc()
        os.write(writing, json.dumps(answer).encode())
        os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        text = pipe.read()
    os.waitpid(child, 0)
    return json.loads(text) if text else "hung"


def outcome(call):
    "Of a call that the parent makes first."
    expected = np.asarray(call(), float).tolist()
    answer = in_child(call)
    return "same" if answer == expected else answer
"""

AFTER_COX = """
import jax, jaxsurv as js

gbsg = js.datasets.load("gbsg")
large = gbsg.sample(70_000, replace=True, random_state=0, ignore_index=True)
large["years"] += np.linspace(0, 0.01, len(large))
model = js.cox(FORMULA, gbsg)
model.save(sys.argv[1])
on_the_host = {
    "cox": lambda: js.cox(FORMULA, gbsg).coef,
    "cox in threads": lambda: js.cox(FORMULA + " + age", large).coef,
    "curve in threads": lambda: js.kaplan_meier("Surv(years) ~ 1", large).table.survival[:-1].sum(),
    "predict": lambda: model.predict(gbsg[:2], times=[2]).estimate,
    "bootstrap": lambda: model.bootstrap(4).se,
    "load": lambda: js.load(sys.argv[1]).coef,
    "score in threads": lambda: js.score(model, gbsg, times=[1, 2]).select_dtypes("number").fillna(0),
}
y = js.Surv(gbsg.years, gbsg.status)
weibull = js.Weibull(1.0, 2.0)
compiling = {
    "fit": lambda: js.fit(FORMULA, gbsg).coef,
    "large fit": lambda: js.fit(FORMULA, large).coef,
    "fit on devices": lambda: js.fit(FORMULA, gbsg, devices=jax.local_devices()).coef,
    "cox on devices": lambda: js.cox(FORMULA, gbsg, devices=jax.local_devices()).coef,
    "compare": lambda: js.compare(FORMULA, gbsg, ["weibull", "lognormal"]).aic,
    "fit_groups": lambda: js.fit_groups(FORMULA, gbsg, "meno").coef,
    "mle": lambda: js.mle(lambda d: js.log_likelihood(d, y), weibull).log_likelihood,
    "distribution": lambda: weibull.survival(1.0),
    "constrain": lambda: js.constrain(js.unconstrain(weibull)).shape,
    "special": lambda: js.special.log_gammainc(1.0, 2.0),
}
compiling["grandchild"] = lambda: weibull.mean() if in_child(compiling["fit"]) == "spawn" else 0
print(json.dumps({name: outcome(call) for name, call in on_the_host.items()}))
print(json.dumps({name: in_child(call) for name, call in compiling.items()}))
"""

AFTER_THE_SAME_CALL = """
import jax, jaxsurv as js

gbsg = js.datasets.load("gbsg")
fit = js.fit(FORMULA, gbsg)
fit.save(sys.argv[1])
times = np.linspace(0.1, 2, 5000)
y = js.Surv(times)
law = js.Exponential(2.0)
small = {
    "one time": lambda: law.survival(1.0),
    "summary": lambda: fit.summary().se,
    "load": lambda: js.load(sys.argv[1]).coef,
}
large = {
    "fit": lambda: js.fit(FORMULA, gbsg).coef,
    "predict": lambda: fit.predict(gbsg, times=[2]).estimate,
    "bootstrap": lambda: fit.bootstrap(2).se,
    "many times": lambda: law.survival(times),
    "sample": lambda: law.sample(jax.random.key(0), times.shape),
    "log_likelihood": lambda: js.log_likelihood(law, y),
    "partial_log_likelihood": lambda: js.partial_log_likelihood(times, y),
}
print(json.dumps({name: outcome(call) for name, call in small.items()}))
print(json.dumps({name: outcome(call) for name, call in large.items()}))
"""

BEFORE_ANY_USE = """
import jaxsurv as js

gbsg = js.datasets.load("gbsg")
js.fit, js.cox, js.kaplan_meier(FORMULA, gbsg)
print(json.dumps(in_child(lambda: js.fit(FORMULA, gbsg).log_likelihood)))
print(js.fit(FORMULA, gbsg).log_likelihood)
"""

IMPORTED_IN_THE_CHILD = """
import jax


def survival():
    import jaxsurv as js

    return js.Exponential(2.0).survival(1.0)


jax.devices()
print(json.dumps(in_child(survival)))
print(float(survival()))
"""


def printed_by(script, *arguments):
    command = [sys.executable, "-c", FORKING + script, *arguments]
    return [json.loads(line) for line in subprocess.check_output(command, text=True).splitlines()]


def test_after_a_cox_model_the_host_computes_and_jax_refuses(tmp_path):
    on_the_host, compiling = printed_by(AFTER_COX, tmp_path / "model.json")
    assert on_the_host == dict.fromkeys(on_the_host, "same")
    assert compiling == dict.fromkeys(compiling, "spawn")


@pytest.mark.slow
def test_a_program_that_the_parent_compiled_runs_or_refuses(tmp_path):
    small, large = printed_by(AFTER_THE_SAME_CALL, tmp_path / "model.json")
    assert small == dict.fromkeys(small, "same")
    assert {name: answer for name, answer in large.items() if answer not in ("same", "spawn")} == {}


def test_a_fork_before_jax_has_started_can_fit():
    in_child, in_parent = printed_by(BEFORE_ANY_USE)
    assert in_child == in_parent


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's threads")
def test_a_fork_from_before_the_import_is_noticed():
    in_child, in_parent = printed_by(IMPORTED_IN_THE_CHILD)
    assert in_child == "spawn"
    assert in_parent == pytest.approx(0.1353352832)  # exp(−2)

"""Sharding, readiness for accelerators, and reuse of compiled programs."""

import contextlib
import re

import jax
import numpy as np
import pytest
from helpers import Makeham, close, cohort, same_fit, slow_if

import jaxsurv as js
from jaxsurv.distributions._catalogue import NAMED
from jaxsurv.engine import _chunks, _elements, _kernel
from jaxsurv.engine._packed_rows import padded_positions
from jaxsurv.engine._rows import InMemory
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._request import read
from jaxsurv.models.parametric._evaluator import NamedQuantity
from jaxsurv.models.parametric._families import as_family
from jaxsurv.models.parametric._specification import specify
from jaxsurv.runtime import _devices

FORMULA = "Surv(time, event) ~ x + arm"


@pytest.mark.parametrize("rows, family", [(1001, "weibull"), (200_003, "weibull"), (1001, "gamma")])
def test_sharded_rows_give_the_same_fit(rows, family):
    data = cohort(rows)
    assert len(jax.devices()) == 3
    same_fit(
        js.fit(FORMULA, data, family, devices=jax.devices(), robust=True), js.fit(FORMULA, data, family, robust=True)
    )


@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " + rare"])
def test_a_large_fit_is_at_the_maximum_with_the_exact_information(formula):
    data = cohort(600_000).assign(rare=lambda d: 1 * (d.index % 50_000 == 7))
    fit = js.fit(formula, data)
    x = np.column_stack([np.ones(len(data)), data[fit.coef["scale"].index[1:]]])
    shape, event = np.exp(fit.coef.iloc[0]), data.event.to_numpy()
    w = shape * (np.log(data.time.to_numpy()) - x @ fit.coef["scale"].to_numpy())
    # The Weibull's closed forms, in the log shape and the coefficients of the log scale.
    slopes, residual = np.column_stack([w, -shape * x]), event - np.exp(w)
    score, information = residual @ slopes, (slopes.T * np.exp(w)) @ slopes
    information[0] -= score
    information[1:, 0] -= score[1:]
    score[0] += event.sum()
    assert score @ np.linalg.solve(information, score) < 1e-12
    close(fit.se, np.sqrt(np.diag(np.linalg.inv(information))), 1e-6)
    close(fit.log_likelihood, event @ (w + np.log(shape / data.time)) - np.exp(w).sum(), 1e-13)


def test_sharded_replicates_are_the_same():
    fit = js.fit(FORMULA, cohort(1001), devices=jax.devices()[1:])
    close(fit.bootstrap(50, devices=jax.devices()).coef, fit.bootstrap(50).coef, 1e-9)


@pytest.mark.parametrize("devices", [None, slice(None)], ids=["one", "mesh"])
def test_no_implicit_transfers(devices):
    data = cohort(20_000)
    with jax.transfer_guard("disallow"):
        fit = js.fit(FORMULA, data, effect="ph", devices=devices and jax.devices(), robust=True)
        assert fit.converged and len(fit.predict(data[:2], times=[1])) == 2 and fit.bootstrap(3).converged.all()


@pytest.mark.parametrize("family", ["weibull", "gengamma"])
def test_mixed_precision_ends_in_double(family):
    data = cohort(9000).assign(x=lambda d: 1.7e9 + 1e6 * d.x)
    same_fit(js.fit(FORMULA, data, family, precision="mixed"), js.fit(FORMULA, data, family), 2e-6)


@contextlib.contextmanager
def compilations():
    seen = []
    listener = lambda event, *_, **__: seen.append(event) if "backend_compile" in event else None
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@pytest.mark.parametrize("first, second", [(900, 1300), (30_000, 90_000)])
def test_similar_work_compiles_nothing(first, second):
    class Fresh(js.Weibull):
        pass

    def work(rows, formula):
        data = cohort(rows, seed=rows)
        js.fit(formula, data, Fresh).predict(data[:7], times=[1, rows])

    with compilations() as seen:
        work(first, FORMULA)
    assert seen
    with compilations() as seen:
        work(second, FORMULA + " + x:arm + I(x**2)")
    assert not seen


@pytest.mark.parametrize(
    "family",
    [
        *(slow_if(name in ("genf", "genf.orig"), name) for name in NAMED),
        js.piecewise(range(1, 12)),
        js.discrete(),
        js.spline(1),
        js.mixture_cure("weibull"),
        js.nonmixture_cure("weibull"),
        Makeham,
    ],
    ids=lambda family: as_family(family).name,
)
def test_programs_export_for_cuda_without_callbacks(family, x64):
    request, complete, _ = read("Surv(np.ceil(time), event) ~ x", cohort(200), "drop")
    encoder, rows = Encoder.learn(request, complete)
    placement = _devices.Placement.of()
    objective = specify(as_family(family), InMemory(rows), encoder, None, {}, None, 0.0, placement).objective
    parametrisation, (blocks, count, _, _) = (
        objective.parametrisation,
        _chunks.pack(rows, objective.packing, placement)[0],
    )
    z, t = np.zeros(padded_positions(parametrisation, objective.packing)[1]), np.ones(8)
    survival = NamedQuantity.of("survival", True)
    programs = [
        (_kernel.sums_program(parametrisation, False, None), (z, blocks, count)),
        (
            _kernel.replicate_sums_program(parametrisation, None),
            (np.tile(z, (8, 1)), {"weight": np.ones((8, 16, 256))}, blocks, count),
        ),
        (
            _elements.element_program(parametrisation, survival, True),
            (z[: len(parametrisation.slots)], t[None], t, None),
        ),
    ]
    for program, arguments in programs:
        leaves, tree = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *leaves, program=program, tree=tree: program.function(*tree.unflatten(leaves)))
        module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
        assert "stablehlo" in module and not re.search(r"custom_call @\w*(callback|lapack)", module)

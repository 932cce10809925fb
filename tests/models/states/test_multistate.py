"""Graphs of fitted transitions, and the solver behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, from_r
from scipy import integrate, linalg, stats

import jaxsurv as js

R, TIMES = from_r("states"), [1, 3, 6]
ILLNESS = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
ENTRIES = {"ill": ("ill_time", "ill"), "dead": ("time", "dead")}
PATIENT = {"treated": 1}


@pytest.fixture(scope="module")
def rows():
    return js.transition_rows(js.datasets.load("colon").query("ill == 0 or time > ill_time"), ILLNESS, ENTRIES)


def fits_of(rows, fitter, outcome="start, stop", **options):
    parts = {pair: rows[(rows.origin == pair[0]) & (rows.destination == pair[1])] for pair in ILLNESS}
    return {pair: fitter(f"Surv({outcome}, event) ~ treated", own, **options) for pair, own in parts.items()}


@pytest.fixture(scope="module")
def forward(rows):
    return js.multistate(fits_of(rows, js.fit))


@pytest.fixture(scope="module")
def cox(rows):
    return js.multistate(fits_of(rows, js.cox, ties="breslow"))


def chance_of_illness(parameters, time, resets):
    a, b, c = (stats.weibull_min(shape, scale=scale) for shape, scale in parameters)
    staying = lambda u: c.sf(time - u) if resets else c.sf(time) / c.sf(u)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    share = (nodes + 1) / 2
    u = time * stats.beta(6, 6).cdf(share)  # smooths both ends
    return np.sum(weights / 2 * time * stats.beta(6, 6).pdf(share) * a.pdf(u) * b.sf(u) * staying(u))


def test_exponential_transitions_give_the_matrix_exponential(x64):
    pairs, times = [(0, 1), (1, 0), (1, 2)], jnp.array([0.0, 0.5, 4.0])
    solve = lambda rates: js.occupancy(
        dict(zip(pairs, map(js.Exponential, rates), strict=True)), times, 0, discount=0.1
    )
    generator = lambda a, b, c: np.array([[-a, a, 0], [b, -b - c, c], [0, 0, 0]])
    every = np.array([[0.3, 0.5, 0.2], [1e4, 2e4, 0.2]])  # the second is stiff
    found = jax.vmap(solve)(every)
    for k, rates in enumerate(every):
        want = np.array([linalg.expm(generator(*rates) * t)[0] for t in np.array(times)])
        close([own[k] for own in found.probability.values()], want.T, 1e-8, 1e-11)
        fading = generator(*rates) - 0.1 * np.eye(3)
        close(
            [own[k, -1] for own in found.time_in_state.values()],
            linalg.solve(fading, linalg.expm(4 * fading) - np.eye(3))[0],
            1e-7,
        )


@pytest.mark.parametrize("clock", ["forward", pytest.param("reset", marks=pytest.mark.slow)])
def test_hazards_that_are_infinite_at_zero_are_solved_with_gradients(x64, clock):
    def ill(shape):
        ds = [js.Weibull(shape, 3.0), js.Weibull(1.5, 8.0), js.Weibull(0.7, 2.0)]
        return js.occupancy(dict(zip(ILLNESS, ds, strict=True)), 2.0, "well", clock=clock).probability["ill"]

    want = lambda shape: chance_of_illness([(shape, 3), (1.5, 8), (0.7, 2)], 2.0, clock == "reset")
    value, slope = jax.jit(jax.value_and_grad(ill))(0.5)
    close(value, want(0.5), 2e-5)
    close(slope, (want(0.5001) - want(0.4999)) / 2e-4, 1e-3)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_predictions_match_integrals_and_the_delta_method(rows, forward, clock):
    model = forward if clock == "forward" else js.multistate(fits_of(rows, js.fit, "duration"), clock)
    table, fits = model.predict(PATIENT, times=TIMES), list(model.fits.values())
    close(table.groupby("time").estimate.sum(), 1, 1e-7)
    keys = [("shape", "Intercept"), ("scale", "Intercept"), ("scale", "treated")]
    coef = np.array([fit.coef[keys] for fit in fits]).ravel()
    ill = lambda c: chance_of_illness([np.exp([a, b + x]) for a, b, x in c.reshape(3, 3)], 3, clock == "reset")
    gradient = np.array([(ill(coef + step) - ill(coef - step)) / 2e-5 for step in 1e-5 * np.eye(9)])
    covariance = linalg.block_diag(*(fit.vcov.loc[keys, keys] for fit in fits))
    found = table.query("state == 'ill' and time == 3")
    close(found.estimate, ill(coef), 1e-5)
    close(found.se, np.sqrt(gradient @ covariance @ gradient), 1e-4)

    histories = model.simulate(pd.DataFrame(PATIENT, range(20_000)), end=6)
    observed = js.aalen_johansen("Surv(start, stop, entered) ~ 1", histories, id="id", state="state").predict(TIMES)
    assert np.all(np.abs(observed.estimate - table.estimate) < 4 * observed.se)


def test_later_starts_and_discounting(forward):
    fit = forward["ill", "dead"]
    table = forward.predict(PATIENT, times=[3, 6], start="ill", given=2).query("state == 'ill'")
    close(table[["estimate", "se"]], fit.predict(PATIENT, times=[3, 6], given=2)[["estimate", "se"]], 1e-6)
    grid = np.linspace(2, 6, 201)
    want = integrate.simpson(fit.predict(PATIENT, times=grid, given=2).estimate * np.exp(-0.1 * (grid - 2)), x=grid)
    close(forward.predict(PATIENT, "time_in_state", [6], start="ill", given=2, discount=0.1).estimate[1], want, 1e-6)


def test_step_estimates_are_rs(rows, cox):
    stays = rows.drop_duplicates(["id", "origin"])
    table = js.aalen_johansen("Surv(start, stop, entered) ~ 1", stays, id="id").predict(TIMES)
    close(table.estimate, R["illness"]["estimate"], 1e-9)
    close(table.se, R["illness"]["se"], 1e-7)
    close(cox.predict(PATIENT, times=TIMES).estimate, R["illness_cox"], 1e-6)


@pytest.mark.parametrize("kind", ["forward", "cox"])
def test_standardised_contrasts_bootstrap_and_saving(request, kind, tmp_path):
    model, cohort = request.getfixturevalue(kind), pd.DataFrame({"treated": [0, 0, 1]})
    each = model.predict(cohort, "time_in_state", [5])
    close(model.standardise(cohort, "time_in_state", [5]).estimate, each.groupby("state", sort=False).estimate.mean())
    asked = {"data": cohort, "times": [3], "at": {"treated": [0, 1]}, "contrast": "difference"}
    boot = model.bootstrap(100, cluster="id")
    close(boot.standardise(**asked).se, model.standardise(**asked).se, 0.25)
    close(boot.predict(PATIENT, times=[3]).se, model.predict(PATIENT, times=[3]).se, 0.25)
    model.save(tmp_path / "model.json")
    loaded = js.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.predict(cohort, "time_in_state", [5]), each, rtol=1e-9)
    assert repr(loaded) == repr(model)


def test_cox_histories_follow_the_product_integral(cox):
    histories = cox.simulate(pd.DataFrame(PATIENT, range(4000)), end=6)
    observed = js.aalen_johansen("Surv(start, stop, entered) ~ 1", histories, id="id", state="state").predict(TIMES)
    assert np.all(np.abs(observed.estimate - cox.predict(PATIENT, times=TIMES).estimate) < 4 * observed.se)


def test_cox_standardises(veteran):
    fit = js.cox("Surv(time, status) ~ karno + trt + strata(celltype)", veteran)
    for quantity in ("survival", "restricted_mean"):
        one, each = fit.standardise(veteran[:1], quantity, [50]), fit.predict(veteran, quantity, [50])
        close(one[["estimate", "se"]], each[["estimate", "se"]][:1])
        close(fit.standardise(veteran, quantity, [50]).estimate, each.estimate.mean())
    asked = {"data": veteran, "times": [50], "at": {"trt": [1, 2]}, "contrast": "difference"}
    close(fit.bootstrap(200).standardise(**asked).se, fit.standardise(**asked).se, 0.2)


def test_intervals_for_incidence_cover():
    random, covered = np.random.default_rng(1), []
    truth = 0.6 * (1 - np.exp(-1))
    for _ in range(60):
        times = random.exponential([4, 1 / 0.3, 1 / 0.2], (200, 3))
        data = {"time": times.min(axis=1), "cause": times.argmin(axis=1)}
        tables = [js.aalen_johansen("Surv(time, cause) ~ 1", data).predict([2])] + [
            js.competing_risks("Surv(time, cause) ~ 1", data, family).predict(times=[2])
            for family in ("weibull", "cox")
        ]
        covered.append([own.lower[1] < truth < own.upper[1] for own in tables])
    assert np.all(np.mean(covered, axis=0) > 0.86)


def test_what_cannot_be_solved_is_refused(rows, forward, cox):
    with pytest.raises(ValueError, match="reset clock"):
        js.multistate(cox.fits, "reset")
    with pytest.raises(ValueError, match="no state 'cured'"):
        forward.predict(PATIENT, times=[1], start="cured")
    with pytest.raises(ValueError, match="Give cluster="):
        forward.bootstrap(5)
    with pytest.raises(js.DataError, match="impossible"):
        js.transition_rows({"ill_time": [3], "ill": [1], "time": [2], "dead": [1]}, ILLNESS, ENTRIES)

"""What an accelerator would meet, with its settings put on a CPU."""

import pickle
import re

import jax
import numpy as np
import pytest
from helpers import close, cohort, same_fit

import jaxsurv as js
from jaxsurv.engine import _kernel
from jaxsurv.engine._packed_rows import PackedRows, padded_positions
from jaxsurv.engine._replicates import Refitter
from jaxsurv.engine._rows import Census, Rows
from jaxsurv.runtime._devices import MOST_SCRATCH_BYTES, Placement
from jaxsurv.runtime._messages import from_message, to_message

FORMULA = "Surv(time, event) ~ x + arm"


@pytest.fixture
def accelerator(monkeypatch):
    """Its memory, and the size of each thing that is placed on it."""

    class Accelerator:
        free, placed = 16 * 2**30, []

    def put(self, tree, axis=None, put=Placement.put):
        Accelerator.placed.append(sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(tree)))
        return put(self, tree, axis)

    monkeypatch.setattr(Placement, "on_cpu", False)
    monkeypatch.setattr(Placement, "of", classmethod(lambda cls, devices=None: cls((jax.devices()[0],))))
    monkeypatch.setattr(Placement, "free_bytes", lambda _: Accelerator.free)
    monkeypatch.setattr(Placement, "put", put)
    return Accelerator


def test_padding_at_most_doubles_the_rows(accelerator):
    for rows in (4097, 9000, 140_000, 2**20):
        capacity, block = Placement.of().chunk_shape(rows, 100)
        assert rows <= capacity * block < 2 * rows


def test_bytes_placed_and_scratch_stay_within_their_bounds(accelerator, x64):
    rows = js.fit(FORMULA, cohort(140_000))._model.solution
    assert sum(accelerator.placed) < 2 * 140_000 * 8 * 15 + 2**22  # twelve padded columns, and the outcome
    parametrisation, packing = rows.objective.parametrisation, rows.objective.packing
    refitter, z = (
        Refitter(rows.objective, rows.chunks, 1.0, Placement.of()),
        np.zeros(padded_positions(parametrisation, packing)[1]),
    )
    blocks, count = refitter._shared[0]
    many = lambda values: jax.ShapeDtypeStruct((refitter.lanes, *values.shape), values.dtype)
    program = _kernel.replicate_sums_program(parametrisation, None).jitted
    memory = program.lower(many(z), {"weight": many(blocks.weight)}, blocks, count).compile().memory_analysis()
    assert refitter.lanes > 1 and memory.temp_size_in_bytes < MOST_SCRATCH_BYTES


def test_small_files_are_joined_and_large_data_stay_on_the_host(accelerator, tmp_path, x64):
    data = cohort(8000)
    for k in range(10):
        data[k::10].to_parquet(tmp_path / f"{k}.parquet")
    want = js.fit(FORMULA, data)
    accelerator.placed.clear()
    same_fit(js.fit(FORMULA, js.scan(tmp_path)), want)
    assert max(accelerator.placed) < 2**20 and sum(accelerator.placed) < 2**24

    rows, accelerator.free = want._model.solution, 2**20
    accelerator.placed.clear()
    packed = PackedRows(rows.objective.parametrisation, rows.objective.packing, 1.0, rows.chunks, Placement.of())
    assert not accelerator.placed
    close(rows.objective.evaluate(packed, rows.state.x).value, want.log_likelihood, 1e-12)


def test_cox_runs_on_an_accelerator_by_default(accelerator, veteran):
    js.cox("Surv(time, status) ~ karno", veteran)
    assert accelerator.placed


def test_float32_products_are_taken_in_full(x64):
    rows = js.fit(FORMULA, cohort(200))._model.solution
    blocks, count, _, _ = rows.chunks[0]
    gengamma = type(rows.objective.parametrisation).of(js.GenGamma(0.0, 1.0, 1.0))
    x, y = np.ones((9, 2), np.float32), js.Surv(np.ones(9, np.float32))
    own = lambda x: (
        js.mle(lambda beta, x: js.log_likelihood(js.Exponential(jax.numpy.exp(x @ beta)), y), x[0], x).params
    )
    for traced in (
        jax.jit(lambda z: _kernel.chunk_sums(gengamma, True, z, blocks, count)).trace(np.zeros(15)),
        jax.jit(own).trace(x),
    ):
        products = re.findall(r"dot_general.*f32.*", traced.lower(lowering_platforms=("cuda",)).as_text())
        assert products and all("HIGHEST" in product for product in products)


def test_the_callers_device_is_used_and_their_mesh_is_harmless(monkeypatch):
    data, used = cohort(300), set()
    want = js.fit(FORMULA, data)
    with jax.set_mesh(jax.make_mesh((3,), ("mine",))):
        got = js.fit(FORMULA, data)
        close(got.predict(data[:2], "mean"), want.predict(data[:2], "mean"))
        assert got.bootstrap(2).converged.all()
    monkeypatch.setattr(Placement, "get", lambda _, array: used.update(array.devices()) or np.asarray(array))
    with jax.default_device(jax.devices()[2]):
        same_fit(js.fit(FORMULA, data), got)
    assert used == {jax.devices()[2]}


def test_messages_carry_data_and_never_code():
    rows = Rows(js.Surv([1.0, 2.0], [1, 0]), [[np.arange(2)]], np.ones(2))
    census, sent, rest = from_message(
        to_message((Census(2, np.float64(2.5), events_at_zero=(1,)), rows, {"a": [b"\n", None]}), (Census, Rows)),
        (Census, Rows),
    )
    assert census == Census(2, 2.5, events_at_zero=(1,)) and rest == {"a": [b"\n", None]}
    assert str(sent) == str(rows)
    for message in (pickle.dumps(rows), b'{"array": ["|O", [1]]}\n12345678', b'{"eval": ["1"]}\n'):
        with pytest.raises((ValueError, KeyError)):
            from_message(message)

"""Holds every kind of model to the same checks, through every operation."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from contract.kinds import KINDS
from contract.operations import NEW, OPERATIONS, predictions
from contract.study import Study, variations
from helpers import close

import jaxsurv as js

each_kind = pytest.mark.parametrize("name", KINDS)
VARIATIONS = list(variations(KINDS["cox"]))
NEED_ROWS = ("residuals", "concordance", "bootstrap", "cross_validation")


def offered(kind):
    return {name: operation for name, operation in OPERATIONS.items() if name not in {*kind.lacks, *kind.refuses}}


def results(model, kind, study):
    return {name: np.asarray(operation(model, kind, study), float) for name, operation in offered(kind).items()}


@functools.cache
def plain(name):
    kind = KINDS[name]
    study = variations(kind)["order"][1]
    model = study.fit(kind)
    return study, model, results(model, kind, study)


def assert_same(got, want, rtol):
    for operation in got:
        assert np.isfinite(got[operation]).all(), operation
        np.testing.assert_allclose(got[operation], want[operation], rtol, rtol / 10, err_msg=operation)


@pytest.mark.parametrize("variation", VARIATIONS)
@each_kind
def test_the_form_of_the_data_changes_nothing(name, variation):
    kind = KINDS[name]
    varied, usual = variations(kind)[variation]
    got = results(varied.fit(kind), kind, varied)
    is_plain = variation not in ("frequencies", "arrays")
    want = results(usual.fit(kind), kind, usual) if not is_plain else plain(name)[2]
    if kind.copies_clusters and variation in ("frequencies", "weight_zero"):
        del got["bootstrap"]  # frequencies are drawn by another generator; test_frailty.py checks their spread
    assert_same(got, want, rtol=1e-5)


@each_kind
def test_what_is_not_offered_is_refused_by_name(name):
    kind = KINDS[name]
    study, model, _ = plain(name)
    for method in kind.lacks:
        assert not hasattr(model, method)
    for operation in set(kind.refuses) & set(OPERATIONS):
        with pytest.raises((ValueError, TypeError), match=kind.refuses[operation]):
            OPERATIONS[operation](model, kind, study)


@pytest.mark.parametrize("name", [name for name in KINDS if name != "aalen_johansen"])  # which takes no new rows
def test_equal_rows_tie(name):
    """They lie far apart, among rows of very different risk."""
    study, model, _ = plain(name)
    others = NEW.sample(300, replace=True, random_state=0).assign(x=np.linspace(-3, 5, 300))
    table = predictions(model, study, pd.concat([NEW, others, NEW], ignore_index=True))
    by_row = table["estimate"].to_numpy().reshape(len(others) + 4, -1)
    close(by_row[-2:], by_row[:2], 1e-14)


@pytest.mark.parametrize("as_arrays", [False, True])
@each_kind
def test_pickling_changes_nothing(name, as_arrays):
    kind = KINDS[name]
    study, _, want = plain(name)
    study = Study(study.rows, as_arrays=as_arrays)
    model = study.fit(kind)
    copy = pickle.loads(pickle.dumps(model))
    assert str(copy) == str(model)
    # A pickle keeps the model's own columns, and not those that the bootstrap and the folds name here.
    operations = {key: operation for key, operation in offered(kind).items() if key not in NEED_ROWS[2:]}
    assert_same({key: np.asarray(run(copy, kind, study), float) for key, run in operations.items()}, want, 1e-9)
    if "bootstrap" in offered(kind):
        close(copy.bootstrap(2).coef, model.bootstrap(2).coef, 1e-9)
    if "cross_validation" in offered(kind) and "lasso" not in name:
        risks = lambda fit: js.cross_validate(fit, 2, [1.5], cause=1 if kind.status == "cause" else None).risks
        close(risks(copy), risks(model), 1e-9)


@pytest.mark.parametrize("name", [name for name, kind in KINDS.items() if "save" not in kind.lacks])
def test_saving_changes_nothing(name, tmp_path):
    kind = KINDS[name]
    study, model, want = plain(name)
    model.save(tmp_path / "model.json")
    loaded = js.load(tmp_path / "model.json")
    assert str(loaded) == str(model)
    for key, operation in offered(kind).items():
        if key in NEED_ROWS:
            with pytest.raises(ValueError, match="saved model"):
                operation(loaded, kind, study)
        else:
            close(operation(loaded, kind, study), want[key], 1e-12, 1e-14)

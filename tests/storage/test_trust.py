"""Opening a file runs nothing that it names."""

import io
import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy import log1p  # noqa: F401
from pandas.testing import assert_frame_equal, assert_series_equal

import spatialpanel as sp
from spatialpanel.storage import pickles, schema
from tests.panels import QML, random_weights, simulate

W = random_weights(12)
DATA = simulate(W, 6, rho=0.3)
NEEDS_TRUST = r"sp\.load\(path, trust=True\)"


def fit(formula, data=DATA, **options):
    keys = {"w": W, "entity": "id", "time": "t", "eval_env": 1}
    return sp.SpatialLag.from_formula(formula, data, **keys | options).fit(**QML)


def opened(res, **options):
    res.save(file := io.BytesIO())
    return sp.load(io.BytesIO(file.getvalue()), **options)


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


class Holds:
    def __init__(self, state):
        self.envelope = pickles.sealed(state, schema.FORMAT, sp.__version__) | {"trust": True}

    def __reduce__(self):
        return sp._restore, (self.envelope,)


def state_of(res):
    return pickle.loads(res.__reduce__()[1][0]["state"])


def test_a_call_beside_or_inside_the_state_is_refused(tmp_path):
    res, call = fit("y ~ x"), MakesFolder(tmp_path / "ran")
    for contents in ({"fit": res, "more": call}, Holds(state_of(res) | {"more": call})):
        with pytest.raises(ValueError, match=f"mkdir.*{NEEDS_TRUST}"):
            sp.load(io.BytesIO(pickle.dumps(contents)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "term",
    [
        "I(x + 0 * len(str(os.mkdir(path))))",
        "I(x + 0 * (open(path, 'w') is None))",
        "I(x + 0 * (__import__('os').mkdir(path) is None))",
        "I(x + 0 * (np.save(path, x) is None))",
        "I(x + 0 * (x.to_csv(path) is None))",
        "I(x.map(os.mkdir))",
        "I(x + len([open(path, 'w') for x in x]))",
        "I(x + len(x.__class__.__mro__))",
        "I(x + planted)",
    ],
)
def test_a_formula_in_a_file_runs_nothing_either(term, tmp_path):
    path = str(tmp_path / "ran")
    state, planted = state_of(fit("y ~ x")), pickle.dumps(MakesFolder(path))
    values = {"os": "os", "np": "numpy", "path": pickle.dumps(path), "planted": planted}
    state["layout"]["formulas"]["exog"]["text"] = term
    state["layout"]["formulas"]["exog"]["namespace"]["packed"] = values
    state["call"] |= {"formula": ("plain", f"y ~ {term}"), "scope": (values, None)}
    res = sp.load(io.BytesIO(pickle.dumps(Holds(state))))
    for one in (res, pickle.loads(pickle.dumps(res))):  # as on its way to a worker
        for call in (one.marginal_impacts, one.refit, lambda: one.predict(DATA)):  # noqa: B023
            with pytest.raises(ValueError, match=NEEDS_TRUST):
                call()
        with pytest.raises(ValueError, match=NEEDS_TRUST):
            one.refit(durbin="x")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "terms",
    [
        "np.log(s * u**2) + log1p(x**2) + I((z > cut) & (u < 0))",
        "bs(x, df=4) + center(z) + C(t > 2, Treatment(True)):u",
        "lag(np.abs(x)) + diff(z) + np.where(u > u.mean(), x, 0)",
    ],
)
def test_arithmetic_and_known_transforms_need_no_trust(terms):
    cut = np.float64(0.3)  # noqa: F841
    res = fit(f"y ~ {terms}")
    again = opened(res)
    assert_series_equal(again.predict(DATA), res.predict(DATA))
    assert_series_equal(again.refit().params, res.params)


def test_an_authors_function_needs_trust_and_the_tables_do_not():
    def bent(values):
        return np.tanh(values)

    res = fit("y ~ bent(x) + lag(bent(z))", varying="0 + z", by="u", dynamic=True)
    wary = opened(res)
    assert str(wary.summary()) == str(res.summary())
    assert_frame_equal(wary.impacts("long", varying=True), res.impacts("long", varying=True))
    assert wary.plot_curves().axes
    with pytest.raises(ValueError, match=NEEDS_TRUST):
        wary.predict(DATA)
    assert_series_equal(opened(wary, trust=True).predict(DATA), res.predict(DATA))
    assert_series_equal(
        opened(fit("y ~ x")).refit(formula="y ~ bent(x)").params, fit("y ~ bent(x)").params
    )


@pytest.mark.parametrize(
    "periods",
    [
        pd.date_range("2020-01-01", periods=6, freq="MS", tz="Europe/Paris"),
        pd.period_range("2020Q1", periods=6, freq="Q"),
        pd.date_range("2020-01-01", periods=6).date,
    ],
)
def test_dates_of_any_type_need_no_trust(periods):
    res = fit("y ~ lag(x) + event(id % 3 + k > 4)", DATA.assign(k=DATA["t"], t=periods[DATA["t"]]))
    assert str(opened(res).summary()) == str(res.summary())


def test_a_function_in_a_packages_module_is_found_again(tmp_path, monkeypatch):
    (tmp_path / "own_tools").mkdir()
    (tmp_path / "own_tools/__init__.py").touch()
    (tmp_path / "own_tools/terms.py").write_text("def third(x):\n    return x / 3\n")
    monkeypatch.syspath_prepend(tmp_path)
    import own_tools.terms  # noqa: F401

    res = fit("y ~ own_tools.terms.third(x)")
    for name in ("own_tools", "own_tools.terms"):
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ValueError, match=NEEDS_TRUST):
        opened(res).predict(DATA)
    assert "own_tools" not in sys.modules
    assert_series_equal(opened(res, trust=True).predict(DATA), res.predict(DATA))


def test_a_path_may_start_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    res = fit("y ~ x")
    res.save(Path("~/fit.pickle"))
    assert sp.load("~/fit.pickle").llf == type(res).load(Path("~/fit.pickle")).llf == res.llf

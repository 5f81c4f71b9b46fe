"""Models that look collinear, but that the data identify."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import QML, build, quietly, random_weights, simulate

W = random_weights(30)
DATA = simulate(W, 10, rho=0.3).assign(flag=lambda d: d["z"] > 0.5)


@pytest.mark.parametrize("term", ["flag", "I(z > 0.5)"])
@pytest.mark.parametrize("by", ["u", "t"])
def test_a_boolean_varies_as_its_zeros_and_ones_do(term, by):
    found = build(sp.SpatialLag, DATA, W, "y ~ x", varying={by: f"0 + {term}"}).fit(**QML)
    numbers = DATA.astype({"flag": float})
    right = build(sp.SpatialLag, numbers, W, "y ~ x", varying="0 + flag", by=by).fit(**QML)
    assert_allclose(found.curves(), right.curves())
    assert_allclose(found.predict(DATA), right.predict())


def test_a_threshold_may_lie_in_a_regressor():
    steps = {"varying": "u", "by": "u", "smoother": sp.Threshold(at=0.2)}
    found = build(sp.SpatialLag, DATA, W, "y ~ x", **steps).fit(**QML)
    by_hand = build(sp.SpatialLag, DATA, W, "y ~ x + u * I(u > 0.2)").fit(**QML)
    assert_allclose(found.predict(), by_hand.predict(), atol=1e-6)


@pytest.mark.parametrize("at", ["2004-01-01", pd.Timestamp("2004-06-30")])
def test_a_threshold_in_time_may_be_a_date(at):
    dated = DATA.assign(t=pd.to_datetime((2000 + DATA["t"]).astype(str)))
    found, right = (
        build(
            sp.SpatialLag, data, W, "y ~ x", varying="0 + z", by="t", smoother=sp.Threshold(at=one)
        )
        for data, one in ((dated, at), (DATA, 4))
    )
    assert_allclose(found.fit().params, right.fit().params)


def test_a_surface_is_blank_where_its_regressor_has_no_data():
    places = np.random.default_rng(1).random((30, 2))
    data = DATA.assign(east=places[DATA["id"], 0], north=places[DATA["id"], 1])
    data["v"] = data["z"] * (data["id"] == 4)
    model = quietly(build, sp.SpatialLag, data, W, "y ~ x", varying="0 + v", by=("east", "north"))
    table = quietly(quietly(model.fit, **QML).surfaces).loc["v"]
    assert table["se"].notna().tolist() == (table.index == 4).tolist()


@pytest.fixture(scope="module")
def short():
    """The true coefficients are 0.5 for the lasting s, and 0.3 for the second of two kinds."""
    w, rng = sp.Weights.lattice(30, 30), np.random.default_rng(0)
    spread, (effect, s) = (
        np.linalg.inv(np.eye(900) - 0.2 * w.sparse.toarray()),
        rng.normal(size=(2, 900)),
    )
    kind, y, frames = rng.integers(2, size=900), np.zeros(900), []
    for t in range(-20, 6):
        x = rng.normal(size=900)
        y = spread @ (0.4 * y + x + 0.5 * s + 0.3 * kind + 0.5 * effect + rng.normal(size=900))
        frames.append(
            pd.DataFrame({"id": range(900), "t": t, "y": y, "x": x, "s": s, "kind": kind})
        )
    return pd.concat(frames[20:], ignore_index=True), w


@pytest.mark.parametrize("effects", ["fixed", "twoway"])
@pytest.mark.parametrize(("term", "truth"), [("s", 0.5), ("C(kind)", 0.3)])
def test_system_gmm_identifies_what_never_changes(short, term, truth, effects):
    model = quietly(build, sp.SpatialLag, *short, f"y ~ x + {term}", dynamic=True, effects=effects)
    res = model.fit(estimator=sp.GMM(system=True), cov_type="cluster")
    (name,) = res._state.layout.terms[term]
    assert abs(res.params[name] - truth) < 3 * res.bse[name] < truth
    again = pickle.loads(pickle.dumps(res))
    assert "uncorrelated with the entity effects" in " ".join(str(again.summary()).split())
    assert_allclose(quietly(again.refit).params, res.params)
    assert_allclose(res.predict(short[0]).dropna(), res.predict())
    assert res.impacts().loc[name, "se"].gt(0).all()
    assert len(res.check_assumptions())


@pytest.mark.parametrize("estimator", [None, "ml", "robust", "iv", sp.GMM()])
def test_the_other_estimators_refuse_it_and_name_system_gmm(estimator):
    model = build(sp.SpatialLag, DATA, W, "y ~ x + s", dynamic=True)
    for one in (model, pickle.loads(pickle.dumps(model))):
        with pytest.raises(ValueError, match=r"'s' .*GMM\(system=True\)"):
            one.fit(estimator=estimator)

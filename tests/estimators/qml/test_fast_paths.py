"""Each path for large panels against the exact path, on a panel small enough for both."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators.qml import block_sums
from spatialpanel.regression import projection as effects
from spatialpanel.regression import stationary
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

N = 420
POINTS = np.random.default_rng(0).random((N, 2))
DISTANT = sp.Weights.from_coordinates(
    POINTS, decay="inverse", power=2, normalize="row"
).sparse.toarray()
WEIGHTS = {
    "contiguous": random_weights(N),
    "nearest": random_weights(N, kind="asymmetric"),
    "dense": DISTANT,
}


@pytest.mark.parametrize(
    ("weights", "model", "options"),
    [
        *[
            (weights, model, {})
            for weights in WEIGHTS
            for model in (sp.SpatialLag, sp.SpatialError)
        ],
        ("nearest", sp.MESS, {"effects": "twoway"}),
        ("contiguous", sp.SpatialLag, {"effects": "random", "dynamic": True}),
        ("contiguous", sp.SpatialError, {"effects": "random"}),
        (
            "contiguous",
            sp.SpatialLag,
            {**CURVED, "smoother": sp.LocalLinear(0.4), "effects": "twoway"},
        ),
        ("nearest", sp.SpatialLag, {"missing": "unobserved"}),
    ],
)
def test_fast_paths_match_exact_ones_and_repeat(set_limits, weights, model, options):
    w = WEIGHTS[weights]
    data = simulate(w, 3 + bool(options.get("dynamic")), rho=0.5, bend="by" in options)
    data = data.drop([5, 500, 900] if "missing" in options else [])

    def fit():
        res = quietly(build, model, data, w, **options).fit(**QML)
        return res, res.impacts()

    set_limits(exact_trace_entries=0, exact_cells=0)
    (fast, fast_impacts), (again, _) = fit(), fit()
    with sp.exact():
        exact, exact_impacts = fit()
    assert fast._state.live.scores.traces.error > 0 == exact._state.live.scores.traces.error
    assert_allclose(fast.params, exact.params, rtol=0, atol=1e-6)
    assert_allclose(fast.bse, exact.bse, rtol=0.005)
    assert_allclose(fast_impacts["coef"], exact_impacts["coef"], rtol=0, atol=1e-6)
    assert_allclose(fast_impacts["se"], exact_impacts["se"], rtol=0.005)
    assert fast.params.equals(again.params) and fast.bse.equals(again.bse)


def test_cluster_errors_from_random_signs_match_the_exact_ones(set_limits):
    w = WEIGHTS["contiguous"]
    model = build(sp.SpatialLag, simulate(w, 6, rho=0.5, bend=False), w)
    exact = model.fit(cov_type="cluster")
    set_limits(cluster_entries=0)
    assert_allclose(model.fit(cov_type="cluster").bse, exact.bse, rtol=0.005)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.SpatialLag, {"dynamic": True}),
        (sp.SpatialLag, {**CURVED, "smoother": sp.LocalLinear("rot")}),
        (sp.MESS, {"effects": "random"}),
        (sp.SpatialError, {"effects": "twoway"}),
        (sp.SpatialQuantile, {"scale": "s"}),
    ],
)
def test_a_large_map_needs_no_dense_matrix(model, options):
    n = 8_100
    rng = np.random.default_rng(0)
    data = sp.datasets.simulate_dynamic_lag(n, 3, rng=0).data.rename(
        columns={"entity": "id", "time": "t"}
    )
    data = data.assign(z=rng.random(len(data)), u=rng.random(len(data)), s=data["id"] % 7)
    built = build(model, data, sp.Weights.lattice(90, 90), **options)
    tracemalloc.start()
    quietly(built.fit, cov_kwds={"reps": 20} if model is sp.SpatialQuantile else None).impacts()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n**2 / 4


@pytest.mark.parametrize(
    ("module", "name", "limit", "model", "options"),
    [
        (stationary, "MOST_ENTITIES", {"symmetric": 10}, sp.SpatialError, {"serial": True}),
        (effects, "MOST_NUISANCE_PAIRS", 1, sp.SpatialLag, {}),
        (block_sums, "MOST_CORRECTION_ENTRIES", 10, sp.SpatialLag, {}),
    ],
)
def test_work_past_a_limit_is_refused_with_its_memory(
    monkeypatch, module, name, limit, model, options
):
    monkeypatch.setattr(module, name, limit)
    w = random_weights(20)
    with pytest.raises(ValueError, match="past the limit.*GB of memory"):
        quietly(build, model, simulate(w, 4).drop([1, 30]), w, **options).fit()

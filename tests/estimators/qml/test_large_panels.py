"""The approximations for large panels, each switched on early and held to the exact fit.

The bounds are those that the manual promises: 1% of a standard error in an estimate, and 1% in a
standard error. Paths that only save memory must agree to rounding.
"""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spatialpanel as sp
from spatialpanel.estimators.qml import block_sums
from spatialpanel.numerics import factorisation as factor
from spatialpanel.numerics import newton as search
from spatialpanel.numerics import spatial_matrix as matrix
from spatialpanel.numerics import streamed, traces
from spatialpanel.numerics.deflation import deflate
from spatialpanel.numerics.size_limits import override
from spatialpanel.regression import stationary
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

N = 420
MAPS = {"contiguous": random_weights(N), "nearest": random_weights(N, kind="asymmetric")}


def fitted(model, data, w, cov_type="sandwich", **options):
    return quietly(quietly(build, model, data, w, **options).fit, cov_type=cov_type, estimator="ml")


def assert_close(fast, exact, share=0.01):
    assert (np.abs(fast.params - exact.params) / exact.bse).max() < share
    assert_allclose(fast.bse, exact.bse, rtol=share)


def with_gaps(data, share):
    """Every entity keeps its last row."""
    return data[
        (np.random.default_rng(0).random(len(data)) >= share) | (data["t"] == data["t"].max())
    ]


@pytest.mark.parametrize(
    ("weights", "rho", "share", "options"),
    [
        ("contiguous", 0.5, 0.05, {}),
        ("contiguous", -0.6, 0.05, {"effects": "twoway"}),
        ("nearest", 0.4, 0.05, {"missing": "absent"}),
        ("contiguous", 0.3, 0.05, {"effects": "random"}),
    ],
)
def test_probes_of_the_gaps_match_the_exact_projection(set_limits, weights, rho, share, options):
    w = MAPS[weights]
    data = with_gaps(simulate(w, 4, rho=rho, bend=False), share)
    fast, again = (fitted(sp.SpatialLag, data, w, **options) for _ in range(2))
    assert fast.params.equals(again.params) and fast.bse.equals(again.bse)
    assert fast._state.live.estimator.jacobian.is_probed
    set_limits(exact_gap_entities=N)
    exact = fitted(sp.SpatialLag, data, w, **options)
    assert fast.params["rho"] != exact.params["rho"]
    assert_close(fast, exact)


def test_probes_that_are_too_noisy_give_way_to_the_exact_projection():
    w = MAPS["contiguous"]
    data = with_gaps(simulate(w, 4, rho=-0.6, bend=False), 0.1)
    res = fitted(sp.SpatialLag, data, w, effects="twoway")
    jacobian = res._state.live.estimator.jacobian
    assert jacobian._effort > 1 and not jacobian.is_probed


@pytest.mark.parametrize(
    ("model", "effects"),
    [
        (sp.SpatialLag, "fixed"),
        (sp.SpatialError, "fixed"),
        (sp.SpatialError, "random"),
        (sp.MESS, "fixed"),
    ],
)
@pytest.mark.parametrize("rho", [0.2, 0.8])
def test_a_short_first_batch_of_probes_keeps_the_errors(set_limits, model, effects, rho):
    w = MAPS["contiguous"]
    data = simulate(w, 3, rho=rho, bend=False)
    exact = fitted(model, data, w, effects=effects)
    set_limits(exact_trace_entries=0, exact_mean_entities=0)
    fast = fitted(model, data, w, effects=effects)
    assert fast._state.live.scores.traces.error > 0
    assert_close(fast, exact)


def test_the_summary_says_when_memory_allows_too_few_probes(monkeypatch):
    w = sp.Weights.lattice(21, 20).sparse.toarray()
    monkeypatch.setattr(block_sums, "MOST_CORRECTION_ENTRIES", 70 * N)
    res = fitted(sp.SpatialLag, with_gaps(simulate(w, 4, rho=0.95, bend=False), 0.3), w)
    assert "of a standard error" in " ".join(str(res.summary()).split())


def test_sparse_elimination_finds_the_rank_of_many_gaps(set_limits):
    w = MAPS["nearest"]
    data = with_gaps(simulate(w, 6, rho=0.4, bend=False), 0.25)
    set_limits(dense_columns=10**9)
    exact = fitted(sp.SpatialLag, data, w, effects="twoway")
    set_limits(dense_columns=0)
    fast = fitted(sp.SpatialLag, data, w, effects="twoway")
    assert fast.df_resid == exact.df_resid
    assert_close(fast, exact, 1e-6)


def test_full_rows_are_eliminated_last_with_the_same_result():
    rng, size = np.random.default_rng(0), 1_200
    dense = np.eye(size) - 0.4 * np.eye(size, k=1) - 0.3 * np.eye(size, k=-1)
    dense[[3, 700]] += rng.random((2, size)) / size
    dense[:, [3, 700]] += rng.random((size, 2)) / size
    found, values = factor.Factor(sparse.csr_array(dense)), rng.random((size, 2))
    assert sorted(found.ordering[-2:]) == [3, 700]
    assert_allclose(found.logdet, np.linalg.slogdet(dense)[1])
    assert_allclose(dense @ found.solve(values), values)
    assert_allclose(dense.T @ found.solve(values, transpose=True), values)


@pytest.mark.parametrize(
    ("model", "options"), [(sp.SpatialError, {}), (sp.SpatialLag, {"spatial_error": True})]
)
def test_random_effects_beside_spatial_errors_need_only_the_means(set_limits, model, options):
    w = random_weights(210, kind="asymmetric")
    data = simulate(w, 3, rho=0.4, bend=False)
    set_limits(exact_mean_entities=0)
    fast = fitted(model, data, w, effects="random", **options)
    set_limits(exact_mean_entities=N, band_width=0)
    assert_close(fast, fitted(model, data, w, effects="random", **options), 1e-4)


@pytest.mark.parametrize(("spatial", "serial"), [(0.3, 0.3), (-0.5, 0.2)])
def test_space_time_errors_without_dense_matrices(monkeypatch, set_limits, spatial, serial):
    w, rng = random_weights(300), np.random.default_rng(0)
    spread, errors = np.linalg.inv(np.eye(300) - spatial * w), [np.zeros(300)]
    for _ in range(60):
        errors.append(spread @ (serial * errors[-1] + rng.standard_t(6, 300)))
    data = simulate(w, 8, rho=0, bend=False)
    data["y"] = data["x"] + np.array(errors[-8:])[data["t"] - data["t"].min(), data["id"]]
    exact = fitted(sp.SpatialError, data, w, serial=True)
    set_limits(exact_stationary_entities=0)  # and the dense way would be refused
    monkeypatch.setattr(stationary, "MOST_ENTITIES", {"symmetric": 0})
    assert_close(fitted(sp.SpatialError, data, w, serial=True), exact)


def distances(size, **options):
    points = np.random.default_rng(1).random((size, 2))
    return sp.Weights.from_coordinates(points, decay="inverse", **options).sparse.toarray()


@pytest.mark.parametrize(
    ("model", "rho", "normalize"),
    [(sp.SpatialLag, 0.7, "row"), (sp.SpatialLag, -0.5, "spectral"), (sp.SpatialError, 0.5, "row")],
)
def test_dense_weights_by_their_dominant_directions(set_limits, model, rho, normalize):
    w = distances(N, normalize=normalize)
    data = simulate(w, 10, rho=rho, bend=False)
    exact = fitted(model, data, w)
    set_limits(exact_dense_entities=0)
    shared = sp.Weights(w, normalize=None)
    fast, again = (fitted(model, data, shared) for _ in range(2))
    assert fast._state.live.estimator.sample.w.period(0)._deflation_at(rho) is not None
    assert fast.params.equals(again.params) and fast.bse.equals(again.bse)
    assert_close(fast, exact)
    assert_allclose(fast.impacts()["coef"], exact.impacts()["coef"], rtol=1e-3)


def test_dense_weights_that_act_locally_keep_the_exact_path():
    assert deflate(distances(N, power=3, normalize="row"), 1.0) is None


@pytest.mark.parametrize("stretch", [1, 5])
def test_inverse_distance_among_thousands_takes_the_fast_path(stretch):
    points = np.random.default_rng(4).random((3_000, 2)) * [stretch, 1]
    w = sp.Weights.from_coordinates(points, decay="inverse", normalize="row").sparse.toarray()
    exact = np.linalg.slogdet(np.eye(len(w)) - 0.6 * w)[1]
    assert_allclose(deflate(w, 1.0).logdet(0.6)[0], exact, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "cov_type", "options"),
    [
        (sp.SpatialLag, "sandwich", {}),
        (sp.SpatialLag, "cluster", {"smoother": sp.Spline(), "effects": "twoway"}),
        (sp.SpatialLag, "robust", {"smoother": sp.Spline(), "varying": "1 + z"}),
        (sp.SpatialLag, "oim", {"dynamic": True}),
        (sp.MESS, "driscoll-kraay", {"effects": "pooled"}),
        (sp.SpatialError, "nonrobust", {"smoother": sp.Spline()}),
    ],
)
def test_a_streamed_basis_changes_nothing(monkeypatch, set_limits, model, cov_type, options):
    w = random_weights(60)
    data = simulate(w, 10, rho=0.4)

    def tables():
        res = fitted(model, data, w, cov_type, **{**CURVED, **options})
        pickle.dumps(res._state.live.estimator)  # as for a bootstrap's workers
        return res.params, res.bse, quietly(res.curves, band="simultaneous"), res.resid

    held = tables()
    set_limits(held_entries=0)
    monkeypatch.setattr(streamed, "_BLOCK_ROWS", 170)
    for found, expected in zip(tables(), held):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def test_a_large_basis_is_never_held():
    sim = sp.datasets.simulate_random_effects_lag(400, 250, rng=0)
    options = {**sim.options, "effects": "fixed", "smoother": sp.PenalizedSpline(40)}
    model = sp.SpatialLag.from_formula(sim.formula, sim.data, **options)
    tracemalloc.start()
    quietly(model.fit, **QML).curves(band="simultaneous")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(sim.data) * 80  # one copy of two curves' columns


@pytest.mark.parametrize(
    ("skewed", "gaps", "options"),
    [
        (False, 0, {"smoother": sp.LocalLinear(0.3), "varying": "1 + z"}),
        (True, 0, {"smoother": sp.LocalLinear("rot"), "effects": "twoway"}),
        (False, 0.03, {"smoother": sp.LocalLinear(0.15, "gaussian")}),
        (False, 0, {"smoother": sp.LocalLinear(0.3), "effects": "pooled"}),
    ],
)
def test_binned_kernel_errors_match_the_exact_ones(set_limits, skewed, gaps, options):
    w = random_weights(150)
    data = with_gaps(simulate(w, 20, rho=0.4), gaps)
    data = data.assign(u=np.exp(1.5 * data["u"] / data["u"].std())) if skewed else data
    grid = data["u"].quantile([0, 0.01, 0.2, 0.5, 0.9, 0.99]).to_numpy()
    exact = fitted(sp.SpatialLag, data, w, **{**CURVED, **options}).curves(grid)
    set_limits(exact_kernel_rows=0)
    res = fitted(sp.SpatialLag, data, w, **{**CURVED, **options})
    assert res._state.live.estimator.curves._binned is not None
    assert_allclose(res.curves(grid)["coef"], exact["coef"])
    assert_allclose(res.curves(grid)["se"], exact["se"], rtol=0.01)


def test_the_vertex_of_a_scan_is_exact_for_a_parabola():
    points = np.array([-1.0, 0.1, 0.5, 2.0])
    assert_allclose(search.vertex(points, -((points - 0.4) ** 2), 2), 0.4)
    assert search.vertex(points, points, 3) == 2


def test_probes_do_not_repeat_a_map_drawn_from_a_plain_seed(monkeypatch):
    """Sixteen signs for each entity from seed 0 would split such a map into east and west."""
    monkeypatch.setattr(traces, "_LEAST_PROBES", 16)
    size = 12_000
    points = np.random.default_rng(0).random((size, 2))
    w = sp.Weights.from_coordinates(points, k=6)
    seen = []

    def forms(probes):
        seen.append(probes[:, 0])
        return probes[None], np.zeros(probes.shape[2])

    traces.quadratic_traces(forms, (size, 1), 1, True, matrix.SpatialMatrix(w.sparse))
    assert seen[0].shape == (size, 16)
    # Independent signs have correlations of about 1 / sqrt(size) = 0.009.
    assert np.abs(np.corrcoef(points.T, seen[0].T)[:2, 2:]).max() < 0.05


@pytest.mark.parametrize("estimator", ["ml", "robust"])
@pytest.mark.parametrize("effects", ["fixed", "twoway"])
def test_probed_means_of_the_scores_with_gaps_match_the_exact_ones(set_limits, estimator, effects):
    w = random_weights(330)
    data = with_gaps(simulate(w, 9, bend=False, rho=0.3, gamma=0.5), 0.1)

    def fit():
        model = quietly(build, sp.SpatialLag, data, w, dynamic=True, effects=effects)
        return quietly(model.fit, estimator=estimator, cov_type="sandwich")

    with override(exact_anchor_entries=0):
        fast = fit()
    set_limits(exact_bias_pairs=2_000, exact_cells=3_000)
    exact = fit()
    assert (fast.params != exact.params).any()
    assert_close(fast, exact)


@pytest.mark.parametrize(
    ("w", "rho", "gamma"),
    [
        pytest.param([random_weights(600, seed) for seed in range(5)], 0.5, 0.3, id="changing"),
        pytest.param(
            [0 * np.eye(600)] * 2 + [random_weights(600)] * 3, 0.5, 0.3, id="linked later"
        ),
        pytest.param(random_weights(600), 0.3, 0.62, id="root near one"),
    ],
)
def test_probes_of_the_dynamic_bias_match_its_exact_sum(set_limits, w, rho, gamma):
    data = simulate(w, 5, bend=False, rho=rho, gamma=gamma)
    fast = fitted(sp.SpatialLag, data, w, dynamic=True)
    set_limits(exact_bias_pairs=2_000)
    exact = fitted(sp.SpatialLag, data, w, dynamic=True)
    assert (fast.params != exact.params).any()
    assert_close(fast, exact)


@pytest.mark.parametrize(
    ("weights", "rho", "gamma"),
    [
        (random_weights, 0.8, 0.1),
        (random_weights, 0.5, 0.3),
        (partial(distances, power=3, normalize="row"), 0.8, 0.1),
    ],
)
def test_probed_diagonals_of_the_robust_estimator_match_the_exact_ones(
    set_limits, weights, rho, gamma
):
    w = weights(700)
    data = simulate(w, 10, bend=False, rho=rho, gamma=gamma)

    def fit():
        return quietly(build(sp.SpatialLag, data, w, dynamic=True).fit, estimator="robust")

    fast = fit()
    set_limits(exact_diagonal_entities=700)
    exact = fit()
    assert (fast.params != exact.params).any()
    assert_close(fast, exact)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.SpatialLag, {"effects": "twoway", "dynamic": True}),
        (sp.SpatialLag, {"effects": "twoway", "factors": 1}),
        (sp.SpatialLag, {"effects": "time", "rho_by": "t"}),
        (sp.SpatialError, {"effects": "twoway", "serial": True}),
        (sp.SpatialError, {"effects": "random-spatial", "missing": "absent"}),
    ],
)
def test_the_ways_for_long_panels_and_dense_weights_change_only_the_rounding(model, options):
    w = random_weights(12)
    data = simulate(w, 70, rho=0.3, bend=False, shock=0.5)
    data = data if "rho_by" in options else with_gaps(data, 0.03)
    with override(dense_columns=0, few_neighbours=0, stacked_entries=0):
        fast = fitted(model, data, w, **options)
    with sp.exact():
        assert_close(fast, fitted(model, data, w, **options), 1e-5)


@pytest.mark.parametrize(
    ("weights", "options"),
    [
        ("dense", {"effects": "twoway", "durbin": True}),
        ("dense", {"effects": "random", "spatial_error": True}),
        ("contiguous", {"rho_by": "u"}),
    ],
)
def test_contrasts_in_time_match_a_probe_for_each_cell(monkeypatch, weights, options):
    points, swept, sweep = np.random.default_rng(0).random((90, 2)), [], traces._swept
    dense = sp.Weights.from_coordinates(points, decay="inverse", normalize="row").sparse.toarray()
    w = dense if weights == "dense" else random_weights(40)
    data = simulate(w, 24 if weights == "dense" else 60, rho=0.4, bend=False)
    data = data if "rho_by" in options else with_gaps(data, 0.02)
    monkeypatch.setattr(traces, "_swept", lambda *given: swept.append(sweep(*given)) or swept[-1])
    fast = fitted(sp.SpatialLag, data, w, **options)
    assert swept[-1] is not None
    with sp.exact():
        assert_close(fast, fitted(sp.SpatialLag, data, w, **options))


def test_cluster_errors_under_dense_weights_match_the_exact_ones():
    points = np.random.default_rng(0).random((280, 2))
    w = sp.Weights.from_coordinates(points, decay="inverse", normalize="row").sparse.toarray()
    data = with_gaps(simulate(w, 9, rho=0.4, gamma=0.3, bend=False), 0.02)
    model = quietly(build, sp.SpatialLag, data, w, dynamic=True)
    fast = quietly(model.fit, estimator="robust")
    with sp.exact():
        exact = quietly(model.fit, estimator="robust")
    assert (np.abs(fast.bse / exact.bse - 1) > 1e-6).any()
    assert_close(fast, exact)

"""cov_type="spatial", against a version with full matrices, and on awkward maps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spatialpanel as sp
from spatialpanel.inference.map_patterns import patterns_of
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from tests.panels import CURVED, build, quietly, simulate

N, T = 60, 5
POINTS = np.random.default_rng(2).random((N, 2))
W = sp.Weights.from_coordinates(POINTS, k=5).sparse.toarray()
DATA = simulate(W, T, rho=0.3).assign(trend=lambda d: POINTS[d["id"], 0] * d["t"] + d["x"] / 9)
PLAIN = {"spatial": False, "effects": "twoway"}


def fit(model=sp.SpatialLag, data=DATA, w=W, cov_kwds=None, **options):
    return build(model, data, w, **options).fit(
        cov_type="spatial", cov_kwds=cov_kwds, estimator="ml"
    )


def slow_error(name):
    """The manual's method for one regressor beside two-way effects, with NT x NT matrices."""
    x, y = (DATA.pivot(index="id", columns="t", values=v).to_numpy().ravel() for v in (name, "y"))
    within = np.kron(np.eye(N) - 1 / N, np.eye(T) - 1 / T)
    x = within @ x
    residual_maker = within - np.outer(x, x) / (x @ x)
    links = 1.0 * (W + W.T > 0)
    degrees = np.diag(links.sum(axis=1))
    values, vectors = (part[..., :37] for part in linalg.eigh(degrees - links, degrees))
    patterns = np.linalg.qr(vectors)[0]
    sums = np.repeat(patterns[:, 1:9], T, axis=0) * x[:, None]
    spectrum = (1 + 3 * values / values[9]) ** -2.0
    field = np.eye(N) + patterns * (spectrum / spectrum[-1] - 1) @ patterns.T
    halves = []
    for working in (np.eye(N * T), np.kron(field, np.eye(T))):
        moments = sums.T @ residual_maker @ working @ residual_maker @ sums
        df = np.trace(moments) ** 2 / np.square(moments).sum()
        scale = x @ working @ x / np.trace(moments)
        variance = scale * np.square(sums.T @ residual_maker @ y).sum()
        halves.append(stats.t.isf(0.025, df) * variance**0.5 / (x @ x))
    return max(halves) / stats.t.isf(0.025, 8)


def test_a_smooth_regressor_has_the_error_of_the_dense_version():
    res = fit(sp.SpatialError, formula="y ~ trend", **PLAIN)
    assert res.bse["trend"] == pytest.approx(slow_error("trend"), rel=1e-6)
    assert res.pvalues["trend"] == pytest.approx(2 * stats.t.sf(abs(res.tvalues["trend"]), 8))


def test_a_rough_regressor_has_clusters_with_their_exact_mean():
    res = fit(sp.SpatialError, formula="y ~ x", **PLAIN)
    x, y = (DATA.pivot(index="id", columns="t", values=v).to_numpy() for v in "xy")
    x, y = (v - v.mean(axis=0) - v.mean(axis=1, keepdims=True) + v.mean() for v in (x, y))
    scores, shares = (x * (y - res.params["x"] * x)).sum(axis=1), (x**2).sum(axis=1) / (x**2).sum()
    # The slope and the time effects take these shares out of the scores' squares.
    variance = scores @ scores / (1 - shares @ shares - 1 / N) / (x**2).sum() ** 2
    assert res.bse["x"] == pytest.approx(variance**0.5, rel=1e-6)
    assert res.df_params["x"] == pytest.approx(1 / (shares @ shares) - 1)  # Satterthwaite's


def test_errors_do_not_depend_on_how_the_regressors_are_combined():
    one, other = fit(formula="y ~ x + z"), fit(formula="y ~ x + I(z + 3 * x)")
    assert one.t_test("x - 3 * z").sd.item() == pytest.approx(other.bse["x"], rel=1e-6)
    tests = [res.wald_test(np.eye(4)[:2]) for res in (one, other)]
    assert tests[0].pvalue == pytest.approx(tests[1].pvalue, rel=1e-5)


def test_joint_tests_take_more_restrictions_than_there_are_degrees_of_freedom():
    res = fit(formula="y ~ x + C(id % 12):z")
    assert res.wald_test("x = 1").pvalue == pytest.approx(res.t_test("x = 1").pvalue.item())
    # Each of the twelve slopes is about 1.
    assert res.wald_test_terms().table["pvalue"].max() < 0.01
    equal = res.wald_test(np.diff(np.eye(15)[res.params.index.str.contains("z")], axis=0))
    assert equal.pvalue > 0.05 and 1 < equal.df_num <= 8


def test_rho_has_its_variance_where_the_patterns_miss_the_noisy_entities():
    # A ring with a thinly linked third, on which the smoothest patterns gather.
    n, rng = 120, np.random.default_rng(0)
    gaps = np.abs((np.arange(n)[:, None] - np.arange(n) + n // 2) % n - n // 2)
    reach = np.where(np.arange(n) < n // 3, 1, 5)[:, None]
    w, variances = 1.0 * ((gaps > 0) & (gaps <= reach)), []
    index = pd.MultiIndex.from_product([range(n), range(6)], names=["id", "t"])
    for _ in range(60):
        x, errors = rng.standard_normal((2, n, 6))
        data = pd.DataFrame({"x": x.ravel(), "y": (reach * errors).ravel()}, index).reset_index()
        model = build(sp.SpatialLag, data, w / w.sum(axis=1, keepdims=True), "y ~ x")
        fits = [quietly(model.fit, estimator="ml", cov_type=c) for c in ("spatial", "cluster")]
        variances.append([res.bse["rho"] ** 2 for res in fits])
    spatial, clustered = np.mean(variances, axis=0)
    # The entities are independent, so clusters are valid. A mean of 60 chi-squared(8) varies by 6%.
    assert spatial / clustered == pytest.approx(1, abs=0.18)


def patterns(w):
    return patterns_of(SpatialMatrix(sp.Weights(w).sparse))


def test_the_sparse_eigenvectors_are_the_dense_ones_on_a_lattice_with_ties(set_limits):
    w = sp.Weights.lattice(24, 24)
    found = patterns(w)
    set_limits(dense_laplacian=1_000)
    for name in ("weights", "field"):
        one, other = getattr(found, name), getattr(patterns(w), name)
        assert_allclose(one @ one.T, other @ other.T, atol=1e-5)


def test_groups_that_are_linked_only_within_are_clusters():
    groups = np.repeat(np.arange(50), 3)
    w = (groups[:, None] == groups) - np.eye(150)
    data = simulate(w / 2, 6, rho=0.3).assign(group=lambda d: groups[d["id"]])
    model = build(sp.SpatialLag, data, w)
    res, clustered = (
        model.fit(cov_type="spatial"),
        model.fit(cov_type="cluster", cov_kwds={"groups": "group"}),
    )
    assert res.df_resid_inference == 49
    # They differ by their small-sample factors, and by Satterthwaite's df.
    assert_allclose(res.bse, clustered.bse, rtol=0.03)


def test_each_piece_of_a_map_has_its_share_of_the_patterns():
    pieces = [sp.Weights.lattice(*shape).sparse.toarray() for shape in ((8, 15), (6, 10))]
    found = patterns(linalg.block_diag(*pieces, np.zeros((2, 2))))
    assert found.sizes.tolist() == [1, 1] + [20] * 9


def test_inverse_distances_and_coordinates_give_the_map_of_the_nearest_neighbours():
    dense = sp.Weights.from_coordinates(POINTS, decay="inverse", normalize="row")
    options = {"formula": "y ~ x + trend", **PLAIN}
    expected = fit(sp.SpatialError, w=sp.Weights.from_coordinates(POINTS, k=8), **options).bse
    assert_allclose(fit(sp.SpatialError, w=dense, **options).bse, expected)
    assert_allclose(fit(sp.SpatialError, cov_kwds={"coordinates": POINTS}, **options).bse, expected)


def test_weights_without_a_shape_are_refused():
    with pytest.raises(ValueError, match="link nearly all the entities alike"):
        fit(w=1 - np.eye(N))


def test_on_a_large_map_blocks_of_columns_move_the_errors_little(set_limits):
    w = sp.Weights.lattice(30, 30)
    data = sp.datasets.simulate_dynamic_lag(n_periods=3, gamma=0, w=w, rng=0).data
    model = sp.SpatialLag.from_formula(
        "y ~ x", data, w=w, entity="entity", time="time", durbin=True
    )
    whole = model.fit(cov_type="spatial").bse
    set_limits(calibrated_entries=1)
    assert_allclose(model.fit(cov_type="spatial").bse, whole, rtol=0.01)


def test_a_regressor_of_one_entity_keeps_the_models_own_error():
    data = DATA.assign(one=(DATA["id"] == 3) * DATA["x"])
    model = build(sp.SpatialError, data, W, "y ~ one", spatial=False)
    # The fit sets that entity's score to zero, so its cluster error is zero.
    assert model.fit(cov_type="cluster").bse["one"] < 1e-10
    assert model.fit(cov_type="spatial").bse["one"] == pytest.approx(model.fit().bse["one"])


@pytest.mark.parametrize("smoother", [None, sp.LocalLinear(0.6)])
def test_curves_have_bands_and_tests_that_survive_saving(smoother):
    res = fit(**CURVED, smoother=smoother)
    test = res.test_constancy("z")
    assert (
        test.pvalue == pytest.approx(res.curve_summary().loc["z", "p_constant"])
        and test.pvalue < 0.01
    )
    again = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(
        again.curves(band="simultaneous"), res.curves(band="simultaneous"), rtol=1e-5
    )
    again.remove_data()
    assert again.wald_test("x = 1, rho = 0").pvalue == res.wald_test("x = 1, rho = 0").pvalue


def test_hausman_and_the_specification_tests_follow_it():
    fits = [fit(effects=effects) for effects in ("fixed", "random")]
    assert sp.hausman(*fits).method == "F form, 15 residual df"  # 8, and more for rough means
    table = quietly(
        sp.specification_tests, "y ~ x + z", DATA, w=W, entity="id", time="t", cov_type="spatial"
    )
    test = fit(durbin=True, effects="twoway").wald_test("W.x = 0, W.z = 0")
    assert table.loc["Wald Durbin vs lag", "pvalue"] == pytest.approx(test.pvalue)


def test_a_large_map_with_independent_errors_gives_about_the_default():
    w = sp.Weights.lattice(60, 50)
    data = sp.datasets.simulate_dynamic_lag(n_periods=3, gamma=0, w=w, rng=0).data
    model = sp.SpatialLag.from_formula("y ~ x", data, w=w, entity="entity", time="time")
    # With independent errors the ratio is the root of a chi-squared over its 8 df: 0.4 to 1.7.
    ratios = model.fit(cov_type="spatial").bse / model.fit().bse
    assert ratios.between(0.4, 1.7).all()

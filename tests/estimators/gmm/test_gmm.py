"""Difference and system GMM against other programs, a literal version and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators.gmm.instruments import InternalInstruments
from spatialpanel.estimators.gmm.solution import Solution
from tests.combinations.calls import reloaded
from tests.panels import build, quietly, random_weights

N, T = 150, 7
W = random_weights(N)
SPREAD = np.linalg.inv(np.eye(N) - 0.3 * W)


def panel(seed=0, moving_average=0.0, near=0.0):
    """x answers the last error, z is strictly exogenous, and L.y has the coefficient 0.4."""
    rng = np.random.default_rng(seed)
    y, x = np.zeros((2, 30 + T, N))
    (z, shocks), effects = rng.standard_normal((2, *y.shape)), rng.standard_normal(N)
    errors = shocks + moving_average * np.roll(shocks, 1, axis=0) + near * shocks @ W.T
    for t in range(1, len(y)):
        x[t] = 0.5 * x[t - 1] + 0.5 * errors[t - 1] + rng.standard_normal(N)
        y[t] = SPREAD @ (0.4 * y[t - 1] + x[t] + z[t] + effects + errors[t])
    t, entity = np.divmod(np.arange(N * T), N)
    columns = {name: one[30:].ravel() for name, one in zip("yxz", (y, x, z))}
    return pd.DataFrame({"id": entity, "t": t, **columns})


DATA = panel()


def fit(estimator=None, data=DATA, how=None, **options):
    options = {"dynamic": True, "predetermined": "x", **options}
    model = quietly(build, sp.SpatialLag, data, W, **options)
    return model.fit(estimator=estimator, **{"cov_type": "cluster"} | (how or {}))


# From xtabond2, plm and pydynpd for the differences; from pydynpd and panelvar for the system.
EMPLOYMENT = {
    False: (
        [0.1700616, -0.0113381, -0.9510582, 0.4637223],
        [0.1046652, 0.0377205, 0.1277298, 0.0718328],
        (36, 47.85967, 32),
        [-1.187819, -0.811246],
    ),
    True: (
        [0.9453810, -0.0860069, -0.4477795, 0.1235808, 1.5630849],
        [0.1429764, 0.1082318, 0.1521917, 0.0508836, 0.4993484],
        (51, 96.442, 46),
        [-2.35, -1.15],
    ),
}


@pytest.mark.parametrize("system", [False, True])
def test_arellano_and_bonds_employment_equation(shared, system):
    data = pd.read_csv(shared / "empluk.csv")
    n, w, k = (
        np.log(data.pivot(index="firm", columns="year", values=name).to_numpy())
        for name in ("emp", "wage", "capital")
    )
    x = np.dstack([n[:, 1:-1], n[:, :-2], w[:, 2:], k[:, 2:]])
    rows, histories = ~np.isnan(x).any(axis=2), [(n, (2, 4)), (w, (1, 3))]
    instruments = InternalInstruments(rows, histories, k[:, 2:, None], system, False, False)
    found = Solution(np.nan_to_num(n[:, 2:]), np.nan_to_num(x), instruments, np.arange(len(n)), 2)
    coefs, errors, counts, serial = EMPLOYMENT[system]
    assert_allclose(found.slopes, coefs, atol=2e-6)
    assert_allclose(found.cov.diagonal() ** 0.5, errors, atol=2e-6)
    assert_allclose([found.count, *found.hansen()], counts, atol=1e-3)
    z = [found.serial_correlation(order) for order in (1, 2)]
    assert_allclose(z, serial, atol=5e-3 if system else 1e-5)


# From pydynpd 0.2.2, for L.y, W y, the price and the income.
CIGARETTES = {
    False: (
        [0.1820854, 0.7623605, -0.1463078, 0.1966740],
        [0.1482376, 0.1686791, 0.0660532, 0.0876286],
        ("10, collapsed", 12.919, 6),
        [-2.43, 1.05],
    ),
    True: (
        [0.8806201, 0.0989951, -0.0290954, -0.0201977],
        [0.1560243, 0.0882142, 0.1056133, 0.0565635],
        ("13, collapsed", 30.970, 8),
        [-3.55, 1.26],
    ),
}


@pytest.mark.parametrize("system", [False, True])
def test_the_defaults_on_cigarette_sales(shared, system):
    data = pd.read_csv(shared / "cigar.csv").query("year >= 83")
    data = data.eval("y = log(sales)\np = log(price / cpi)\nm = log(ndi / cpi)")
    options = {"w": sp.read_weights(shared / "cigar_w.csv"), "entity": "state", "time": "year"}
    model = sp.SpatialLag.from_formula("y ~ p + m", data, dynamic=True, **options, effects="fixed")
    res, names = model.fit(estimator=sp.GMM(system), cov_type="cluster"), ["L.y", "rho", "p", "m"]
    coefs, errors, (count, statistic, df), serial = CIGARETTES[system]
    assert_allclose(res.params[names], coefs, atol=2e-7)
    assert_allclose(res.bse[names], errors, atol=2e-7)
    hansen, summary = res.test_overidentification(), str(res.summary())
    assert (hansen.statistic, hansen.df) == (pytest.approx(statistic, abs=1e-3), df)
    assert_allclose([res.test_serial_correlation(k).statistic for k in (1, 2)], serial, atol=5e-3)
    assert count in summary
    assert ("0.1666306 (0.3526742)" in summary) == system


def test_one_step_with_time_effects_and_an_outside_instrument_is_the_literal_formula():
    data = DATA.assign(a=DATA["x"] + np.random.default_rng(1).standard_normal(N * T))
    options = {"effects": "twoway", "predetermined": None, "endogenous": "x", "instruments": "a"}
    res = fit(sp.GMM(steps=1, lags={"x": (2, 2), "W.y": (3, 3)}), data, **options)
    y, x, z, a = (data[name].to_numpy().reshape(T, N).T for name in "yxza")
    dummies = np.broadcast_to(np.eye(T - 2), (N, T - 2, T - 2))

    def lag(values, k):
        return np.pad(values, ((0, 0), (k, 0)))[:, 2:T]

    def change(values, k=0):
        return lag(values, k) - lag(values, k + 1)

    regressors = np.dstack([change(x), change(z), change(y, 1), change(W @ y), dummies])
    own = [lag(y, 2), lag(y, 3), lag(y, 4), lag(W @ y, 3), lag(x, 2)]
    instruments = np.dstack([*own, *map(change, (z, a, W @ z, W @ a)), dummies])
    band = 2 * np.eye(T - 2) - np.eye(T - 2, k=1) - np.eye(T - 2, k=-1)
    weight = np.linalg.inv(np.einsum("itm,ts,isn->mn", instruments, band, instruments))
    moments = np.einsum("itm,itk->mk", instruments, regressors)
    solver = np.linalg.solve(moments.T @ weight @ moments, moments.T @ weight)
    coefs = solver @ np.einsum("itm,it->m", instruments, change(y))
    shares = np.einsum("itm,it->im", instruments, change(y) - regressors @ coefs) @ solver.T
    assert_allclose(res.params[:4], coefs[:4], rtol=1e-7)
    assert_allclose(res.bse[:4], np.linalg.norm(shares, axis=0)[:4], rtol=1e-7)


@pytest.mark.parametrize("system", [False, True])
def test_intervals_cover_and_tests_hold_their_size(system):
    """The quick version of docs/replication/dynamic_panels.py."""
    truth, covered, rejected = np.array([1, 1, 0.4, 0.3, 1]), [], []
    for seed in range(40):
        res = quietly(fit, sp.GMM(system), panel(seed))
        covered.append(np.abs(res.params - truth) < 2 * res.bse)
        tests = [res.test_overidentification(), res.test_overidentification(levels=system)]
        rejected.append([test.pvalue < 0.05 for test in (*tests, res.test_serial_correlation())])
    assert np.mean(covered, axis=0).min() >= 0.85
    assert np.mean(rejected, axis=0).max() <= 0.15


def test_the_checks_find_serial_and_spatial_correlation():
    assert not fit().check_assumptions()["flagged"].any()
    assert (
        fit(data=panel(moving_average=0.8)).check_assumptions().loc["serial correlation", "flagged"]
    )
    near = fit(data=panel(near=1.5))
    assert "independent entities" in near.check_assumptions().loc["spatial dependence", "advice"]


def test_an_unobserved_cell_costs_its_neighbours_rows_and_biases_nothing():
    whole = DATA.assign(y=DATA["y"] + 30)  # so that a zero in place of the unknown would show
    options = {"estimator": sp.GMM(lags=(2, 2), steps=1), "effects": "twoway"}
    res, complete = fit(data=whole.drop(6 * N + 5), **options), fit(data=whole, **options)
    assert "rows that have an unobserved neighbour" in " ".join(str(res.summary()).split())
    assert np.abs((res.params - complete.params) / complete.bse).max() < 0.3


def test_a_lag_of_a_predetermined_regressor_is_predetermined():
    formula = "y ~ x + z + lag(x)"
    named = fit(formula=formula, predetermined="x + lag(x)")
    assert_allclose(fit(formula=formula).params, named.params)


def test_many_instruments_warn_and_leave_no_hansen_test():
    with pytest.warns(UserWarning, match="instruments for 30 clusters"):
        res = fit(sp.GMM(collapse=False), how={"cov_kwds": {"groups": DATA["id"] % 30}})
    with pytest.raises(ValueError, match="more clusters"):
        res.test_overidentification()


def test_a_saved_fit_keeps_its_tests_and_refits():
    res = fit(sp.GMM(True, {"x": (1, None)}))
    assert str(reloaded(res, remove_data=True).summary()) == str(res.summary())
    assert_allclose(reloaded(res).refit().bse, res.bse)
    assert reloaded(res).test_serial_correlation() == res.test_serial_correlation()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sp.GMM(lags=(1, 3)), "must start at 2"),
        (lambda: sp.GMM(lags=3), "a first and a last lag"),
        (lambda: fit(sp.GMM(lags={"y": (1, 2)})), "'y' must start at 2"),
        (lambda: fit(sp.GMM(lags={"z": (2, 3)})), "lags names 'z'"),
        (lambda: fit("iv"), "predetermined regressor"),
        (lambda: fit(effects="random"), "effects='random'"),
        (lambda: fit(formula="y ~ x + lag(y, 2)"), "lags="),
        (lambda: fit(how={"cov_type": "sandwich"}), "Use 'spatial' or 'cluster'"),
        (lambda: fit(how={"steps": 2}), "its own options"),
        (lambda: fit().bootstrap(5), "After GMM"),
        (lambda: fit().test_overidentification(levels=True), "no level moments"),
        (lambda: fit().test_serial_correlation(9), "too short"),
        (lambda: fit(predetermined=None).test_serial_correlation(), "sp.GMM"),
        (lambda: fit(sp.GMM(lags=(9, 9)), formula="y ~ x"), "not identified"),
    ],
)
def test_refusals_name_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()

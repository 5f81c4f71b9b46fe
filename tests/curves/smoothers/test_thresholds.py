"""Thresholds against a dense search and published values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import spatialpanel as sp
from spatialpanel.curves.tables.regimes import profiles, threshold_frame
from tests.combinations.calls import reloaded
from tests.panels import QML, build, quietly, random_weights

N, T = 20, 8
W = random_weights(N)


def panel(seed=0, jumps=((0.3, 1.0),)):
    rng = np.random.default_rng(seed)
    x, z, u, errors = rng.standard_normal((4, T, N))
    slope = 1 + sum(size * (u > at) for at, size in jumps)
    inputs = x + slope * z + 0.5 * errors + rng.standard_normal(N)
    y = np.linalg.solve(np.eye(N) - 0.4 * W, inputs.T).T
    t, entity = np.divmod(np.arange(N * T), N)
    columns = {name: one.ravel() for name, one in zip("yxzu", (y, x, z, u))}
    return pd.DataFrame({"id": entity, "t": t, **columns})


DATA = panel()


def fit(data=DATA, model=sp.SpatialLag, how=None, smoother=None, **options):
    options = {"formula": "y ~ x", "varying": "0 + z", "by": "u", **options}
    built = build(model, data, W, smoother=smoother or sp.Threshold(), **options)
    return quietly(built.fit, **QML | (how or {}))


def dense_height(at, lag, twoway):
    """Twice the direct log-likelihood at its maximum, up to a constant, with dummies."""
    x = np.c_[DATA["x"], DATA["z"], DATA["z"] * (DATA["u"] > at), np.tile(np.eye(N), (T, 1))]
    x = np.c_[x, np.repeat(np.eye(T), N, axis=0)[:, 1 : T * twoway]]

    def loss(rho):
        spatial = np.eye(N) - rho * W
        filters = np.kron(np.eye(T), spatial)
        ssr = np.linalg.lstsq(x if lag else filters @ x, filters @ DATA["y"].to_numpy(), -1)[1][0]
        return N * T * np.log(ssr) - 2 * T * np.linalg.slogdet(spatial)[1]

    return -optimize.minimize_scalar(loss, bounds=(-0.9, 0.9), method="bounded").fun


@pytest.mark.parametrize(("lag", "twoway"), [(True, False), (True, True), (False, False)])
def test_the_search_finds_the_dense_likelihoods_maximum_and_its_set(lag, twoway):
    model, effects = sp.SpatialLag if lag else sp.SpatialError, "twoway" if twoway else "fixed"
    res = fit(model=model, effects=effects, how={"bias_correction": False})
    candidates = np.sort(DATA["u"])[7:-8]
    heights = np.array([dense_height(at, lag, twoway) for at in candidates])
    ratios = heights.max() - heights
    inside = candidates[ratios <= 7.3523]  # Hansen's (2000) critical value
    assert_allclose(res.thresholds.iloc[0], [candidates[heights.argmax()], *inside[[0, -1]]])
    if lag:
        assert_allclose(profiles(res._state)[0][1][ratios < 20], ratios[ratios < 20], atol=0.01)


def test_hansens_investment_panel(shared):
    """Hansen (1999) has the threshold; the rest is from a dense fit, and pyxthreg 0.0.3 agrees."""
    data = pd.read_csv(shared / "invest.csv").sort_values(["firm", "year"])
    data["firm"] = data["firm"].factorize()[0]
    columns = ["q", "debt", "cashflow"]
    data[columns] = data.groupby("firm")[columns].shift()
    res = quietly(
        sp.SpatialError.from_formula(
            "invest ~ q + I(q**2 / 100) + I(q**3 / 1000) + debt + q:debt",
            data.dropna(),
            w=np.roll(np.eye(565), 1, axis=1),  # which this model does not use
            entity="firm",
            time="year",
            spatial=False,
            varying="0 + cashflow",
            by="debt",
            smoother=sp.Threshold(trim=0.01),
            effects="fixed",
        ).fit,
        cov_type="nonrobust",
        estimator="ml",
    )
    assert_allclose(res.thresholds.iloc[0], [0.0157, 0.0125, 0.0181], atol=5e-5)
    assert np.square(res.resid).sum() == pytest.approx(17.781651, abs=1e-6)
    slopes = res.curves([0.01, 0.5])
    assert_allclose(slopes["coef"], [0.0552464, 0.0862636], atol=1e-7)
    assert_allclose(slopes["se"], [0.0053324, 0.0052019], rtol=1e-3)


def test_the_cigarette_panel(shared):
    """The values are from a dense search of the direct likelihood."""
    data = pd.read_csv(shared / "cigar.csv").eval("p = log(price / cpi)\nm = log(ndi / cpi)")
    panel = {"w": sp.read_weights(shared / "cigar_w.csv"), "entity": "state", "time": "year"}
    steps = {"varying": "0 + p", "by": "p", "smoother": sp.Threshold()}
    model = sp.SpatialLag.from_formula("np.log(sales) ~ m", data, **panel, **steps, effects="fixed")
    res = model.fit(bias_correction=False, **QML)
    assert_allclose(res.thresholds.iloc[0], [-0.270385, -0.312253, -0.231442], atol=1e-6)
    assert_allclose(res.params[["rho", "m"]], [0.276920, 0.019855], atol=2e-6)
    assert_allclose(res.curves([-0.4, 0])["coef"], [-0.491801, -0.613563], atol=2e-6)
    assert res.llf == pytest.approx(1493.6189, abs=1e-4)


@pytest.mark.parametrize("jumps", [(), ((0.3, 1.0),), ((-0.5, 1.0), (0.5, -2.0))])
def test_the_tests_count_the_thresholds(jumps):
    res = fit(panel(1, jumps), smoother=sp.Threshold("test"))
    assert_allclose(res.thresholds["coef"], [at for at, _ in jumps], atol=0.2)
    assert len(res.impacts(varying=True, by="regime").loc[("z", "total")]) == len(jumps) + 1
    assert (res.test_thresholds(99, 0)["pvalue"] <= 0.05).sum() == len(jumps)
    assert "Threshold" in str(res.summary())


@pytest.mark.parametrize("cov_type", ["sandwich", "cluster"])
def test_the_set_covers_and_the_test_holds_its_size(cov_type):
    """The quick version of docs/replication/surfaces.py."""
    covered = rejected = 0
    for seed in range(25):
        res = fit(panel(seed, [(0.3, 0.4)]), how={"cov_type": cov_type})
        values, ratios = profiles(res._state)[0]
        covered += ratios[values <= 0.3][-1] <= 7.3523
        rejected += res.test_thresholds(39, seed)["pvalue"][2] <= 0.05
    assert covered >= 21
    assert rejected <= 4


def test_regimes_have_the_impacts_of_their_own_slopes():
    res = fit()
    totals = res.impacts(varying=True, by="regime").loc[("z", "total"), "coef"]
    assert_allclose(totals, res.curves([-1, 1])["coef"] / (1 - res.params["rho"]))
    assert totals.index[0].startswith("u <= ")


def test_a_break_in_time_is_given_as_its_period():
    data = DATA.assign(y=DATA["y"] + 3 * DATA["z"] * (DATA["t"] > 4), t=DATA["t"] + 2000)
    assert fit(data, by="t").thresholds.loc[1, "coef"] == 2004


def test_a_given_threshold_is_an_interaction_under_any_estimator():
    found = fit(smoother=sp.Threshold(at=0.3), how={"estimator": "robust"})
    plain = build(sp.SpatialLag, DATA, W, "y ~ x + z + I(z * (u > 0.3))").fit(estimator="robust")
    assert_allclose(found.params[["x", "rho"]], plain.params[["x", "rho"]], rtol=1e-5)
    assert found.curves([-1])["coef"].iloc[0] == pytest.approx(plain.params["z"], rel=1e-5)


def test_a_saved_fit_keeps_its_set_and_its_plot():
    res = fit()
    bare = reloaded(res, remove_data=True)
    pd.testing.assert_frame_equal(bare.thresholds, res.thresholds)
    for alpha in (0.5, 0.1, 0.001):
        assert_allclose(*(threshold_frame(one._state, alpha) for one in (bare, res)))
    drawn, whole = bare.plot_thresholds().axes[0].lines[0].get_data(), profiles(res._state)[0]
    assert_allclose(drawn[1], np.interp(drawn[0], *whole))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sp.Threshold(4), "limit of 3"),
        (lambda: sp.Threshold(trim=0.5), "trim must"),
        (lambda: fit(smoother=sp.Threshold(at="a")), "at must"),
        (lambda: fit(smoother=sp.Threshold(at=9)), "without rows"),
        (lambda: fit(smoother=sp.Threshold(2, trim=0.4)), "Lower trim"),
        (lambda: fit(how={"estimator": "iv"}), "plain likelihood"),
        (lambda: fit(how={"cov_type": "driscoll-kraay"}).test_thresholds(), "no draws"),
        (lambda: fit(smoother=sp.Spline(4)).test_thresholds(), "no thresholds"),
    ],
)
def test_refusals_name_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()

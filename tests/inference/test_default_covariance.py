"""Degrees of freedom that follow the regressor, and the estimators and draws that share them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import spatialpanel as sp
from tests.panels import build, quietly

W = sp.Weights.lattice(12, 12)
N, T = 144, 8
FIELD = np.linalg.inv(np.eye(N) - 0.95 * W.sparse.toarray())


def panel(**columns):
    keys = {"id": np.repeat(np.arange(N), T), "t": np.tile(np.arange(T), N)}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def walks(rng, count):
    """Random walks whose steps are smooth on the map."""
    return (FIELD @ rng.standard_normal((count, N, T))).cumsum(axis=2)


def regression(data, formula="y ~ x"):
    return build(sp.SpatialError, data, W, formula, spatial=False, effects="twoway")


def test_noise_gets_the_interval_of_clusters_and_a_smooth_regressor_few_df():
    rng = np.random.default_rng(0)
    y, smooth = walks(rng, 2)
    data = panel(y=y, x=rng.standard_normal((N, T)), smooth=smooth)
    res = regression(data, "y ~ x + smooth").fit()
    assert res.df_params["x"] > 60 and res.df_params["smooth"] < 20
    dummies = smf.ols("y ~ x + smooth + C(id) + C(t)", data)
    clustered = dummies.fit(
        cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": 0}
    )
    assert res.bse["x"] == pytest.approx(clustered.bse["x"], rel=0.05)


def test_every_table_gives_an_estimate_the_same_degrees_of_freedom():
    rng = np.random.default_rng(1)
    y, smooth = walks(rng, 2)
    data = panel(y=y, x=rng.standard_normal((N, T)), smooth=smooth)
    res = pickle.loads(pickle.dumps(regression(data, "y ~ x + smooth").fit()))
    expected = 2 * stats.t.sf(res.tvalues.abs(), res.df_params)
    assert_allclose(res.pvalues, expected)
    assert_allclose(res.summary2().tables[1]["P>|t|"], expected)
    for name, pvalue in zip(("x", "smooth"), expected):
        tests = [res.t_test(name), res.wald_test(name), res.test_impacts(name)]
        assert_allclose([float(test.pvalue) for test in tests], pvalue, rtol=1e-6)
        row = res.impacts().loc[(name, "total")]
        assert_allclose(row[["lower", "upper"]], res.conf_int().loc[name])


def test_the_outcome_plays_no_part_in_the_degrees_of_freedom():
    rng = np.random.default_rng(2)
    x = rng.standard_normal((N, T))
    outcomes = [*walks(rng, 2), rng.standard_normal((N, T))]
    df = [regression(panel(y=y, x=x)).fit().df_params["x"] for y in outcomes]
    assert_allclose(df, df[0], rtol=1e-8)


@pytest.mark.parametrize("how", [{"estimator": sp.GMM()}, {"estimator": "iv", "steps": 2}], ids=str)
def test_moment_estimators_allow_for_the_map(how):
    rng, rejections = np.random.default_rng(0), []
    for _ in range(40):
        x, z, errors = rng.standard_normal((3, N, T))
        z, y = FIELD @ z, 3 * x + FIELD @ errors / 3
        for t in range(1, T):
            y[:, t] += 0.4 * y[:, t - 1]
        model = build(sp.SpatialLag, panel(y=y, x=x, z=z), W, dynamic=True, effects="twoway")
        fits = [quietly(model.fit, **how, cov_type=name) for name in (None, "cluster")]
        assert_allclose(fits[0].params, fits[1].params)
        rejections.append([res.pvalues["z"] < 0.05 for res in fits])
    default, clustered = np.sum(rejections, axis=0)
    # z has no effect. In moments_spatial.csv the default rejects up to 12% on such a field, at
    # which ten or more of 40 have a chance of 2%.
    assert default <= 9 < clustered and 2 * default <= clustered


@pytest.mark.parametrize(
    ("cov_type", "method"), [("sandwich", "residual"), ("robust", "wild"), ("cluster", "entity")]
)
def test_the_bootstraps_method_follows_the_covariance(cov_type, method):
    y, x = walks(np.random.default_rng(0), 2)
    res = regression(panel(y=y, x=x)).fit(cov_type=cov_type)
    assert_allclose(res.bootstrap(9, rng=0).bse, res.bootstrap(9, method, rng=0).bse)


def test_its_draws_keep_correlation_across_the_map():
    y, x = walks(np.random.default_rng(0), 2)
    model = regression(panel(y=y, x=x))
    res = model.fit()
    drawn, by_entity = res.bootstrap(400, rng=0), res.bootstrap(400, "entity", rng=0)
    length = np.ptp(res.conf_int().loc["x"])
    # The length of a percentile interval from 400 draws has an error of 5%.
    assert np.ptp(drawn.conf_int().loc["x"]) == pytest.approx(length, rel=0.15)
    assert np.ptp(by_entity.conf_int().loc["x"]) < 0.6 * length
    direct = model.fit(cov_type="bootstrap", cov_kwds={"reps": 400, "rng": 0})
    reloaded = pickle.loads(pickle.dumps(drawn))
    for same in (direct, drawn.refit(), reloaded.bootstrap(400, rng=0)):
        assert_allclose(same.bse, drawn.bse, rtol=1e-8)


def test_conley_errors_count_near_entities_in_all_periods(munnell):
    data, keys = munnell
    data = data.join(sp.datasets.state_centres(), on="state")
    formula, options = "np.log(gsp) ~ np.log(emp) + unemp", {"effects": "fixed", "spatial": False}
    kernel = {"coordinates": ["lon", "lat"], "cutoff": 300, "kernel": "uniform"}
    model = sp.SpatialError.from_formula(formula, data, **keys, **options)
    error = quietly(model.fit, cov_type="conley", cov_kwds=kernel).bse.iloc[0]
    # fixest 0.14.2, with spherical distances and no small-sample factor.
    assert error / np.sqrt(48 / 47 * 767 / 766) == pytest.approx(0.0438202, rel=1e-3)

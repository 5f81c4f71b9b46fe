import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.iolib.summary2 import summary_col

import spatialpanel as sp
from tests.panels import CURVED, build, quietly, random_weights, simulate

N, T = 20, 6
W = random_weights(N, kind="raw")
DATA = simulate(W, T, rho=0.4, shock=1.0)


def four(res):
    return [res.rsquared, res.rsquared_within, res.rsquared_between, res.rsquared_overall]


def correlations(data, mean):
    pair = data.assign(mean=mean).dropna(subset="mean").set_index("id")[["y", "mean"]]
    means = pair.groupby("id").mean()
    return [part.corr().iloc[0, 1] ** 2 for part in (pair - means.loc[pair.index], means, pair)]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.SpatialLag, {}),
        (sp.SpatialLag, {"effects": "twoway"}),
        (sp.SpatialLag, {"effects": "random", "dynamic": True}),
        (sp.SpatialQuantile, {"formula": "y ~ x + z + s"}),
        (sp.MESS, {"effects": "pooled"}),
        (sp.SpatialError, {"effects": "random"}),
    ],
)
def test_the_four_measures_follow_their_definitions(model, options):
    res = quietly(lambda: build(model, DATA, W, **options).fit())
    b, columns = res.params, DATA.assign(Intercept=1.0, **{"L.y": DATA.groupby("id")["y"].shift()})
    terms = sum(b[name] * columns[name] for name in b.index if name in columns)
    if res.time_effects is not None:
        terms += DATA["t"].map(res.time_effects)
    outcome = linalg.expm(b.get("alpha", 0) * W) - b.get("rho", 0) * W
    mean = (terms.to_numpy().reshape(T, N) @ np.linalg.inv(outcome).T).ravel()
    y = DATA["y"][res.resid.index]
    fit = 1 - (res.resid**2).sum() / ((y - y.mean()) ** 2).sum()
    assert_allclose(four(res), [fit, *correlations(DATA, mean)])


@pytest.mark.parametrize("estimator", ["robust", "iv"])
def test_the_other_estimators_have_them_and_a_table(estimator):
    res = quietly(build(sp.SpatialLag, DATA, W).fit, estimator=estimator, cov_type="cluster")
    terms = (DATA[["x", "z"]] @ res.params[["x", "z"]]).to_numpy().reshape(T, N)
    mean = terms @ np.linalg.inv(np.eye(N) - res.params["rho"] * W).T
    assert_allclose(four(res)[1:], correlations(DATA, mean.ravel()))
    rows = sp.compare([res], impacts=True, rsquared=True).to_frame().index
    assert {"Total: x", "R-squared"} <= set(rows) and ("AIC" in rows) == (estimator == "robust")
    checks = res.check_assumptions()
    res.remove_data()
    assert res.check_assumptions().equals(checks)


def test_without_spatial_terms_they_are_those_of_least_squares():
    data = DATA.drop([2, 30, 31])
    res = quietly(lambda: build(sp.SpatialError, data, W, spatial=False).fit())
    ols = smf.ols("y ~ x + z + C(id)", data).fit()
    mean = data[["x", "z"]] @ ols.params[["x", "z"]]
    assert_allclose(four(res), [ols.rsquared, *correlations(data, mean)])
    assert res.rsquared_adj == pytest.approx(ols.rsquared_adj)
    assert "nan" not in str(summary_col([res, ols]))


def test_they_outlive_the_data_and_are_blank_where_nothing_varies():
    res, file = quietly(lambda: build(sp.SpatialLag, DATA.drop(4), W, **CURVED).fit()), io.BytesIO()
    res.save(file, remove_data=True)
    file.seek(0)
    assert four(sp.load(file)) == four(res) and 0 < min(four(res)) < max(four(res)) < 1
    trend = build(sp.SpatialError, DATA, W, "y ~ t").fit()
    assert np.isnan(trend.rsquared_between) and trend.rsquared_within > 0

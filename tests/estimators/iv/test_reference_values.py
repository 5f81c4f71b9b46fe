"""Published and dense values for instruments and moments, through public calls alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import PRODUC, quietly

# The spatial parameters, and then the coefficients. All but the last are a published run of splm's
# spgm; the last, and lambda under random effects, are from a dense version.
PRODUC_ROWS = {
    "lag, fixed": (
        (sp.SpatialLag, {}),
        [0.191663, -0.040406, 0.219041, 0.668334, -0.004728],
    ),
    "lag, random": (
        (sp.SpatialLag, {"effects": "random"}),
        [0.042569, 1.894195, 0.022443, 0.288718, 0.708352, -0.006435],
    ),
    "error, fixed": (
        (sp.SpatialError, {}),
        [0.499871, 0.004303, 0.214460, 0.783090, -0.002561],
    ),
    "error, random-spatial": (
        (sp.SpatialError, {"effects": "random-spatial"}),
        [0.531491, 2.217806, 0.053388, 0.258752, 0.726863, -0.003926],
    ),
    "lag and error, fixed": (
        (sp.SpatialLag, {"spatial_error": True}),
        [0.132709, 0.325480, -0.020583, 0.193687, 0.729175, -0.003700],
    ),
}


def produc(munnell, row):
    (model, options), data, panel = PRODUC_ROWS[row][0], *munnell
    return model.from_formula(PRODUC, data, **panel, **{"effects": "fixed"} | options).fit(
        estimator="iv", cov_type="sandwich"
    )


@pytest.mark.parametrize("row", PRODUC_ROWS)
def test_produc_estimates(munnell, row):
    params = produc(munnell, row).params.drop(["sigma2", "sigma2_entity"], errors="ignore")
    spatial = params.index.isin(["rho", "lambda"])
    assert_allclose([*params[spatial], *params[~spatial]], PRODUC_ROWS[row][1], atol=1e-5)


def test_produc_errors_and_variance_are_those_of_spgm(munnell):
    fixed = produc(munnell, "lag, fixed")
    assert_allclose(fixed.bse[["rho", "np.log(pcap)"]], [0.026178, 0.026665], atol=1e-6)
    assert produc(munnell, "lag, random").bse["rho"] == pytest.approx(0.015017, abs=1e-6)
    assert produc(munnell, "error, fixed").params["sigma2"] == pytest.approx(0.001105, abs=5e-7)


@pytest.fixture
def banks(shared):
    def fit(factors=None, **options):
        model = sp.SpatialLag.from_formula(
            "NPL ~ INEFF + CAR + SIZE + BUFFER + PROFIT + QUALITY + LIQUIDITY",
            pd.read_csv(shared / "banks.csv"),
            w=sp.read_weights(shared / "banks_w.csv"),
            entity="ID",
            time="TIME",
            dynamic=True,
            endogenous="INEFF",
            instruments="INTEREST",
            factors=factors,
            effects="fixed",
        )
        return quietly(model.fit, steps=2, spatial_lags=1, **options, cov_type="cluster")

    return fit


@pytest.mark.parametrize(
    ("options", "coefs", "errors", "hansen"),
    [
        # Kripfganz and Sarafidis (2025). They print the first row to three digits; it is dense.
        ({}, [0.288430, 0.594059, 0.366225, 0.843251], [0.037918, 0.034472, 0.107125], 48.151),
        (
            {"factors": 1, "instrument_factors": 2},
            [0.394321, 0.289852, 0.447378, 2.452391],
            [0.084886, 0.054379, 0.104564],
            18.825,
        ),
    ],
)
def test_banks(banks, options, coefs, errors, hansen):
    res, names = banks(**options), ["rho", "L.NPL", "INEFF", "LIQUIDITY"]
    assert_allclose(res.params[names], coefs, atol=1e-5)
    assert_allclose(res.bse[names[:3]], errors, atol=1e-5)
    statistic, _, df = res.test_overidentification()
    assert (statistic, df) == (pytest.approx(hansen, abs=1e-3), 19)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("nonrobust", "unadjusted"), ("robust", "robust"), ("cluster", "clustered")],
)
def test_the_lag_model_is_linearmodels_2sls_on_columns_built_by_hand(munnell, ours, theirs):
    iv = pytest.importorskip("linearmodels.iv")
    data, panel = munnell
    data = data.assign(y=np.log(data["gsp"]), e=np.log(data["emp"]), k=np.log(data["pc"]))
    res = sp.SpatialLag.from_formula(
        "y ~ k + e", data, **panel, effects="pooled", endogenous="e", instruments="unemp"
    )
    res = quietly(res.fit, cov_type=ours)
    wide, w = data.pivot(index="state", columns="year").loc[panel["w"].ids], panel["w"].sparse

    def column(name, order=0):
        return (np.linalg.matrix_power(w.toarray(), order) @ wide[name].to_numpy()).ravel()

    instruments = [column("unemp"), *(column(n, k) for n in ("k", "unemp") for k in (1, 2))]
    model = iv.IV2SLS(
        column("y"),
        np.column_stack([np.ones(816), column("k")]),
        np.column_stack([column("e"), column("y", 1)]),
        np.column_stack(instruments),
    )
    groups = {"clusters": np.repeat(np.arange(48), 17)} if ours == "cluster" else {}
    other = model.fit(cov_type=theirs, debiased=True, **groups)
    assert_allclose(res.params[:4], other.params, rtol=1e-7)
    assert_allclose(res.bse[:4], other.std_errors, rtol=1e-3)
    if ours == "robust":
        assert res.test_overidentification().statistic == pytest.approx(
            other.wooldridge_overid.stat
        )

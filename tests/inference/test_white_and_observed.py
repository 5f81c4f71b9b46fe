"""White's covariance, the observed information, and the covariances' labels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import CURVED, PRODUC, QML, build, quietly, random_weights, simulate

W = random_weights(30)
DATA = simulate(W, 6, rho=0.3).assign(y=lambda d: d["y"] * (1 + d["x"] ** 2))


@pytest.mark.parametrize(
    ("model", "effects", "name", "error"),
    [
        # splm's errors on produc, from a published run.
        (sp.SpatialLag, "random", "rho", 0.029042),
        (sp.SpatialError, "random", "lambda", 0.03371),
        (sp.SpatialError, "random-spatial", "lambda", 0.033338),
    ],
)
def test_the_observed_information_gives_splms_errors(munnell, model, effects, name, error):
    data, panel = munnell
    res = model.from_formula(PRODUC, data, **panel, effects=effects).fit(cov_type="oim")
    assert res.bse[name] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize(
    ("effects", "errors"),
    [
        # Those of the four slopes in the same run, and with fixed effects that of lambda.
        ("random", [0.0222037, 0.0202892, 0.0244061, 0.0010614]),
        ("random-spatial", [0.0220377, 0.0211341, 0.0254663, 0.0010637]),
        ("fixed", [0.0250109, 0.0231427, 0.0278057, 0.0010709, 0.033075]),
    ],
)
def test_the_expected_information_gives_splms_errors_of_slopes(munnell, effects, errors):
    data, panel = munnell
    model = sp.SpatialError.from_formula(PRODUC, data, **panel, effects=effects)
    res = model.fit(estimator="ml", cov_type="nonrobust", bias_correction=False)
    assert_allclose(res.bse.drop("Intercept", errors="ignore")[: len(errors)], errors, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, CURVED, {**CURVED, "smoother": sp.LocalLinear(1)}])
def test_oim_is_the_inverse_of_the_models_hessian(options):
    res = build(sp.SpatialLag, DATA, W, **options).fit(cov_type="oim")
    inverse = np.linalg.inv(-res.model.hessian(res.params))
    assert_allclose(res.cov_params(), inverse, rtol=1e-4, atol=1e-9)


def test_without_spatial_terms_or_effects_it_is_hc1():
    res = build(sp.SpatialError, DATA, W, spatial=False, effects="pooled").fit(cov_type="robust")
    assert_allclose(res.bse[:3], smf.ols("y ~ x + z", DATA).fit(cov_type="HC1").bse, rtol=1e-8)


def test_under_fixed_effects_it_is_that_of_stock_and_watson():
    res = build(sp.SpatialError, DATA, W, spatial=False).fit(cov_type="robust")
    x = (DATA[["x", "z"]] - DATA.groupby("id")[["x", "z"]].transform("mean")).to_numpy()
    squares = res.resid**2
    level = squares.groupby(DATA["id"]).transform("sum") / 5
    variances = ((6 * squares - level) / 4).to_numpy()  # their equation (6), cell by cell
    bread = np.linalg.inv(x.T @ x)
    expected = bread @ (x.T * variances) @ x @ bread * 150 / 148
    assert_allclose(res.cov_params().iloc[:2, :2], expected, rtol=1e-8)


@pytest.mark.parametrize("effects", ["fixed", "random", "twoway"])
def test_with_one_variance_it_agrees_with_the_default(effects):
    w = random_weights(100)
    model = build(sp.SpatialLag, simulate(w, 6, rho=0.3, bend=False), w, effects=effects)
    assert_allclose(
        model.fit(cov_type="robust", estimator="ml").bse, model.fit(**QML).bse, rtol=0.13
    )


def test_no_two_covariances_share_a_label():
    data = DATA.assign(a=DATA["id"] % 5, b=DATA["id"] // 6)
    model = build(sp.SpatialLag, data, W, dynamic=True, effects="random")
    groups = ["id", "a", "b", data["a"].to_numpy(), data["b"].to_numpy()]
    fits = [
        model.fit(cov_type=kind, estimator="ml")
        for kind in ("sandwich", "nonrobust", "oim", "robust")
    ]
    fits += [
        quietly(model.fit, cov_type="cluster", cov_kwds={"groups": g}, estimator="ml")
        for g in groups
    ]
    fits += [fits[0].bootstrap(5, method, 0) for method in ("residual", "wild")]
    fits.append(quietly(build(sp.SpatialQuantile, data, W).fit, **QML))
    assert sp.compare(fits).to_frame().loc["Covariance"].is_unique
    assert len({fit.cov_kwds["description"] for fit in fits}) == len(fits)

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import CURVED, build, random_weights, simulate, small_fit

W = random_weights(30)
DATA = simulate(W, 20, rho=0.3, phi=0.4).assign(region=lambda d: d["id"] // 3)


def plain(**options):
    return build(sp.SpatialError, DATA, W, spatial=False, effects="pooled").fit(**options)


def test_without_spatial_terms_clustering_is_that_of_least_squares():
    expected = smf.ols("y ~ x + z", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA["region"]}, use_t=True
    )
    regions = pd.Series(np.arange(30) // 3)
    for groups in (
        "region",
        DATA["region"].to_numpy(),
        DATA["region"].iloc[::-1],
        regions,
        regions.to_dict(),
    ):
        res = plain(cov_type="cluster", cov_kwds={"groups": groups})
        assert_allclose(res.conf_int()[:3], expected.conf_int())


def test_without_spatial_terms_driscoll_kraay_is_that_of_least_squares():
    keywords = {"time": DATA["t"].to_numpy(), "maxlags": 2, "use_correction": False}
    expected = smf.ols("y ~ x + z", DATA).fit(cov_type="hac-groupsum", cov_kwds=keywords)
    # Bartlett weights over 20 periods sum to 20 + 2 (19 * 2 + 18) / 3.
    inflation = 599 / 597 / (1 - (20 + 2 * 56 / 3) / 400)
    assert_allclose(
        plain(cov_type="driscoll-kraay", cov_kwds={"maxlags": 2}).bse[:3],
        expected.bse * inflation**0.5,
    )


def test_driscoll_kraay_refuses_random_effects():
    with pytest.raises(ValueError, match="this model has random effects"):
        build(sp.SpatialLag, DATA, W, effects="random").fit(cov_type="driscoll-kraay")


@pytest.mark.parametrize("cov_type", ["cluster", "driscoll-kraay"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.SpatialLag, {"smoother": sp.LocalLinear(0.5)}),
        (sp.SpatialLag, {"dynamic": True, "effects": "twoway"}),
        (sp.MESS, {}),
        (sp.SpatialError, {"serial": True}),
    ],
)
def test_robust_errors_agree_with_the_sandwich_when_errors_are_independent(
    cov_type, model, options
):
    truth = {"lam": 0.3} if model is sp.SpatialError else {"rho": 0.3}
    base, data, w = small_fit(model, n=60, t=60, truth=truth, **CURVED, **options)
    res = build(model, data, w, **CURVED, **options).fit(cov_type=cov_type, estimator="ml")
    # From 60 clusters a standard error is itself uncertain by 9%, and with Bartlett lags by 15%.
    assert_allclose(res.bse, base.bse, rtol=0.2 if cov_type == "cluster" else 0.4)
    assert_allclose((res.bse / base.bse).mean(), 1, rtol=0.12)
    assert_allclose(res.curves([0.0]).loc["z", "se"], base.curves([0.0]).loc["z", "se"], rtol=0.2)


@pytest.mark.parametrize("smoother", [sp.Spline(), sp.Spline(6), sp.LocalLinear(0.5)])
@pytest.mark.parametrize("drawn", [False, True])
def test_a_simultaneous_band_holds_the_pointwise_one_wherever_it_is_read(smoother, drawn):
    res = small_fit(n=40, **CURVED, smoother=smoother)[0]
    res = res.bootstrap(99, rng=0) if drawn else res
    pointwise, band = res.curves(), res.curves(band="simultaneous")
    assert (band["lower"] <= pointwise["lower"]).all() and (
        band["upper"] >= pointwise["upper"]
    ).all()
    assert (
        1.2
        < ((band["upper"] - band["lower"]) / (pointwise["upper"] - pointwise["lower"])).mean()
        < 2.5
    )
    at = band.index.unique("at")[20]
    assert_allclose(res.curves([at], band="simultaneous"), band.xs(at, level="at"), rtol=1e-6)


def test_the_band_of_a_straight_line_has_scheffes_width():
    res = small_fit(n=40, formula="y ~ x", varying="0 + z", by="u", smoother=sp.Spline(2, 1))[0]
    band = res.curves(band="simultaneous")
    # Between the pointwise 1.96 and the 2.448 that covers a whole line (Scheffe, 1953).
    assert 2.3 < ((band["upper"] - band["coef"]) / band["se"]).mean() < 2.448

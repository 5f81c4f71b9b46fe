"""Poisson fits against fepois of fixest 0.14.2, on real panels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import quietly

# For each panel, without and with Durbin terms: fixest's coefficients, its iid, heteroskedastic and
# unscaled clustered errors, and then n, its count of parameters, the log-likelihood and deviance.
FEPOIS = {
    ("ncovr", False): (
        [0.116173, -0.321645, -0.010932],
        [0.013595, 0.039169, 0.002776],
        [0.029349, 0.081474, 0.006228],
        [0.029477, 0.085490, 0.006078],
        (11564, 2897, -31107.374092, 27969.817771),
    ),
    ("ncovr", True): (
        [0.136444, -0.422523, -0.009582, -0.072138, 0.217328, -0.002125],
        [0.016607, 0.052330, 0.003309, 0.025443, 0.069155, 0.005142],
        [0.036991, 0.106671, 0.007917, 0.052855, 0.122324, 0.009972],
        [0.036707, 0.110455, 0.007686, 0.053503, 0.125235, 0.009524],
        (11564, 2900, -31088.363958, 27931.797503),
    ),
    ("homicide_south", False): (
        [-0.324235, 3.534612],
        [0.042471, 0.376869],
        [0.092617, 0.786953],
        [0.091595, 0.729257],
        (5564, 1396, -8351.009283, 2709.114228),
    ),
    ("homicide_south", True): (
        [-0.524916, 2.795763, 0.342144, -0.842081],
        [0.053204, 0.499796, 0.056100, 0.624876],
        [0.107577, 0.707175, 0.084164, 1.605020],
        [0.119736, 0.611415, 0.097989, 1.915212],
        (5564, 1398, -8319.851938, 2646.799538),
    ),
    ("glasgow", False): (
        [0.008278, -0.015761, -0.000751],
        [0.008478, 0.006230, 0.026567],
        [0.012066, 0.007504, 0.031986],
        [0.014204, 0.008724, 0.032860],
        (1355, 278, -5042.824111, 1802.327191),
    ),
    ("glasgow", True): (
        [0.027657, -0.021516, 0.000237, -0.035416, 0.016050, 0.044108],
        [0.011855, 0.007843, 0.026626, 0.016167, 0.012355, 0.048064],
        [0.018371, 0.009746, 0.031964, 0.022734, 0.014676, 0.053199],
        [0.023458, 0.011251, 0.032906, 0.026617, 0.017158, 0.053362],
        (1355, 281, -5037.799580, 1792.278129),
    ),
    ("flu", False): (
        [0.547633],
        [0.010049],
        [0.023550],
        [0.034982],
        (33499, 380, -20526.312428, 25910.317670),
    ),
    ("flu", True): (
        [0.533355, 0.103741],
        [0.010396, 0.019275],
        [0.024621, 0.040907],
        [0.033585, 0.057032],
        (33499, 381, -20511.647053, 25880.986921),
    ),
}
MODELS = {
    "ncovr": ("hr ~ rd + ps + ue", "fips", "year", {}),
    "homicide_south": (
        "I(hrate * np.exp(ln_population) / 1e5) ~ ln_pdensity + gini",
        "fips",
        "year",
        {"offset": "ln_population"},
    ),
    "glasgow": ("observed ~ pm10 + jsa + price", "IZ", "year", {"offset": "np.log(expected)"}),
    "flu": ("cases ~ lag(np.log1p(cases))", "district", "week", {"exposure": "pop"}),
}


def model_of(shared, name, **more):
    formula, entity, time, options = MODELS[name]
    data = pd.read_csv(shared / f"{name}.csv")
    if name == "flu":
        data = data.merge(pd.read_csv(shared / "flu_districts.csv"))
    file = f"{name}_edges.csv" if name in ("flu", "glasgow") else "ncovr_queen.gal"
    w = sp.read_weights(shared / file).subset(data[entity].unique())
    keys = {"entity": entity, "time": time, "w": w}
    return quietly(sp.SpatialGLM.from_formula, formula, data, **keys, **options, **more)


@pytest.mark.parametrize(("name", "durbin"), FEPOIS)
def test_the_fit_is_that_of_fepois(shared, name, durbin):
    coefs, iid, robust, clustered, (n, k, llf, deviance) = FEPOIS[name, durbin]
    model = model_of(shared, name, spatial=False, durbin=durbin)
    fits = [
        model.fit(cov_type=one, bias_correction=name != "flu")  # fixest leaves a lag's bias
        for one in ("nonrobust", "robust", "cluster")
    ]
    res = fits[0]
    assert_allclose(res.params, coefs, atol=1e-6)
    assert (res.nobs, res.df_resid) == (n, n - k)
    assert_allclose([res.llf, res.deviance], [llf, deviance], atol=1e-5)
    # fixest has this factor, which glm and statsmodels lack.
    assert_allclose(res.bse * ((n - 1) / (n - k)) ** 0.5, iid, atol=1e-6)
    assert_allclose(fits[1].bse, robust, atol=1e-6)
    clusters, rank = len(res.entity_effects), res.df_resid + len(coefs)
    factor = clusters / (clusters - 1) * (rank - 1) / res.df_resid
    assert_allclose(fits[2].bse / factor**0.5, clustered, atol=1e-6)


def test_the_dispersion_is_that_of_glm(shared):
    model = model_of(shared, "glasgow", spatial=False)
    own, quasi = (model.fit(cov_type=one) for one in ("nonrobust", "sandwich"))
    assert_allclose(own.bse, [0.007561, 0.005556, 0.023694], atol=1e-6)
    assert_allclose((quasi.bse / own.bse) ** 2, 1.666354, atol=1e-6)


def test_rho_is_held_where_no_regressor_matters(shared):
    model = model_of(shared, "glasgow")
    with pytest.warns(UserWarning, match="No regressor matters enough to identify rho"):
        res = model.fit()
    assert res.conf_int().loc["rho"].isna().all()
    assert_allclose(res.params[:3], FEPOIS["glasgow", False][0], atol=1e-6)
    assert np.isnan(res.impacts().loc["jsa", "coef"]).tolist() == [False, True, True]

"""The plain regression. Figures are fixest 0.14.2's, unless a test says otherwise."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import quietly, random_weights, simulate

KEYS = {"entity": "state", "time": "year"}
SALES = "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)"
W = random_weights(40)
DATA = simulate(W, 8, gamma=0.4, bend=False)


def fit(formula, data=DATA, how=None, **options):
    keys = {"entity": "id", "time": "t"} if "id" in data else KEYS
    return quietly(
        quietly(sp.PanelRegression.from_formula, formula, data, **keys | options).fit, **(how or {})
    )


def check(res, coefs, iid, bare_cluster, crossing=1.0):
    """fixest's bare clustered errors get our factor: G / (G - 1), and the df that are used."""
    size, groups = len(coefs), len(res.entity_effects)
    assert_allclose(res.params[:size], coefs, atol=1e-6)
    assert_allclose(res.refit(cov_type="nonrobust").bse[:size], iid, atol=1e-6)
    factor = groups / (groups - 1) * (res.df_resid + size - 1) / res.df_resid * crossing
    assert_allclose(res.refit(cov_type="cluster").bse[:size] / factor**0.5, bare_cluster, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "coefs", "iid", "cluster", "robust", "squares"),
    [
        (
            {"weights": "pop"},
            [-0.810805, 0.780625],
            [0.034355, 0.043983],
            [0.072338, 0.171374],
            [0.053586, 0.060209],
            22344.976276,
        ),
        (
            {},
            [-1.034884, 0.528543],
            [0.041519, 0.046583],
            [0.214122, 0.160665],
            [0.060564, 0.059277],
            7.269589,
        ),
        (
            {"weights": "mpop"},
            [-0.813554, 0.773801],
            [0.033661, 0.043254],
            [0.070777, 0.167023],
            [0.051403, 0.059091],
            22010.217774,
        ),
        (
            {"weights": "pop", "durbin": True},
            [-0.776951, 0.700682, -0.232633, 0.073563],
            [0.035298, 0.061931, 0.070149, 0.081327],
            [0.076211, 0.161699, 0.163146, 0.233075],
            [0.053765, 0.075061, 0.101973, 0.112201],
            22089.433916,
        ),
    ],
)
def test_weighted_regressions_equal_fixest(shared, options, coefs, iid, cluster, robust, squares):
    data = pd.read_csv(shared / "cigar.csv").assign(
        one=1, mpop=lambda d: d.groupby("state")["pop"].transform("mean")
    )
    res = fit(SALES, data, w=sp.read_weights(shared / "cigar_w.csv"), **options)
    check(res, coefs, iid, cluster)
    assert_allclose(data[options.get("weights", "one")] @ res.resid**2, squares, rtol=1e-7)
    # Ours also undo the mixing of variances within an entity, which is of the order of 1 / T.
    assert_allclose(res.refit(cov_type="robust").bse[:-1], robust, rtol=1 / 30)


def test_two_way_clusters_under_weights_are_fixests_but_for_its_factor(shared):
    how = {"cov_type": "cluster", "cov_kwds": {"groups": ["state", "year"]}}
    res = fit(SALES, pd.read_csv(shared / "cigar.csv"), how, weights="pop")
    assert_allclose(res.bse[:2], [0.102848, 0.179733], rtol=1e-3)


def test_absorbed_effects_equal_fixest_and_have_lms_exact_rank(shared):
    data = pd.read_csv(shared / "produc.csv")
    formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    regions, trends = fit(formula, data, absorb="region:year"), fit(formula, data, trends="state")
    assert (regions.df_resid, trends.df_resid) == (816 - 196, 816 - 115)
    # The regions' effects cross the states, and leave 624 of the two-way residuals' 752 df.
    check(
        regions,
        [0.073564, 0.134989, 0.855491, -0.000089],
        [0.028914, 0.029854, 0.034288, 0.001433],
        [0.057541, 0.092652, 0.084560, 0.002659],
        752 / 624,
    )
    check(
        trends,
        [-0.057437, 0.145099, 0.983461, -0.000339],
        [0.036127, 0.023807, 0.037803, 0.001025],
        [0.077125, 0.030246, 0.068172, 0.001705],
    )


@pytest.mark.parametrize(
    ("weights", "by_time", "by_cohort", "means"),
    [
        (
            None,
            [0.003306, 0.025022, 0.024459, -0.019932, -0.050957, -0.137259, -0.100811],
            [-0.079749, -0.022910, -0.026054],
            [-0.039951, -0.047710],
        ),
        (
            "pop",
            [0.009390, 0.013225, -0.004611, -0.017010, -0.001550, -0.043643, -0.061486],
            [-0.034068, 0.031542, -0.047278],
            [-0.018413, -0.015852],
        ),
    ],
)
def test_weighted_event_studies_equal_fixest(shared, weights, by_time, by_cohort, means):
    data = pd.read_csv(shared / "mpdta.csv")
    data = data.assign(
        pop=np.exp(data["lpop"]),
        d=(data["first_treat"] > 0) & (data["year"] >= data["first_treat"]),
    )
    leads = fit("lemp ~ event(d, leads=True)", data, entity="fips", weights=weights)
    for by, expected in (("event", by_time), ("cohort", by_cohort)):
        assert_allclose(
            leads.event_study(by).xs("direct", level="effect")["coef"], expected, atol=1e-6
        )
    found = [
        one.event_study("all").loc["direct", "coef"]
        for one in (leads, leads.refit(formula="lemp ~ event(d)"))
    ]
    assert_allclose(found, means, atol=1e-6)


def test_pooled_least_squares_and_a_lead_equal_statsmodels():
    data = DATA.sort_values(["id", "t"]).assign(ahead=lambda d: d.groupby("id")["x"].shift(-2))
    with np.errstate(all="raise"):
        model = sp.PanelRegression.from_formula(
            "y ~ x + lead(x, 2)", DATA, entity="id", time="t", effects="pooled"
        )
    res, rows = model.fit(), data.dropna()
    other = smf.ols("y ~ x + ahead", rows).fit(cov_type="cluster", cov_kwds={"groups": rows["id"]})
    assert_allclose([res.params[:3], res.bse[:3]], [other.params, other.bse])
    assert_allclose([res.llf, res.rsquared], [other.llf, other.rsquared])
    early = res.refit(subset=DATA["t"] < 4)  # whose leads come from the later rows
    assert_allclose(early.params[:3], smf.ols("y ~ x + ahead", rows[rows["t"] < 4]).fit().params)
    assert_allclose(res.predict(DATA[DATA["t"] == 2]), res.predict()[DATA["t"] == 2])


@pytest.mark.parametrize(
    ("formula", "cause"),
    [("y ~ lag(x, -1)", r"write lead\(x, 1\)\.$"), ("y ~ lead(y)", "the outcome's future")],
)
def test_a_misplaced_lead_is_explained(formula, cause):
    with pytest.raises(ValueError, match=cause):
        fit(formula)


def test_dynamics_are_corrected_and_have_a_long_run():
    res = fit("y ~ x + z", dynamic=True)
    panels = (simulate(W, 8, seed, gamma=0.4, bend=False) for seed in range(20))
    lags = [fit("y ~ x + z", one, dynamic=True).params["L.y"] for one in panels]
    assert abs(np.mean(lags) - 0.4) < 2.5 * np.std(lags) / 20**0.5
    assert_allclose(
        res.impacts("long").loc[("x", "total"), "coef"], res.params["x"] / (1 - res.params["L.y"])
    )
    assert_allclose(fit("y ~ x + z + lag(y)").params, res.params, atol=1e-5)
    assert "stable: largest root" in str(res.summary())


def test_difference_gmm_is_arellano_and_bonds_by_full_matrices():
    res = fit(
        "y ~ 1",
        how={"estimator": sp.GMM(lags=(2, None), collapse=False, steps=1)},
        dynamic=True,
        effects="fixed",
    )
    y = DATA.pivot(index="id", columns="t", values="y").to_numpy()
    z = np.hstack([np.kron(y[:, : t + 1], np.eye(6)[:, [t]]) for t in range(6)])
    weight = np.linalg.inv(
        z.T @ np.kron(np.eye(40), 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)) @ z
    )
    now, before = z.T @ np.diff(y)[:, 1:].ravel(), z.T @ np.diff(y)[:, :-1].ravel()
    assert_allclose(res.params["L.y"], before @ weight @ now / (before @ weight @ before))


def test_heavy_clusters_cost_degrees_of_freedom():
    assert fit("y ~ x + z", weights=np.full(320, 2.0)).df_params["x"] == 39
    # Five entities with nearly all the weight are about five clusters.
    assert 3 <= fit("y ~ x + z", weights=np.where(DATA["id"] < 5, 1e3, 1)).df_params["x"] <= 5


def test_it_sits_beside_the_spatial_fits():
    res = fit("y ~ x + z")
    lag = quietly(res.refit, model=sp.SpatialLag, w=W)
    assert (res.cov_type, lag.cov_type, fit("y ~ x + z", w=W).cov_type) == (
        "cluster",
        "spatial",
        "spatial",
    )
    assert_allclose(lag.compare_lr_test(res).statistic, 2 * (lag.llf - res.llf))
    assert_allclose(lag.refit(model=sp.PanelRegression).params, res.params)
    res.save(file := io.BytesIO())
    assert_allclose(sp.load(io.BytesIO(file.getvalue())).refit().bse, res.bse)
    assert "Weights" not in str(res.summary()) and "least squares" in str(res.summary())
    with pytest.raises(ValueError, match="need the spatial weights w="):
        fit("y ~ x", durbin=True)

"""What the quantile model says of several quantiles at once, and its warnings."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import spatialpanel as sp
from spatialpanel.estimators.quantile import regression as quantile_regression
from spatialpanel.estimators.quantile.regression import check_loss, free_quantiles
from spatialpanel.estimators.quantile.second_stage import LEVELS, SecondStage
from spatialpanel.inference.quantile_process import band_multiplier, equality_test
from spatialpanel.postestimation.scale_warnings import negative_scale_warnings
from tests.panels import QML, quietly

SIM = sp.datasets.simulate_dynamic_quantile(63, 15, rng=4)


def fit(data=SIM.data, **options):
    model = sp.SpatialQuantile.from_formula(SIM.formula, data, **{**SIM.options, **options})
    return model.fit(cov_kwds={"reps": 20}, **QML)


RES = fit()


@pytest.mark.parametrize("pivots", [200, 1])
def test_free_quantiles_are_those_of_statsmodels(monkeypatch, pivots):
    monkeypatch.setattr(quantile_regression, "_PIVOTS", pivots)
    rng, q = np.random.default_rng(0), np.array([0.1, 0.5, 0.8])
    x = np.c_[np.ones(41), rng.exponential(size=41), rng.random(41) < 0.5]
    ys = x @ [1, -2, 0.5] + rng.standard_normal((2, 41))
    for y, coefs in zip(ys, free_quantiles(x, ys, q)):
        theirs = np.array([sm.QuantReg(y, x).fit(level).params for level in q])
        assert_allclose(check_loss(y - coefs @ x.T, q), check_loss(y - theirs @ x.T, q), rtol=1e-4)


def test_the_wqae_averages_the_chosen_levels():
    q, stage = np.array([0.15, 0.35, 0.8]), RES._results._tables._stage
    coefs = RES.quantile_coefs(q)["coef"].to_numpy().reshape(3, 2)
    eta = stage.effects / (stage.scale @ RES.scale_coefs("pilot")["coef"])
    width = 0.9 * 63**-0.2 * min(eta.std(ddof=1), stats.iqr(eta) / 1.34)
    density = stats.gaussian_kde(eta, width / eta.std(ddof=1))(coefs[:, 0])
    h = (np.minimum.outer(q, q) - np.outer(q, q)) / np.outer(density, density)
    weights = np.linalg.solve(h, coefs[:, 0])  # equation (3.17)
    expected = weights @ coefs / (weights @ coefs[:, 0])
    assert_allclose(RES.scale_coefs(q=q[::-1])["coef"], expected)
    for method in ("wqae", "pilot"):
        assert_allclose(RES.scale_coefs(method, q=9), RES.scale_coefs(method))
        assert (
            RES.scale_coefs(method, q=4).loc["x", "coef"]
            != RES.scale_coefs(method).loc["x", "coef"]
        )
    for options, message in [
        ({"q": [0.2, 0.2]}, "each once"),
        ({"method": "qmle", "q": 5}, "no q"),
    ]:
        with pytest.raises(ValueError, match=message):
            RES.scale_coefs(**options)


def test_the_band_is_that_of_a_standardised_brownian_bridge():
    # Andrews (1993), Table I: the 5% point of the supremum of its square over [0.15, 0.85].
    assert band_multiplier(np.array([0.15, 0.85]), 0.05) ** 2 == pytest.approx(8.85, rel=0.02)
    table, plain = RES.quantile_coefs(LEVELS, band="simultaneous"), RES.quantile_coefs(LEVELS)
    assert_allclose(table["upper"] - plain["coef"], band_multiplier(LEVELS, 0.05) * plain["se"])
    assert_allclose(RES.quantile_coefs(0.3, band="simultaneous"), RES.quantile_coefs(0.3))
    legend = RES.plot_quantiles(band="simultaneous").axes[0].get_legend()
    assert legend.get_texts()[1].get_text() == "95% simultaneous band"


def test_the_equality_statistic_has_the_covariance_of_theorem_5():
    rng, q = np.random.default_rng(0), np.array([0.25, 0.5, 0.75])
    x = np.c_[np.ones(81), rng.random((81, 2))]
    y = rng.standard_normal(81)
    coefs = free_quantiles(x, y[None], q).ravel()
    width = 0.9 * 81**-0.2 * min(y.std(ddof=1), stats.iqr(y) / 1.34)
    density = stats.gaussian_kde(y, width / y.std(ddof=1))(np.quantile(y, q))
    h = (np.minimum.outer(q, q) - np.outer(q, q)) / np.outer(density, density)
    rows = np.kron([[1, -1, 0], [1, 0, -1]], np.eye(3)[1:])
    cov = rows @ np.kron(h, np.linalg.inv(x.T @ x)) @ rows.T
    found, _ = equality_test(SecondStage(y, x), np.array([False, True, True]), q, 9, rng)
    assert found == pytest.approx(rows @ coefs @ np.linalg.solve(cov, rows @ coefs), rel=1e-8)


def test_equality_is_rejected_only_for_a_covariate_of_the_scale():
    rng, held, q = np.random.default_rng(0), np.array([False, True]), np.array([0.2, 0.5, 0.8])
    x = np.c_[np.ones(60), rng.random(60)]

    def pvalue(slope):
        stage = SecondStage(x @ [1, slope] * rng.standard_normal(60), x)
        return equality_test(stage, held, q, 39, rng)[1]

    # Under the null p-values are uniform, so the mean of 40 has a deviation of 0.046.
    assert np.mean([pvalue(0) for _ in range(40)]) == pytest.approx(0.5, abs=0.12)
    assert pvalue(30) <= 0.05
    test = RES.test_equality(reps=19)
    assert test.df == 4 and tuple(test) == tuple(RES.test_equality("x", reps=19))
    with pytest.raises(ValueError, match="always rises"):
        RES.test_equality("Intercept")


def test_a_dummy_that_marks_the_calmer_group_gets_a_warning():
    wild = SIM.data["entity"] % 2
    shift = np.random.default_rng(0).normal(0, 30, 63)[SIM.data["entity"]] * wild
    data = SIM.data.assign(wild=wild, calm=1 - wild, y=SIM.data["y"] + shift)
    with pytest.warns(UserWarning, match="'scale.calm' is on the edge.*depends on its coding"):
        res = fit(data, scale="calm")
    with pytest.warns(UserWarning, match="coding of 'calm'.*1 - d"):
        res.quantile_coefs()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "The likelihood is flatter")  # the shift is in y(0) too
        assert fit(data, scale="wild").scale_coefs("pilot").loc["wild", "coef"] > 0


def test_a_wqae_that_implies_a_negative_scale_gets_a_warning(shared):
    data, w = pd.read_csv(shared / "insurance.csv"), sp.read_weights(shared / "insurance_w.csv")
    options = {"w": w, "entity": "code", "time": "year", "scale": "trust + South"}
    formula = "np.log(ppcd) ~ np.log(rgdp) + trust + South"
    res = quietly(sp.SpatialQuantile.from_formula(formula, data, **options).fit, **QML)
    with pytest.warns(UserWarning, match="negative scale for 103 of 103 entities, through 'trust'"):
        res.scale_coefs()
    with pytest.warns(UserWarning, match="scale intercept is zero"):
        assert np.isinf(res.scale_coefs("qmle").loc["South", "coef"])


def test_a_negative_coefficient_alone_is_no_negative_scale():
    scale = np.c_[np.ones(3), [0.0, 1, 3]]
    assert negative_scale_warnings(["Intercept", "x"], scale, np.array([1, -0.3])) == []
    assert "1 of 3" in negative_scale_warnings(["Intercept", "x"], scale, np.array([1, -0.5]))[0]

"""The default smoother against a dense mixed model, and what users rely on it for."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize
from statsmodels.tools.numdiff import approx_fprime

import spatialpanel as sp
from tests.panels import CURVED, QML, build, curve, quietly, random_weights, simulate

N, T = 20, 10
W = random_weights(N)
DATA = simulate(W, T, rho=0.4)
GRID = np.linspace(-0.8, 0.8, 5)


def fit(data=DATA, model=sp.SpatialLag, **options):
    return build(model, data, W, **{**CURVED, **options}).fit(**QML)


class Mixed:
    """y ~ x with a penalised curve of z along u, with dummies and full matrices."""

    def __init__(self, knots):
        self.basis = interpolate.BSpline(knots, np.eye(len(knots) - 4), 3)
        centres = np.array([knots[k + 1 : k + 4].mean() for k in range(len(knots) - 4)])
        breaks = np.unique(knots)
        spacing = np.interp(centres[1:-1], (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks))
        bends = np.diff(np.diff(np.eye(len(centres)), axis=0) / np.diff(centres)[:, None], axis=0)
        bends *= np.sqrt(2 * spacing**3 / (centres[2:] - centres[:-2]))[:, None]
        columns = self.basis(DATA["u"]) * DATA[["z"]].to_numpy()
        self.x = np.column_stack([columns, DATA["x"], np.tile(np.eye(N), (T, 1))])
        self.penalty = np.pad(bends.T @ bends * np.mean(DATA["z"] ** 2), (0, N + 1))
        self.free = N * T - N - 3

    def solve(self, rho, weight):
        y = np.kron(np.eye(T), np.eye(N) - rho * W) @ DATA["y"]
        normal = self.x.T @ self.x + weight * self.penalty
        coefs = np.linalg.solve(normal, self.x.T @ y)
        return coefs, y @ (y - self.x @ coefs), normal

    def restricted(self, point):
        _, ssr, normal = self.solve(point[0], np.exp(point[1]))
        jacobian = (T - 1) * np.linalg.slogdet(np.eye(N) - point[0] * W)[1]
        return (
            jacobian + (18 * point[1] - np.linalg.slogdet(normal)[1] - self.free * np.log(ssr)) / 2
        )


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("spatialpanel.estimators.base.SMALL_PANEL", 0)


def test_a_small_panels_rho_solves_the_score_that_allows_for_the_hat_matrix():
    res = fit(varying="0 + z")
    dense, weight = Mixed(res._state.record.curves.bases[0].knots), res.smoother.penalty["z"]
    normal, curves = dense.solve(0, weight)[2], dense.x[:, :-N]
    within = curves - dense.x[:, -N:] @ dense.x[:, -N:].T @ curves / T
    hat = within @ np.linalg.inv(normal)[:-N, :-N] @ within.T

    def score(rho):
        slope = dense.restricted([rho + 1e-5, np.log(weight)])
        slope -= dense.restricted([rho - 1e-5, np.log(weight)])
        spread = np.kron(np.eye(T), W @ np.linalg.inv(np.eye(N) - rho * W))
        return slope / 2e-5 + np.trace(hat @ spread)

    assert res.params["rho"] == pytest.approx(optimize.brentq(score, 0, 0.8), abs=2e-5)


def test_the_fit_is_the_joint_maximum_of_the_dense_restricted_likelihood(as_if_large):
    res = fit(varying="0 + z")
    dense = Mixed(res._state.record.curves.bases[0].knots)
    rho, log_weight = optimize.minimize(
        lambda at: -dense.restricted(at), [0.3, 3], method="Nelder-Mead"
    ).x
    assert res.params["rho"] == pytest.approx(rho, abs=2e-4)
    assert np.log(res.smoother.penalty["z"]) == pytest.approx(log_weight, abs=0.02)
    coefs, ssr, normal = dense.solve(res.params["rho"], res.smoother.penalty["z"])
    assert_allclose(res.curves(GRID)["coef"], dense.basis(GRID) @ coefs[:20], atol=1e-7)
    assert res.params["sigma2"] == pytest.approx(ssr / dense.free)
    edf = np.diag(np.linalg.solve(normal, dense.x.T @ dense.x))[:20].sum()
    assert res.curve_summary().loc["z", "edf"] == pytest.approx(edf)


def test_bands_are_the_bayesian_ones_of_the_fit_with_half_the_penalty():
    weight = 0.5  # so light that the floor of seven df does not bind
    smoother = sp.PenalizedSpline(penalty=weight)
    model = build(
        sp.SpatialError, DATA, W, "y ~ x", varying="0 + z", by="u", smoother=smoother, spatial=False
    )
    res = model.fit(cov_type="nonrobust")
    dense, table = Mixed(res._state.record.curves.bases[0].knots), res.curves(GRID)
    coefs, _, normal = dense.solve(0, weight / 2)
    rows = dense.basis(GRID)
    cov = res.params["sigma2"] * np.linalg.inv(normal)[:20, :20]
    assert_allclose((table["lower"] + table["upper"]) / 2, rows @ coefs[:20], atol=1e-7)
    assert_allclose(table["se"], np.sqrt(np.diag(rows @ cov @ rows.T)), rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.SpatialLag, {"durbin": True, "effects": "twoway"}),
        (sp.SpatialLag, {"dynamic": True, "smoother": sp.PenalizedSpline(select=True)}),
        (sp.SpatialError, {"serial": True, "smooth": "s", "effects": "random"}),
        (sp.MESS, {"varying": {"t": "z", "u": "z"}, "by": None}),
        (sp.SpatialQuantile, {}),
    ],
)
def test_the_smoother_repeats_the_fit_which_saves_bootstraps_and_predicts(model, options):
    res = quietly(fit, model=model, **options)
    for again in (
        quietly(fit, model=model, **{**options, "smoother": res.smoother}),
        pickle.loads(pickle.dumps(res)),
    ):
        assert_allclose([again.llf, *again.params], [res.llf, *res.params], rtol=1e-4, atol=1e-6)
        assert_allclose(again.curve_summary(), res.curve_summary(), rtol=1e-3, atol=1e-5)
        assert again.model.loglike(res.params) == pytest.approx(res.model.loglike(res.params), 1e-6)
    assert_allclose(res.predict(DATA).dropna(), res.predict(), atol=1e-7)
    ratio = quietly(res.bootstrap, 40, rng=0).curves()["se"] / res.curves()["se"]
    assert 0.75 < ratio.median() < 1.25  # 40 draws give an error to 11%
    assert sp.Spline(res.smoother.df, res.smoother.degree, res.smoother.knots).df == res.smoother.df


def test_the_score_is_the_gradient_of_loglike_and_zero_at_the_estimate(as_if_large):
    res = fit(effects="random")
    off = res.params.to_numpy() * 0.98
    assert_allclose(
        res.model.score(off), approx_fprime(off, res.model.loglike, centered=True), 1e-4
    )
    assert_allclose(res.model.score(res.params) * res.bse, 0, atol=1e-3)


def test_the_units_of_the_regressor_and_of_the_index_do_not_matter():
    scaled = fit(DATA.assign(z=DATA["z"] * 1e4, u=DATA["u"] * 1e-3 + 7), varying="0 + z")
    plain = fit(varying="0 + z").curves(GRID)
    assert_allclose(
        scaled.curves(GRID * 1e-3 + 7)[["coef", "se"]] * 1e4, plain[["coef", "se"]], 1e-3
    )


def test_selection_finds_a_zero_a_constant_and_a_curve():
    data = simulate(W, 30, rho=0.4).assign(noise=np.random.default_rng(1).standard_normal(N * 30))
    res = fit(
        data, formula="y ~ 1", varying="0 + x + z + noise", smoother=sp.PenalizedSpline(select=True)
    )
    edf = res.curve_summary()["edf"]
    assert_allclose(edf[["noise", "x"]], [0, 1], atol=1e-4)
    assert edf["z"] > 3 and res.curves().loc["noise", "se"].min() > 0.02
    assert np.abs(res.curves(GRID).loc["z", "coef"] - curve(GRID)).max() < 0.15


def test_an_infinite_penalty_gives_the_plain_interaction():
    res, plain = (
        fit(varying="0 + z", smoother=sp.PenalizedSpline(penalty={"z": np.inf})),
        fit(formula="y ~ x + z + z:u", varying=None, by=None),
    )
    line = plain.params["z"] + plain.params["z:u"] * GRID
    assert_allclose(res.curves(GRID)["coef"], line, atol=2e-3)
    # The curve's sigma2 counts more df. By the normal density that costs n (log r + 1 / r - 1).
    n = res.nobs - len(res.entity_effects)
    ratio = n / (n - 3)
    assert res.aic == pytest.approx(plain.aic + n * (np.log(ratio) + 1 / ratio - 1), abs=5e-3)


def test_a_likelihood_ratio_compares_fits_at_one_smoothness():
    test = fit(durbin="x").compare_lr_test(fit())
    assert test.df == 1
    assert test.statistic == pytest.approx(fit(durbin="x").tvalues["W.x"] ** 2, abs=0.3)


@pytest.mark.parametrize("values", [2, 3, 5])
def test_an_index_with_few_values_gets_a_smaller_basis(values):
    res = fit(DATA.assign(u=pd.qcut(DATA["u"], values, labels=False)))
    assert (res.smoother.df, len(res.curves().loc["z"])) == (values, values)
    assert res.curve_summary().loc["z", "p_constant"] < 0.001
    assert len(res.summary().tables[2]) <= 1 + 2 * values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"smoother": sp.PenalizedSpline(penalty=-1)}, "at least 0"),
        (lambda: {"smoother": sp.PenalizedSpline(penalty="gcv")}, "not one of 'reml'"),
        (lambda: {"smoother": sp.PenalizedSpline(penalty={"zz": 1})}, "Did you mean 'z'"),
        (lambda: {"smoother": sp.Spline({"z": 5})}, "no value for the curves 'Intercept'"),
        (lambda: {"varying": {"u": "z"}}, "leave out `by`"),
        (lambda: {"smooth": "x", "smoother": sp.LocalLinear()}, "several indices"),
        (lambda: {"smooth": "x"}, "collinear"),
        (lambda: {"smooth": "s"}, "absorb any function of 's'"),
        (lambda: {"smooth": "C(t)"}, "one numeric column"),
    ],
)
def test_a_bad_specification_of_curves_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options())


@pytest.mark.parametrize(
    ("model", "spatial", "coefs"),
    [  # from the vignette of pspatreg 1.1.2, whose basis differs
        (sp.SpatialLag, 0.658979, [-0.162431, 0.093943, -0.095438]),
        (sp.SpatialError, 0.751250, [-0.217678, 0.020614, -0.087933]),
    ],
)
def test_additive_terms_agree_with_pspatreg(shared, model, spatial, coefs):
    data, w = pd.read_csv(shared / "unemp_it.csv"), sp.read_weights(shared / "unemp_it_w.csv")
    options = {"entity": "prov", "time": "year", "effects": "pooled", "smooth": "serv + empgrowth"}
    res = model.from_formula("unrate ~ partrate + agri + cons", data, w=w, **options).fit(**QML)
    assert_allclose(res.params.iloc[1:5], [*coefs, spatial], atol=0.01)
    edf = res.curve_summary()["edf"]
    assert edf["s(empgrowth)"] == pytest.approx(1, abs=0.05)
    assert model is sp.SpatialError or edf["s(serv)"] == pytest.approx(8, abs=1)

"""A filter with two parameters, defined outside the package, needs no other code."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from statsmodels.tools.numdiff import approx_fprime

import spatialpanel as sp
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.parts.outcome import OutcomeFilter
from tests.panels import QML, build, random_weights, simulate


class SecondOrder(OutcomeFilter):
    """A = I - a W - b W^2, for one small matrix."""

    key, title, names = "test: second order", "second-order lag", ("a", "b")

    def _matrices(self, values):
        w = self.w.period(0).sparse.toarray()
        inverse = np.linalg.inv(np.eye(len(w)) - values[0] * w - values[1] * w @ w)
        return w, inverse, [w @ inverse, w @ w @ inverse]

    def contains(self, values):
        return np.abs(values).sum() < 1

    def columns(self, y):
        return np.stack([y, self.w.lag(y), self.w.lag(self.w.lag(y))], axis=2)

    def coefficients(self, values):
        return np.vstack([[1, *-values], -np.eye(3)[1:], np.zeros((4, 3))])

    def invert(self, values, inputs):
        return np.tensordot(self._matrices(values)[1], inputs, 1)

    def feedbacks(self, values, errors, transpose=False):
        return [np.tensordot(g.T if transpose else g, errors, 1) for g in self._matrices(values)[2]]

    def logdet(self, values, rough=False):
        _, inverse, gs = self._matrices(values)
        traces = [*map(np.trace, gs), *(np.trace(g @ h) for g in gs for h in gs)]
        return -self.w.shape[1] * np.array([np.linalg.slogdet(inverse)[1], *traces])

    def multipliers(self, values, n_cells):
        w, inverse, _ = self._matrices(values)
        return np.array(
            [[f(m) / len(w) for m in (inverse, inverse @ w)] for f in (np.trace, np.sum)]
        )


N, T = 25, 8
W = random_weights(N)
DATA = simulate(W, T, rho=0.4, bend=False)


class Literal:
    """The same model on the data that Lee and Yu's transformation leaves, with full matrices."""

    def __init__(self, effects, y=None):
        space = linalg.null_space(np.ones((1, N))) if effects == "twoway" else np.eye(N)
        transform = np.kron(linalg.null_space(np.ones((1, T))), space).T
        self.w = np.kron(np.eye(T - 1), space.T @ W @ space)
        self.y = transform @ (DATA["y"] if y is None else y)
        self.x = transform @ DATA[["x", "z"]].to_numpy()

    def filter(self, a, b):
        return np.eye(len(self.w)) - a * self.w - b * self.w @ self.w

    def profile(self, spatial):
        slopes, (ssr,), *_ = np.linalg.lstsq(self.x, self.filter(*spatial) @ self.y, rcond=None)
        n = len(self.y)
        llf = np.linalg.slogdet(self.filter(*spatial))[1] - n / 2 * (
            np.log(2 * np.pi * ssr / n) + 1
        )
        return llf, np.array([*slopes, *spatial, ssr / n])

    def fit(self):
        found = optimize.minimize(
            lambda at: -self.profile(at)[0], [0.3, 0], method="Nelder-Mead", options={"xatol": 1e-7}
        )
        return self.profile(found.x)

    def cov(self, params):
        sigma2, inverse = params[-1], np.linalg.inv(self.filter(*params[2:4]))
        gs = [self.w @ inverse, self.w @ self.w @ inverse]
        mean = np.column_stack([self.x, *(g @ self.x @ params[:2] for g in gs), 0 * self.y])
        forms = [*(g + g.T for g in gs), np.eye(len(self.y)) / sigma2]
        information = mean.T @ mean / sigma2
        information[2:, 2:] += [[np.trace(p @ q) / 2 for p in forms] for q in forms]
        return np.linalg.inv(information)


def impacts_of_x(params):
    matrix = params[0] * np.linalg.inv(np.eye(N) - params[2] * W - params[3] * W @ W)
    return np.array([np.trace(matrix), matrix.sum() - np.trace(matrix), matrix.sum()]) / N


@pytest.fixture(autouse=True)
def second_order(monkeypatch):
    monkeypatch.setattr(sp.SpatialLag, "_outcome_filter", SecondOrder())


@pytest.mark.parametrize("effects", ["fixed", "twoway"])
def test_estimates_errors_impacts_and_summary_equal_the_dense_versions(effects):
    res = build(sp.SpatialLag, DATA, W, effects=effects).fit(cov_type="nonrobust")
    llf, params = Literal(effects).fit()
    assert res.params.index.tolist() == ["x", "z", "a", "b", "sigma2"]
    assert_allclose([res.llf, *res.params], [llf, *params], atol=1e-6)
    cov = Literal(effects).cov(params)
    assert_allclose(res.cov_params(), cov, rtol=1e-4, atol=1e-8)
    slopes, impacts = approx_fprime(params, impacts_of_x, centered=True), res.impacts().loc["x"]
    assert_allclose(impacts["coef"], impacts_of_x(params), rtol=1e-5)
    assert_allclose(impacts["se"], np.sqrt(np.diag(slopes @ cov @ slopes.T)), rtol=1e-4)
    assert "second-order lag" in str(res.summary())
    assert res.summary().tables[1].data[4][:3] == [
        "b",
        f"{params[3]:.4f}",
        f"{cov[3, 3] ** 0.5:.4f}",
    ]
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(DATA), res.predict())


def test_each_bootstrap_draw_is_the_dense_fit_to_its_outcome(monkeypatch):
    res, outcomes, likelihood = (
        build(sp.SpatialLag, DATA, W).fit(**QML),
        [],
        QuasiLikelihood.objective_of,
    )

    def noting(self, y):
        outcomes.append(y.T.ravel())
        return likelihood(self, y)

    monkeypatch.setattr(QuasiLikelihood, "objective_of", noting)
    drawn = res.bootstrap(199, rng=0)
    for y, found in zip(outcomes[:3], drawn.bootstrap_params.to_numpy()):
        assert_allclose(found, Literal("fixed", y).fit()[1], atol=1e-6)
    assert_allclose(drawn.bse, res.bse, rtol=0.2)  # four times the error of 199 draws
    assert_allclose(drawn.impacts()["se"], res.impacts()["se"], rtol=0.25)


def test_it_composes_with_the_other_parts_or_is_refused():
    options = {"varying": "z", "by": "u", "smoother": sp.Spline(4), "effects": "random"}
    res = build(sp.SpatialLag, DATA, W, "y ~ x", **options).fit(cov_type="cluster")
    assert abs(res.params["a"] - 0.4) < 3 * res.bse["a"] < 0.4
    assert res.impact_curves([0])["se"].gt(0).all()
    with pytest.raises(ValueError, match="dynamic model needs the spatial lag filter"):
        build(sp.SpatialLag, DATA, W, dynamic=True)

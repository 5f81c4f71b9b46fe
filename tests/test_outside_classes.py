"""One class, defined here, is all that an absorbed term, a response or an estimator needs."""

import io
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import spatialpanel as sp
from spatialpanel.estimators.checks import Rule
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.covariance_types import covariance_for
from spatialpanel.panel.absorbed import AbsorbedTerm
from spatialpanel.parts.absorbed import TIME_DUMMIES
from spatialpanel.parts.links import LinkResponse
from tests.panels import build, quietly, random_weights, simulate

N, T = 30, 9
W = random_weights(N)
PLACE = {"coordinates": ["east", "north"], "cutoff": 0.2}
KEYWORDS = {"conley": PLACE, "bootstrap": {"reps": 199, "rng": 0, "method": "entity"}}
RNG = np.random.default_rng(1)
DATA = simulate(W, T, rho=0.4, bend=False).sort_values(["id", "t"], ignore_index=True)
DATA = DATA.assign(east=RNG.random(N)[DATA["id"]], north=RNG.random(N)[DATA["id"]])
DATA = DATA.assign(coast=DATA["id"] % 3, oil=RNG.standard_normal(T)[DATA["t"] - DATA["t"].min()])
X, LAG = DATA[["x", "z"]].to_numpy(), np.kron(W, np.eye(T))
ENTITIES = np.kron(np.eye(N), np.ones((T, 1)))


class Exposure(AbsorbedTerm):
    """Each coast answers the price of oil in its own way."""

    key, title, variables = "test: exposure", "exposure to oil", ("coast", "oil")

    def levels(self, rows):
        return rows[["coast"]]

    def slopes(self, rows, counts):
        return rows["oil"].to_numpy()


class Amounts(LinkResponse):
    """A positive outcome with a log link, whose variance is the square of its mean."""

    key, title, bounds = "test: gamma", "gamma", (0, np.inf)

    def mean(self, index):
        return np.exp(index)

    def link(self, mean):
        return np.log(mean)

    def derivative(self, index, order):
        return np.exp(index)

    def working(self, y, index):
        return y / np.exp(index) - 1, np.ones(y.shape)

    def loglike(self, y, index):
        return -y / np.exp(index) - index

    def saturated(self, y):
        return -1 - np.log(y)


class Cautious(QuasiLikelihood):
    """QML that shrinks the first slope by a tenth, and says when that matters."""

    key, title = "test: cautious", "cautious QML"

    def debiased(self, peak, likelihood, y=None, traces=None):
        estimate = super().debiased(peak, likelihood, y, traces)
        return replace(estimate, coefs=estimate.coefs * [0.9, 1])

    def summary_rows(self):
        return {"Shrinkage": "a tenth"}

    def checks(self, review, common):
        ratio = self.maximum.coefs[0] / 10 / review.cov[0, 0] ** 0.5
        own = {"heavy shrinkage": Rule(ratio, ratio > 0.5, "fit(estimator='ml')")}
        return super().checks(review, common) | own


def has_everything(model, words, lacks=(), **how):
    """Each covariance, impacts that follow from the parameters, a summary, and a saved form."""
    plain = quietly(model.fit, cov_type="sandwich", **how)
    spread = np.linalg.inv(np.eye(N) - plain.params["rho"] * W)
    assert len(Covariance.members) >= 9
    for cov_type in [key for key in Covariance.members if not key.startswith(("test", *lacks))]:
        res = quietly(model.fit, cov_type=cov_type, cov_kwds=KEYWORDS.get(cov_type), **how)
        assert_allclose(res.params, plain.params)
        # The errors are independent, so all are alike, within the noise of eight or nine df.
        assert_allclose(np.log(res.bse / plain.bse)[:3], 0, atol=0.7, err_msg=cov_type)
        impacts = res.impacts().loc["x"]
        expected = res.params["x"] * np.array([np.trace(spread), spread.sum()]) / N
        assert_allclose(impacts["coef"][["direct", "total"]], expected, rtol=1e-6)
        assert impacts["se"].gt(0).all()
    text = " ".join(str(res.summary()).split())
    assert all(word in text for word in words)
    for remove_data in (False, True):
        res.save(file := io.BytesIO(), remove_data)
        loaded = sp.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(res.summary())
        assert_allclose(loaded.predict(DATA), res.predict(), atol=1e-6)
    return plain


def test_an_absorbed_term():
    model = build(sp.SpatialLag, DATA, W, effects="fixed", absorb=Exposure())
    res = has_everything(model, ["fixed, exposure to oil"], estimator="ml")
    # The score of rho, with the mean that these very columns give it, by full matrices.
    columns = np.hstack([ENTITIES, np.eye(3)[DATA["coast"]] * DATA[["oil"]].to_numpy()])
    within, y = linalg.null_space(columns.T), DATA["y"].to_numpy()

    def slopes(rho):
        return np.linalg.lstsq(within.T @ X, within.T @ (y - rho * LAG @ y), rcond=None)[0]

    def score(rho):
        errors = within.T @ (y - rho * LAG @ y - X @ slopes(rho))
        trace = np.trace(within.T @ LAG @ np.linalg.solve(np.eye(N * T) - rho * LAG, within))
        return errors @ within.T @ LAG @ y / np.mean(errors**2) - trace

    rho = optimize.brentq(score, 0, 0.8)
    assert_allclose(res.params[:3], [*slopes(rho), rho], atol=1e-7)
    assert res.df_resid == N * T - N - 3 - 3
    assert_allclose(res.refit(data=DATA[::-1]).bse, res.bse)
    with pytest.raises(ValueError, match="collinear with the exposure to oil effects"):
        build(sp.SpatialLag, DATA, W, "y ~ x + oil", effects="fixed", absorb=Exposure())


def test_a_response():
    index = np.linalg.solve(np.eye(N * T) - 0.4 * LAG, X @ [0.5, -0.3]) + ENTITIES @ np.sin(
        range(N)
    )
    data = DATA.assign(y=np.exp(index) * np.random.default_rng(2).gamma(8, 1 / 8, N * T))
    res = has_everything(
        build(sp.SpatialGLM, data, W, family=Amounts()), ["gamma spatial lag"], ["nonrobust", "oim"]
    )

    def glm(rho):
        columns = np.hstack([np.linalg.solve(np.eye(N * T) - rho * LAG, X), ENTITIES])
        return sm.GLM(data["y"], columns, sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-12)

    # statsmodels' fit for each rho, at its least deviance.
    rho = optimize.minimize_scalar(lambda at: glm(at).deviance, (0.2, 0.5)).x
    assert res.params.index.tolist() == ["x", "z", "rho"]
    assert_allclose(res.params, [*glm(rho).params[:2], rho], atol=1e-6)
    assert_allclose(res.predict(), glm(rho).fittedvalues, rtol=1e-5)


def test_an_estimator_with_a_check_of_its_own():
    model = build(sp.SpatialLag, DATA, W, effects="fixed")
    words = ["Estimator: cautious QML", "Shrinkage: a tenth", "in doubt: heavy shrinkage"]
    res, plain = has_everything(model, words, estimator=Cautious.key), model.fit(estimator="ml")
    assert_allclose(res.params, plain.params * [0.9, 1, 1, 1])
    row = res.check_assumptions().loc["heavy shrinkage"]
    assert row["flagged"] and row["advice"] == "fit(estimator='ml')"
    assert_allclose(row["statistic"], plain.params["x"] / 10 / res.bse["x"])
    assert "cautious QML" in sp.compare([res, plain]).as_text()


def test_a_covariance_does_not_follow_later_changes_of_the_estimator():
    live = build(sp.SpatialLag, DATA, W, effects="fixed").fit(estimator="ml")._state.live
    before, after = (live.estimator.equations(live.estimate) for _ in range(2))
    expected = covariance_for(before, "robust", {}).joint()
    live.estimator.rebind(live.estimator.fixed.beside(TIME_DUMMIES))
    assert_allclose(covariance_for(after, "robust", {}).joint(), expected)

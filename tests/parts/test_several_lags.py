"""A rho that varies and further matrices, against a literal version with full matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from statsmodels.tools.numdiff import approx_fprime

import spatialpanel as sp
from spatialpanel.inference.resampling import Resampler
from tests.panels import CURVED, QML, as_fitted, build, quietly, random_weights, simulate

N, T = 20, 6
W, OTHER = random_weights(N), random_weights(N, 3, "asymmetric")
CHANGING = [OTHER] * 3 + [random_weights(N, 4)] * 3
DATA = simulate(W, T, rho=0.4, bend=False).assign(
    kind=lambda d: np.where(d["id"] % 2, "a", "b"), era=lambda d: np.where(d["t"] < 3, "old", "new")
)
BIG, SECOND = np.kron(np.eye(T), W), np.kron(np.eye(T), OTHER)


class Literal:
    """Solves each score less its trace. Rows run by period. ``terms`` are the filter's matrices."""

    def __init__(self, terms, effects="fixed", exponential=False, ridge=0.0, durbin=()):
        self.terms, self.exponential, self.durbin = np.array(terms), exponential, durbin
        self.ridge, self.y = np.zeros(len(terms)) + ridge, DATA["y"].to_numpy()
        x = DATA[["x", "z"]].to_numpy()
        self.x = np.hstack([x, *(lag @ x for lag in durbin)])
        self.m = np.kron(np.eye(T) - 1 / T, np.eye(N) - (effects == "twoway") / N)

    def filter(self, values):
        spread = np.tensordot(values, self.terms, 1)
        return linalg.expm(spread) if self.exponential else np.eye(N * T) - spread

    def fit(self, values):
        slopes = np.linalg.lstsq(self.m @ self.x, self.filter(values) @ self.y, rcond=None)[0]
        e = self.m @ (self.filter(values) @ self.y - self.x @ slopes)
        moves = 1e-6 * np.eye(len(values))
        falls = [(self.filter(values - m) - self.filter(values + m)) / 2e-6 for m in moves]
        gs = falls @ np.linalg.inv(self.filter(values))
        return slopes, e, (e @ e + self.ridge @ values**2) / np.trace(self.m), falls, gs

    def scores(self, values):
        _, e, sigma2, falls, gs = self.fit(values)
        return (falls @ self.y @ e - self.ridge * values) / sigma2 - np.einsum(
            "ij,kji->k", self.m, gs
        )

    def covariance(self, values):
        """The sandwich for normal errors, of the slopes, the filter's parameters and sigma2."""
        _, e, sigma2, falls, gs = self.fit(values)
        m, k = self.m, self.x.shape[1]
        columns = m @ np.column_stack([self.x, (falls @ self.y - gs @ e).T, 0 * e])
        forms = np.array([*[0 * m] * k, *(m @ (g + g.T) @ m / 2 for g in gs), m / (2 * sigma2)])
        meat = columns.T @ columns / sigma2 + 2 * np.einsum("aij,bij->ab", forms, forms)
        extra = np.einsum("aij,bji->ab", m @ gs @ (np.eye(N * T) - m), gs)
        bread = np.linalg.inv(meat + np.pad((extra + extra.T) / 2, (k, 1)))
        return bread @ meat @ bread

    def impact_matrix(self, params):
        """Of x, from the slopes and the filter's parameters."""
        k = self.x.shape[1]
        direct = params[0] * np.eye(N * T) + sum(d * w for d, w in zip(params[2:k:2], self.durbin))
        return np.linalg.solve(self.filter(params[k:]), direct)


def by(column, level):
    return (DATA[column] == level).to_numpy()[:, None] * BIG


CASES = {
    "two matrices": ({"extra_w": {"other": OTHER}}, {"terms": [BIG, SECOND]}),
    "a changing second matrix": (
        {"extra_w": {"other": dict(enumerate(CHANGING))}},
        {"terms": [BIG, linalg.block_diag(*CHANGING)]},
    ),
    "groups": ({"rho_by": "kind"}, {"terms": [by("kind", "a"), by("kind", "b")]}),
    "eras": ({"rho_by": "era"}, {"terms": [by("era", "new"), by("era", "old")]}),
    "groups and a second matrix": (
        {"rho_by": "kind", "extra_w": {"other": OTHER}, "durbin": True},
        {"terms": [by("kind", "a"), by("kind", "b"), SECOND], "durbin": [BIG]},
    ),
    "two Durbin matrices": (
        {"durbin_w": {"own": W, "other": OTHER}},
        {"terms": [BIG], "durbin": [BIG, SECOND]},
    ),
    "MESS": ({"extra_w": {"other": OTHER}}, {"terms": [BIG, SECOND], "exponential": True}),
}


def three(matrix):
    direct, total = np.trace(matrix) / len(matrix), matrix.sum() / len(matrix)
    return np.array([direct, total - direct, total])


@pytest.mark.parametrize("effects", ["fixed", "twoway"])
@pytest.mark.parametrize("case", CASES)
def test_estimates_errors_and_impacts_are_the_literal_ones(case, effects):
    options, literal = CASES[case][0], Literal(**CASES[case][1], effects=effects)
    model = sp.MESS if case == "MESS" else sp.SpatialLag
    res = build(model, DATA, W, effects=effects, **options).fit(
        cov_type="nonrobust", estimator="ml"
    )
    values = optimize.fsolve(
        literal.scores, 0.8 * res.params.to_numpy()[-1 - len(literal.terms) : -1]
    )
    slopes, _, sigma2, *_ = literal.fit(values)
    assert_allclose(res.params, [*slopes, *values, sigma2], atol=2e-6)
    cov = literal.covariance(values)
    assert_allclose(res.bse, np.sqrt(cov.diagonal()), rtol=1e-4)
    params = np.append(slopes, values)

    def details(at):
        whole = literal.impact_matrix(at)
        own = whole.diagonal()
        parts = [own, whole.sum(axis=1) - own, whole.sum(axis=0) - own]
        return np.concatenate([three(whole), *(part.reshape(T, N).mean(axis=0) for part in parts)])

    found = pd.concat([res.impacts().loc["x"], res.impacts(by="entity").loc["x"]])
    gradient = approx_fprime(params, details, centered=True)
    assert_allclose(found["coef"], details(params), atol=1e-5)
    assert_allclose(found["se"], np.sqrt(np.diag(gradient @ cov[:-1, :-1] @ gradient.T)), rtol=1e-3)


@pytest.mark.parametrize("index", ["t", "u"])
@pytest.mark.parametrize("effects", ["fixed", "twoway"])
def test_a_curve_solves_the_literal_penalised_equations(index, effects):
    res = build(sp.SpatialLag, DATA, W, rho_by=index, effects=effects).fit(cov_type="nonrobust")
    live, rho = res._state.live, res._state.layout.rho
    shapes = rho.shapes(DATA[index].to_numpy(float))
    literal = Literal(shapes.T[:, :, None] * BIG, effects, ridge=live.estimator.filter_penalty)
    values = optimize.fsolve(literal.scores, live.estimate.outcome * 0.9)
    slopes, _, sigma2, *_ = literal.fit(values)
    assert_allclose(res.params, [*slopes, sigma2], atol=1e-5)
    assert res.params.index.tolist() == ["x", "z", "sigma2"]
    assert_allclose(res.curves(DATA[index][::N])["coef"], shapes[::N] @ values, atol=1e-5)
    whole = literal.impact_matrix(np.append(slopes, values))
    res = as_fitted(res)
    assert_allclose(res.impacts().loc["x", "coef"], three(whole), atol=1e-5)
    periods = [three(whole[t * N :, t * N :][:N, :N]) for t in range(T)]
    assert_allclose(
        res.impacts(by="period").loc["x", "coef"], np.transpose(periods).ravel(), atol=1e-5
    )
    if index == "t":
        assert_allclose(res.impact_curves(), res.impacts(by="period"), atol=1e-6)


def test_impacts_by_group_and_by_order_are_the_literal_ones():
    options, literal = CASES["groups and a second matrix"]
    res, literal = build(sp.SpatialLag, DATA, W, **options).fit(), Literal(**literal)
    params, rows = res.params.to_numpy()[:-1], (DATA["kind"] == "a").to_numpy()
    whole, spread = literal.impact_matrix(params), np.tensordot(params[4:], literal.terms, 1)
    by_group = res.impacts(by="group").loc["x", "coef"]
    assert by_group["total", "a"] == pytest.approx(whole[rows].sum(axis=1).mean())
    assert by_group["direct", "a"] == pytest.approx(whole.diagonal()[rows].mean())
    orders = res.impacts(by="order", orders=3).loc["x", "coef"].unstack("order")
    third = spread @ spread @ (params[0] * spread + params[2] * BIG)
    assert_allclose(orders[3][["direct", "indirect", "total"]], three(third))
    assert_allclose(orders.sum(axis=1)[["direct", "indirect", "total"]], three(whole))


def test_other_weights_for_the_errors_give_the_literal_maximum():
    res = build(sp.SpatialLag, DATA, W, spatial_error=True, error_w=OTHER).fit(
        cov_type="nonrobust", estimator="ml"
    )
    free, eye = np.kron(linalg.null_space(np.ones((1, T))), np.eye(N)).T, np.eye(N * T)

    def loss(at):
        white = free @ (eye - at[1] * SECOND)
        y = white @ (eye - at[0] * BIG) @ DATA["y"]
        ssr = np.linalg.lstsq(white @ DATA[["x", "z"]], y, rcond=None)[1][0]
        filters = (np.eye(N) - at[0] * W) @ (np.eye(N) - at[1] * OTHER)
        return N / 2 * np.log(ssr) - np.linalg.slogdet(filters)[1]

    assert_allclose(res.params[["rho", "lambda"]], optimize.minimize(loss, [0, 0]).x, atol=1e-4)
    assert_allclose(res.bse, res.model.fit(cov_type="oim", estimator="ml").bse, rtol=0.15)
    alone = build(sp.SpatialError, DATA, W, error_w=OTHER).fit(**QML)
    assert_allclose(alone.cov_params(), build(sp.SpatialError, DATA, OTHER).fit(**QML).cov_params())


@pytest.mark.parametrize(
    "options", [{"rho_by": "kind", "extra_w": {"other": OTHER}}, {"rho_by": "s"}]
)
def test_the_paths_for_large_sparse_weights_agree(options, set_limits):
    exact = build(sp.SpatialLag, DATA, W, durbin=True, **options).fit()
    impacts = exact.impacts()
    set_limits(dense_entities=5, exact_logdet_entities=5, sparse_share=1, exact_impact_entities=5)
    res = build(sp.SpatialLag, DATA, W, durbin=True, **options).fit()
    assert (np.abs(res.params - exact.params) < 0.01 * exact.bse).all()
    assert_allclose(res.impacts()[["coef", "se"]], impacts[["coef", "se"]], rtol=0.01, atol=1e-3)


def test_the_cigar_panel_with_second_order_neighbours(shared):
    data, w = pd.read_csv(shared / "cigar.csv"), sp.read_weights(shared / "cigar_w.csv")
    formula, second = "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)", w.higher_order(2)
    res = sp.SpatialLag.from_formula(
        formula, data, w=w, entity="state", time="year", extra_w={"second": second}, effects="fixed"
    ).fit(bias_correction=False, **QML)
    # From a dense version that shares no code with this project.
    assert second.sparse.nnz == 306 and res.params.index[2:4].tolist() == ["rho", "rho.second"]
    assert_allclose(res.params[:4], [-0.497389, 0.000185, 0.246257, 0.117962], atol=1e-5)
    assert res.llf == pytest.approx(1487.8301, abs=1e-3)


def test_the_joint_region_is_wider_than_the_sum_of_the_sizes():
    data = simulate(0.75 * W - 0.45 * OTHER, 20, rho=1.0, bend=False)
    res = build(sp.SpatialLag, data, W, extra_w={"other": OTHER}).fit()
    assert_allclose(res.params[["rho", "rho.other"]], [0.75, -0.45], atol=0.06)


def test_a_curve_stays_inside_the_stable_range():
    data = DATA.assign(y=DATA["y"] + 2 * DATA["u"] * (BIG @ DATA["y"]))
    with pytest.warns(UserWarning, match="held inside"):
        res = build(sp.SpatialLag, data, W, rho_by="u").fit()
    assert res.converged and res.curves([data["u"].min(), data["u"].max()])["coef"].abs().max() < 1


LONG = simulate(W, 9, rho=0.3, gamma=0.3).assign(kind=lambda d: np.where(d["id"] % 2, "a", "b"))
SECOND_LAG = {"extra_w": {"other": OTHER}}


@pytest.mark.parametrize(
    ("options", "estimator"),
    [
        ({"rho_by": "t", "dynamic": "spacetime", **CURVED}, "ml"),
        ({"rho_by": "t", "effects": "twoway", "spatial_error": True, "error_w": OTHER}, "ml"),
        ({"rho_by": "np.exp(s)", "effects": "random", "durbin_w": OTHER}, "ml"),
        ({"rho_by": "t", **SECOND_LAG, "gaps": 5}, "ml"),
        ({"rho_by": "kind", "dynamic": True, "gaps": 3}, "ml"),
        ({**SECOND_LAG, "factors": 1}, "ml"),
        ({"rho_by": "t", "dynamic": True}, "robust"),
        ({"rho_by": "kind", **SECOND_LAG}, "robust"),
        ({"rho_by": "t", "varying": "0 + z", "by": "t", "formula": "y ~ x"}, "iv"),
        ({"rho_by": "kind", **SECOND_LAG, "spatial_error": True, "error_w": OTHER}, "iv"),
    ],
)
def test_it_composes_with_the_other_parts(options, estimator, monkeypatch):
    data = LONG.sample(len(LONG) - options.get("gaps", 0), random_state=0)
    options = {key: value for key, value in options.items() if key != "gaps"}
    res = quietly(quietly(build, sp.SpatialLag, data, W, **options).fit, estimator=estimator)
    assert res.converged and abs(res.params["x"] - 1) < 0.25 and "term " not in str(res.summary())
    horizon = "long" if "dynamic" in options else "short"
    again = pickle.loads(pickle.dumps(res))
    outcomes, draw = [], Resampler.draw
    monkeypatch.setattr(Resampler, "draw", lambda *a: outcomes.append(draw(*a)) or outcomes[-1])
    drawn = quietly(again.bootstrap, 12, "residual", rng=0)
    # Twelve draws say little about a standard error. But their mean sigma2 rests on all their rows,
    # so it shows whether the resampled errors have the right size. Its error is about 3%.
    assert_allclose(drawn.bootstrap_params["sigma2"].mean(), res.params["sigma2"], rtol=0.1)
    # A draw is a new fit to its outcome, but for what it holds fixed, such as penalties or factors.
    first = pd.DataFrame(outcomes[0][:, :, 0])
    first.columns += LONG["t"].nunique() - first.shape[1]  # an initial period is not drawn
    y = first.stack().reindex(pd.MultiIndex.from_frame(data[["id", "t"]])).to_numpy()
    resampled = data.assign(y=np.where(np.isnan(y), data["y"], y))
    refit = quietly(quietly(build, sp.SpatialLag, resampled, W, **options).fit, estimator=estimator)
    gap = (drawn.bootstrap_params["x"].iloc[0] - refit.params["x"]) / res.bse["x"]
    exact = options.get("rho_by") == "kind" and estimator != "iv"
    assert abs(gap) < (1e-5 if exact else 0.25)
    assert np.isfinite(quietly(drawn.impacts, horizon).to_numpy()).all()
    assert np.isfinite(res.get_prediction().se_mean).all()
    assert_allclose(res.model.fit(estimator=estimator).params, res.params)
    if len(data) == len(LONG):
        assert_allclose(again.predict(data).dropna(), res.predict(), atol=1e-6)
    again.remove_data()
    by = None if again._state.layout.rho and again._state.layout.rho.is_stand_in else "entity"
    assert_allclose(again.impacts(horizon, by=by), res.impacts(horizon, by=by), atol=1e-8)
    if "rho_by" in options:
        assert again.test_constancy("rho").pvalue == pytest.approx(res.test_constancy("rho").pvalue)
    if "rho" not in res.params and "rho[a]" not in res.params:
        assert np.isfinite(drawn.curves(band="simultaneous").loc["rho"].to_numpy()).all()
        assert np.isfinite(again.impact_curves().loc["x"].to_numpy()).all()
        assert "rho" in sp.compare([again]).to_frame().index.intersection(
            again.curve_summary().index
        )


def test_plots_show_rho_beside_other_curves():
    options = {"formula": "y ~ x", "varying": "0 + z", "by": "u"}
    res = build(sp.SpatialLag, DATA, W, rho_by="t", **options).fit()
    axes = res.plot_curves(grid={"t": [1, 3]}).axes
    assert [(one.get_title(), one.get_xlabel()) for one in axes] == [("z", "u"), ("rho", "t")]
    curve, constant = (line.get_ydata() for line in axes[1].lines)
    assert_allclose(curve, res.curves({"t": [1, 3]}).loc["rho", "coef"])
    assert_allclose(
        constant, build(sp.SpatialLag, DATA, W, **options).fit().params["rho"], atol=0.01
    )
    (axis,) = res.plot_impacts(terms="x").axes
    assert_allclose(axis.lines[2].get_ydata(), res.impact_curves().loc["x"].loc["total", "coef"])
    assert len(res.plot_curves(terms="rho").axes) == 1


def test_bands_cover_a_trend_and_the_test_finds_it():
    w, truth, rng = random_weights(60), np.linspace(0.1, 0.6, 10), np.random.default_rng(0)
    inverses, found = np.linalg.inv(np.eye(60) - truth[:, None, None] * w), []
    time, entity = np.indices((10, 60)).reshape(2, -1)
    for _ in range(15):
        x, errors = rng.standard_normal((2, 10, 60))
        y = np.einsum("tij,tj->ti", inverses, x + errors)
        res = sp.SpatialLag(
            y.ravel(), x.ravel(), w=w, entity=entity, time=time, rho_by=time, effects="fixed"
        ).fit(**QML)
        band = res.curves(band="simultaneous")
        covers = ((band["lower"] < truth) & (truth < band["upper"])).all()
        found.append([covers, res.test_constancy().pvalue < 0.05])
    assert np.mean(found, axis=0).min() > 0.8


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"extra_w": {"twin": 2 * W}}, ValueError, r"extra_w\['twin'\] is the same as w,"),
        (
            {"extra_w": {"a": OTHER, "b": W + OTHER}},
            ValueError,
            r"'b'\] is the same as w and extra",
        ),
        ({"extra_w": OTHER}, TypeError, "must map a name to each matrix"),
        ({"extra_w": {"small": W[1:, 1:]}}, ValueError, r"extra_w\['small'\]: The weights have 19"),
        ({"error_w": OTHER}, ValueError, "error_w needs spatial errors"),
        ({"rho_by": "y"}, ValueError, "is the outcome itself"),
        ({"rho_by": "knd"}, ValueError, "rho_by= names 'knd'.*Did you mean 'kind'"),
        ({"rho_by": "I(0 * x)"}, ValueError, "has a single value"),
        ({"rho_by": "C(x)"}, ValueError, "120 categories, past the limit"),
        ({"rho_by": "u", "data": DATA[1:]}, ValueError, "an unobserved cell's rho is unknown"),
        (
            {"rho_by": "t", **CURVED, "smoother": sp.LocalLinear(1)},
            ValueError,
            "LocalLinear is not",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        build(sp.SpatialLag, **{"data": DATA, "w": W, **options})


def test_matrices_are_matched_by_their_own_labels_and_warn_when_nearly_the_same():
    order = np.random.default_rng(0).permutation(N)
    shuffled = sp.Weights(OTHER[np.ix_(order, order)], ids=order)
    fits = [build(sp.SpatialLag, DATA, W, extra_w={"b": one}).fit() for one in (OTHER, shuffled)]
    assert_allclose(fits[0].params, fits[1].params)
    with pytest.warns(UserWarning, match="nearly the same as w"):
        build(sp.SpatialLag, DATA, W, extra_w={"near": 0.9 * W + 0.1 * OTHER})

"""Observation weights, absorbed effects and trends, against full matrices and other programs."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import spatialpanel as sp
from spatialpanel.numerics.size_limits import override
from spatialpanel.regression.projection import FixedEffects
from tests.panels import quietly, random_weights, simulate

N, T = 24, 7
W = random_weights(N)
RNG = np.random.default_rng(5)
DATA = simulate(W, T, rho=0.3, lam=0.1, bend=False, shock=0.5).sort_values(
    ["id", "t"], ignore_index=True
)
DATA = DATA.assign(
    region=DATA["id"] % 4,
    sector=RNG.integers(5, size=N * T),
    size=RNG.lognormal(0, 0.7, N)[DATA["id"]],
    lonely=DATA["id"].where(DATA["id"] == 7, DATA["id"] % 3),
)
DATA["pop"] = DATA["size"] * RNG.uniform(0.8, 1.25, N * T)
DATA["some"] = DATA["pop"].mask((DATA["id"] == 3) | (DATA.index % 29 == 0), 0)
LAG, OWNERS = np.kron(W, np.eye(T)), np.kron(np.eye(N), np.ones((T, 1)))
OPTIONS = [
    {"weights": "size"},
    {"weights": "pop"},
    {"absorb": "region:t"},
    {"absorb": "sector"},
    {"trends": "id"},
    {"absorb": "region:t", "trends": "id"},
    {"absorb": "region:t + sector", "trends": "region", "weights": "pop"},
]
LEFT_OUT = [{"weights": "some"}, {"absorb": "lonely:t"}]


def fit(model=sp.SpatialLag, formula="y ~ x + z", data=DATA, how=None, **options):
    built = quietly(
        model.from_formula, formula, data, **{"w": W, "entity": "id", "time": "t"} | options
    )
    return quietly(built.fit, **(how or {}))


def dummies(options):
    def of(term):
        return pd.get_dummies(DATA.groupby(term.split(":")).ngroup()).to_numpy(float)

    terms = ["id", "t", *filter(None, options.get("absorb", "").split(" + "))]
    trend = [of(options["trends"]) * DATA[["t"]].to_numpy()] if "trends" in options else []
    return np.hstack([*map(of, terms), *trend])


def dense_scores(res, options):
    """Each equation over its deviation, with the means that the fit's estimator takes off."""
    p, eye, y, x = res.params, np.eye(N * T), DATA["y"].to_numpy(), DATA[["x", "z"]].to_numpy()
    weights = DATA[options["weights"]].to_numpy() if "weights" in options else np.ones(N * T)
    scale = np.where(weights > 0, weights, 1)[:, None] ** 0.5
    white = scale * (eye - p.get("lambda", 0) * LAG)
    kept = linalg.null_space((white @ np.hstack([dummies(options), eye[:, weights == 0]])).T)
    m, colour = kept @ kept.T, np.linalg.inv(white)
    a = linalg.expm(p["alpha"] * LAG) if "alpha" in p else eye - p.get("rho", 0) * LAG
    e = m @ white @ (a @ y - x @ p[["x", "z"]].to_numpy())
    columns = [(white @ one, 0 * eye) for one in x.T]
    if "rho" in p:
        columns.append((white @ LAG @ y, white @ LAG @ np.linalg.solve(a, colour)))
    if "alpha" in p:
        columns.append((white @ LAG @ a @ y, white @ LAG @ colour))
    if "lambda" in p:
        columns.append((scale[:, 0] * (LAG @ colour @ e), scale * LAG @ colour @ m))
    found = []
    for column, feedback in columns:
        mean = e @ e * np.trace(m @ feedback) / kept.shape[1]
        if res.estimator == "robust":
            shares = np.linalg.lstsq(
                OWNERS.T @ m**2 @ OWNERS, OWNERS.T @ np.diag(m @ feedback), rcond=1e-9
            )[0]
            mean = shares @ OWNERS.T @ e**2
        found.append(
            (column @ e - mean) / np.linalg.norm(m @ column) / (e @ e / kept.shape[1]) ** 0.5
        )
    return np.array(found), kept.shape[1]


@pytest.mark.parametrize("estimator", ["ml", "robust"])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(
    ("model", "own"),
    [
        (sp.SpatialLag, {}),
        (sp.SpatialError, {}),
        (sp.MESS, {}),
        (sp.SpatialLag, {"spatial_error": True}),
    ],
)
def test_a_spatial_fit_solves_the_dense_equations(model, own, options, estimator):
    res = fit(model, how={"estimator": estimator}, **own, **options)
    scores, rank = dense_scores(res, options)
    # The M-estimator unmixes the entities' variances by a few passes, and not exactly.
    assert_allclose(scores, 0, atol=1e-4 if estimator == "ml" else 5e-3)
    assert res.df_resid == rank - len(scores)


@pytest.mark.parametrize("estimator", ["ml", "robust"])
@pytest.mark.parametrize("options", LEFT_OUT, ids=str)
def test_rows_without_an_equation_stay_neighbours(options, estimator):
    cause = "weight is zero" if "weights" in options else "are singletons"
    with pytest.warns(UserWarning, match=f"rows are left out of the estimation, because .*{cause}"):
        model = sp.SpatialLag.from_formula("y ~ x + z", DATA, w=W, entity="id", time="t", **options)
    res = quietly(model.fit, estimator=estimator)
    assert res.nobs == ((DATA["some"] > 0).sum() if "weights" in options else (N - 1) * T)
    assert_allclose(dense_scores(res, options)[0], 0, atol=2e-3)
    # Their effects fit their own rows, so a shift of all outcomes shifts every prediction.
    moved = quietly(res.refit, data=DATA.assign(y=DATA["y"] + 50))
    assert_allclose(moved.predict(DATA), res.predict(DATA) + 50, atol=1e-4)
    assert_allclose(res.predict(DATA)[res.predict().index], res.predict(), atol=1e-6)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_instruments_give_dense_two_stage_least_squares(options):
    res = fit(how={"estimator": "iv", "cov_type": "nonrobust"}, **options)
    roots = (
        DATA[[options["weights"]]] if "weights" in options else DATA[["x"]] ** 0
    ).to_numpy() ** 0.5
    kept, y, x = (
        linalg.null_space((roots * dummies(options)).T).T * roots.T,
        DATA["y"].to_numpy(),
        DATA[["x", "z"]].to_numpy(),
    )
    span, columns = (
        linalg.orth(kept @ np.hstack([x, LAG @ x, LAG @ LAG @ x])),
        kept @ np.column_stack([x, LAG @ y]),
    )
    coefs = np.linalg.lstsq(span.T @ columns, span.T @ kept @ y, rcond=None)[0]
    variance = np.square(kept @ y - columns @ coefs).sum() / (len(kept) - 3)
    errors = np.diag(variance * np.linalg.inv(columns.T @ span @ span.T @ columns)) ** 0.5
    assert_allclose(res.params[:3], coefs, atol=1e-8)
    assert_allclose(res.bse[:3], errors, rtol=1e-6)


@pytest.mark.parametrize("how", [{"estimator": "ml"}, {"estimator": "robust"}])
@pytest.mark.parametrize(
    "own", [{}, {"dynamic": "spacetime"}, {"varying": "0 + u", "by": "s"}], ids=str
)
def test_the_fast_path_for_regions_and_trends_equals_the_general_one(own, how, monkeypatch):
    options = {"absorb": "region:t", "trends": "id", "how": how, **own}
    quick = fit(**options)
    monkeypatch.setattr(FixedEffects, "_further_sides", lambda self: None)
    general = fit(**options)
    assert quick._state.live.estimator.fixed.sides and not general._state.live.estimator.fixed.sides
    assert_allclose((quick.params - general.params) / general.bse, 0, atol=5e-3)
    assert_allclose(quick.bse, general.bse, rtol=5e-3)


def test_probes_serve_weights_that_change_beside_regions():
    options = {"absorb": "region:t", "weights": "pop"}
    w = random_weights(300)
    data = simulate(w, 5, rho=0.3, bend=False).assign(
        region=lambda d: d["id"] % 20, pop=lambda d: np.exp(d["u"])
    )
    with sp.exact():
        exact = fit(data=data, w=w, how={"estimator": "ml"}, **options)
    with override(exact_gap_entities=50, dense_entities=50):
        probed = fit(data=data, w=w, how={"estimator": "ml"}, **options)
    assert_allclose((probed.params - exact.params) / exact.bse, 0, atol=0.01)


def test_impacts_and_the_fit_are_weighted_means():
    res = fit(durbin=True, weights="pop")
    p, shares = res.params, (DATA["pop"] / DATA["pop"].sum()).to_numpy()
    matrix = np.linalg.solve(
        np.eye(N * T) - p["rho"] * LAG, p["x"] * np.eye(N * T) + p["W.x"] * LAG
    )
    direct, total = shares @ matrix.diagonal(), shares @ matrix.sum(axis=1)
    for table in (
        res.impacts(),
        res.marginal_impacts(),
        res.impacts(by="order").groupby(level=[0, 1], sort=False).sum(),
    ):
        assert_allclose(table.loc["x", "coef"], [direct, total - direct, total], rtol=1e-6)
    assert_allclose(res.counterfactual(DATA.assign(x=DATA["x"] + 1), "all")["coef"], total)
    spread = shares @ (DATA["y"] - shares @ DATA["y"]) ** 2
    assert_allclose(res.rsquared, 1 - shares @ res.resid**2 / spread)
    assert_allclose(
        res.refit(weights=1e6 * DATA["pop"], estimator=res.estimator).bse, res.bse, rtol=1e-5
    )


def test_without_data_the_weights_are_gone_and_their_means_stay():
    res = fit(formula="y ~ x + event((id < 9) & (t > 3))", weights="pop", absorb="region:t")
    res.save(file := io.BytesIO(), remove_data=True)
    assert not any(one.tobytes() in file.getvalue() for one in res._state.shares.ravel())
    bare = sp.load(io.BytesIO(file.getvalue()))
    assert_allclose(bare.impacts(), res.impacts())
    assert str(bare.summary()) == str(res.summary())
    with pytest.raises(ValueError, match="With weights='pop', this needs the data"):
        bare.impacts(by="period")


def test_arrays_and_other_spellings_give_the_same_fit():
    res = fit(absorb="region:t + sector", trends="id", weights="pop")
    rows = DATA.assign(both=DATA["region"] * 100 + DATA["t"])
    keys = {
        "w": W,
        "entity": rows["id"],
        "time": rows["t"],
        "trends": rows["id"],
        "weights": rows["pop"].to_numpy(),
    }
    arrays = sp.SpatialLag(
        rows["y"], rows[["x", "z"]], absorb=rows[["both", "sector"]], **keys
    ).fit()
    for other in (
        arrays,
        res.refit(absorb=["C(region) ^ t", "sector"]),
        res.refit(data=DATA[::-1]),
    ):
        assert_allclose(other.bse, res.bse, rtol=1e-5)
    assert_allclose(arrays.predict(rows), res.predict(), atol=1e-6)


@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (np.inf, "infinite"), (np.nan, "empty")]
)
def test_a_bad_weight_is_named_by_its_row(value, fault):
    with pytest.raises(
        ValueError, match=f"{fault} in 1 of the rows, first in row 16, for entity 2 in period 2"
    ):
        fit(data=DATA.assign(pop=DATA["pop"].mask(DATA.index == 16, value)), weights="pop")


@pytest.mark.parametrize("matrix", [W, sp.Weights(W), {0: [1], 1: [0]}])
def test_a_matrix_as_observation_weights_points_to_w(matrix):
    with pytest.raises(TypeError, match="Pass spatial weights as w="):
        fit(weights=matrix)


def test_what_the_effects_absorb_is_named():
    with pytest.raises(ValueError, match="'shock' is collinear with the region:t effects"):
        fit(
            formula="y ~ x + shock",
            data=DATA.assign(shock=np.sin(DATA["region"] * DATA["t"])),
            absorb="region:t",
        )
    with pytest.raises(ValueError, match="'x' effects fit every row exactly"):
        fit(absorb="x")
    inside = np.equal.outer(*[np.arange(N) % 4] * 2) & ~np.eye(N, dtype=bool)
    with pytest.raises(ValueError, match="'region:t' effects absorb the spatial term"):
        fit(w=1.0 * inside, absorb="region:t")
    chain = inside & (np.abs(np.subtract.outer(*[np.arange(N)] * 2)) == 4)
    assert "link only entities with the same region:t" in str(
        fit(w=1.0 * chain, absorb="region:t").summary()
    )


@pytest.mark.parametrize("options", [{"absorb": "block:t"}, {"weights": "pop"}], ids=str)
def test_the_effects_own_correlation_is_not_taken_for_spatial_dependence(options):
    w, found = sp.Weights.lattice(8, 8), []
    for seed in range(12):
        data = simulate(w.sparse.toarray(), 10, seed, bend=False)
        data = data.assign(block=data["id"] // 16 * 4 + data["id"] % 8 // 2, pop=data["s"] ** 4)
        checks = fit(sp.PanelRegression, data=data, w=w, **options).check_assumptions()
        found.append(checks.loc["spatial dependence", "statistic"])
    assert abs(np.mean(found)) < 0.8  # which is near three deviations of a mean of 12 z values


def test_a_weighted_error_model_equals_spatialreg(shared):
    """errorsarlm(weights=) of spatialreg 1.4-3 on the year 92, which two equal periods repeat."""
    year = pd.read_csv(shared / "cigar.csv").query("year == 92")
    formula, twice = (
        "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)",
        pd.concat([year, year.assign(year=93)]),
    )
    options = {
        "w": sp.read_weights(shared / "cigar_w.csv"),
        "entity": "state",
        "time": "year",
        "effects": "pooled",
    }
    res = sp.SpatialError.from_formula(formula, twice, **options, weights="pop").fit(
        estimator="ml", cov_type="nonrobust"
    )
    assert_allclose(res.params, [4.925582, -1.582795, -0.007079, 0.385627, 0.01373776], atol=2e-6)
    assert_allclose(res.llf / 2, 20.891149, atol=1e-6)
    assert_allclose(res.bse[:3] * 2**0.5, [0.955435, 0.248759, 0.204343], atol=2e-6)


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.SpatialError])
def test_the_default_under_weights_is_the_m_estimator_however_small_qml_s_bias(model):
    data = DATA.assign(mild=DATA["size"] ** 0.1)
    default, robust, ml = (
        fit(model, data=data, weights="mild", how={"estimator": one})
        for one in (None, "robust", "ml")
    )
    assert 0 < ((ml.params - robust.params) / ml.bse).abs().max() < 0.25
    assert_allclose(default.params, robust.params, rtol=1e-8)


def test_equal_weights_give_the_fit_without_weights():
    plain, equal = fit(durbin=True), fit(durbin=True, weights=np.full(N * T, 3.0))
    assert_allclose(equal.impacts(), plain.impacts(), rtol=1e-7)
    assert_allclose(equal.cov_params(), plain.cov_params(), rtol=1e-7)
    assert "Weighted by" in str(equal.summary())


def test_equal_weights_beside_singletons_give_the_fit_without_weights():
    plain, equal = (fit(absorb="lonely:t", weights=one) for one in (None, np.full(N * T, 3.0)))
    assert equal.estimator == plain.estimator
    assert_allclose(equal.params, plain.params, rtol=1e-6)
    assert_allclose(equal.bse, plain.bse, rtol=1e-3)

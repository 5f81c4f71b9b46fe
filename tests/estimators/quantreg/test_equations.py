"""The smoothed equations against a root finder with dummies, and what a fit gives and refuses."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import spatialpanel as sp
from tests.panels import quietly

N, T = 20, 12
SIM = sp.datasets.simulate_quantile_lag(N, T, rng=3)
RNG, (ENTITY, TIME) = np.random.default_rng(0), np.divmod(np.arange(N * T), T)
DATA = SIM.data.assign(pop=RNG.uniform(1, 2, N * T), z=RNG.standard_normal(N * T))
DATA = DATA.assign(y=DATA["y"] + 3 * DATA["x"], tool=DATA["z"] + RNG.standard_normal(N * T) / 2)
LAG, Y = np.kron(SIM.w.sparse.toarray(), np.eye(T)), DATA["y"].to_numpy()
KEYS = {"entity": "entity", "time": "time", "w": SIM.w, "effects": "fixed"}


def model(formula="y ~ x", data=DATA, **options):
    return quietly(sp.SpatialQuantReg.from_formula, formula, data, **KEYS | options)


def dense(q, h, corrected, twoway=False, weights=None, endogenous=False):
    """The root of the equations, in which each set of dummies is one more root."""
    weights = np.ones(N * T) if weights is None else weights
    dummies = np.hstack([np.eye(N)[ENTITY], np.eye(T)[TIME][:, : T * twoway]])
    exogenous = DATA[["x", "tool"][: 1 + endogenous]].to_numpy()
    columns = np.column_stack([DATA[["x", "z"][: 1 + endogenous]], LAG @ Y])
    first = np.hstack([exogenous, LAG @ exogenous, LAG @ LAG @ exogenous, dummies])
    roots = np.sqrt(weights)[:, None]
    tools = first @ np.linalg.lstsq(first * roots, columns * roots, rcond=None)[0]
    is_even = np.argsort(np.argsort(Y.reshape(N, T).mean(axis=1))) % 2 == 0
    half = (TIME < T / 2) == is_even[ENTITY]

    def sums(values, rows, scale):
        left, own = (Y - columns @ values)[rows], dummies[rows]
        effects = np.linalg.lstsq(own, left, rcond=None)[0]
        for _ in range(60):
            above = special.expit((left - own @ effects) / scale)
            scores, slopes = weights[rows] * (q - 1 + above), weights[rows] * above * (1 - above)
            step = np.linalg.lstsq(own.T * slopes @ own, own.T @ scores, rcond=1e-12)[0]
            effects += scale * step / max(1, np.abs(step).max())
        return tools[rows].T @ scores

    def equations(values):
        whole = sums(values, np.ones(N * T, bool), h)
        return (
            2 * whole - sum(sums(values, one, h * 2**0.5) for one in (half, ~half))
            if corrected
            else whole
        )

    return equations


@pytest.mark.parametrize(
    ("q", "corrected", "options"),
    [
        (0.5, False, {}),
        (0.25, True, {}),
        (0.7, True, {"twoway": True}),
        (0.4, True, {"weights": DATA["pop"].to_numpy()}),
        (0.6, True, {"endogenous": True}),
    ],
)
def test_the_estimates_are_the_root_of_the_dense_equations(q, corrected, options):
    own = {
        "effects": "twoway" if "twoway" in options else "fixed",
        "weights": options.get("weights"),
    }
    if "endogenous" in options:
        own |= {"formula": "y ~ x + z", "endogenous": "z", "instruments": "tool"}
    res = model(**own).fit(q, bandwidth=0.6, bias_correction=corrected)
    root = optimize.root(dense(q, 0.6, corrected, **options), res.params.round(1))
    assert root.success
    assert_allclose(res.params, root.x, atol=1e-5)


def test_clustered_errors_are_the_sandwich_of_the_dense_equations():
    res = model().fit(0.3, bandwidth=0.6, bias_correction=False, cov_type="cluster")
    equations = dense(0.3, 0.6, False)
    bread = np.linalg.inv(optimize.approx_fprime(res.params.to_numpy(), equations, 1e-6))
    x = DATA[["x"]].to_numpy()
    first = np.hstack([x, LAG @ x, LAG @ LAG @ x, np.eye(N)[ENTITY]])
    tools = first @ np.linalg.lstsq(first, np.column_stack([x, LAG @ Y]), rcond=None)[0]
    scores = special.expit(res.resid.to_numpy() / 0.6) - 0.7
    terms = (tools * scores[:, None]).reshape(N, T, 2).sum(axis=1) @ bread.T
    factor = N / (N - 1) * (N * T - N - 1) / (N * T - N - 1)
    assert_allclose(res.bse, np.sqrt(factor * np.square(terms).sum(axis=0)), rtol=1e-4)


def test_the_bandwidth_follows_the_outcomes_unit():
    plain, scaled = (model(data=DATA.assign(y=by * Y)).fit(0.25) for by in (1, 1e6))
    assert_allclose(scaled.params, plain.params * [1e6, 1], rtol=1e-5)
    assert_allclose(scaled.tvalues, plain.tvalues, rtol=1e-4)


def test_the_tables_of_all_quantiles_are_those_of_single_fits():
    fits = model().fit([0.25, 0.5, 0.75])
    res = fits[0.5]
    coefs, band = (
        res.quantile_coefs(list(fits), band=one) for one in ("pointwise", "simultaneous")
    )
    for q, one in fits.items():
        assert_allclose(coefs.loc[q, ["lower", "upper"]], one.conf_int())
        assert_allclose(res.quantile_impacts(q).loc[q], one.impacts())
        total = one.params["x"] / (1 - one.params["rho"])
        assert_allclose(one.impacts().loc[("x", "total"), "coef"], total)
    ratios = (band["upper"] - band["coef"]) / (coefs["upper"] - coefs["coef"])
    assert ratios.between(1.05, 1.45).all()  # and below Bonferroni's
    assert sp.compare(fits).to_frame().loc["Estimator"].tolist()[0] == "quantile 0.25"
    assert res.quantile_coefs().index.unique("q").tolist() == [k / 10 for k in range(1, 10)]
    assert [axis.get_title() for axis in res.plot_quantiles().axes] == ["x", "rho"]


def test_two_quantiles_of_a_term_have_the_t_test_of_their_difference():
    sim = sp.datasets.simulate_quantile_lag(rng=0)
    res = sp.SpatialQuantReg.from_formula("y ~ x", sim.data, **sim.options).fit(cov_type="cluster")
    table, test = (
        res.quantile_coefs([0.1, 0.9]).xs("x", level="term"),
        res.test_equality("x", [0.1, 0.9]),
    )
    # Quantiles so far apart have a correlation of only 1 / 9.
    alone = table["coef"].diff().iloc[1] ** 2 / np.square(table["se"]).sum()
    assert test.df == 1 and 0.8 < test.statistic / alone < 1.6


def test_predicted_quantiles_do_not_cross_even_far_from_the_data():
    fits, far = model().fit([0.1, 0.3, 0.5, 0.8]), DATA.assign(x=DATA["x"] - 30)
    raw = [one.params["x"] * -30 for one in fits.values()]
    assert raw != sorted(raw)
    apart = pd.concat([one.predict(far) for one in fits.values()], axis=1)
    together = fits[0.5].predict(far, q=[0.15, 0.17, 0.5, 0.85])
    assert (np.diff(apart) >= 0).all() and (np.diff(together) >= 0).all()


def test_predicted_quantiles_hold_about_their_share_of_the_outcomes():
    sim = sp.datasets.simulate_quantile_lag(rng=1)
    res = sp.SpatialQuantReg.from_formula("y ~ x", sim.data, **sim.options).fit(0.9)
    below = res.predict(q=[0.1, 0.5, 0.9]).gt(sim.data["y"], axis=0).mean()
    assert_allclose(below, [0.1, 0.5, 0.9], atol=0.04)
    assert_allclose((res.resid < 0).mean(), 0.9, atol=0.02)


def test_a_fit_without_its_data_keeps_the_deciles():
    res = model().fit(0.25)
    for remove_data in (False, True):
        res.save(file := io.BytesIO(), remove_data)
        loaded = sp.load(io.BytesIO(file.getvalue()))
        assert_allclose(*(one.quantile_coefs(band="simultaneous") for one in (loaded, res)))
        assert_allclose(loaded.test_equality().pvalue, res.test_equality().pvalue)
        assert_allclose(loaded.predict(DATA), res.predict(), rtol=1e-6)
    with pytest.raises(ValueError, match=r"quantile 0\.33 needs the data"):
        loaded.quantile_coefs(0.33)


@pytest.mark.parametrize(
    ("options", "how", "message"),
    [
        ({}, {"q": 0.05}, r"0\.05 needs at least 20 periods for each entity, and the panel has 12"),
        ({"data": DATA[TIME < 3]}, {}, "at least 4 periods"),
        ({"formula": "y ~ z"}, {}, "instruments of 'W.y' are weak"),
        ({"data": DATA.assign(y=Y.clip(6))}, {"q": 0.2}, "'y' has heavy ties .* above all at 6"),
        ({"data": DATA.assign(y=(Y / 4).round()), "spatial": False}, {}, "heavy ties"),
        ({}, {"maxiter": 1}, r"quantile 0\.5 did not converge"),
        ({}, {"bandwidth": 0}, "plain linear programme"),
        ({}, {"bandwidth": -1}, "at least 0"),
        ({}, {"q": 50}, "The quantile q"),
        ({}, {"estimator": "ml"}, "not available for a quantile model"),
    ],
)
def test_a_bad_case_is_named(options, how, message):
    with pytest.raises(ValueError, match=message):
        model(**options).fit(**how)

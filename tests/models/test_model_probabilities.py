"""Marginal likelihoods against dense integrals, and one model under many weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import spatialpanel as sp
from tests.panels import quietly, random_weights, simulate, small_fit

W, KEYS = random_weights(9), {"entity": "id", "time": "t"}


def test_the_flat_prior_gives_the_dense_values_for_cigarettes(shared):
    data, w = pd.read_csv(shared / "cigar.csv"), sp.read_weights(shared / "cigar_w.csv")
    formula = "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)"
    options = {"effects": "fixed", "prior": "flat", "persistence": False}
    found = sp.model_probabilities(formula, data, w=w, entity="state", time="year", **options)
    # From a dense version of LeSage's formulas. The first two are also those of SDPDmod 0.0.6.
    expected = [884.7551, 930.0585, 936.0646, 1043.8413, 990.6450, 1037.0426]
    assert_allclose(found.loc["w", "log_marginal"], expected, atol=1e-4)


@pytest.mark.parametrize("effects", ["fixed", "time", "twoway", "pooled"])
def test_the_g_prior_is_a_multivariate_t_law_of_the_contrasts(effects):
    data = simulate(W, 4, rho=0.4, bend=False)
    y, x, w = data["y"].to_numpy(), data[["x"]].to_numpy(), np.kron(np.eye(4), W)
    dummies = [
        np.ones((36, 1)),
        *(
            pd.get_dummies(data[key])
            for key, kind in (("id", "fixed"), ("t", "time"))
            if effects in (kind, "twoway")
        ),
    ]
    contrasts = linalg.null_space(np.hstack(dummies).astype(float).T).T
    n, least = len(contrasts), 1 / np.linalg.eigvals(W).real.min()

    def density(value, columns, kind):
        spread = np.linalg.inv(np.eye(36) - value * w)
        errors = contrasts @ spread @ spread.T @ contrasts.T
        z = contrasts @ (spread @ columns if kind == "lag" else columns)
        cov = errors + n * z @ np.linalg.solve(z.T @ np.linalg.solve(errors, z), z.T)
        squares = y @ contrasts.T @ np.linalg.solve(cov, contrasts @ y)
        return (
            special.gammaln(n / 2) - (np.linalg.slogdet(cov)[1] + n * np.log(np.pi * squares)) / 2
        )

    nodes, weights = special.roots_legendre(120)
    both, values = (x, np.hstack([x, w @ x])), least + (1 - least) * (1 + nodes) / 2
    expected = [density(0, columns, "lag") for columns in both] + [
        special.logsumexp([density(value, columns, kind) for value in values], b=weights / 2)
        for kind in ("lag", "error")
        for columns in both
    ]
    found = sp.model_probabilities("y ~ x", data, w=W, effects=effects, persistence=False, **KEYS)
    assert_allclose(found["log_marginal"], expected, atol=2e-3)
    assert_allclose(found["probability"], special.softmax(expected), atol=1e-3)


@pytest.mark.parametrize("dynamic", [False, "spacetime"])
def test_the_true_weights_win_in_any_units_and_with_gaps(dynamic):
    candidates = {seed: random_weights(30, seed) for seed in range(3)}
    data = simulate(candidates[1], 12, rho=0.4, gamma=0.3 * bool(dynamic), bend=False).drop(
        index=40
    )
    found, scaled = (
        quietly(sp.model_probabilities, "y ~ x + z", own, candidates, dynamic=dynamic, **KEYS)[
            "probability"
        ]
        for own in (data, data.assign(x=1e4 * data["x"], y=data["y"] / 50))
    )
    assert found.idxmax() == (1, "sar") and found.sum() == pytest.approx(1)
    assert_allclose(found, scaled, atol=1e-6)


def test_the_probabilities_are_calibrated():
    """The quick version of model_search.py. The truth's mean probability is the mean square."""
    rng, own, squares = np.random.default_rng(0), [], []
    for model in np.resize(["ols", "sar", "sem"], 60):
        value, x = (
            stats.uniform(1 / np.linalg.eigvals(W).real.min(), 2.3).rvs(random_state=rng),
            rng.standard_normal((9, 3)),
        )
        spread = np.linalg.inv(np.eye(9) - min(value, 0.99) * (model != "ols") * W)
        y = spread @ (rng.standard_normal((9, 3)) + x * (model == "sar")) + x * (model != "sar")
        data = pd.DataFrame(
            {
                "y": y.ravel(),
                "x": x.ravel(),
                "id": np.arange(9).repeat(3),
                "t": np.tile(range(3), 9),
            }
        )
        options = {"effects": "fixed", "persistence": False, **KEYS}
        table = sp.model_probabilities("y ~ x", data, w=W, **options)
        found = table.loc["w", "probability"][["ols", "sar", "sem"]]
        own.append(found[model] / found.sum())
        squares.append(np.square(found / found.sum()).sum())
    assert np.mean(own) == pytest.approx(np.mean(squares), abs=0.08)


def test_bad_candidates_are_named():
    data = simulate(W, 4)
    with pytest.raises(TypeError, match="either candidates"):
        sp.model_probabilities("y ~ x", data, **KEYS)
    with pytest.raises(TypeError, match="must map a name"):
        sp.model_probabilities("y ~ x", data, [W], **KEYS)
    with pytest.raises(ValueError, match="With the weights 'small'"):
        sp.model_probabilities("y ~ x", data, {"small": random_weights(5)}, **KEYS)
    with pytest.raises(ValueError, match="complete panel"):
        quietly(sp.model_probabilities, "y ~ x", data[1:], w=W, prior="flat", **KEYS)


@pytest.mark.parametrize("names", [(2.5, 1.0), ("near", "far")])
def test_weights_are_compared_by_refitting(names):
    res = small_fit(fit={"cov_type": "cluster"})[0]
    candidates = dict(zip(names, (random_weights(20), random_weights(20, 1))))
    table, other = sp.compare_weights(res, candidates), res.refit(w=candidates[names[1]])
    assert_allclose(table.loc[names[1]].iloc[1:], other.impacts())
    assert table.loc[(names[0], "rho", "coefficient"), "se"] == pytest.approx(res.bse["rho"])
    figure = sp.plot_weights_comparison(table, ["rho", "x"], ["direct", "total"])
    assert [axis.get_title() for axis in figure.axes] == [
        "rho",
        "x: direct impact",
        "x: total impact",
    ]
    with pytest.warns(UserWarning, match="With the weights 'small'"):
        assert sp.compare_weights(res, {"small": W, **candidates}).index.unique(
            "weights"
        ).tolist() == list(names)

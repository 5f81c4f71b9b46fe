"""The errors and intervals of the quantile model's scale, against brute force."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatialpanel as sp
from spatialpanel.estimators.quantile.second_stage import LEVELS, QuantileAverage, SecondStage
from spatialpanel.inference.scale_ratios import Ratios, average_covariance, average_df
from tests.panels import quietly


def fit(sim, data=None):
    model = sp.SpatialQuantile.from_formula(
        sim.formula, sim.data if data is None else data, **sim.options
    )
    return quietly(model.fit, estimator="ml", cov_type="sandwich", cov_kwds={"reps": 2})


def test_the_covariance_is_that_of_both_stages_in_repeated_samples():
    # A dummy in both the location and the scale, and weights on low quantiles alone: there the
    # first stage matters most. The pilot scale is held at the truth.
    rng, n, q = np.random.default_rng(0), 2000, LEVELS[2:5]
    scale = np.c_[np.ones(n), np.arange(n) % 2]
    deviation, weights = scale.sum(axis=1), np.array([0.5, 0.3, 0.2])
    draws = []
    for _ in range(2000):
        groups = (deviation * rng.standard_normal(n)).reshape(-1, 2)
        first, second = weights @ np.quantile(groups - groups.mean(axis=0), q, axis=0)
        draws.append([first, second - first])
    stage = SecondStage(
        deviation * rng.permutation(stats.norm.ppf((np.arange(n) + 0.5) / n)), scale
    )
    vars(stage)["deviation"] = deviation
    average = QuantileAverage(np.ones(2), q, weights)
    found = average_covariance(stage, average, scale)
    assert_allclose(found, np.cov(np.transpose(draws)), rtol=0.15)  # three errors of 2,000 draws
    assert average_covariance(stage, average, scale[:, :0])[0, 0] > 3 * found[0, 0]


def test_the_degrees_of_freedom_match_the_noise_of_the_errors_in_repeated_samples():
    rng, ones = np.random.default_rng(0), np.ones((400, 1))
    average = QuantileAverage(np.ones(1), np.array([0.3, 0.7]), np.array([-1.0, 1.0]))
    logs, dfs = [], []
    for _ in range(400):
        stage = SecondStage(rng.standard_normal(400), ones)
        vars(stage)["deviation"] = ones[:, 0]
        logs.append(np.log(average_covariance(stage, average, ones)[0, 0]) / 2)
        dfs.append(average_df(stage, average))
    # The formula holds the bandwidth and the quantiles fixed, which the samples do not.
    assert np.std(logs) == pytest.approx((2 * np.median(dfs)) ** -0.5, rel=0.4)


@pytest.mark.parametrize(
    ("values", "cov"),
    [
        ([1, 2], [[0.04, -0.03], [-0.03, 0.2]]),  # an interval
        ([1, 4], [[0.5, -0.3], [-0.3, 1]]),  # two rays, of which one is negative
        ([1, 0.5], [[0.5, -0.1], [-0.1, 1]]),  # the whole line
    ],
)
def test_the_limits_hold_the_ratios_that_a_t_test_accepts(values, cov):
    grid, ratios = np.linspace(0, 50, 50_001), Ratios(np.array(values, float), np.array(cov))
    contrasts = np.c_[-grid, np.ones(len(grid))]
    accepted = (contrasts @ values) ** 2 <= 4 * (contrasts @ cov * contrasts).sum(axis=1)
    limits = np.clip(ratios.limits(2.0), 0, 50)[:, 1]
    assert_allclose(limits, grid[accepted][[0, -1]], atol=1e-3)
    gradient = np.array([-values[1], 1])
    assert ratios.errors()[1] == pytest.approx(np.sqrt(gradient @ cov @ gradient))


def test_the_interval_covers_on_the_papers_design():
    sims = (sp.datasets.simulate_dynamic_quantile(100, 25, rng=seed) for seed in range(80))
    rows = pd.DataFrame([quietly(fit(sim).scale_coefs).loc["x"] for sim in sims])
    assert ((rows["lower"] <= 1) & (rows["upper"] >= 1)).mean() >= 0.88  # 95%, less three errors
    assert ((rows["pvalue"] < 0.05) == (rows["lower"] > 0)).all()


def test_the_table_survives_other_units_and_the_removal_of_the_data():
    sim = sp.datasets.simulate_dynamic_quantile(63, 15, rng=4)
    res = fit(sim)
    table = res.scale_coefs()
    other = fit(sim, sim.data.assign(y=100 * sim.data["y"], x=1e4 * sim.data["x"])).scale_coefs()
    assert_allclose(other.loc["x"] * [1e4, 1e4, 1, 1e4, 1e4], table.loc["x"], rtol=1e-4)
    res.remove_data()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).scale_coefs(), table)

"""Quick versions of the simulations in docs/replication.

Each bound lies about three simulation errors from the nominal value.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp

sys.path.insert(0, str(Path(__file__).parents[2] / "docs" / "replication"))
import backtests
import curve_bands
import dependent_errors
import dynamic_quantile
import effects
import intervals
import matrix_exponential
import placebos
import random_effects_lag
import rejections
import space_time_error


def run(draw, reps, **cell):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return pd.DataFrame([draw(np.random.default_rng([7, k]), **cell) for k in range(reps)])


@pytest.mark.parametrize(
    ("draw", "cell"),
    [
        (
            random_effects_lag.draw,
            {"n": 49, "t": 10, "rho": 0.5, "smoother": "penalised", "errors": "skewed"},
        ),
        (
            random_effects_lag.draw,
            {"n": 49, "t": 5, "rho": 0.5, "smoother": "kernel, cv", "effects": "fixed"},
        ),
        (matrix_exponential.draw, {"n": 49, "estimator": "spline"}),
        (space_time_error.draw, {"n": 25, "t": 10, "lam": 0.4, "phi": 0.4}),
        (dynamic_quantile.draw, {"n": 49, "t": 20, "eta": "uniform"}),
        (intervals.draw_gaps, {"model": "SpatialLag", "effects": "fixed", "missing": "unobserved"}),
    ],
)
def test_intervals_cover(draw, cell):
    # A variance's estimate does not count the curves' df, which are many for so few rows. The
    # quantile model's pilot estimate has no interval.
    covers = run(draw, 40, **cell).filter(regex="covers (?!sigma2|pilot)")
    assert 0.89 < covers.to_numpy(float).mean() < 0.995


@pytest.mark.parametrize("model", intervals.MODELS)
def test_bootstrap_intervals_are_the_analytic_ones_that_cover(model):
    """Coverage would need hundreds of bootstraps, so one is compared with the intervals above.

    With 399 draws, a standard error is uncertain by 3.5%, and a limit by 0.13 standard errors.
    """
    simulate, size, *_ = intervals.MODELS[model]
    res = intervals.fit(getattr(sp, model), simulate(*size, rng=0))
    drawn = res.bootstrap(399, rng=0, progress=False)
    # The scale's errors rest on the kurtosis of a few effects, which the two estimate differently.
    names = res.params.index[~res.params.index.str.startswith("scale")]
    assert_allclose(drawn.bse[names], res.bse[names], rtol=0.14)
    assert_allclose(
        (drawn.conf_int() - res.conf_int()).div(res.bse, axis=0).loc[names], 0, atol=0.5
    )
    if res.smoother is not None:
        found, expected = (fit.curves([0.2, 0.5, 0.8]) for fit in (drawn, res))
        assert_allclose(found["se"], expected["se"], rtol=0.14)
        for limit in ("lower", "upper"):
            assert_allclose((found[limit] - expected[limit]) / expected["se"], 0, atol=0.5)


@pytest.mark.parametrize("smoother", ["Spline", "LocalLinear"])
def test_simultaneous_bands_hold_a_sharp_bump(smoother):
    draws = run(intervals.draw_band, 40, design="sharp bump", smoother=smoother)
    assert draws.to_numpy().mean() > 0.85


def test_clustering_covers_where_the_sandwich_does_not():
    draws = run(intervals.draw_robust, 60, model="SpatialLag", kind="cluster")
    assert np.mean(draws["sandwich"].tolist()) < 0.9 < np.mean(draws["cluster"].tolist())


@pytest.mark.parametrize("model", ["SpatialLag", "SpatialError"])
def test_forecast_intervals_cover(model):
    assert (
        0.925
        < run(intervals.draw_ahead, 10, model=model).filter(like="forecast").to_numpy().mean()
        < 0.975
    )


def test_the_dynamic_correction_removes_most_of_the_bias():
    plain, corrected = (
        run(dynamic_quantile.draw_fixed, 40, effects="fixed", delta=0.0, corrected=flag)[
            "error L.y"
        ].mean()
        for flag in (False, True)
    )
    assert abs(corrected) < abs(plain) / 4


@pytest.mark.parametrize("draw", rejections.ALTERNATIVES)
def test_tests_keep_their_size_and_have_power(draw):
    assert (run(draw, 50) <= 0.05).to_numpy().mean() < 0.145
    for test, (departure, _) in rejections.ALTERNATIVES[draw].items():
        assert (run(draw, 10, **departure)[test] <= 0.05).mean() >= 0.3


def test_default_bands_hold_a_bump_along_a_skewed_index():
    draws = run(curve_bands.draw_hard, 25, shape="bump", index="exp(v)")
    assert draws["pointwise"].mean() > 0.9 and draws["at once"].mean() > 0.8
    assert draws["error"].mean() < 0.105 and draws["half"].mean() < 0.25


@pytest.mark.parametrize(("model", "effects"), [("SpatialLag", "fixed"), ("MESS", "random")])
def test_default_bands_hold_on_random_designs(model, effects):
    draws = run(curve_bands.draw_random, 40, model=model, effects=effects)
    assert draws["pointwise"].mean() > 0.91 and draws["at once"].mean() > 0.85


@pytest.mark.parametrize("cov_type", ["cluster", "driscoll-kraay"])
def test_robust_bands_hold_where_they_are_drawn(cov_type):
    design = "produc, gsp" if cov_type == "cluster" else "cigar, pop"
    draws = run(
        curve_bands.draw_robust, 15, design=design, cov_type=cov_type, smoother="PenalizedSpline"
    )
    assert draws["pointwise"].mean() > 0.88


def test_the_tests_of_a_curve_keep_their_size():
    draws = run(curve_bands.draw_form, 30, form="zero", index="exp(v)")
    assert (
        (draws[["p_zero", "p_constant"]] < 0.05).mean(axis=None)
        < 0.17
        < 0.75
        < draws["found"].mean()
    )


PRODUC = {"panel": "produc", "outcome": "np.log(gsp)"}


def test_the_default_survives_the_placebos_that_the_sandwich_fails():
    draws = pd.concat(run(placebos.draw, 40, **PRODUC, regressor=x) for x in ("trend", "policy"))
    assert draws["total, sandwich"].mean() > 0.35 and draws.notna().all(axis=None)
    assert draws[["direct", "indirect", "total", "no lag"]].mean().max() < 0.125


def test_spatial_errors_survive_other_placebos_beside_gaps():
    cell = {"panel": "produc", "outcome": "unemp", "gaps": 0.05}
    draws = [
        run(placebos.draw_held_out, 20, **cell, regressor=x)
        for x in ("shift_share", "region", "slopes")
    ]
    assert pd.concat(draws).mean().max() < 0.135


def test_a_placebo_does_not_seem_to_vary_over_time():
    found = run(placebos.draw_mild, 30, **PRODUC).mean()
    assert found["constant"] < 0.17  # at 5%, six or more of 30 have a chance of 0.3%


def test_spatial_intervals_for_noise_are_not_much_longer_than_the_clusters():
    draws = run(placebos.draw_noise, 20, **PRODUC)
    assert 1 < (draws["spatial total"] / draws["cluster total"]).mean() < 1.6


def test_spatial_intervals_and_bands_cover_on_a_papers_design():
    draws = run(dependent_errors.draw_paper, 30, design="matrix exponential").astype(float)
    assert draws.filter(like="covers").mean(axis=None) > 0.91
    assert draws.filter(regex="band|joint").mean(axis=None) > 0.88


def test_two_way_intervals_cover_beside_period_shocks():
    found = run(dependent_errors.draw_kernels, 40, ar=0.0, common=1.0).mean()
    assert found["% x, cluster"] < 0.5 < 0.8 < found["% x, two-way"]


def test_default_intervals_cover_more_of_a_real_holdout():
    # The script's table has 93.5% and 96.7% for this outcome.
    rows = [backtests.holdout("produc", "np.log(hwy) ~ np.log(gsp)", back) for back in range(3, 8)]
    model, default = (np.mean([row[kind] for row in rows]) for kind in ("model", "default"))
    assert default > max(model, 0.86)


def test_the_effects_of_a_variable_cover_and_their_tests_keep_their_size():
    found = run(effects.draw, 15, name="states", t=30).astype(float).mean()
    rejects = found.index.str.startswith("rejects")
    assert found[~rejects].mean() > 0.88 and found[rejects].mean() < 0.2


def test_convergence_has_no_nickell_bias():
    found = run(effects.draw_growth, 15).mean()
    assert found[["error diff(y) ~ lag(y)", "error convergence()"]].abs().max() < 0.03

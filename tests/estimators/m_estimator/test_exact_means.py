"""A small panel's errors rest on exact traces, so they do not depend on the entities' names."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators.m_estimator.feedback import Feedback
from spatialpanel.estimators.m_estimator.score_means import exact_means
from tests.panels import build, quietly, random_weights, simulate


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.SpatialLag, {"effects": "twoway", "spatial_error": True, "dynamic": "spacetime"}),
        (sp.SpatialLag, {"effects": "pooled", "extra_w": {"far": random_weights(14, 1)}}),
        (sp.MESS, {"effects": "time", "missing": "absent"}),
        (
            sp.MESS,
            {"effects": "pooled", "missing": "absent", "extra_w": {"far": random_weights(14)}},
        ),
    ],
)
def test_the_exact_means_are_those_of_a_unit_vector_for_each_cell(model, options):
    w = random_weights(14, kind="asymmetric")
    data = simulate(w, 8, rho=0.3, gamma=0.2).drop([20, 47, 48])
    live = quietly(quietly(build, model, data, w, **options).fit, estimator="robust")._state.live
    point = live.estimator.point_of(live.estimate)
    feedback = Feedback(live.estimator, point)
    units = np.eye(feedback.active.size)[:, feedback.active.ravel()]
    units = units.reshape(*feedback.active.shape, -1)
    residuals = feedback.project(units)
    images = [*feedback.of_scores(units), units]
    *targets, sizes = (np.einsum("itm,itm->i", image, residuals) for image in images)
    squares = np.square(residuals).sum(axis=1) @ units.sum(axis=1).T
    weights = targets / sizes
    for _ in range(2):
        weights += (targets - weights @ squares) / sizes
    assert_allclose(exact_means(live.estimator, point), weights, atol=1e-10)


@pytest.mark.parametrize(
    ("n", "options", "how"),
    [
        (40, {"effects": "time"}, {"estimator": "robust"}),
        (150, {"effects": "twoway"}, {"estimator": "robust"}),
        (80, {"dynamic": True}, {}),
        (190, {}, {}),
    ],
)
def test_renaming_the_entities_of_a_small_panel_with_gaps_changes_no_z_value(n, options, how):
    w, order = random_weights(n), np.random.default_rng(0).permutation(n)
    data = simulate(w, 10, rho=0.4).drop([n + 3, 4 * n + 1, 7 * n])
    one, other = (
        quietly(quietly(build, sp.SpatialLag, frame, weights, **options).fit, **how).tvalues
        for frame, weights in [(data, w), (data.assign(id=order[data["id"]]), sp.Weights(w, order))]
    )
    assert_allclose(one, other, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_the_observed_information_is_definite_in_any_units(unit):
    w = random_weights(20)
    data = simulate(w, 8, lam=0.4)
    one, other = (
        build(sp.SpatialError, frame, w, effects="random").fit(cov_type="oim").tvalues
        for frame in (data, data.assign(y=data["y"] * unit, x=data["x"] / unit))
    )
    assert_allclose(one, other, rtol=1e-4)

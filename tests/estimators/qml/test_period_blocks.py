"""The projection's diagonal blocks, against the projection applied to the whole panel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators.qml import period_blocks
from spatialpanel.numerics.size_limits import override
from spatialpanel.regression.mixed_errors import mixed_form
from tests.panels import build, quietly, random_weights, simulate

N, T = 14, 9
W = random_weights(N)
DATA = simulate(W, T, rho=0.3, lam=0.2, phi=0.2).drop([3, 20, 21, 50, 77, 120])
BOTH = {"spatial_error": True, "serial": True}
MODELS = [
    {"effects": "twoway", "dynamic": "spacetime"},
    {"effects": "random", "dynamic": True},
    {"effects": "twoway", "spatial_error": True, "missing": "absent"},
    {"effects": "random", "spatial_error": True},
    {"effects": "random", "serial": True},
    {"effects": "twoway", **BOTH},
    {"effects": "fixed", "missing": "absent", **BOTH},
    {"factors": 1},
]


@pytest.mark.parametrize("sizes", [{}, {"dense_effects": 0}, {"few_neighbours": 0}], ids=str)
@pytest.mark.parametrize("options", MODELS, ids=str)
def test_blocks_are_those_of_the_whole_projection(options, sizes, monkeypatch):
    monkeypatch.setattr(period_blocks, "_LOCAL_COLUMNS", 0)
    with override(**sizes):
        res = quietly(lambda: build(sp.SpatialLag, DATA, W, **options).fit())
        live = res._state.live
        errors, theta = live.estimator.counted, live.estimate.theta
        blocks = period_blocks.PeriodBlocks(mixed_form(errors), theta)
        shape = errors.filter.w.shape
        whole = errors.at(theta).purge(np.eye(np.prod(shape)).reshape(*shape, -1))
        expected = np.einsum("itjt->tij", whole.reshape(*shape, *shape))
        for t, block in enumerate(expected):
            assert_allclose(blocks.times(t, np.eye(N), False), block, atol=1e-9)
            assert_allclose(blocks.times(t, np.eye(N), True), block.T, atol=1e-9)
        same = np.flatnonzero(errors.filter.w.which == errors.filter.w.which[-1])
        assert_allclose(blocks.summed(same), expected[same].sum(axis=0), atol=1e-9)

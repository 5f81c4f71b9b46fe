"""The switch to exact methods. Expected values come from dense algebra or from a fresh model."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spatialpanel as sp
from spatialpanel.inference.parallel import run_draws
from spatialpanel.numerics.powers import PowerDiagonals
from spatialpanel.numerics.size_limits import SizeLimits, size_limits
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from tests.panels import build, random_weights, simulate


def test_probed_powers_and_exact_ones_never_stand_in_for_each_other():
    w = random_weights(520)
    matrix, expected = SpatialMatrix(sparse.csr_array(w)), np.linalg.matrix_power(w, 12).diagonal()

    def twelfth_power():
        diagonal = PowerDiagonals.of(matrix).combined(np.eye(13)[-1:])[0]
        return np.append(diagonal, matrix.power_traces(12)[-1])

    probed = twelfth_power()
    with sp.exact():
        assert_allclose(twelfth_power(), [*expected, expected.sum()], rtol=1e-9)
    assert not np.allclose(probed[:-1], expected, 1e-6) and probed[-1] != expected.sum()
    assert (twelfth_power() == probed).all()


def test_a_model_fitted_before_is_exact_under_the_switch_and_as_before_after_it(set_limits):
    set_limits(exact_trace_entries=0, exact_cells=0, exact_dense_entities=0)
    points = np.random.default_rng(1).random((420, 2))
    w = sp.Weights.from_coordinates(points, decay="inverse", normalize="row").sparse.toarray()
    data = simulate(w, 3, rho=0.5, bend=False)
    model = build(sp.SpatialLag, data, w)
    before = model.fit().bse
    with sp.exact():
        found, fresh = model.fit(), build(sp.SpatialLag, data, w).fit()
        assert found.params.equals(fresh.params) and found.bse.equals(fresh.bse)
        assert found._state.live.scores.traces.error == 0
    assert not before.equals(found.bse) and before.equals(model.fit().bse)


def exact_cells(rng):
    return size_limits().exact_cells


def test_the_switch_reaches_the_workers_of_a_bootstrap():
    with sp.exact(), joblib.parallel_config("threading"):
        assert run_draws(exact_cells, 2, 0, 2, False) == [size_limits().exact_cells] * 2


def test_an_error_ends_the_switch():
    with pytest.raises(ZeroDivisionError), sp.exact():
        raise ZeroDivisionError
    assert size_limits() == SizeLimits()

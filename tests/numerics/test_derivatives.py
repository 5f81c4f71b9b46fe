"""Finite differences of (x^2 y, y^3) at (2, 3), against its derivatives by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spatialpanel.numerics.derivatives import first_derivatives

AT, STEPS, EXPECTED = np.array([2.0, 3.0]), np.array([1e-6, 1e-5]), [[12, 0], [4, 27]]


def cubic(at):
    return np.array([at[0] ** 2 * at[1], at[1] ** 3])


def test_central_differences_are_accurate_to_the_second_order():
    assert_allclose(first_derivatives(cubic, AT, STEPS), EXPECTED, rtol=1e-9)


@pytest.mark.parametrize("options", [{"value": cubic(AT)}, {"lower": AT}])
def test_one_sided_differences_never_step_back(options):
    found = first_derivatives(lambda at: cubic(at) / (at >= AT).all(), AT, STEPS, **options)
    assert_allclose(found, EXPECTED, rtol=1e-5)


def test_a_coordinate_without_a_step_is_left_out():
    assert_allclose(first_derivatives(cubic, AT, STEPS * [0, 1]), EXPECTED[1:])

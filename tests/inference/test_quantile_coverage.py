"""Quick versions of docs/replication/outcome_quantiles.py. The bounds allow for the few draws."""

from functools import partial

import pytest

from tests.replication import means_of

means = partial(means_of, "outcome_quantiles")


@pytest.mark.parametrize("design", ["AR(0.5) ranks", "48 states, two-way"])
def test_rho_and_the_slope_cover_at_all_quantiles(design):
    found = means("draw", 30, design=design)
    assert found.filter(like="bias").abs().max() < 0.07
    assert found.filter(like="covers").mean() > 0.9


def test_the_test_of_equality_seldom_rejects_a_true_null():
    assert means("draw_equality", 15, design="48 states, two-way", spread=0.0).max() < 0.21


def test_a_curves_band_covers():
    assert means("draw_curve", 12, design="normal", q=0.75)["pointwise"] > 0.85


def test_placebos_seldom_reject():
    assert means("draw_placebo", 10, name="produc", regressor="trend").mean() < 0.12

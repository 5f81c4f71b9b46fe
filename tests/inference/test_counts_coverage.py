"""Quick versions of docs/replication/counts.py. The bounds allow for the few draws."""

import pytest

from tests.replication import means_of


@pytest.mark.parametrize("design", ["counts, correlated, sizes", "shares, correlated"])
def test_slopes_rho_and_the_impacts_cover(design):
    found = means_of("counts", "draw", 40, design=design).drop("zeros")
    assert abs(found.pop("bias")) < 0.06 and (found > 0.82).all()


def test_a_curves_bands_cover():
    assert (means_of("counts", "draw_curve", 12, family="poisson", traits="correlated") > 0.8).all()


def test_the_correction_removes_the_logits_bias():
    found = means_of("counts", "draw_logit", 40, n_periods=15, persistence=0.0)
    assert abs(found["bias, default"]) < 0.03 < 0.07 < found["bias, uncorrected"]
    assert found["covers, default"] > 0.84


@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_the_correction_removes_most_of_a_lags_bias(family):
    found = means_of("counts", "draw_lag", 20, n_periods=15, family=family)
    assert abs(found["bias, default"]) < 0.3 * -found["bias, uncorrected"]


def test_placebos_seldom_reject(shared):
    found = means_of("counts", "draw_placebo", 20, name="glasgow", regressor="trend")
    assert found.drop("bare, total").mean() < 0.12

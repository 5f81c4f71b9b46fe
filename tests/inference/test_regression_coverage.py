"""Quick versions of docs/replication/regressions.py. The bounds allow for the few draws."""

from functools import partial

import pytest

from tests.replication import means_of

means = partial(means_of, "regressions")


@pytest.mark.parametrize("design", ["region by year", "unit trends", "population weights"])
def test_rho_and_the_impacts_cover(design):
    found = means("draw", 80, name="produc", design=design)
    assert abs(found.pop("bias")) < 0.03 and (found > 0.86).all()


def test_the_wild_bootstrap_and_the_test_of_groups_hold_their_level():
    assert (means("draw_wild", 250, count=8).filter(like="wild") < 0.13).all()
    assert (means("draw_groups", 40, name="produc", outcome="np.log(gsp)") < 0.15).all()


def test_placebos_seldom_reject():
    assert means("draw_placebo", 20, name="produc", outcome="np.log(gsp)").mean() < 0.12

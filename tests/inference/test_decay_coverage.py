"""Quick versions of docs/replication/decay.py and heterogeneous.py. The bounds allow for that."""

import pytest

from tests.replication import means_of


@pytest.mark.parametrize("form, model", [("exponential", "lag"), ("power", "SLX")])
def test_the_rate_the_spillover_and_the_impacts_cover(form, model):
    found = means_of("decay", "draw", 16, name="produc", form=form, errors="plain", model=model)
    assert found.pop("refused") == 0
    assert found.pop("ratio") == pytest.approx(1, abs=0.2) and (found > 0.74).all()


def test_without_a_spillover_the_p_values_are_not_small():
    assert (means_of("decay", "draw_null", 16, name="produc", form="power") > 0.3).all()


@pytest.mark.parametrize("design", ["two-way", "dynamic"])
def test_the_means_and_the_entities_own_estimates_cover(design):
    found = means_of("heterogeneous", "draw", 30, design=design, periods=50)
    assert abs(found.pop("bias")) < 0.02 and found.pop("converged") == 1
    assert (found.filter(like="own") > 0.9).all() and (found > 0.79).all()


def test_the_test_of_equality_tells_the_two_apart():
    equal, unequal = (
        means_of("heterogeneous", "draw_equality", 20, design="two-way", spread=one)
        for one in (0, 1)
    )
    assert (equal > 0.3).all() and (unequal < 0.01).all()

"""Quick versions of docs/replication/regressions.py. The bounds allow for the few draws."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.panels import quietly


@pytest.fixture
def means(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs" / "replication")
    script = importlib.import_module("regressions")

    def of(function, reps=80, **cell):
        draw = getattr(script, function)
        rows = [quietly(draw, np.random.default_rng(seed), **cell) for seed in range(reps)]
        return pd.DataFrame(rows, dtype=float).mean(skipna=False)

    return of


@pytest.mark.parametrize("design", ["region by year", "unit trends", "population weights"])
def test_rho_and_the_impacts_cover(means, design):
    found = means("draw", name="produc", design=design)
    assert abs(found.pop("bias")) < 0.03 and (found > 0.86).all()


def test_the_wild_bootstrap_and_the_test_of_groups_hold_their_level(means):
    assert (means("draw_wild", 250, count=8).filter(like="wild") < 0.13).all()
    assert (means("draw_groups", 40, name="produc", outcome="np.log(gsp)") < 0.15).all()


def test_placebos_seldom_reject(means):
    assert means("draw_placebo", 20, name="produc", outcome="np.log(gsp)").mean() < 0.12

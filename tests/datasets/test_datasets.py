import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp

SIMULATORS = {
    "simulate_random_effects_lag": sp.SpatialLag,
    "simulate_time_varying_lag": sp.SpatialLag,
    "simulate_dynamic_lag": sp.SpatialLag,
    "simulate_matrix_exponential": sp.MESS,
    "simulate_space_time_error": sp.SpatialError,
    "simulate_dynamic_quantile": sp.SpatialQuantile,
}


@pytest.mark.parametrize(
    ("load", "n_periods"), [(sp.datasets.munnell, 17), (sp.datasets.us_income, 81)]
)
def test_bundled_panels_are_complete_with_full_state_names(load, n_periods):
    data, w = load()
    assert len(data) == 48 * n_periods and data.notna().all().all()
    assert list(w.ids) == sorted(data["state"].unique()) and "North Carolina" in w.ids
    assert list(w.ids[w.sparse[[w.ids.get_loc("Maine")]].indices]) == ["New Hampshire"]


def test_munnell_holds_the_numbers_of_the_r_packages(shared):
    data, w = sp.datasets.munnell()
    columns = ["year", "pcap", "hwy", "water", "util", "pc", "gsp", "emp", "unemp"]
    assert_allclose(data[columns], pd.read_csv(shared / "produc.csv")[columns])
    assert_allclose(w.sparse.toarray(), sp.read_weights(shared / "produc_w.csv").sparse.toarray())


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_simulation_repeats_and_its_model_recovers_its_truth(name):
    simulate = getattr(sp.datasets, name)
    sim = simulate(rng=1)
    data, w = simulate(rng=1)
    assert isinstance(sim, sp.datasets.Simulation) and len(w.ids) == data["entity"].nunique()
    assert data.equals(sim.data) and not data.equals(simulate(rng=2).data)
    res = SIMULATORS[name].from_formula(sim.formula, sim.data, **sim.options).fit()
    assert set(sim.params) == set(res.params.index)
    assert (abs(res.params - pd.Series(sim.params)) / res.bse < 3.5).all()
    for term, curve in sim.curves.items():
        part = res.curves().loc[term]
        assert np.abs(part["coef"] - curve(part.index.to_numpy())).mean() < 0.2


def test_an_impossible_design_is_refused():
    with pytest.raises(ValueError, match="not stationary"):
        sp.datasets.simulate_space_time_error(lam=0.6, phi=0.6)

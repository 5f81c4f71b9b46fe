import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import spatialpanel as sp

W = sp.Weights.lattice(8, 8)
NOISE = np.random.default_rng(0).standard_normal(64)
CORNER = (np.argwhere(np.ones((8, 8))) < 3).all(axis=1)


def table_of(values, **options):
    data = pd.DataFrame({"id": np.arange(64), "t": 0, "y": values})
    return sp.local_moran("y", data, w=W, entity="id", time="t", **options).loc[0]


def test_the_statistic_is_anselins_and_the_q_values_are_benjamini_and_hochbergs():
    table, z = table_of(NOISE), NOISE - NOISE.mean()
    assert_allclose(table["statistic"], z * (W.sparse @ z) / z.var(ddof=1), rtol=1e-5)
    assert_allclose(table["qvalue"], multipletests(table["pvalue"], method="fdr_bh")[1])
    assert (table["cluster"] == "none").all()


def test_a_hot_spot_is_found_where_it_is():
    found = table_of(NOISE + 6 * CORNER, reps=1999, alpha=0.1)["cluster"] == "high-high"
    assert found.sum() >= 3
    assert CORNER[found].all()


def test_the_p_values_are_esdas_where_nothing_ties():
    esda, libpysal = map(pytest.importorskip, ("esda", "libpysal"))
    theirs = esda.Moran_Local(NOISE, libpysal.weights.lat2W(8, 8), permutations=9999, seed=0)
    # Each of the two has a simulation error of at most 0.01.
    assert_allclose(table_of(NOISE, reps=9999)["pvalue"], 2 * theirs.p_sim, atol=0.05)


def test_ties_count_in_both_tails():
    values = 1.0 * (NOISE > 1)
    table, others = table_of(values, reps=9999), values.sum() - values
    counts, found = np.diff(W.sparse.indptr), np.round((W.sparse > 0) @ values)
    # The number of ones among an entity's neighbours is hypergeometric.
    law = stats.hypergeom(63, others, counts)
    exact = np.minimum(2 * np.minimum(law.cdf(found), law.sf(found - 1)), 1)
    assert_allclose(table["pvalue"], exact, atol=0.04)


def test_a_small_hot_spot_on_a_large_map_gets_the_draws_that_it_needs():
    values = np.random.default_rng(1).poisson(3, (60, 60))
    values[20:25, 30:35] += 9
    data, w = pd.DataFrame({"id": range(3600), "y": values.ravel()}), sp.Weights.lattice(60, 60)
    found = (sp.local_moran("y", data, w=w, entity="id")["cluster"] == "high-high").to_numpy()
    assert found.reshape(60, 60)[20:25, 30:35].sum() >= 20
    assert found.sum() <= 28


def test_a_constant_is_refused():
    with pytest.raises(ValueError, match="values that differ"):
        table_of(np.ones(64))

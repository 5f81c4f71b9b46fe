import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import spatialpanel as sp

pytest.importorskip("esda")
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


def test_a_constant_is_refused():
    with pytest.raises(ValueError, match="values that differ"):
        table_of(np.ones(64))

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse.csgraph import shortest_path

import spatialpanel as sp
from tests.panels import random_weights


@pytest.mark.parametrize("kind", ["symmetric", "asymmetric", "raw"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_higher_orders_link_the_entities_at_that_shortest_path(kind, order):
    w = random_weights(30, kind=kind)
    steps = shortest_path(w, unweighted=True)
    assert_array_equal(sp.higher_order(w, order, normalize=None).sparse.toarray(), steps == order)
    within = sp.higher_order(w, order, cumulative=True)
    assert_array_equal(within.sparse.toarray() > 0, (steps > 0) & (steps <= order))
    assert not within.labelled and np.isclose(within.sparse.sum(axis=1).max(), 1)


def test_higher_orders_keep_labels_and_end_with_the_map():
    w = sp.Weights({"b": ["a", "c"], "a": ["b"], "c": ["b"]})
    assert sp.higher_order(w).ids.equals(w.ids) and sp.higher_order(w).islands == ["b"]
    with pytest.raises(ValueError, match="No two entities are 1000000000 steps apart"):
        sp.higher_order(w, 10**9)

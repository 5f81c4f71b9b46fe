"""Weights from variables and from other weights. Each expected matrix is worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spatialpanel import Weights

IDS = list("abcd")
LINE = Weights.from_edges([("a", "b"), ("b", "c"), ("c", "d")], symmetric=True)
GROUPS = Weights.from_groups({"d": 2, "c": 1, "b": 1, "a": 1})


def dense(w):
    return pd.DataFrame(w.sparse.toarray(), w.ids, w.ids).loc[IDS, IDS].to_numpy()


def test_economic_distance_is_one_over_the_difference():
    w = Weights.from_variable(pd.Series([1, 2, 4, 9.0], IDS), power=2, normalize=None)
    assert_allclose(dense(w)[0], [0, 1, 1 / 9, 1 / 64])


def test_gravity_matches_masses_by_label():
    places = pd.DataFrame({"x": [0, 1, 2, 4], "y": 0}, IDS)
    w = Weights.gravity(places, pd.Series([8, 4, 3, 2], IDS[::-1]), normalize=None)
    assert_allclose(dense(w)[0], [0, 6, 2, 1])


def test_a_groups_members_are_all_neighbours():
    assert_allclose(dense(GROUPS)[0], [0, 0.5, 0.5, 0])
    assert GROUPS.islands == ["d"]


def test_higher_orders_count_the_shortest_path():
    assert_allclose(dense(LINE.higher_order(2)), np.roll(np.eye(4), 2, axis=1))
    assert_allclose(dense(LINE.higher_order(2, cumulative=True))[0], [0, 0.5, 0.5, 0])


def test_products_and_mixtures_match_by_label():
    assert_allclose(dense(LINE.product(GROUPS))[2], [0, 1, 0, 0])
    assert_allclose(dense(LINE.product(GROUPS, kind="matrix", normalize=None))[2], [0.25, 0, 0, 0])
    assert_allclose(dense(LINE.mix(GROUPS, 0.2))[0], [0, 0.9, 0.1, 0])


def test_libpysal_gets_the_labels_the_values_and_the_islands():
    pytest.importorskip("libpysal")
    theirs = GROUPS.to_pysal()
    assert theirs["a"] == {"b": 0.5, "c": 0.5} and theirs.islands == ["d"]
    assert_allclose(dense(Weights(theirs)), dense(GROUPS))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Weights.from_variable(pd.Series([1, 1, 2, 3], IDS)), "'a', 'b' have equal values"),
        (
            lambda: Weights.from_variable(pd.Series([1, None, 2, 3], IDS)),
            "missing or infinite for 'b'",
        ),
        (lambda: Weights.from_groups(pd.Series([1, 2], ["a", "a"])), "several values for 'a'"),
        (lambda: Weights.gravity([(0, 0), (1, 1)], [1, -1]), "must be positive"),
        (lambda: LINE.higher_order(4), "No two entities lie 4 links apart"),
        (lambda: LINE.mix(np.ones((4, 4)) - np.eye(4)), "labels on both or on neither"),
        (lambda: LINE.mix(GROUPS, 2), "share must lie from 0 to 1"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()

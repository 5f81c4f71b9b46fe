"""Every source gives the same weights. Expected values are worked by hand from STAR and UNEVEN."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from spatialpanel.numerics.eigenvalues import spectral_radius
from spatialpanel.weights import Weights

IDS = ["c", "a", "b", "d"]
STAR = np.array([[0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]], float)
STAR_BY_ROW = STAR / [[2], [1], [1], [1]]
NEIGHBOURS = {"c": ["a", "b"], "a": ["c"], "b": ["c"], "d": []}
UNEVEN = np.array([[0, 1, 3], [2, 0, 2], [0, 5, 0]], float)


def dense(w):
    return w.sparse.toarray()


@pytest.mark.parametrize(
    "convert",
    [np.array, np.ndarray.tolist, pd.DataFrame, sparse.csr_matrix, sparse.coo_array, np.bool_],
)
def test_unlabelled_sources_agree(convert):
    w = Weights(convert(STAR))
    assert_array_equal(dense(w), STAR_BY_ROW)
    assert (w.labelled, list(w.ids), w.islands) == (False, [0, 1, 2, 3], [3])


@pytest.mark.parametrize(
    "source",
    [
        NEIGHBOURS,
        {name: dict.fromkeys(near, 1) for name, near in NEIGHBOURS.items()},
        pd.DataFrame(STAR, IDS, IDS),
        pd.DataFrame(STAR, IDS, IDS)[sorted(IDS)],
        pd.DataFrame(STAR, IDS, [name.upper() for name in IDS]).astype("Float64"),
        pd.DataFrame(STAR, index=IDS),
        pd.DataFrame(STAR, columns=IDS),
        Weights(STAR, IDS),
    ],
)
def test_labelled_sources_agree(source):
    w = Weights(source)
    assert_array_equal(dense(w), STAR_BY_ROW)
    assert (list(w.ids), w.islands, w.normalization) == (IDS, ["d"], "row-normalised")


@pytest.mark.parametrize("kind", ["W", "Graph"])
def test_libpysal_objects_keep_their_labels_and_islands(kind):
    libpysal = pytest.importorskip("libpysal")
    source = libpysal.weights.W(NEIGHBOURS, silence_warnings=True)
    w = Weights(source if kind == "W" else libpysal.graph.Graph.from_W(source))
    assert_array_equal(dense(w.subset(IDS)), STAR_BY_ROW)
    assert w.islands == ["d"]


def test_the_source_and_the_weights_share_no_memory():
    source = sparse.csr_array(STAR)
    w = Weights(source)
    assert_array_equal(source.toarray(), STAR)
    source.data[:] = w.sparse.data[:] = 9
    assert_array_equal(dense(w), STAR_BY_ROW)


@pytest.mark.parametrize(
    ("source", "normalize", "expected", "words"),
    [
        (UNEVEN, "auto", UNEVEN, "as given"),
        (STAR_BY_ROW, "auto", STAR_BY_ROW, "as given (rows sum to one)"),
        (STAR, None, STAR, "as given"),
        (UNEVEN, "row", UNEVEN / [[4], [4], [5]], "row-normalised"),
        # A star with two leaves has the eigenvalues 0 and plus or minus the root of 2.
        (STAR, "spectral", STAR / np.sqrt(2), "spectral-normalised"),
    ],
)
def test_normalisation_does_what_it_says(source, normalize, expected, words):
    w = Weights(source, normalize=normalize)
    assert_allclose(dense(w), expected)
    assert w.normalization == words


def test_the_sparse_spectral_radius_is_that_of_a_grid():
    # The largest eigenvalue of a path of n is 2 cos(pi / (n + 1)), and a grid sums two paths.
    grid = Weights.lattice(15, 15, normalize=None).sparse
    assert spectral_radius(grid) == pytest.approx(4 * np.cos(np.pi / 16))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.zeros((2, 3)), {}, "square.*make it the index"),
        (np.zeros((0, 0)), {}, "square"),
        (np.zeros(4), {}, "square"),
        (np.eye(2), {"ids": ["a", "b"]}, "diagonal.*'a', 'b'"),
        ([[0, np.nan], [1, 0]], {"ids": ["a", "b"]}, "NaN.*row 'a', column 'b'"),
        ([[0, np.inf], [1, 0]], {}, "infinite"),
        ([[0, "x"], [1, 0]], {}, "must be numbers"),
        ([[0, 1j], [1, 0]], {}, "complex"),
        (STAR, {"ids": [1, 2]}, "2 labels for 4 rows"),
        (STAR, {"ids": [1, 2, 2, 3]}, "duplicate labels: 2"),
        (STAR, {"ids": [1, 2, None, 3]}, "missing label"),
        (STAR, {"normalize": "rows"}, "Did you mean 'row'"),
        (-STAR, {"normalize": "row"}, "Negative"),
        ({"a": "b", "b": ["a"]}, {}, "neighbours of 'a'"),
        ({"a": ["z"]}, {}, "missing from the keys"),
        (pd.DataFrame(STAR, IDS, list("cabz")), {}, "missing from the columns"),
    ],
)
def test_bad_weights_are_refused_by_cause(source, options, message):
    with pytest.raises(ValueError, match=message):
        Weights(source, **options)


def test_a_path_is_pointed_to_the_reader():
    with pytest.raises(TypeError, match="read_weights"):
        Weights("w.gal")


def test_a_reordering_changes_no_value():
    w = Weights(UNEVEN, [1, 2, 3]).subset(["03", 1.0, 2])
    assert list(w.ids) == [3, 1, 2]
    assert_array_equal(dense(w), [[0, 0, 5], [3, 0, 1], [2, 2, 0]])


@pytest.mark.parametrize(
    ("source", "normalize"), [(STAR, "auto"), (STAR_BY_ROW, "auto"), (STAR, "spectral")]
)
def test_a_subset_is_normalised_again(source, normalize):
    assert_allclose(dense(Weights(source, IDS, normalize).subset(["a", "c"])), [[0, 1], [1, 0]])


def test_a_subset_of_raw_weights_stays_raw_and_unlabelled():
    w = Weights(UNEVEN).subset([0, 1])
    assert_array_equal(dense(w), UNEVEN[:2, :2])
    assert not w.labelled


@pytest.mark.parametrize(
    ("ids", "message"), [([], "at least one"), (["a", "a"], "duplicate"), (["z"], "missing")]
)
def test_a_bad_subset_is_refused(ids, message):
    with pytest.raises(ValueError, match=message):
        Weights(NEIGHBOURS).subset(ids)


@pytest.mark.parametrize("clone", [lambda w: pickle.loads(pickle.dumps(w)), copy.deepcopy])
@pytest.mark.parametrize("w", [Weights(NEIGHBOURS), Weights(UNEVEN, normalize="spectral")])
def test_a_pickle_keeps_values_labels_and_normalisation(w, clone):
    twin = clone(w)
    assert_array_equal(dense(twin), dense(w))
    assert (repr(twin), list(twin.ids)) == (repr(w), list(w.ids))


def test_the_repr_counts_entities_links_and_islands():
    assert repr(Weights(NEIGHBOURS)) == (
        "<Weights: 4 labelled entities, 4 links, 1 island, row-normalised>"
    )


def test_the_summary_states_what_was_built():
    summary_rows = Weights(NEIGHBOURS).summary().summary_rows
    assert summary_rows["Links"] == "4 (33.3% of pairs)"  # 4 of 4 * 3
    assert summary_rows["Neighbours"] == "0 to 2, mean 1.0"
    assert (summary_rows["Components"], summary_rows["Islands"]) == ("2", "'d'")
    assert "sorted entities" in str(Weights(np.zeros((1, 1))).summary())


@pytest.mark.parametrize(
    ("source", "words"), [(2 * STAR, "symmetric"), (STAR, "unequal"), (UNEVEN, "one way")]
)
def test_the_summary_tells_kinds_of_symmetry_apart(source, words):
    assert words in Weights(source).summary().summary_rows["Symmetry"]


def test_labels_are_escaped_in_html():
    page = Weights({"<b>": ["a&b"], "a&b": []})._repr_html_()
    assert "<b>" not in page
    assert "&lt;b&gt;" in page

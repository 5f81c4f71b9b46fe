"""Builders agree with brute force over all pairs."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from spatialpanel.weights import Weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS = np.random.default_rng(0).random((40, 2))
GLOBE = (POINTS - 0.5) * [360, 170]
GRID = np.array([(row, col) for row in range(3) for col in range(4)], float)
ROOK = cdist(GRID, GRID, "cityblock") == 1
QUEEN = cdist(GRID, GRID, "chebyshev") == 1


def dense(w):
    return w.sparse.toarray()


def build(points, **options):
    return dense(Weights.from_coordinates(points, normalize=None, **options))


def haversine(degrees):
    lon, lat = np.radians(degrees).T[:, :, None]
    half = np.sin((lat - lat.T) / 2) ** 2
    half += np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))  # the Earth's mean radius in km


@pytest.mark.parametrize(("contiguity", "expected"), [("rook", ROOK), ("queen", QUEEN)])
def test_a_lattice_links_adjacent_cells(contiguity, expected):
    assert_array_equal(dense(Weights.lattice(3, 4, contiguity=contiguity)) > 0, expected)


def test_a_lattice_of_one_row_is_a_path():
    assert_array_equal(dense(Weights.lattice(1, 3)), [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])


@pytest.mark.parametrize(
    ("rows", "message"), [(0, "at least 1"), (2.5, "integer"), (10**9, "limit")]
)
def test_a_lattice_of_impossible_size_is_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        Weights.lattice(rows, 2)


@pytest.mark.parametrize("lonlat", [False, True])
@pytest.mark.parametrize("decay", [None, "inverse", "exponential"])
@pytest.mark.parametrize(("k", "band"), [(3, False), (None, True), (9, True), (39, False)])
def test_distance_weights_match_brute_force(lonlat, decay, k, band):
    points = GLOBE if lonlat else POINTS
    distances = haversine(points) if lonlat else cdist(points, points)
    np.fill_diagonal(distances, np.inf)
    radius = 1.01 * distances.min(axis=1).max()
    linked = distances.argsort(axis=1).argsort(axis=1) < (k or 39)
    if band:
        linked &= distances <= radius
    values, options = {
        None: (1, {}),
        "inverse": (distances**-2, {"power": 2}),
        "exponential": (np.exp(-distances / radius), {"scale": radius}),
    }[decay]
    built = build(
        points, k=k, radius=radius if band else None, decay=decay, lonlat=lonlat, **options
    )
    assert_allclose(built, linked * values, rtol=1e-9)


def test_decay_alone_links_every_pair():
    expected = [[0, 1, 1 / 3], [1, 0, 1 / 2], [1 / 3, 1 / 2, 0]]  # points at 0, 1 and 3
    assert_allclose(build([[0], [1], [3]], decay="inverse"), expected)


def test_great_circles_cross_the_date_line():
    w = build([(179.5, 0), (-179.5, 0)], decay="inverse", lonlat=True)
    assert 1 / w[0, 1] == pytest.approx(111.195, abs=1e-3)  # a degree: 6371.0088 * pi / 180


@pytest.mark.parametrize("offset", [0, 0.7])
def test_a_band_includes_its_edge_despite_rounding(offset):
    assert_array_equal(build(GRID * 0.1 + offset, radius=0.1), ROOK)


def test_ties_are_all_kept_with_a_warning():
    with pytest.warns(UserWarning, match="ties='first'"):
        assert_array_equal(build(GRID * 0.1 + 5e6, k=2), ROOK)
    assert_array_equal(build(GRID, k=2, ties="all"), ROOK)


def test_ties_can_go_to_the_earliest_rows():
    order = cdist(GRID, GRID).argsort(axis=1, kind="stable")
    expected = np.zeros((12, 12))
    np.put_along_axis(expected, order[:, 1:4], 1, axis=1)
    assert_array_equal(build(GRID * 0.1, k=3, ties="first"), expected)


def test_coincident_points_are_each_others_neighbours_and_never_their_own():
    points = [(0, 0), (0, 0), (0, 0), (5, 5), (5, 6)]
    assert_array_equal(build(points, k=1, ties="first").argmax(axis=1), [1, 0, 0, 4, 3])
    assert build(points, radius=1).sum() == 8  # 3 * 2 in the cluster, and one pair
    with pytest.raises(ValueError, match="'a' and 'b' are at the same place"):
        build(points, decay="inverse", ids=list("abcde"))


def test_a_band_that_leaves_islands_says_so():
    with pytest.warns(UserWarning, match="no neighbours: 2"):
        build([(0, 0), (0, 1), (9, 9)], radius=2)


def test_named_columns_give_order_units_and_labels():
    names = [f"p{at}" for at in range(40)]
    frame = pd.DataFrame({"name": names, "Lat": GLOBE[:, 1], "Lon": GLOBE[:, 0]})
    before = frame.copy()
    for w in (
        Weights.from_coordinates(frame, k=3, ids="name"),
        Weights.from_coordinates(frame.set_index("name"), k=3),
    ):
        assert list(w.ids) == names
        assert_array_equal(dense(w) > 0, build(GLOBE, k=3, lonlat=True))
    assert not Weights.from_coordinates(frame, k=3).labelled
    pd.testing.assert_frame_equal(frame, before)


def test_a_geographic_crs_means_great_circles():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.GeoSeries(geopandas.points_from_xy(*GLOBE.T), crs=4326)
    assert_array_equal(build(points, k=3), build(GLOBE, k=3, lonlat=True))


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (POINTS, {}, "pass k="),
        (POINTS, {"k": 40}, "only 39 others"),
        (POINTS, {"k": 0}, "at least 1"),
        (POINTS, {"radius": np.nan}, "positive"),
        (POINTS, {"decay": "exponential"}, "scale="),
        (POINTS, {"k": 1, "power": 2}, "belongs with"),
        (POINTS, {"radius": 1, "ties": "all"}, "belongs with"),
        (POINTS, {"k": 1, "ids": [1]}, "1 labels for 40"),
        (POINTS.T, {"k": 1}, "shape"),
        (GLOBE[:, ::-1], {"k": 1, "lonlat": True}, "longitude first"),
        ([(0, 0), (np.nan, 1)], {"k": 1, "ids": ["a", "b"]}, "coordinates: 'b'"),
        ([(0, 0), ("x", 1)], {"k": 1}, "must be numbers"),
        (pd.DataFrame(np.eye(3), columns=["id", "e", "n"]), {"k": 1}, "which of the columns"),
        (pd.DataFrame(POINTS), {"k": 1, "ids": "name"}, "not a column"),
        (np.arange(6000)[:, None], {"decay": "inverse"}, "limit of 25,000,000"),
        (np.arange(6000)[:, None], {"radius": 1e4}, "limit of 25,000,000"),
        (np.arange(6000)[:, None], {"k": 5000}, "limit of 25,000,000"),
    ],
)
def test_bad_points_and_options_are_refused_by_cause(points, options, message):
    with pytest.raises(ValueError, match=message):
        build(points, **options)


TRIPLES = [("a", "b", 2.0), ("b", "c", 3.0), ("c", "a", 4.0)]
FRAME = pd.DataFrame(TRIPLES, columns=["from", "to", "weight"])


@pytest.mark.parametrize(
    "edges",
    [
        TRIPLES,
        iter(TRIPLES),
        TRIPLES + TRIPLES,
        [("a", "B ", 2), ("b", "C", 3), ("c", "A", 4)],
        pd.DataFrame(TRIPLES),
        FRAME[["weight", "to", "from"]].assign(note="x"),
    ],
)
def test_forms_of_an_edge_list_agree(edges):
    w = Weights.from_edges(edges, symmetric=False, values="weights")
    assert list(w.ids) == ["a", "b", "c"]
    assert_array_equal(dense(w), [[0, 2, 0], [0, 0, 3], [4, 0, 0]])


def test_symmetric_pairs_go_both_ways_once_and_ids_add_islands():
    w = Weights.from_edges([(1, 2), (2, 1), (2, 3)], symmetric=True, ids=[4, 3, 2, 1])
    assert_array_equal(dense(w), [[0, 0, 0, 0], [0, 0, 1, 0], [0, 0.5, 0, 0.5], [0, 0, 1, 0]])
    assert Weights.from_edges([], ids=["a"]).islands == ["a"]


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([], {}, "no edges"),
        (["ab"], {}, "all pairs"),
        ([(1, 2), (2, 1, 1)], {}, "all pairs"),
        ({"a": ["b"]}, {}, "sequence of pairs"),
        ([(1, 2, "x")], {}, "must be a number"),
        ([(1, 2), (2, None)], {}, "number 2 has a missing label"),
        ([(1, 1)], {}, "diagonal"),
        ([(1, 2, 1), (1, 2, 3)], {}, "two values, 1 and 3"),
        ([(1, 2, 1), (2, 1, 3)], {"symmetric": True}, "two values"),
        ([("a", "b"), ("A", "c")], {}, "one entity or several"),
        ([(1, 2)], {"ids": [1, 3]}, "missing from ids"),
        (pd.DataFrame(np.eye(4)), {}, "which of the columns"),
    ],
)
def test_bad_edges_are_refused_by_cause(edges, options, message):
    with pytest.raises(ValueError, match=message):
        Weights.from_edges(edges, **options)


@pytest.fixture
def squares():
    pytest.importorskip("libpysal")
    shapely, geopandas = pytest.importorskip("shapely"), pytest.importorskip("geopandas")
    boxes = [shapely.box(x, y, x + 1, y + 1) for x, y in [*GRID, (9, 9)]]
    return geopandas.GeoDataFrame({"name": list("mlkjihgfedcba")}, geometry=boxes)


@pytest.mark.parametrize(("contiguity", "expected"), [("rook", ROOK), ("queen", QUEEN)])
def test_square_polygons_give_the_lattice(squares, contiguity, expected):
    for source, ids, islands in [
        (squares, "name", ["a"]),
        (squares.set_index("name").geometry, None, ["a"]),
        (list(squares.geometry), None, [12]),
    ]:
        w = Weights.from_polygons(source, contiguity=contiguity, ids=ids)
        assert_array_equal(dense(w)[:12, :12] > 0, expected)
        assert w.islands == islands


def test_polygons_and_points_are_not_mistaken_for_each_other(squares):
    with pytest.raises(ValueError, match="from_coordinates"):
        Weights.from_polygons(squares.centroid)
    with pytest.raises(ValueError, match="from_polygons"):
        Weights.from_coordinates(squares, k=1)
    squares.loc[0, "geometry"] = None
    with pytest.raises(ValueError, match="have none: 'm'"):
        Weights.from_polygons(squares, ids="name")


def test_polygons_without_shapely_name_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(ImportError, match=r"spatialpanel\[geo\]"):
        Weights.from_polygons([])

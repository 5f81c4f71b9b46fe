"""Maps, points and lists of links are matched or refused, and never guessed."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import spatialpanel as sp
from tests.panels import QML, build, quietly, simulate

NAMES = np.array(list("qwertyuiopasdfgh"))
BOXES = [shapely.box(k // 4, k % 4, k // 4 + 1, k % 4 + 1) for k in range(16)]
MAP = gpd.GeoDataFrame(
    {"NAME": NAMES, "area": 1.5, "code": 900 - 7 * np.arange(16)}, geometry=BOXES
)
POINTS = pd.DataFrame(np.random.default_rng(0).random((16, 2)), columns=["x", "y"]).assign(n=NAMES)
RIGHT = sp.Weights.from_polygons(MAP, ids="NAME")
DATA = simulate(RIGHT.sparse.toarray(), 6, rho=0.5)


def params(w, labels=NAMES):
    data = DATA.assign(id=np.asarray(labels)[DATA["id"]]).sort_values(["id", "t"])
    return build(sp.SpatialLag, data, w).fit(**QML).params


@pytest.mark.parametrize("labels", [NAMES, np.char.upper(NAMES), MAP["code"]])
@pytest.mark.parametrize("regions", [MAP, MAP.sort_values("NAME"), MAP[::-1].reset_index()])
def test_a_map_is_matched_on_whichever_column_holds_the_entities(regions, labels):
    assert_allclose(params(sp.Weights.from_polygons(regions), labels), params(RIGHT))


def test_points_and_what_is_derived_from_them_are_matched_too():
    found, right = (sp.Weights.from_coordinates(POINTS, k=3, **how) for how in ({}, {"ids": "n"}))
    assert_allclose(params(found), params(right))
    assert_allclose(params(found.higher_order(2)), params(right.higher_order(2)))


def test_a_map_whose_names_are_others_or_ambiguous_is_refused():
    for regions in (MAP.assign(NAME="the " + MAP["NAME"]), MAP.assign(nearest=np.roll(NAMES, 1))):
        with pytest.raises(ValueError, match="ids="):
            params(sp.Weights.from_polygons(regions))


def test_a_repaired_shape_keeps_its_polygons():
    stray = shapely.GeometryCollection([BOXES[5], shapely.LineString([(1, 1), (3.5, 3.5)])])
    found = sp.Weights.from_polygons([*BOXES[:5], stray, *BOXES[6:]], ids=NAMES)
    assert_array_equal(found.sparse.toarray(), RIGHT.sparse.toarray())


@pytest.mark.parametrize("column", ["distance", "dist_km", "travel_time"])
def test_a_list_in_memory_is_read_as_its_file_is(column, tmp_path):
    i, j = RIGHT.sparse.nonzero()
    edges = pd.DataFrame({"from": NAMES[i], "to": NAMES[j], column: 1.0 + i + j})
    for rows, how in ((edges, {}), (edges[i < j], {"symmetric": True})):
        rows.to_csv(path := tmp_path / "w.csv", index=False)
        for read, source in ((sp.Weights.from_edges, rows), (sp.read_weights, path)):
            with pytest.warns(UserWarning, match="seems to hold distances"):
                assert_allclose(params(read(source, **how)), params(RIGHT))
            if how:
                with pytest.raises(ValueError, match="symmetric=True"):
                    quietly(read, source)
    inverse = sp.Weights.from_edges(edges, values="inverse", ids=NAMES)
    assert_allclose(inverse.sparse.toarray()[i, j], 1 / edges[column])


@pytest.mark.parametrize("names", [("INTPTLON", "INTPTLAT"), ("lng_center", "lat_center")])
def test_one_rule_knows_degrees(names):
    data, w = sp.datasets.munnell()
    centres = sp.datasets.state_centres()[["lon", "lat"]]
    found = []
    for table in (centres, centres.set_axis(names, axis=1)):
        keys = {"w": w, "entity": "state", "time": "year", "varying": "0 + unemp"}
        model = sp.SpatialLag.from_formula(
            "np.log(gsp) ~ np.log(emp)", data.join(table, on="state"), **keys, by=tuple(table)
        )
        how = {"coordinates": list(table)[::-1], "cutoff": 500}
        res = quietly(model.fit, cov_type="conley", cov_kwds=how)
        found.append([*res.bse, sp.Weights.from_coordinates(table, radius=600).sparse.nnz])
    assert_allclose(*found)


def test_a_conley_cutoff_without_pairs_is_refused():
    data = DATA.join(1e5 * POINTS[["x", "y"]].set_axis(["east", "north"], axis=1), on="id")
    model = build(sp.SpatialLag, data, RIGHT.sparse)
    with pytest.raises(ValueError, match="No two entities lie within the cutoff"):
        model.fit(cov_type="conley", cov_kwds={"coordinates": ["east", "north"], "cutoff": 50})


@pytest.mark.parametrize("labels", [NAMES, MAP["code"].to_numpy()])
@pytest.mark.parametrize("margins", [("counter", "id"), ("id", "empty"), ("empty", "id")])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_matrix_behind_several_margins_has_its_labels(labels, margins, suffix, tmp_path):
    links = 1 * (RIGHT.sparse.toarray() > 0)
    columns = {"counter": np.arange(1, 17), "id": labels, "empty": None}
    table = pd.DataFrame({name: columns[name] for name in margins})
    table = table.join(pd.DataFrame(links).add_prefix("v"))
    path = tmp_path / f"w.{suffix}"
    (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False)
    found = sp.read_weights(path, normalize=None)
    assert list(found.ids) == list(labels)
    assert_array_equal(found.sparse.toarray(), links)


@pytest.mark.parametrize("name", ["w.csv", "w.tsv"])
def test_statas_export_is_known_by_its_content(name, tmp_path):
    RIGHT._relabelled(pd.Index(MAP["code"])).to_file(tmp_path / name, format="spmatrix")
    assert_allclose(params(sp.read_weights(tmp_path / name), MAP["code"]), params(RIGHT))

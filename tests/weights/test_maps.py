"""Neighbours from maps with overlaps and gaps, and distances in any CRS."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatialpanel import Weights

libpysal, shapely = pytest.importorskip("libpysal"), pytest.importorskip("shapely")
geopandas = pytest.importorskip("geopandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOTH = pytest.mark.parametrize("contiguity", ["queen", "rook"])


def links(shapes, contiguity="queen", **options):
    return Weights.from_polygons(shapes, contiguity=contiguity, **options).sparse.toarray() > 0


def lattice(contiguity):
    return Weights.lattice(4, 4, contiguity=contiguity).sparse.toarray() > 0


def cells(step=1.0, gap=0.0, origin=0.0):
    starts = origin + step * np.arange(4)
    return [shapely.box(x, y, x + step - gap, y + step - gap) for x in starts for y in starts]


def example(name):
    return geopandas.read_file(Path(libpysal.__file__).parent / "examples" / name)


@BOTH
@pytest.mark.parametrize("name", ["columbus/columbus.shp", "us_income/us48.shp", "sids2/sids2.shp"])
def test_a_clean_map_has_the_links_of_libpysal_and_no_warning(name, contiguity):
    shapes = list(example(name).geometry)
    rule = getattr(libpysal.weights, contiguity.title())
    assert_array_equal(links(shapes, contiguity), rule.from_iterable(shapes).full()[0] > 0)


@BOTH
def test_polygons_that_touch_or_overlap_are_neighbours_without_a_shared_vertex(contiguity):
    shapes = [
        shapely.box(0, 0, 10, 10),
        shapely.box(10, 2, 12, 4),  # along part of a side
        shapely.box(9, 6, 12, 8),  # overlapping
        shapely.box(4, 4, 5, 5),  # wholly inside
        shapely.Polygon([(1, -2), (3, 1), (3, -2), (1, 1)]),  # overlapping, and crossing itself
        shapely.Polygon([(5, 10), (4, 12), (6, 12)]),  # with only its tip on a side
    ]
    expected = np.zeros((6, 6), bool)
    expected[0, 1:] = True, True, True, True, contiguity == "queen"
    assert_array_equal(links(shapes, contiguity), expected | expected.T)
    assert not shapes[4].is_valid


@BOTH
@pytest.mark.parametrize(("step", "origin"), [(0.1, 0.3), (1e-7, 0), (33.3, 5e6 + 0.1)])
def test_rounding_errors_neither_part_sides_nor_join_corners(contiguity, step, origin):
    square = cells(step, origin=origin)
    assert_array_equal(links(square, contiguity), lattice(contiguity))
    turned = [shapely.affinity.rotate(cell, 25, (0, 0)) for cell in square]
    assert_array_equal(links(turned, contiguity), lattice(contiguity))


@BOTH
@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_a_tolerance_bridges_gaps_and_still_tells_a_side_from_a_corner(contiguity, unit):
    shapes, order = np.array(cells(unit, 0.03 * unit)), np.random.default_rng(0).permutation(16)
    found = links(shapes[order], contiguity, tolerance=0.05 * unit)
    assert_array_equal(found, lattice(contiguity)[order][:, order])
    assert not links(shapes, contiguity, tolerance=0.02 * unit).any()


@BOTH
@pytest.mark.parametrize("gap", [1e-7, 0.01])
def test_near_misses_are_named_with_a_tolerance_that_links_them(contiguity, gap):
    strips = [shapely.box(x, 0, x + 1 - gap, 1) for x in (0, 1, 5)]
    with pytest.warns(UserWarning, match=r"almost meet.*: \('a', 'b'\)\. ") as caught:
        assert not links(strips, contiguity, ids=list("abc")).any()
    advised = float(re.search(r"tolerance=([^,]+),", str(caught[0].message))[1])
    assert advised < 11 * gap and links(strips, contiguity, tolerance=advised).sum() == 2


def test_a_flawed_real_map_links_all_the_polygons_that_intersect():
    tokyo = example("tokyo/tokyomet262.shp")
    valid = shapely.make_valid(np.array(tokyo.geometry))
    with warnings.catch_warnings(action="ignore"):
        found = links(tokyo)
    assert_array_equal(found | np.eye(262, dtype=bool), shapely.intersects(valid[:, None], valid))


@pytest.mark.parametrize("tolerance", [-1, np.nan, np.inf, "1", True, None])
def test_a_tolerance_must_be_a_distance(tolerance):
    with pytest.raises(ValueError, match="tolerance must be a distance"):
        links(cells(), tolerance=tolerance)


def distance(points, **options):
    return 1 / Weights.from_coordinates(points, decay="inverse", **options).sparse.max()


@pytest.mark.parametrize(("unit", "radians"), [("grad", np.pi / 200), ("radian", 1.0)])
def test_distances_on_the_globe_do_not_depend_on_the_angular_unit(unit, radians):
    crs = (
        'GEOGCS["test",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
        f'PRIMEM["Greenwich",0],UNIT["{unit}",{radians!r}]]'
    )
    points = geopandas.GeoSeries.from_xy([0, 0], np.radians([25, 85]) / radians, crs=crs)
    # A sixth of a meridian's circle, on a globe of the Earth's mean radius.
    assert_allclose([distance(points), distance(points, lonlat=True)], 6371.0088 * np.pi / 3)
    assert distance(points, lonlat=False) == pytest.approx(np.pi / 3 / radians)


def test_a_projected_crs_keeps_its_own_unit():
    in_feet = geopandas.GeoSeries.from_xy([1e6, 1e6 + 300], [2e5, 2e5 + 400], crs=2263)
    assert distance(in_feet) == pytest.approx(500)  # by Pythagoras

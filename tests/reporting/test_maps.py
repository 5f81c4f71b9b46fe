import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from numpy.testing import assert_allclose

from tests.curves.smoothers.test_surfaces import POINTS, TRUTH, N, fit, panel
from tests.panels import quietly


@pytest.fixture(scope="module")
def res():
    return fit(panel(truth=TRUTH - 1.3))


def test_points_are_crossed_where_the_band_holds_zero(res):
    table = res.surfaces().loc["z"]
    points, crosses = quietly(res.plot_map, "z").axes[0].collections[:2]
    unsure = (table["lower"] < 0) & (table["upper"] > 0)
    assert 0 < unsure.sum() < N
    assert_allclose(points.get_offsets(), POINTS)
    assert_allclose(crosses.get_offsets(), POINTS[unsure])


def test_the_scale_diverges_at_zero_only_if_the_sign_changes(res):
    values = pd.Series(np.linspace(-1, 3, N))
    signed, positive = (res.plot_map(one).axes for one in (values, values + 2))
    assert signed[1].get_ylim() == (-3, 3)
    assert positive[1].get_ylim() == (1, 5)
    assert_allclose(signed[0].collections[0].get_facecolor()[-1], colormaps["RdBu_r"](1.0))


def test_polygons_are_matched_by_entity(res):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = geopandas.GeoSeries([shapely.box(k, 0, k + 1, 1) for k in range(N)])[::-1]
    paths = quietly(res.plot_map, "z", boxes).axes[0].collections[0].get_paths()
    assert [path.vertices[:, 0].min() for path in paths] == list(range(N))


def test_a_surface_that_moves_has_a_map_for_each_period():
    moving = fit(by=("east", "north", "t"))
    figure = quietly(moving.plot_map, "z", periods=[0, 9])
    assert [axis.get_title() for axis in figure.axes[:2]] == ["z, 0", "z, 9"]
    with pytest.raises(ValueError, match="periods must be among"):
        quietly(moving.plot_map, "z", periods=[10])


def test_values_that_are_not_by_entity_are_refused(res):
    with pytest.raises(ValueError, match="one row for each entity"):
        res.plot_map(pd.Series([1.0, 2.0], [0, 0]))
    with pytest.raises(TypeError, match="Series by entity"):
        res.plot_map([1, 2])


@pytest.mark.parametrize("kind", ["float64", "Float64"])
def test_infinite_and_missing_values_leave_the_others_their_colours(res, kind):
    values = pd.Series(np.arange(N, dtype=float) - 5)
    odd = values.mask(values == 3, -np.inf)
    table = pd.DataFrame({"coef": odd, "lower": values.mask(values == 4) - 1, "upper": values + 1})
    found, right = (
        res.plot_map(one).axes[0].collections[0] for one in (table.astype(kind), values)
    )
    assert_allclose(*(np.delete(one.get_facecolors(), 8, 0) for one in (found, right)))

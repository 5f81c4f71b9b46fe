"""Queen and rook contiguity on maps whose polygons may overlap or leave gaps."""

import numbers
from collections.abc import Iterable
from decimal import ROUND_UP, Context
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, check_choice, listing, plain, require, warn

# As a share of the largest coordinate: points this close differ by rounding alone.
_ROUNDING = 1e-12
# As shares of the smaller polygon's width, taken as the root of its area: the gap that is a near
# miss anywhere, and the gap that is one if it runs along a side.
_NEAR_ANYWHERE, _NEAR_ALONG_A_SIDE = 1e-3, 2e-2
# Where two square corners meet, each outline stays within t of the other for a length of 2 t. A
# shared side must be longer than this many t. Where the user has not chosen t it must be far
# longer, so that the sharp corners of a clean map do not pass for sides.
_SIDE, _LONG_SIDE, _ROUNDED_SIDE = 4, 20, 10_000


def polygonal(shapes: Iterable[Any]) -> list[Any]:
    """Each collection as its polygons alone. Repairs and clipping leave stray lines beside them."""
    shapely = require("shapely", "geo", "A map of polygons")

    def polygons(shape: Any) -> list[Any]:
        if not hasattr(shape, "geoms"):
            return [shape] if shape.geom_type == "Polygon" else []
        return [polygon for part in shape.geoms for polygon in polygons(part)]

    return [
        shapely.MultiPolygon(polygons(shape))
        if isinstance(shape, shapely.GeometryCollection)
        else shape
        for shape in shapes
    ]


def polygon_contiguity(
    source: Any, contiguity: str, tolerance: float, labels: pd.Index | None
) -> sparse.coo_array:
    """The 0/1 matrix of polygons that meet anywhere (queen), or at more than a point (rook)."""
    check_choice("contiguity", contiguity, ("queen", "rook"))
    is_number = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool)
    if not (is_number and 0 <= tolerance < np.inf):
        raise ValueError(f"tolerance must be a distance of 0 or more, not {plain(tolerance)!r}.")
    shapely = require("shapely", "geo", "Weights.from_polygons")
    shapes = polygonal(getattr(source, "geometry", source))
    labels = pd.RangeIndex(len(shapes)) if labels is None else labels
    unfit = [
        label
        for label, shape in zip(labels, shapes)
        if getattr(shape, "geom_type", None) not in ("Polygon", "MultiPolygon")
        or shape.is_empty
        or not np.isfinite(shape.length)
    ]
    if unfit or not shapes:
        raise ValueError(
            f"Every entity needs a polygon, but these have none: {listing(unfit) or 'all'}. For "
            "points, use Weights.from_coordinates."
        )
    outlines, areas = shapely.boundary(shapes), np.array(polygonal(shapely.make_valid(shapes)))
    rounding = _ROUNDING * np.abs(shapely.total_bounds(areas)).max()
    widths = np.sqrt(shapely.area(areas))
    radii = np.maximum(tolerance + rounding, _NEAR_ALONG_A_SIDE * widths)
    pairs = shapely.STRtree(areas).query(areas, "dwithin", radii)
    pairs = pairs[:, pairs[0] < pairs[1]]
    width = widths[pairs].min(axis=0)
    shapely.prepare(areas)
    gaps, apart = np.zeros(len(width)), ~shapely.intersects(*areas[pairs])
    gaps[apart] = shapely.distance(*areas[pairs[:, apart]])

    def share_a_side(among: Array, within: Any, times: float) -> Array:
        """The pairs ``among`` these whose outlines stay so near for ``times`` that distance."""
        within = np.broadcast_to(within, gaps.shape)
        found = among & (gaps <= within)
        for one, other in (pairs, pairs[::-1]):
            zones = shapely.buffer(areas[other[found]], within[found])
            lengths = shapely.length(shapely.intersection(outlines[one[found]], zones))
            found[found] = lengths > times * within[found]
        return found

    if contiguity == "queen":
        linked = gaps <= tolerance + rounding
        near = ~linked & (gaps <= _NEAR_ANYWHERE * width)
        enough = gaps
    else:
        linked = shapely.length(shapely.intersection(*areas[pairs])) > _SIDE * rounding
        linked |= share_a_side(~linked, rounding, _ROUNDED_SIDE)
        if tolerance:
            linked |= share_a_side(~linked, tolerance + rounding, _SIDE)
        near = share_a_side(~linked, _NEAR_ANYWHERE * width, _LONG_SIDE)
        enough = np.where(near, _NEAR_ANYWHERE, _NEAR_ALONG_A_SIDE) * width
    near |= share_a_side(~linked & ~near, _NEAR_ALONG_A_SIDE * width, _LONG_SIDE)
    if near.any():
        advised = float(Context(2, ROUND_UP).create_decimal(enough[near].max()))
        while advised > 10 * rounding and share_a_side(near, advised / 10, _SIDE)[near].all():
            advised /= 10
        warn(
            "These polygons almost meet, but were not made neighbours: "
            f"{listing(zip(*(labels[ends[near]] for ends in pairs)), 4)}. If the gaps are flaws "
            f"of the map, pass tolerance={advised:g}, which is in the units of its coordinates."
        )
    rows, columns = np.hstack([pairs[:, linked], pairs[::-1, linked]])
    return sparse.coo_array((np.ones(len(rows)), (rows, columns)), (len(shapes),) * 2)

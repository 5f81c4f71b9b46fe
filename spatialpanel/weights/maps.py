"""Find the coordinates in a map or a table, and tell whether they are degrees."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, listing, warn
from spatialpanel.weights.column_names import counted_stem, words_of
from spatialpanel.weights.row_names import RowNames

_PLACE = r"(intpt|cent(er|re|roid)?|coord|point|pt)?"
# The words for the two axes, by whether they mean degrees.
_AXES = {
    True: (rf"{_PLACE}(lon|long|lng|longitude?)|经度", rf"{_PLACE}(lat|latitude?)|纬度"),
    False: (rf"{_PLACE}x(coord)?|east(ing)?", rf"{_PLACE}y(coord)?|north(ing)?"),
}


def map_axes(names: Sequence[Any]) -> tuple[int, int, bool] | None:
    """The places of the names that run across and up a map, and whether they mean degrees.

    A name may hold the word among others, as ``centroid_lat`` does, but the word alone wins.
    """
    words = [[word.rstrip("0123456789") for word in words_of(name)] for name in names]
    for is_degrees, axes in _AXES.items():
        found = [
            [k for k, own in enumerate(words) if any(re.fullmatch(axis, word) for word in own)]
            for axis in axes
        ]
        across, up = ([k for k in places if len(words[k]) == 1] or places for places in found)
        if len(across) == len(up) == 1 and across != up:
            return across[0], up[0], is_degrees
    return None


def read_points(
    source: Any, ids: Any, lonlat: bool | None, converted: bool = False
) -> tuple[Array, bool, RowNames]:
    """The coordinates (N, d), whether they are degrees, and the names of their rows.

    A frame ``converted`` from polars or xarray may be three unnamed coordinates, as an array may.
    """
    degrees, values, used = False, source, []
    if hasattr(source, "geom_type") and hasattr(source, "crs"):
        if not (source.geom_type == "Point").all():
            raise ValueError(
                "Every geometry must be a point. For areas, pass their centroids or use "
                "Weights.from_polygons."
            )
        degrees = source.crs is not None and source.crs.is_geographic
        unit = 1.0
        if degrees and (lonlat is None or lonlat):  # a geographic CRS may count in grads or radians
            unit = round(np.degrees(source.crs.axis_info[0].unit_conversion_factor), 14)
        values = unit * np.column_stack([source.geometry.x, source.geometry.y])
    elif isinstance(source, pd.DataFrame):
        others = source.drop(columns=ids, errors="ignore") if isinstance(ids, str) else source
        values, degrees = _coordinate_columns(others, converted)
        used = list(values.columns)
    names = RowNames.of_map(source, ids, used)
    try:
        if isinstance(values, pd.DataFrame):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        points = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Coordinates must be numbers: {error}.") from error
    if points.ndim != 2 or len(points) < 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError(
            "Coordinates need a row for each of at least two entities, and one to three "
            f"columns, not the shape {points.shape}."
        )
    return points, degrees if lonlat is None else lonlat, names


def _coordinate_columns(frame: pd.DataFrame, converted: bool) -> tuple[pd.DataFrame, bool]:
    names = [str(name).strip().casefold() for name in frame.columns]
    if (axes := map_axes(frame.columns)) is not None:
        across, up, is_degrees = axes
        height = [names.index("z")] if "z" in names and names[across] == "x" else []
        return frame.iloc[:, [across, up, *height]], is_degrees
    numeric = frame.loc[:, list(map(types.is_numeric_dtype, frame.dtypes))]
    if numeric.shape[1] == 2 and (numeric % 1).any().all():
        return numeric, False
    if len(names) == 3 and converted:
        if names != ["0", "1", "2"] and counted_stem(names) is None:
            warn(
                f"All of the columns {listing(frame.columns)} were taken for coordinates. Name "
                "them 'x', 'y' and 'z' to confirm that, or pass just two."
            )
    elif len(names) > 2:
        # A third column is more often an identifier or a variable than a height.
        raise ValueError(
            f"It is not clear which of the columns {listing(frame.columns)} are coordinates. "
            "Pass just two, or name them 'x' and 'y', or 'lon' and 'lat'."
        )
    return frame, False

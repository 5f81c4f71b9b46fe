"""Take points and labels out of the containers that hold maps."""

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing, suggestion, warn
from spatialpanel.weights.column_names import counted_stem
from spatialpanel.weights.labels import as_labels

_LONGITUDE = {"lon", "long", "lng", "longitude", "经度"}
_LATITUDE = {"lat", "latitude", "纬度"}


def row_labels(source: Any, ids: Any) -> pd.Index | None:
    """``ids``, or the column that it names, or an index that is more than pandas' counter."""
    if isinstance(ids, str) and isinstance(source, pd.DataFrame):
        if ids not in source.columns:
            raise ValueError(f"ids={ids!r} is not a column.{suggestion(ids, source.columns)}")
        ids = source[ids]
    elif ids is None and isinstance(source, (pd.DataFrame, pd.Series)):
        counter = source.index.name is None and source.index.equals(pd.RangeIndex(len(source)))
        ids = None if counter else source.index
    if ids is None:
        return None
    labels = as_labels(ids)
    if len(labels) != len(source):
        raise ValueError(f"ids has {len(labels)} labels for {len(source)} rows.")
    return labels


def point_array(source: Any, ids: Any, converted: bool, lonlat: bool | None) -> tuple[Array, bool]:
    """The coordinates, of shape (N, d), and whether they are degrees, by ``lonlat`` or the source.

    A frame ``converted`` from polars or xarray may be three unnamed coordinates, as an array may.
    """
    degrees = False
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
        source = unit * np.column_stack([source.geometry.x, source.geometry.y])
    elif isinstance(source, pd.DataFrame):
        source, degrees = _coordinate_columns(
            source.drop(columns=ids) if isinstance(ids, str) else source, converted
        )
    try:
        if isinstance(source, pd.DataFrame):
            source = source.to_numpy(dtype=float, na_value=np.nan)
        points = np.array(source, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Coordinates must be numbers: {error}.") from error
    if points.ndim != 2 or len(points) < 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError(
            "Coordinates need a row for each of at least two entities, and one to three "
            f"columns, not the shape {points.shape}."
        )
    return points, degrees if lonlat is None else lonlat


def _coordinate_columns(frame: pd.DataFrame, converted: bool) -> tuple[pd.DataFrame, bool]:
    names = [str(name).strip().casefold() for name in frame.columns]
    for across, up in ((_LONGITUDE, _LATITUDE), ({"x"}, {"y"})):
        found = [[at for at, name in enumerate(names) if name in axis] for axis in (across, up)]
        if len(found[0]) == len(found[1]) == 1:
            height = [names.index("z")] if "z" in names and "x" in across else []
            return frame.iloc[:, found[0] + found[1] + height], across is _LONGITUDE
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

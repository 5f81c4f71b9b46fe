"""Read the ``coordinates`` of a spatial covariance."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from spatialpanel._checks import Array, check_choice, listing
from spatialpanel.panel.columns import column_of
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Layout
from spatialpanel.weights.distances import check_located, on_globe
from spatialpanel.weights.frames import as_pandas
from spatialpanel.weights.labels import match_labels
from spatialpanel.weights.maps import read_points
from spatialpanel.weights.sources import check_distinct


def entity_points(
    given: Mapping[str, Any], design: Design, frame: pd.DataFrame | None
) -> tuple[Array, bool]:
    """Each entity's point, and whether the points lie on the globe, in three dimensions."""
    layout, lonlat = design.layout, given.get("lonlat")
    check_choice("lonlat", lonlat, (None, True, False))
    if (source := given.get("coordinates")) is None:
        raise ValueError(
            "cov_kwds needs 'coordinates': the names of two columns of the data, or a table with a "
            "row for each entity."
        )
    table = _by_entity(source, design, frame) if names_columns(source) else source
    points, lonlat = matched_points(table, lonlat, layout)
    check_located(points, layout.entities)
    return (on_globe(points, layout.entities) if lonlat else points), lonlat


def names_columns(source: Any) -> bool:
    """Whether coordinates are given by their names in the data."""
    return isinstance(source, (list, tuple)) and {type(name) for name in source} == {str}


def matched_points(table: Any, lonlat: bool | None, layout: Layout) -> tuple[Array, bool]:
    """The coordinates of the model's entities, in their order, and whether they are degrees."""
    points, lonlat, names = read_points(as_pandas(table), None, lonlat)
    labels = layout.roster.labels_for(names, len(points), [], "coordinates")
    check_distinct(labels)
    return points[match_labels(layout.entities, labels, "the coordinates")], lonlat


def _by_entity(names: Any, design: Design, frame: pd.DataFrame | None) -> pd.DataFrame:
    """Columns of the model's data, each of which must be constant within entities."""
    if frame is None:
        raise ValueError("This model has no data frame to find coordinates in. Pass their values.")
    columns = {name: column_of(frame, name, "coordinates").to_numpy() for name in names}
    entity = column_of(frame, design.layout.entity_name, "The model").to_numpy()
    grouped = pd.DataFrame(columns).groupby(pd.Index(entity, name="entity"))
    if (moves := (grouped.nunique() > 1).any(axis=1)).any():
        raise ValueError(f"The coordinates of {listing(moves.index[moves])} change over time.")
    return grouped.first()

"""Maps of a surface, or of any values by entity."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, listing, require
from spatialpanel.curves.tables.grids import named_among
from spatialpanel.curves.tables.surfaces import own_codes, surface_curves, surface_frame
from spatialpanel.fitting.state import FitState
from spatialpanel.reporting.plots import _axes_for, _literal
from spatialpanel.weights.frames import as_pandas
from spatialpanel.weights.labels import match_labels
from spatialpanel.weights.maps import read_points
from spatialpanel.weights.polygons import polygonal
from spatialpanel.weights.row_names import RowNames

_MOST_PERIODS = 6
_NO_VALUE = "0.7"
# The colours in which maps of local Moran statistics are usually drawn.
_OF_CLUSTERS = {
    "high-high": "#c1272d",
    "low-high": "#a6cee3",
    "low-low": "#1f5fa8",
    "high-low": "#f4a582",
    "none": "0.95",
}


def plot_map(
    state: FitState, values: Any, geometry: Any, alpha: float, band: str, periods: Any, ax: Any
) -> Any:
    """One map for each period, on one scale."""
    curve, label = None, f"{1 - alpha:.0%} {band} band holds zero"
    if isinstance(values, str):
        curves = surface_curves(state)
        curve = curves[named_among([state.layout.curves[k].aliases for k in curves], values)[0]]
        title, table = values, surface_frame(state, None, alpha, band, [curve]).droplevel(0)
    elif isinstance(values, pd.Series) or (isinstance(values, pd.DataFrame) and "coef" in values):
        is_table, label = isinstance(values, pd.DataFrame), "interval holds zero"
        title, table = (
            (values.attrs.get("title", ""), values)
            if is_table
            else (str(values.name or ""), values.to_frame("coef"))
        )
    else:
        raise TypeError(
            "plot_map() takes a surface's term, a Series by entity, or a table with 'coef'."
        )
    if "lower" in table and (table["lower"].isna() & table["coef"].notna()).any():
        label += ", or is withheld"
    panels = _by_period(state, table, periods)
    colours = _Colours(pd.concat(panels.values())["coef"], table["coef"])
    axes = _axes_for(list(map(str, panels)), ax)
    for axis, (period, rows) in zip(axes, panels.items()):
        shapes, is_degrees = _shapes(state, geometry, rows.index, curve, period)
        unsure = np.zeros(len(rows), bool)
        if {"lower", "upper"} <= set(rows):
            lower, upper = rows[["lower", "upper"]].to_numpy(float, na_value=np.nan).T
            unsure = rows["coef"].notna().to_numpy() & ~((lower > 0) | (upper < 0))
        draw = _draw_points if shapes.dtype != object else _draw_polygons
        draw(axis, shapes, colours.of(rows["coef"]), unsure)
        _frame(axis, is_degrees)
        when = "" if period is None else str(period).removesuffix(" 00:00:00")
        axis.set_title(_literal(", ".join(filter(None, [title, when]))))
        if unsure.any() and not any(one.get_legend() for one in axes):
            mark = axis.scatter([], [], marker="x", color="k", s=14, lw=0.7, label=label)
            axis.legend(
                handles=[mark],
                frameon=False,
                fontsize="small",
                loc="upper left",
                bbox_to_anchor=(0, 0),
            )
    colours.key(axes)
    return axes[0].figure


def _by_period(state: FitState, table: pd.DataFrame, periods: Any) -> dict[Any, pd.DataFrame]:
    if table.index.nlevels > 2 or not table.index.is_unique:
        raise ValueError("A map needs one row for each entity, or for each entity and period.")
    if table.index.nlevels == 1:
        if periods is not None:
            raise ValueError("These values do not change over time, so leave out periods=.")
        return {None: table}
    level = int(table.index.names[0] not in ("period", state.layout.time_name))
    known = table.index.unique(level).sort_values()
    if periods is None:
        periods = known[
            np.unique(np.linspace(0, len(known) - 1, _MOST_PERIODS).round().astype(int))
        ]
    periods = list(periods) if types.is_list_like(periods) else [periods]
    if not periods or any(one not in known for one in periods):
        raise ValueError(f"periods must be among {listing(known)}, not {listing(periods)}.")
    return {one: table.xs(one, level=level) for one in periods}


def _shapes(
    state: FitState, geometry: Any, entities: pd.Index, curve: int | None, period: Any
) -> tuple[Array, bool | None]:
    """Points (n, 2) or polygons (n,), and whether they are in degrees; None if they are no map."""
    layout = state.layout
    if geometry is None and layout.decay is not None and curve is None:
        places = match_labels(entities, layout.entities, "the fit")
        return np.pad(layout.decay._points, ((0, 0), (0, 1)))[places, :2], layout.decay._lonlat
    if geometry is None:
        if not layout.surfaces:
            raise ValueError("This model has no surface to take its points from. Pass geometry=.")
        sites = layout.surfaces[layout.by[surface_curves(state)[0] if curve is None else curve]]
        codes = own_codes(state, sites).max(axis=1)
        if period in layout.period_labels:
            own = sites.codes[:, layout.period_labels.get_loc(period)]
            codes = np.where(own < 0, codes, own)
        points = sites.points[codes[match_labels(entities, layout.entities, "the fit")]]
        return points[:, [sites.across, 1 - sites.across]], {"globe": True, "plane": False}.get(
            sites.metric
        )
    geometry = as_pandas(geometry)
    if not isinstance(geometry, (pd.Series, pd.DataFrame)):
        raise TypeError(
            "geometry must be a GeoSeries, a GeoDataFrame or a table of coordinates by entity."
        )
    advice = "Make the labels its index."
    labels = RowNames.of_map(geometry, None).matching(layout.entities, "shapes", advice)
    labels = geometry.index if labels is None else labels
    if not labels.is_unique:
        raise ValueError("geometry must have one row for each entity.")
    places = match_labels(entities, labels, "geometry")
    if hasattr(geometry, "geom_type") and not (geometry.geom_type == "Point").all():
        crs = geometry.crs
        return np.asarray(geometry.geometry.array, object)[places], bool(crs and crs.is_geographic)
    points, is_degrees, _ = read_points(geometry, None, None)
    return points[places, :2], is_degrees and bool((np.abs(points[:, 1]) <= 90).all())


class _Colours:
    """A diverging scale around zero if the sign changes, and otherwise one from light to dark."""

    def __init__(self, shown: pd.Series, every: pd.Series) -> None:
        self._library = library = require("matplotlib", "plot", "Plotting")
        self._cm, colors = (
            require(f"matplotlib.{name}", "plot", "Plotting") for name in ("cm", "colors")
        )
        self._levels = None
        if not types.is_numeric_dtype(shown) or types.is_bool_dtype(shown):
            self._levels = pd.Index(every.astype("category").cat.categories)
            palette = library.colormaps["tab10" if len(self._levels) <= 10 else "tab20"]
            self._map = colors.ListedColormap(
                [
                    _OF_CLUSTERS.get(name, palette(k % palette.N))
                    for k, name in enumerate(self._levels)
                ]
            )
            self._norm = colors.Normalize(-0.5, len(self._levels) - 0.5)
        else:
            finite = shown[np.isfinite(shown.to_numpy(float, na_value=np.nan))]
            if finite.empty:
                raise ValueError("There are no finite values to draw.")
            low, high = float(finite.min()), float(finite.max())
            size, name = (
                max(-low, high),
                "RdBu_r" if low < 0 < high else "YlOrRd" if high > 0 else "YlGnBu_r",
            )
            if high - low < 1e-6 * size:  # a flat surface, whose rounding must not show
                low, high = low - 0.1 * size, high + 0.1 * size
            self._map = library.colormaps[name]
            self._norm = colors.Normalize(*((-size, size) if name == "RdBu_r" else (low, high)))

    def of(self, values: pd.Series) -> Array:
        numbers = values if self._levels is None else pd.Series(self._levels.get_indexer(values))
        numbers = np.where(values.isna(), np.nan, numbers.to_numpy(float, na_value=np.nan))
        return self._map.with_extremes(bad=_NO_VALUE)(self._norm(np.ma.masked_invalid(numbers)))

    def key(self, axes: list[Any]) -> None:
        bar = axes[0].figure.colorbar(
            self._cm.ScalarMappable(self._norm, self._map), ax=axes, shrink=0.7
        )
        if self._levels is not None:
            bar.set_ticks(
                range(len(self._levels)), labels=[_literal(str(one)) for one in self._levels]
            )


def _draw_points(axis: Any, points: Array, colours: Array, unsure: Array) -> None:
    size = float(np.clip(9000 / len(points), 2, 150))
    axis.scatter(
        *points.T, s=size, c=colours, edgecolors="0.3", lw=0.4 if size > 20 else 0.15 * (size > 8)
    )
    _cross(axis, points[unsure], len(points))


def _draw_polygons(axis: Any, shapes: Array, colours: Array, unsure: Array) -> None:
    shapely = require("shapely", "geo", "A map of polygons")
    path, collections = (
        require(f"matplotlib.{name}", "plot", "Plotting") for name in ("path", "collections")
    )
    paths = []
    for shape in shapely.normalize(polygonal(shapes)):  # which winds the holes the other way round
        rings = shapely.get_rings(shapely.get_parts(shape))
        outlines = [path.Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
        paths.append(path.Path.make_compound_path(*outlines))
    width = 0.4 if len(shapes) < 500 else 0.1
    axis.add_collection(
        collections.PathCollection(paths, facecolors=colours, edgecolors="0.3", linewidths=width)
    )
    axis.autoscale_view()
    _cross(axis, shapely.get_coordinates(shapely.point_on_surface(shapes[unsure])), len(shapes))


def _cross(axis: Any, points: Array, count: int) -> None:
    size = float(np.clip(2000 / count, 1, 22))
    axis.scatter(*points.T, s=size, marker="x", color="k", lw=0.7 if count < 500 else 0.25)


def _frame(axis: Any, is_degrees: bool | None) -> None:
    """A map keeps its shape, and needs no axes."""
    if is_degrees is not None:
        axis.set_aspect(1 / np.cos(np.radians(np.mean(axis.get_ylim()))) if is_degrees else 1)
        axis.set_axis_off()

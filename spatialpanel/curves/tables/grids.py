"""The curves and the points that a user asks for."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, check_count, listing, suggestion, warn
from spatialpanel._limits import MOST_GRID_POINTS
from spatialpanel.curves.tables.rho_curve import parameter_curves
from spatialpanel.fitting.record import ByValues
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.time.periods import find_steps
from spatialpanel.weights.labels import as_labels


def by_values(state: FitState) -> Sequence[ByValues]:
    """Where each curve's index lies, for a model that has curves."""
    if not state.layout.curves:
        raise ValueError("This model has no curves. Fit it with varying= and by=, or smooth=.")
    return [*(state.record.by or ()), *(curve.by for curve in parameter_curves(state))]


def is_blank(state: FitState, curve: int, points: Array) -> Array:
    """Where the data say nothing of a curve. A surface's point follows the nearest site."""
    values = by_values(state)[curve]
    if points.ndim > 1 and len(values.blanks):
        points = state.layout.surfaces[state.layout.by[curve]].nearest(points)
    return values.is_blank(points)


def along_one_index(state: FitState) -> list[int]:
    """The curves that are no surfaces, in a model that must have one."""
    curves = state.layout.curves[: len(by_values(state))]
    found = [k for k, curve in enumerate(curves) if curve.by not in state.layout.surfaces]
    if not found:
        raise ValueError(
            "This model's terms vary over a surface. Use surfaces(), plot_map(), or "
            "impacts(varying=True, by='entity')."
        )
    return found


def without_surfaces(state: FitState, frame: pd.DataFrame) -> pd.DataFrame:
    """A table of curves without the rows of surfaces, which have no one index to lie along."""
    layout = state.layout
    names = [name for name, by in zip(layout.varying_names, layout.by) if by in layout.surfaces]
    if names:
        frame = frame[~frame.index.get_level_values(0).isin(names)]
        frame.index = frame.index.remove_unused_levels()
    return frame


def chosen_curves(state: FitState, terms: Any) -> list[int]:
    """The curves that the user named, or all."""
    curves = state.layout.curves[: len(by_values(state))]
    return named_among([curve.aliases for curve in curves], terms)


def named_among(aliases: Sequence[Sequence[str]], terms: Any) -> list[int]:
    """The places of the named terms, or all. A formula's term stands for all of its columns."""
    among = range(len(aliases))
    if terms is None:
        return list(among)
    chosen, names = [], [aliases[k][0] for k in among]
    for term in ([terms] if isinstance(terms, str) else list(terms)) or [None]:
        found = [k for k in among if term == aliases[k][0]] or [
            k for k in among if term in aliases[k]
        ]
        if not found:
            raise ValueError(
                f"{term!r} is not one of the varying terms {listing(names)}."
                + suggestion(term, names)
            )
        chosen += found
    return list(dict.fromkeys(chosen))


def labels_at(state: FitState, curve: int, points: Array) -> pd.Index:
    """Points of a curve's index as the user knows them: periods keep their labels."""
    periods = state.layout.periods
    places = find_steps(periods.positions, points)
    if state.layout.curves[curve].is_time and not periods.numeric and (places >= 0).all():
        return periods.labels[places]
    return pd.Index(points)


def for_index(state: FitState, curve: int, given: Any, option: str) -> Any:
    """An option's value for this curve, where a mapping gives it by index."""
    if state.layout.curves[curve].by in state.layout.surfaces:
        return None
    indices = list(dict.fromkeys(state.layout.curves[k].by for k in along_one_index(state)))
    if not isinstance(given, Mapping):
        if (
            len(indices) > 1
            and given is not None
            and not (isinstance(given, str) and given == "mean")
        ):
            raise ValueError(
                f"The curves run along {listing(indices)}, so {option} must be a mapping by index."
            )
        return given
    for name in given:
        if name not in indices:
            raise ValueError(
                f"{option} names {name!r}, which is not one of the indices {listing(indices)}."
                + suggestion(name, indices)
            )
    return given.get(state.layout.curves[curve].by)


def read_grid(
    state: FitState, curve: int, grid: Any, option: str = "grid"
) -> tuple[Array, pd.Index]:
    """The points on the scale of a curve's index, and their labels."""
    default, grid = by_values(state)[curve].grid, for_index(state, curve, grid, option)
    if grid is None:
        return default, labels_at(state, curve, default)
    if isinstance(grid, Sized):
        check_count("The number of points in grid", len(grid), 0, MOST_GRID_POINTS)
    labels = as_labels(grid if types.is_list_like(grid) else [grid])
    periods, is_time = state.layout.periods, state.layout.curves[curve].is_time
    are_codes = is_time and not periods.numeric and labels.isin(periods.labels).all()
    if types.is_numeric_dtype(labels) and not (are_codes and periods.categories is None):
        points = labels.to_numpy(float)
        if is_time and not periods.numeric and (points > 2 * default[-1]).any():
            raise ValueError(
                f"The periods are labels such as {listing(periods.labels, 1)}, so numbers in "
                f"{option} count periods, from 1 to {default[-1]:g}. Pass those, or the labels."
            )
    elif is_time and len(labels):
        points = periods.locate(labels)
    else:
        points = np.array([np.nan])
    if not len(points) or not np.isfinite(points).all():
        raise ValueError(
            f"{option} must hold finite values of {state.layout.curves[curve].by!r}, not {grid!r}."
        )
    return points, labels


def resolve_grids(state: FitState, grid: Any) -> tuple[list[Array], list[pd.Index]]:
    """Each curve's points, kept inside the fitted range, and their labels."""
    found = [read_grid(state, curve, grid) for curve in range(len(by_values(state)))]
    return inside_range(state, [points for points, _ in found]), [labels for _, labels in found]


def inside_range(state: FitState, points: Sequence[Array]) -> list[Array]:
    """Each curve's points, moved to the nearest end of its range with a warning if beyond it."""
    warned, by = set(), by_values(state)
    for curve, (at, values) in enumerate(zip(points, by)):
        ends, name = values.ends, state.layout.curves[curve].by
        if name in state.layout.surfaces:
            bases: Any = state.record.curves and state.record.curves.bases
            if at.ndim > 1 and name not in warned and (far := bases[curve].is_far(at)).any():
                warned.add(name)
                warn(
                    f"{far.sum():,} points of {name!r} lie far from all those of the fit. The "
                    "surfaces there fade to a constant, and their bands do not allow for that."
                )
            continue
        slack = 1e-9 * (ends[1] - ends[0])
        outside = (at < ends[0] - slack) | (at > ends[1] + slack)
        if outside.any() and name not in warned:
            warned.add(name)
            low, high = labels_at(state, curve, ends)
            warn(
                f"{outside.sum():,} values of {name!r} are outside the fitted range, "
                f"{low} to {high}. The curves are held at their end values there."
            )
    return [at if at.ndim > 1 else np.clip(at, *values.ends) for at, values in zip(points, by)]

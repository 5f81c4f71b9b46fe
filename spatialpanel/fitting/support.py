"""Where the data inform each curve: its default grid, and the stretches where they say nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from spatialpanel._checks import Array, listing
from spatialpanel.curves.bases.surface import uninformed_sites
from spatialpanel.fitting.record import QUANTILES, ByValues
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.layout import Layout
from spatialpanel.parts.sample import Sample

_GRID_POINTS = 50
_TAIL = 0.01  # the share of rows at each end that a default grid leaves out
# A stretch is blank if it lacks this many informative rows, which chance cannot explain.
_TELLING_ROWS = 12
_HARDLY = 0.02  # the share of a variance that lies within entities


def index_values(sample: Sample, layout: Layout) -> list[ByValues]:
    """Where each curve's index lies."""
    found: list[ByValues] = []
    for curve, first in enumerate(sample.same_index):
        own = (
            found[first]
            if first < curve
            else values_of(sample.index(curve), layout.by_is_time[curve])
        )
        found.append(replace(own, blanks=_blanks(sample, layout, curve)))
    return found


def values_of(by: Array, is_time: bool) -> ByValues:
    """Where an index lies, as yet without blanks."""
    grid, quantiles = np.unique(by), np.quantile(by, QUANTILES, method="inverted_cdf")
    ends = grid[[0, -1]]
    if is_time and len(grid) > 2 * _GRID_POINTS:
        grid = grid[np.linspace(0, len(grid) - 1, _GRID_POINTS).round().astype(int)]
    elif not is_time and len(grid) > _GRID_POINTS:
        # Values of the index itself at even ranks, so that none lies in an empty stretch.
        ranks = np.linspace(_TAIL, 1 - _TAIL, _GRID_POINTS)
        grid = np.unique(np.quantile(by, ranks, method="inverted_cdf"))
    return ByValues(grid, quantiles, ends, np.zeros((0, 2)))


def _blanks(sample: Sample, layout: Layout, curve: int) -> Array:
    """The open intervals of its index in which a curve's regressor carries no information."""
    x, observed, is_time = sample.varying[:, :, curve], sample.observed, layout.by_is_time[curve]
    informs = x != 0
    if (sites := sample.sites_of(curve)) is not None:
        if sites.is_by_entity and layout.structure.effects.absorbs_entities:
            lowest = np.where(observed, x, np.inf).min(axis=1, keepdims=True)
            informs = x > lowest + 1e-12 * np.abs(x).max()
        used, codes = np.unique(sample.index(curve).astype(int), return_inverse=True)
        blank = uninformed_sites(sites, used, np.bincount(codes, informs[observed]) > 0)
        return blank[:, None] + [-0.5, 0.5]
    is_flat = [name in (layout.intercept, ONES) for name, _ in layout.varying]
    has_trend = any(flat and along for flat, along in zip(is_flat, layout.by_is_time))
    if is_time and not is_flat[curve] and (layout.structure.effects.period_df or has_trend):
        # What all entities share in a period goes to the period's own level.
        lowest = np.where(observed, x, np.inf).min(axis=0)
        informs = x > lowest + 1e-12 * np.abs(x).max()
    informs = informs[observed]
    if informs.all() or not informs.any():
        return np.zeros((0, 2))
    by = sample.index(curve)
    edges = np.concatenate([[-np.inf], np.unique(by[informs]), [np.inf]])
    silent = by[~np.isin(by, edges)]
    counts = np.bincount(np.searchsorted(edges, silent) - 1, minlength=len(edges) - 1)
    blank = counts > 0 if is_time else counts * informs.mean() > _TELLING_ROWS
    return np.column_stack([edges[:-1], edges[1:]])[blank]


def warnings_about_support(sample: Sample, layout: Layout, by: Sequence[ByValues]) -> list[str]:
    """Warnings about curves that the data inform only in part, or hardly at all."""
    warnings, weak = [], []
    for curve, (name, values) in enumerate(zip(layout.varying_names, by)):
        if len(values.blanks):
            share = values.is_blank(sample.index(curve)).mean()
            state, kind = "or the same for all entities, over a stretch", "curve"
            if layout.by[curve] in layout.surfaces:
                state, kind = "or never changes, in a region", "surface"
            warnings.append(
                f"{name!r} is zero, {state} of {layout.by[curve]!r} that holds {share:.0%} of the "
                f"rows. The data say nothing of its {kind} there, which is given as NaN."
            )
        columns = (sample.varying[:, :, curve], sample.by[:, :, curve])
        is_trend = (sites := sample.sites_of(curve)) is not None and not sites.is_by_entity
        if (
            layout.structure.effects.absorbs_entities
            and not is_trend
            and all(_hardly_varies(c, sample.observed) for c in columns)
        ):
            weak.append(curve)
    if weak:
        names, indices = ([items[k] for k in weak] for items in (layout.varying_names, layout.by))
        warnings.append(
            f"{listing(dict.fromkeys(indices))} hardly varies within entities, so the fixed "
            f"effects absorb nearly all that the curves of {listing(names)} could show, and "
            "their shapes mean little. Start `varying` with '0 +' to leave out the intercept, "
            "or use effects='random'."
        )
    return warnings


def _hardly_varies(values: Array, observed: Array) -> bool:
    """Judged by ranks, so that a few huge entities do not decide."""
    step = -(-values.size // 5_000)  # a large panel is judged by some of its entities
    values, observed = values[::step], observed[::step]
    ranks, entity = stats.rankdata(values[observed]), np.nonzero(observed)[0]
    means = np.bincount(entity, ranks) / np.maximum(np.bincount(entity), 1)
    return bool(np.mean((ranks - means[entity]) ** 2) <= _HARDLY * ranks.var())

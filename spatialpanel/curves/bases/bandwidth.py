"""Choose a bandwidth, and refuse one that the data cannot support."""

import math

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.bases.kernel_sums import REACH, KernelSums
from spatialpanel.curves.bases.local_fits import (
    EQUIVALENT_WIDTH,
    KernelSmoother,
    Points,
    level_solver,
)

# The share of rows whose window may be widened before the bandwidth itself is at fault.
_SPARSE_SHARE = 0.1
_COARSE_GRID = 12


def checked_smoother(points: Points, width: float, kernel: str, widen: bool) -> KernelSmoother:
    """The smoother with this bandwidth, or an error that names one that would work."""
    smoother = KernelSmoother(points, width, kernel, widen)
    if _is_supported(smoother, widen):
        return smoother
    enough = first_supported(points, width, kernel, widen).width
    unit = 10.0 ** (math.floor(math.log10(enough)) - 2)
    tail = smoother.n_widened <= _SPARSE_SHARE * points.n_rows
    raise ValueError(
        f"bandwidth={width:g} is too small: around {smoother.n_widened:,} of {points.n_rows:,} "
        "rows the window holds too few distinct values to fit a line, or to tell it from the "
        "fixed effects. Use a bandwidth of at least "
        f"{math.ceil(enough / unit) * unit:.3g}, or bandwidth='cv'"
        + (", or widen=True to stretch only those windows." if tail else ".")
    )


def _is_supported(smoother: KernelSmoother, widen: bool) -> bool:
    return smoother.n_widened <= (_SPARSE_SHARE * smoother.points.n_rows if widen else 0)


def first_supported(points: Points, width: float, kernel: str, widen: bool) -> KernelSmoother:
    """The smoother with the least bandwidth, from ``width`` up, that the data support."""
    width = max(width, _smallest_sensible(points, kernel))
    while not _is_supported(smoother := KernelSmoother(points, width, kernel, widen), widen):
        width *= 1.2
    return smoother


def _smallest_sensible(points: Points, kernel: str) -> float:
    """A window must reach past the typical gap between values, such as one period."""
    return 1.1 * float(np.median(np.diff(points.values))) / EQUIVALENT_WIDTH[kernel]


def rule_of_thumb(points: Points, kernel: str) -> KernelSmoother:
    """The smoother with Silverman's bandwidth, raised as far as the data need."""
    quartiles = np.quantile(points.by, [0.25, 0.75])
    spread = min(points.by.std(ddof=1), (quartiles[1] - quartiles[0]) / 1.349 or math.inf)
    width = 2.345 * spread * points.n_rows**-0.2 / EQUIVALENT_WIDTH[kernel]
    return first_supported(points, float(width), kernel, widen=True)


def cross_validated(
    pilot: KernelSmoother, outcome: Array, entity: Array, demean: bool
) -> tuple[KernelSmoother, bool]:
    """The smoother that best predicts each entity's ``outcome`` from the other entities.

    The flag says that no narrower bandwidth was tried.
    With ``demean`` each entity's mean error is forgiven, since its effect is unknown to the
    others. All bandwidths are judged on the same rows: those that each can predict.
    """
    points, kernel = pilot.points, pilot.kernel
    least = max(pilot.width / 5, _smallest_sensible(points, kernel))
    most = max(2 * points.span / EQUIVALENT_WIDTH[kernel], 2 * least)
    # A far outlier must not spread the grid thinly over useless bandwidths.
    grid = np.geomspace(least, min(most, 25 * pilot.width), _COARSE_GRID)
    errors: dict[float, Array] = {}

    def best_after(widths: Array) -> float:
        for width in widths:
            error = left_out_errors(points, outcome, entity, float(width), kernel)
            if np.isnan(error).mean() <= _SPARSE_SHARE:
                errors[float(width)] = error
        if not errors:
            raise ValueError(
                "Cross-validation cannot predict each entity from the others, because they share "
                "too few values of `by`. Give a number as the bandwidth, or 'rot'."
            )
        shared = np.all([np.isfinite(error) for error in errors.values()], axis=0)
        return min(errors, key=lambda width: _loss(errors[width][shared], entity[shared], demean))

    finer = best_after(grid) * (grid[1] / grid[0]) ** (np.array([-2, -1, 1, 2]) / 3)
    best = best_after(finer[(finer >= least) & (finer <= grid[-1])])
    return first_supported(points, best, kernel, widen=True), best == min(errors)


def _loss(error: Array, entity: Array, demean: bool) -> float:
    explained = np.bincount(entity, error) ** 2 / np.maximum(np.bincount(entity), 1)
    return float(error @ error - demean * explained.sum())


def left_out_errors(
    points: Points, outcome: Array, entity: Array, width: float, kernel: str
) -> Array:
    """Each row's error when its entity is left out; NaN where too few rows remain."""
    x, n_terms = points.regressors, points.n_terms
    columns = np.column_stack([x, outcome])
    products = (x[:, :, None] * columns[:, None, :]).reshape(len(x), -1)
    everyone = points.sums(points.values, width, kernel, 2)(
        np.column_stack([points.products(columns), points.counts])
    )
    # Laid end to end, too far apart to meet, the entities' own sums come from one pass.
    spacing = math.ceil(points.span / width + 2 * REACH[kernel] + 4)
    apart = (points.by - points.centre) / width + spacing * entity
    order = np.argsort(apart, kind="stable")
    own = KernelSums(apart[order], apart, kernel, 2)(
        np.column_stack([products, np.ones(len(x))])[order]
    )
    others = everyone[:, points.group] - own
    sums = others[:, :, :-1].reshape(3, len(x), n_terms, n_terms + 1)
    mass = others[0, :, -1]
    solver, posed = level_solver(sums[..., :-1], mass, max(1.0, width / points.span))
    levels = np.einsum("ijk,ik->ij", solver, np.hstack([sums[0, ..., -1], sums[1, ..., -1]]))
    posed &= mass >= points.comfortable / 2
    return np.where(posed, outcome - np.einsum("ij,ij->i", x, levels), np.nan)

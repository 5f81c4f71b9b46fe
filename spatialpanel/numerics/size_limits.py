"""The sizes at which one numerical method gives way to another, and the switch to exact ones."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from sys import maxsize
from typing import Any


@dataclass(frozen=True)
class SizeLimits:
    """What holds up to each size. Those named ``exact_`` lead to an approximation beyond it."""

    exact_logdet_entities: int = 200  # log|I - rho W| comes from all the eigenvalues of W
    exact_dense_entities: int = 1_500  # a dense W is factorised, and beyond it deflated
    exact_trace_entries: int = 2_500_000  # of the unit vectors for the traces in standard errors
    exact_leverage_entities: int = 5_000  # the error of sigma2 counts each row's own leverage
    exact_probes: int = 400  # so few unit vectors are used at any size
    exact_cells: int = 2_000  # no trace of a panel depends on the order of its entities
    exact_rho_periods: int = 60  # traces are not interpolated between the periods' values of rho
    exact_mean_entities: int = 1_000  # traces take no short cuts through the entities' means
    exact_gap_entities: int = 400  # the likelihood's correction for missing cells has no probes
    exact_bias_pairs: int = 256  # of unit vectors for the Nickell bias; beyond, so many probes
    exact_anchor_entries: int = 5_000_000  # the M-estimator's root and errors have no probes
    exact_diagonal_entities: int = 500  # the diagonals of all powers of W have no probes
    exact_impact_entities: int = 1_000  # each entity's direct impact has no probes
    exact_stationary_entities: int = 1_000  # space-time errors have a dense covariance
    exact_kernel_rows: int = 10_000  # a kernel curve's standard errors are not binned
    exact_kernel_points: int = 120  # nor interpolated from a fine grid
    exact_dummy_entries: int = 400_000  # the effects beside a kernel curve are solved directly
    exact_event_entries: int = 5_000_000  # the bias from an event's dummies has no probes
    probe_entries: int = 30_000_000  # more random probes are drawn while a trace is too noisy
    search_entries: int = 300_000  # each step towards the M-estimator's root has no probes
    cluster_entries: int = 4_000_000  # clusters times cells, for sums over all pairs of clusters
    binned_nodes: int = 3_000  # binning a kernel curve saves time
    few_gaps: int = 12  # the correction for missing cells has so low a rank that it is exact
    few_neighbours: int = 40  # W has no dominant subspace worth treating apart
    dense_entities: int = 200  # W is held as a dense matrix
    sparse_share: float = 0.1  # of nonzero entries, for a larger W to be held as a sparse one
    dense_power_entities: int = 4_000  # the powers of a dense W are dense products
    dense_gap_entities: int = 400  # the correction for a few missing cells is a dense matrix
    stacked_entries: int = 10_000_000  # a filter that changes holds all the periods' inverses
    narrow_entities: int = 100  # those inverses serve even a single solve
    dense_columns: int = 500  # a dense factorisation finds the rank of the dummies
    dense_sweep_work: int = 5_000  # further effects' count cubed over the cells: a dense system
    pilot_cells: int = (
        20_000  # of a larger panel, which may prove that its regressors have full rank
    )
    dense_effects: int = 200  # the equations for the effects are dense
    dense_effect_products: int = 600  # where they are dense, so are the products that they sum
    dense_eigenvalues: int = 200  # an extreme eigenvalue of W is picked from all of them
    dense_filter_eigenvalues: int = 300  # the same for a filter with several spatial lags
    dense_last_resort: int = 2_000  # the same where ARPACK does not converge
    dense_laplacian: int = 400  # the map's smoothest patterns come from a dense decomposition
    calibrated_entries: int = (
        60_000_000  # spatial standard errors scale all the mean's scores at once
    )
    inverted_rows: int = 200  # an explicit inverse serves repeated solves
    sparse_row_entries: int = 1_000  # a row is ordered with the others, and beyond it put last
    iterated_columns: int = 40  # solves with a deflated W iterate, and beyond it factorise
    band_width: int = 300  # a banded Cholesky factorisation beats a general sparse one
    banded_entities: int = 40_000  # a band is tried for log|I - rho W|
    kept_precisions: int = 500  # entities whose error precisions are kept for the next trace
    held_entries: int = 4_000_000  # a spline basis is held in memory, and beyond it streamed


_current = ContextVar("size_limits", default=SizeLimits())  # noqa: B039, since it is frozen
size_limits = _current.get


@contextmanager
def override(**sizes: Any) -> Iterator[None]:
    """Replace some of the sizes within a ``with`` block, in this thread alone."""
    token = _current.set(replace(size_limits(), **sizes))
    try:
        yield
    finally:
        _current.reset(token)


def exact() -> AbstractContextManager[None]:
    """Use exact methods in place of the approximations for large panels, to check a number.

    Within ``with sp.exact():`` no trace is estimated from random probes, no kernel is binned, and
    log-determinants come from all the eigenvalues. Time grows with the cube of the number of
    entities, and memory with its square. Results are computed on demand, so fit the model and ask
    for its standard errors, impacts and curves inside the block.

    Returns
    -------
    context manager

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> with sp.exact():
    ...     errors = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit().bse
    """
    return override(**{f.name: maxsize for f in fields(SizeLimits) if f.name.startswith("exact_")})

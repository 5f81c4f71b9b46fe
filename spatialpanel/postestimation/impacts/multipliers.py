"""Direct, indirect and total impacts of LeSage and Pace (2009).

A regressor with coefficient b and a spatial lag with coefficient d have the impact matrix
K (b I + d W), where K is the inverse of the outcome filter. The direct impact is the mean of its
diagonal and the total impact the mean of its row sums, so each is linear in b and d.
With several matrices for the regressors' lags there is a d for each.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._checks import Array, check_choice
from spatialpanel.fitting.state import FitState
from spatialpanel.parts.dynamics import System
from spatialpanel.postestimation.impacts import matrices as impact_matrices
from spatialpanel.postestimation.impacts.long_run import long_run_system, summed_lags

EFFECTS = ("direct", "indirect", "total")
ENTITY_EFFECTS = ("direct", "received", "sent")


@dataclass(frozen=True)
class Multipliers:
    """The mean direct and total impact of a coefficient of one, over the cells that ``exists``.

    They are functions of the autoregressive parameters: the coefficients of the outcome's lags in
    time, and then rho or its like. At most one field splits the means: by the cells'
    ``groups`` (N, T), by entity, or into the parts that have travelled so many ``orders`` of links.
    ``scales`` gives the curves' basis functions in a period, which then have multipliers too.
    ``inward`` multiplies the filter's parameters, and ``net_entities`` is as in ``net_direct``.
    """

    system: System
    exists: Array
    long_run: bool
    picks: Array  # the matrix that turns the fit's parameters into the autoregressive ones
    groups: Array | None = None
    entities: bool = False
    orders: int = 0
    scales: Callable[[int], impact_matrices.Scales] | None = None
    inward: Array | float = 1.0
    net_entities: float = 0.0
    shares: Array | None = None  # (N, T): the cells' weights in means over several entities

    def __call__(self, ar_params: Array) -> Array:
        """The impacts (3 averages, coefficients) of a unit of b and of each d. NaN if unstable."""
        lags, values = np.split(ar_params, [len(self.system.lags)])
        outcome, factor, values = self.system.outcome, 1.0, values * self.inward
        stable = outcome.contains(values)
        if self.long_run:
            values, factor = replace(self.system, values=values, lags=lags).steady_state()
        if not (stable and outcome.contains(values)):
            values, factor = np.zeros(len(values)), np.nan
        found = self._averages(values) * factor
        own, received = found[:, 0], found[:, 1]
        last = found[:, 2] - own if self.entities else received
        own = net_direct(own, received, self.net_entities)
        return np.stack([own, received - own, last], axis=1).reshape(3 * len(found), -1)

    def key(self, ar_params: Array) -> str:
        """A name for the answer at these parameters, whose last digits vary by machine."""
        groups, periods = self.groups, np.arange(self.exists.shape[1])
        by_period = groups is not None and (groups == periods).all()
        split = groups is None, by_period, self.entities, self.orders, self.scales is None
        return f"impacts {self.long_run} {[*map(int, split)]} {(ar_params.round(8) + 0.0).tolist()}"

    def _averages(self, values: Array) -> Array:
        """Of the diagonals, row sums and perhaps column sums: (averages, 2 or 3, b and each d)."""
        outcome, exists = self.system.outcome, self.exists
        w, n_cells = outcome.w, int(exists.sum())
        shares = 1.0 * exists if self.shares is None else self.shares
        is_weighted = self.shares is not None and w.all_links.sparse.nnz
        in_detail = self.entities or self.groups is not None or self.scales or is_weighted
        if outcome.has_multipliers and w.durbin.get(True) is w and not in_detail:
            whole = outcome.multipliers(values, n_cells)[None]
        elif self.entities:
            total = sum(self._cells(values)) / np.maximum(exists.sum(axis=1), 1)
            return total.transpose(2, 0, 1)
        else:
            groups = np.zeros(exists.shape, int) if self.groups is None else self.groups
            sizes = np.bincount(groups.ravel(), shares.ravel())
            total = sum(
                found[:2] * share @ (own[:, None] == np.arange(len(sizes)))
                for own, share, found in zip(groups.T, shares.T, self._cells(values))
            )
            whole = (total / np.maximum(sizes, 1e-300)).transpose(2, 0, 1)
        if not self.orders:
            return whole
        kinds = np.arange(w.shape[1]) if self.scales else w.kinds
        steps = [
            impact_matrices.by_order(
                outcome,
                values,
                t,
                exists[:, t],
                shares[:, kinds == kinds[t]].sum(axis=1),
                self.orders,
                self._scales(t),
            )
            for t in np.unique(kinds, return_index=True)[1]
        ]
        first = np.sum(steps, axis=0) / shares.sum()
        return np.concatenate([first, whole - first.sum(axis=0)])

    def _scales(self, t: int) -> impact_matrices.Scales:
        return self.scales(t) if self.scales else []

    def _cells(self, values: Array) -> Iterator[Array]:
        """Each period's diagonals, row sums and column sums, of shape (3, matrices, N)."""
        outcome, known = self.system.outcome, {}
        for t, (kind, exists) in enumerate(zip(outcome.w.kinds, self.exists.T)):
            if (key := (kind, exists.tobytes())) not in known:
                known[key] = impact_matrices.by_entity(outcome, values, t, exists)
            yield impact_matrices.scaled_by_entity(
                outcome, values, t, exists, known[key], self._scales(t)
            )

    @property
    def units(self) -> Array:
        """A natural size for each autoregressive parameter."""
        return np.concatenate([self.system.lag_units, self.system.outcome.units])


def net_direct(direct: Array, total: Array, n_entities: float) -> Array:
    """The direct impact on an entity's distance from the period's mean; the plain one for zero.

    With J = I - 11' / N and the impact matrix S, that is tr(J S) / (N - 1). It stays finite as rho
    nears one under row-normalised weights, when only the common part of S grows without bound.
    """
    return (n_entities * direct - total) / (n_entities - 1) if n_entities else direct


def multipliers_of(state: FitState, horizon: str) -> Multipliers:
    """The fit's, once it is known to have impacts at this horizon."""
    check_choice("horizon", horizon, ("short", "long"))
    layout, system, each = state.layout, state.system(), np.eye(len(state.record.params))
    if not system.outcome.contains(system.values):
        raise ValueError(
            "The estimate of rho lies outside the stable range, so there are no impacts."
        )
    of_filter, picks = layout.filter_span, state.ar_params(each)
    if horizon == "long":
        system = long_run_system(state)
        picks = np.hstack([summed_lags(state, each), each[:, of_filter]])
    return Multipliers(
        system,
        ~layout.absent[:, layout.n_initial :],
        horizon == "long",
        picks.T,
        inward=state.inward[of_filter],
        net_entities=state.net_entities,
        shares=state.shares if state.is_weighted else None,
    )

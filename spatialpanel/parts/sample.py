"""A model's data on the grid of entities and periods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.parts.absorbed import Groups, entity_means
from spatialpanel.parts.sites import Sites


@dataclass(frozen=True)
class Sample:
    """Data on the grid of N entities and T periods. An unknown value is zero.

    A dynamic model's first p periods are not on the grid: they are ``initial``.
    """

    y: Array  # (N, T)
    exog: Array  # (N, T, k), with Durbin lags and without lags of y
    varying: Array  # (N, T, p)
    by: Array  # (N, T, p): each curve's index, which for a surface is the number of its site
    centred: Array  # (p,): the curves that average zero, since something else has their level
    observed: Array  # (N, T): the cells that have an equation
    w: PanelOperator
    unknown: Array  # (N, T): cells that exist, but whose values are unknown
    absent: Array  # (N, T): cells that do not exist
    has_durbin: bool
    initial: Array | None = None  # (N, 2 p): y and W y in those periods, the latest first
    scale: Array | None = None  # (N, q): the absolute scale covariates
    # (N, T): cells whose unknown outcome in the periods before reaches their neighbours' equations
    unknown_lag: Array | None = None
    instruments: Array | None = None  # (N, T, m): those from outside the model
    before: Array | None = None  # exog, varying and instruments in the last initial period
    # (N, p, 2 + k): y, W y and exog in the initial periods, in order, with NaN for the unknown
    prehistory: Array | None = None
    # (cells, k + p + m): exog, varying and by in the cells that are known but have no equation
    unused: Array | None = None
    sites: tuple[Sites | None, ...] = ()  # for each curve, if any is a surface
    event_places: tuple[int, ...] = ()  # in ``exog``, of an event's dummies and their lags
    absorbed: tuple[Groups, ...] = ()  # beside the effects' dummies
    weights: Array | None = None  # (N, T): the precisions of the innovations, if they differ
    aside: Array | None = None  # (N, T): complete cells that are left out, such as singletons
    offset: Array | None = None  # (N, T)
    separated: Array | None = None  # (N, T): cells whose outcome a link can fit only in the limit
    has_stand_ins: bool = False  # whether ``unused`` has regressors for the unknown cells too
    # Where the weights have a rate of decay: the columns (N, T) that Durbin terms lag, by name, and
    # minus the residual's derivative in that rate
    lag_sources: Mapping[str, Array] = field(default_factory=dict)
    decay_column: Array | None = None

    @property
    def has_regressors(self) -> Array:
        """The cells whose regressors are known, or have stand-ins."""
        return ~self.absent if self.has_stand_ins else ~self.unknown & ~self.absent

    def known_regressors(self) -> tuple[Array, Array, Array, Array]:
        """exog, varying and by with the ``unused`` cells put back, and the cells they cover."""
        if self.unused is None:
            return self.exog, self.varying, self.by, self.observed
        known = self.has_regressors
        columns = np.concatenate([self.exog, self.varying, self.by], axis=2)
        columns[known & ~self.observed] = self.unused
        k, p = self.exog.shape[2], self.varying.shape[2]
        return columns[:, :, :k], columns[:, :, k : k + p], columns[:, :, k + p :], known

    def holding(self, exog: Array, varying: Array, by: Array) -> Sample:
        """The sample with these ``known_regressors``."""
        observed, spare = self.observed[:, :, None], self.has_regressors & ~self.observed
        unused = np.hstack([one[spare] for one in (exog, varying, by)]) if spare.any() else None
        inside = np.where(observed, by, by[self.observed].min(axis=0))
        return replace(
            self, exog=exog * observed, varying=varying * observed, by=inside, unused=unused
        )

    @property
    def filled_y(self) -> Array:
        """The outcome with its entity's mean for each unknown value, as a start for predictions."""
        if self.has_stand_ins:
            return self.y
        return with_entity_means(self.y, ~self.unknown & ~self.absent, self.unknown)

    @property
    def nobs(self) -> int:
        return int(self.observed.sum())

    @property
    def has_unequal_weights(self) -> bool:
        return self.weights is not None and bool(np.ptp(self.weights[self.observed]))

    def index_grid(self, curve: int) -> Array:
        """A curve's index in all cells."""
        return self.by[:, :, curve]

    def index(self, curve: int) -> Array:
        """The same in the cells that have an equation."""
        return self.index_grid(curve)[self.observed]

    def sites_of(self, curve: int) -> Sites | None:
        """Those of a surface; None for a curve along one index."""
        return self.sites[curve] if self.sites else None

    @cached_property
    def same_index(self) -> list[int]:
        """For each curve, the first that has the same index, and so can share its work."""
        indices = [self.index_grid(curve) for curve in range(self.varying.shape[2])]
        return [
            next(
                k
                for k in range(own + 1)
                if self.sites_of(k) is self.sites_of(own) and np.array_equal(indices[k], index)
            )
            for own, index in enumerate(indices)
        ]

    def taking(self, places: Array) -> Sample:
        """The sample with the constant regressors at these places, in this order."""
        before, unused = (
            None if values is None else values[:, np.r_[places, self.exog.shape[2] : len(values.T)]]
            for values in (self.before, self.unused)
        )
        early = None if self.prehistory is None else self.prehistory[:, :, np.r_[0, 1, places + 2]]
        events = tuple(np.flatnonzero(np.isin(places, self.event_places)).tolist())
        fewer = replace(self, exog=np.take(self.exog, places, axis=2), event_places=events)
        return replace(fewer, before=before, unused=unused, prehistory=early)

    def keeping_curves(self, kept: Array, exog: Array | None = None) -> Sample:
        """With only the curves that the mask marks, and perhaps other known regressors."""
        own, varying, by, _ = self.known_regressors()
        fewer = self.holding(own if exog is None else exog, varying[:, :, kept], by[:, :, kept])
        return replace(fewer, centred=self.centred[kept], sites=tuple(compress(self.sites, kept)))


def with_entity_means(values: Array, known: Array, lacking: Array) -> Array:
    """(N, T) values in which each ``lacking`` cell has the mean of its entity's known ones."""
    return np.where(lacking, entity_means(values, known)[:, None], values)

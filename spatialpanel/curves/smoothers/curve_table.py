"""Fitted curves as coefficients on a basis, with their covariance, and bands from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.inference.covariance import Covariance

_SUPREMUM_DRAWS = 20_000
_RELIABLE = np.array([[0.0], [1e12], [0.0]])  # the reliability of a curve that all groups inform


@dataclass(frozen=True)
class CurveTable:
    """Each curve's coefficients on its basis, curve after curve.

    Bands lie around ``centre``, which is less biased than ``coefs`` or else the same. ``cov`` is
    the joint covariance of the public parameters and ``centre``. For penalised curves it includes
    ``bias @ bias.T``, which allows for smoothing. ``draws`` are bootstrap draws of ``centre``.

    With a robust covariance, ``reliability`` has three rows for each curve: points of its index,
    the effective number of groups behind the curve there, and its variance under the model.
    """

    bases: Sequence[Basis]
    coefs: Array
    centre: Array
    cov: Array
    draws: Array | None = None
    bias: Array | None = None
    reliability: Sequence[Array] | None = None
    precise_cov: Array | None = None  # the part of ``cov`` that adds degrees of freedom

    def block(self, curve: int) -> slice:
        return blocks_of([basis.df for basis in self.bases])[curve]

    def values(self, curve: int, at: Array, coefs: Array) -> Array:
        """One curve at the points, from the coefficients of all."""
        return self.bases[curve](at) @ coefs[self.block(curve)]

    def embedded(self, curve: int, rows: Array) -> Array:
        """Rows that act on one curve's coefficients, as rows that act on all."""
        block = self.block(curve)
        return np.pad(rows, ((0, 0), (block.start, len(self.coefs) - block.stop)))

    @property
    def own_cov(self) -> Array:
        return self.cov[-len(self.coefs) :, -len(self.coefs) :]

    @property
    def own_precise_cov(self) -> Array:
        size = len(self.coefs)
        return (
            np.zeros((size, size)) if self.precise_cov is None else self.precise_cov[-size:, -size:]
        )

    @property
    def sampling_cov(self) -> Array:
        """The covariance of ``centre`` about its own mean, without any allowance for bias."""
        if self.bias is None:
            return self.own_cov
        own = self.bias[-len(self.coefs) :]
        return self.own_cov - own @ own.T

    @classmethod
    def from_draws(
        cls,
        bases: Sequence[Basis],
        coefs: Array,
        centre: Array,
        draws: Array,
        param_draws: Array,
        bias: Array | None,
    ) -> CurveTable:
        draws, cov = around_centre(np.hstack([param_draws, draws]), centre, bias)
        if bias is not None:
            bias = np.pad(bias[-len(coefs) :], ((param_draws.shape[1], 0), (0, 0)))
        return cls(bases, coefs, centre, cov, draws[:, -len(coefs) :], bias)

    @classmethod
    def joined(cls, tables: Sequence[CurveTable]) -> CurveTable:
        """The curves of several tables, for results that each concern a single curve."""
        if len(tables) == 1:
            return tables[0]
        count = max(0 if one.draws is None else len(one.draws) for one in tables)
        draws = [
            np.full((count, len(one.coefs)), np.nan) if one.draws is None else one.draws
            for one in tables
        ]
        biases = [
            np.zeros((len(one.coefs), 0)) if one.bias is None else one.bias[-len(one.coefs) :]
            for one in tables
        ]
        reliability = [k for one in tables for k in one.reliability or [_RELIABLE] * len(one.bases)]
        return cls(
            [basis for one in tables for basis in one.bases],
            np.concatenate([one.coefs for one in tables]),
            np.concatenate([one.centre for one in tables]),
            linalg.block_diag(*(one.own_cov for one in tables)),
            np.hstack(draws) if count else None,
            linalg.block_diag(*biases),
            reliability if any(one.reliability for one in tables) else None,
            linalg.block_diag(*(one.own_precise_cov for one in tables)),
        )

    def supremum(self, design: Array, alpha: float, df: int | None) -> float:
        """The 1 - alpha quantile of the largest |t| over the rows of ``design``."""
        used = np.abs(design).any(axis=0)
        if self.draws is not None and np.isfinite(self.draws[:, used]).all():
            deviations = (self.draws - self.centre)[:, used] @ design[:, used].T
            statistics = np.abs(deviations) / np.maximum(deviations.std(axis=0, ddof=1), 1e-300)
            return float(np.quantile(statistics.max(axis=1), 1 - alpha, method="weibull"))
        return normal_supremum(design[:, used], self.own_cov[np.ix_(used, used)], alpha, df)


def normal_supremum(design: Array, cov: Array, alpha: float, df: int | None) -> float:
    """The same for rows of a normal vector with this covariance, from seeded draws."""
    values, vectors = np.linalg.eigh(cov)
    root = design @ (vectors * np.sqrt(np.maximum(values, 0)))
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    rng, shape = np.random.default_rng(0), (_SUPREMUM_DRAWS // 10, root.shape[1])
    largest = np.concatenate(
        [np.abs(rng.standard_normal(shape) @ root.T).max(axis=1) for _ in range(10)]
    )
    if df is not None:
        largest /= np.sqrt(rng.chisquare(df, len(largest)) / df)
    return float(np.quantile(largest, 1 - alpha))


def around_centre(
    draws: Array, centre: Array, bias: Array | None, places: Array | None = None
) -> tuple[Array, Array]:
    """Bootstrap draws and their covariance, with the ``places`` (by default the last) smoothed.

    A smoothed estimate comes back from each draw smoothed again, so only its spread is kept, around
    ``centre``. Refits cannot show the true curve's bias, whose root ``bias`` is therefore added.
    """
    places = np.arange(-len(centre), 0) if places is None else places
    draws = draws.copy()
    draws[:, places] += centre - draws[:, places].mean(axis=0)
    cov = np.atleast_2d(np.cov(draws.T))
    if bias is not None:
        own = bias[-len(centre) :]
        cov[np.ix_(places, places)] += own @ own.T
        noise = np.random.default_rng(0).standard_normal((len(draws), own.shape[1]))
        draws[:, places] += noise @ own.T
    return draws, cov


def blocks_of(sizes: Sequence[int]) -> list[slice]:
    """The places of consecutive blocks of these sizes."""
    return [slice(int(end - size), int(end)) for size, end in zip(sizes, np.cumsum(sizes))]


class CurveReader:
    """Reads curves off a fit: those of the sample's own outcome, or of a bootstrap draw."""

    bases: Sequence[Basis]
    penalty: Array | None = None  # of the fit around which bands lie, if not the estimator's own

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        self.estimator, self._theta = estimator, estimate.theta

    def read(self, estimate: Estimate, y: Array) -> tuple[Array, Array]:
        """The coefficients, and the centre of their bands."""
        raise NotImplementedError

    def weights(self) -> Array | None:
        """The weights (N, T, m) of the estimates that are linear in the residual."""
        raise NotImplementedError

    def _assemble(self, basis_part: Array, extra_part: Array) -> Array:
        """The centre's errors, from those of the basis coefficients and the linear estimates."""
        raise NotImplementedError

    def _probes(self, curve: int) -> Array:
        return self.bases[curve].probes

    def table(self, covariance: Covariance) -> CurveTable:
        scores, sample = covariance.scores, self.estimator.sample
        extra, jacobian = covariance.extra(self.weights())
        to_params = self.estimator.to_params(scores.estimate.psi)[1]
        cuts = [scores.n_basis, len(scores.free)]
        of_params, allowed = (to_params @ part[cuts[0] :] for part in covariance.reported(jacobian))
        of_centre = self._assemble(*np.split(covariance.bread(jacobian, self.penalty), cuts)[::2])
        bread = np.vstack([of_params, of_centre])
        cov, bias = bread @ covariance.meat(extra) @ bread.T, None
        if self.penalty is not None or allowed.any():
            bias = np.vstack([allowed, covariance.allowance(of_centre, self.penalty)])
            cov += bias @ bias.T
        table = CurveTable(
            self.bases, *self.read(scores.estimate, sample.y), (cov + cov.T) / 2, None, bias
        )
        if covariance.df is None:
            return table
        points = [self._probes(curve) for curve in range(len(self.bases))]
        rows = [self.bases[k](at) @ of_centre[table.block(k)] for k, at in enumerate(points)]
        reliability = [
            np.vstack([at, found * (not covariance.withholds(sample.index_grid(k)))])
            for k, (at, found) in enumerate(zip(points, covariance.reliability(rows, extra)))
        ]
        precise = covariance.precise_meat(extra)
        precise = None if precise is None else bread @ precise @ bread.T
        return replace(table, reliability=reliability, precise_cov=precise)

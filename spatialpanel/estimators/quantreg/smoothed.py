"""Smoothed estimating equations (Kaplan and Sun, 2017), with the effects profiled out.

A residual u has the score psi = q - 1 + L(u / h), where the logistic curve L of scale h stands for
the indicator that u is positive. The effects solve their own sums of scores, which is a convex
problem. The other coefficients solve the instruments' sums, by Newton's method.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from spatialpanel._checks import Array
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.regression.projection import FixedEffects, cross
from spatialpanel.regression.weighted_sweep import WeightedSweep

_MOST_STEPS, _HALVINGS = 500, 30
_SOLVED = 1e-9  # the mean score that an effect may leave
_ROOT_FOUND = 1e-11  # a squared distance, in standard errors
_FLAT = 1e-9  # the least weight of a cell, in units of 1 / h


class NoSolution(ValueError):
    """The equations did not converge."""


@dataclass(frozen=True)
class Piece:
    """Some cells with effects of their own. The equations are a signed sum over such pieces."""

    sign: float
    fixed: FixedEffects
    weights: Array  # (N, T), and zero outside its cells
    q: float
    bandwidth: float

    @cached_property
    def _means(self) -> WeightedSweep:
        return WeightedSweep(self.fixed, self.weights)

    def scores(self, resid: Array) -> tuple[Array, Array]:
        """psi and its derivative."""
        above = special.expit(resid / self.bandwidth)
        return above + (self.q - 1), (above * (1 - above) + _FLAT) / self.bandwidth

    def loss(self, resid: Array) -> float:
        """The smoothed check loss, whose derivative is psi."""
        soft = self.bandwidth * np.logaddexp(0, resid / self.bandwidth)
        return float(np.vdot(self.weights, soft + (self.q - 1) * resid))

    def centred(self, resid: Array) -> Array:
        """The residuals less the effects that solve their equations."""
        if not self.fixed.count:
            return resid
        loss = self.loss(resid)
        for _ in range(_MOST_STEPS):
            scores, slopes = self.scores(resid)
            pull = np.abs(self._means.fitted(scores[:, :, None])[:, :, 0]) * self.fixed.observed
            if pull.max() < _SOLVED:
                return resid
            # Far from its root an effect has no slope, so its step is kept to the residuals' reach.
            slopes = slopes + pull / np.maximum(np.abs(resid) / 3, self.bandwidth)
            sweep = WeightedSweep(self.fixed, self.weights * slopes)
            step = sweep.fitted((scores / slopes)[:, :, None])[:, :, 0]
            for _ in range(_HALVINGS):
                if (lower := self.loss(resid - step)) <= loss + 1e-13 * abs(loss):
                    break
                step = step / 2
            resid, loss = resid - step, lower
        raise NoSolution


@dataclass(frozen=True)
class Solution:
    """The ``values`` of the coefficients, and each piece's residuals (N, T) at them."""

    values: Array
    resids: Sequence[Array]


@dataclass(frozen=True)
class Equations:
    """``instruments`` have a column for each of the ``columns``. ``penalty`` multiplies values."""

    pieces: Sequence[Piece]
    columns: Array
    instruments: Array
    penalty: Array

    def sums(self, at: Solution) -> Array:
        scores = sum(
            one.sign * one.weights * one.scores(resid)[0]
            for one, resid in zip(self.pieces, at.resids)
        )
        return np.tensordot(scores, self.instruments, 2) - self.penalty * at.values

    def linearised(self, at: Solution) -> tuple[Array, list[Array]]:
        """Minus the Jacobian of ``sums`` without the penalty, and each piece's swept columns."""
        slopes, swept = np.zeros((len(at.values),) * 2), []
        for piece, resid in zip(self.pieces, at.resids):
            sweep = WeightedSweep(piece.fixed, piece.weights * piece.scores(resid)[1])
            swept.append(sweep.remove(self.columns))
            slopes += piece.sign * cross(self.instruments, swept[-1] * sweep.weights[:, :, None])
        return slopes, swept

    def solve(self, start: Solution, free: Array, maxiter: int) -> Solution:
        """The root in the ``free`` values, searched for from residuals that need not be centred."""
        at = Solution(start.values, [*map(Piece.centred, self.pieces, start.resids)])
        whole = self.pieces[0]
        weighted = self.instruments * whole.weights[:, :, None]
        gram = cross(weighted, weighted) + np.diag(self.penalty) * whole.bandwidth
        metric = inverse_on(gram, free)
        for _ in range(maxiter):
            sums = self.sums(at)
            if (distance := sums @ metric @ sums) < _ROOT_FOUND:
                return at
            slopes, swept = self.linearised(at)
            change = inverse_on(slopes + np.diag(self.penalty), free) @ sums
            at = self._nearer(at, change, swept, metric, distance)
        raise NoSolution

    def _nearer(
        self, at: Solution, change: Array, swept: list[Array], metric: Array, distance: float
    ) -> Solution:
        moves = [one @ change for one in swept]
        typical = np.sqrt(np.average(moves[0] ** 2, weights=self.pieces[0].weights))
        share = min(1.0, 5 * self.pieces[0].bandwidth / max(typical, 1e-300))
        for _ in range(_HALVINGS // 3):
            pairs = zip(self.pieces, at.resids, moves)
            resids = [piece.centred(resid - share * move) for piece, resid, move in pairs]
            sums = self.sums(found := Solution(at.values + share * change, resids))
            if sums @ metric @ sums < distance:
                return found
            share /= 2
        raise NoSolution

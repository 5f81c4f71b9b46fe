"""The likelihood's term for the outcome filter.

The score of the spatial parameter has mean zero when this term's slope is -tr(M G), where M
projects off the effects and gaps that the likelihood counts. Without any, the term is the
log-determinant. With fixed effects in a complete panel it is that of Lee and Yu (2010).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.qml.block_sums import BlockSums
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.parts.outcome import LowRank, OutcomeFilter
from spatialpanel.regression.error_covariance import Errors

PROBING_ERROR = 0.003  # the share of a standard error by which probes may move an estimate


@dataclass(frozen=True)
class Quadratic:
    """A term's expansion around the parameters ``at``, where it has this ``jet``."""

    at: Array
    jet: Array

    def __call__(self, values: Array, rough: bool = False) -> Array:
        move, (value, gradient, hessian) = (
            values - self.at,
            np.split(self.jet, [1, 1 + len(values)]),
        )
        change = hessian.reshape(len(move), -1) @ move
        return np.concatenate([value + move @ (gradient + change / 2), gradient + change, hessian])


class Jacobian:
    """The integral of -tr(M G), with M taken at the error parameters ``anchor``.

    Summed over the periods, M's diagonal blocks are a multiple of the identity plus a matrix C of
    low rank. The first gives that multiple of the log-determinant, and C a correction. Many gaps
    raise C's rank, and it is then known through ``effort`` times the usual number of probes.
    """

    def __init__(
        self, outcome: OutcomeFilter, counted: Errors, anchor: Array, effort: int = 1
    ) -> None:
        self._outcome, self._share = outcome, counted.fixed.share if outcome.names else 1.0
        self._counted, self.anchor, self._effort = counted, anchor, effort
        self.is_probed = False
        matrices = []
        sides, w = counted.fixed.sides, outcome.w
        if sides and outcome.names and not w.kinds.any() and not counted.space.size:
            matrices = [LowRank(0, sides[1], -self._share * w.shape[1] * sides[1])]
        elif outcome.names and not counted.commutes:
            sums = BlockSums(counted, anchor, outcome, effort)
            self.is_probed, matrices = sums.is_probed, sums.corrections()
        self.needs_anchor = bool(matrices) and counted.space.size > 0
        self._matrices = matrices
        self._correction = outcome.correction(matrices) if matrices else None

    def __call__(self, values: Array, rough: bool = False) -> Array:
        """The term's value, gradient and Hessian, in one flat vector."""
        term = self._share * self._outcome.logdet(values, rough)
        return term if self._correction is None else term - self._correction(values, rough)

    def anchored(self, anchor: Array) -> Jacobian:
        return Jacobian(self._outcome, self._counted, anchor, self._effort)

    def refined(self, values: Array, errors: Array) -> tuple[Jacobian, float]:
        """One with enough probes for estimates with these standard ``errors``, if memory allows.

        The share of a standard error by which its probes are likely to move them comes with it.
        """
        sums = BlockSums(self._counted, self.anchor, self._outcome, self._effort)
        while (move := float((sums.slope_error(values) * errors).max())) > PROBING_ERROR:
            if not sums.can_double:
                break
            sums.effort *= 2
        if sums.effort == self._effort:
            return self, move
        return Jacobian(self._outcome, self._counted, self.anchor, sums.effort), move

    def near(self, values: Array) -> Quadratic:
        """The term's quadratic expansion, whose height need not be right."""
        term = self._share * self._outcome.logdet(values)
        return Quadratic(
            values, term if self._correction is None else term - self._correction(values, True)
        )

    def towards(self, local: Quadratic, values: Array) -> Quadratic:
        """The next expansion. Near an edge one is too flat, and its maximum overshoots."""
        move = values - local.at
        share = 1.0 if self._outcome.contains(local.at + 1.2 * move) else 0.7
        return self.near(local.at + share * move)

    def lacking(self, local: Quadratic) -> float:
        """What the height of that expansion lacks."""
        if self._correction is None:
            return 0.0
        return float(self._correction(local.at, True)[0] - self._correction(local.at, False)[0])

    @cached_property
    def origin(self) -> Quadratic:
        """Where the search of a costly filter starts. An estimator moves it to its solution."""
        return self.near(np.zeros(len(self._outcome.names)))

    @cached_property
    def _grid(self) -> tuple[Array, Array, Array]:
        points = self._outcome.starts()
        coefs = np.array([self._outcome.coefficients(point)[0] for point in points])
        terms = self._share * self._outcome.rough_logdets(points)
        if self._correction is not None:
            terms -= [self._correction(point, True)[0] for point in points]
        return points, coefs, terms

    def start(self, squares: Array, rank: int) -> Array:
        """The best of the filter's starting points, given its columns' residual cross-products."""
        points, coefs, terms = self._grid
        if len(points) == 1:
            return points[0]
        ssrs = np.maximum(((coefs @ squares) * coefs).sum(axis=1), 1e-300)
        return points[np.argmax(terms - rank / 2 * np.log(ssrs))]


def drift(outcome: OutcomeFilter, counted: Errors, values: Array, theta: Array) -> Array:
    """The derivatives (values, theta) of tr(M G) in the anchor, which no Hessian of the term has.

    Gaps make M depend on theta enough to matter to the covariance of rho and lambda.
    """
    found = np.zeros((len(values), len(theta)))
    if counted.fixed.balanced or counted.commutes or not found.size:
        return found
    steps, lower, _ = counted.space.steps(theta)

    def traces(anchor: Array) -> Array:
        matrices = Jacobian(outcome, counted, anchor)._matrices
        return outcome.traces(matrices, values) if matrices else np.zeros(len(values))

    return first_derivatives(traces, theta, steps, lower=lower).T

"""The likelihood with common factors (Shi and Lee, 2017; Bai and Li, 2021).

The factors and their loadings are concentrated out. Projecting both out of the scores' means, as
for effects, removes the biases of order 1 / N and 1 / T that those papers derive.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng
from spatialpanel.curves.columns import RoughCurves
from spatialpanel.estimators.base import MAXITER
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.factors import (
    Components,
    FactorProjection,
    alternate,
    apart_from_regressors,
    criterion_penalty,
    free_shape,
    most_factors,
    projection_off,
)
from spatialpanel.estimators.qml.jacobian import Jacobian
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.numerics.newton import Maximum
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.panel.design import Design
from spatialpanel.panel.written_lags import as_dynamic
from spatialpanel.parts.error_structure import ErrorStructure
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.structure import Structure
from spatialpanel.regression.error_solvers import errors_on, fixed_effects
from spatialpanel.regression.projection import FixedEffects, cross

_ROUNDS, _STEPS, _SETTLED = 100, 15, 2e-5
_NEAR = 0.03  # of the parameters' units, within which an expansion serves for a start
_RANDOM_STARTS, _SAME_PEAK, _FILLINGS = 2, 0.05, 3


@dataclass(frozen=True)
class _Peak:
    height: float  # the concentrated log-likelihood
    components: Components


class _NoPeak(Exception):
    """Without a penalty, the filter's coefficients on a basis head for the edge of their space."""


class FactorSearch:
    """Starting values: the concentrated likelihood's best local maximum, with cubics for curves.

    Nothing penalises the filter's parameters yet. With ``straight``, those on a basis keep only
    their level and their slope.
    """

    def __init__(
        self, sample: Sample, structure: Structure, effects: FixedEffects, straight: bool
    ) -> None:
        self._is_straight, self._lacking = straight, 0.0
        # Newton's method needs few steps, unless it creeps along an edge of several parameters.
        self._steps = _STEPS if len(structure.outcome.names) > 1 else MAXITER
        self._effects, self._outcome = effects.without_gaps, structure.outcome.on(sample.w)
        self._gaps = None if effects.balanced else effects
        lags, rough = structure.dynamics.columns(sample, sample.y), RoughCurves(sample, effects)
        linear = np.concatenate([rough.columns, sample.exog, lags], axis=2)
        self._k, self._rank = linear.shape[2], sample.nobs - effects.count
        self._columns = effects.remove(np.concatenate([linear, self._outcome.columns(sample.y)], 2))
        self._columns[:, :, : self._k] /= np.linalg.norm(
            self._columns[:, :, : self._k], axis=(0, 1)
        )
        plain = errors_on(sample, replace(structure, errors=ErrorStructure()), effects)
        self._jacobian = Jacobian(self._outcome, plain, np.zeros(0))

    def _best_filter(self, squares: Array) -> tuple[Maximum, float]:
        """With the Jacobian term there. A large, costly one enters by an expansion that follows."""
        outcome, jacobian, rank = self._outcome, self._jacobian, self._rank
        if not outcome.is_costly or outcome.w.shape[0] <= size_limits().exact_logdet_entities:
            start = jacobian.start(squares, rank)
            best = outcome.maximise(squares, rank, jacobian, start, False, self._steps)
            return best, jacobian(best.at)[0]
        for _ in range(_STEPS):
            local = jacobian.origin
            best = outcome.maximise(squares, rank, local, local.at, False, self._steps)
            if np.abs((best.at - local.at) / outcome.units).max() < _NEAR:
                return best, local(best.at)[0] + self._lacking
            jacobian.origin = jacobian.towards(local, best.at)
            self._lacking = jacobian.lacking(jacobian.origin)
        return replace(best, converged=False), local(best.at)[0] + self._lacking

    def _step(self, fixed: FixedEffects, count: int) -> _Peak:
        """The best coefficients given ``fixed``, and then the best factors given those."""
        projected, k = fixed.remove(self._columns), self._k
        for _ in range(_FILLINGS if self._gaps else 0):
            # The EM algorithm: what the gaps could absorb is replaced by its fit.
            assert self._gaps is not None
            self._columns = self._columns - projected + self._gaps.remove(projected)
            projected = fixed.remove(self._columns)
        gram = cross(projected, projected)
        slopes = np.linalg.lstsq(gram[:k, :k], gram[:k, k:], rcond=1e-12)[0]
        squares = gram[k:, k:] - gram[k:, :k] @ slopes
        if self._is_straight:
            wiggles = np.arange(3, 1 + self._outcome.n_basis)
            squares[wiggles, wiggles] += 1e6 * squares[1, 1]
        best, height = self._best_filter(squares)
        if not best.converged and self._outcome.n_basis and not self._is_straight:
            raise _NoPeak
        values = best.at
        filtered = self._outcome.coefficients(values)[0]
        left = self._columns @ np.append(-slopes @ filtered, filtered)
        found = Components.of(left, count)
        ssr = max(np.vdot(left, left) - np.vdot(found.loadings, found.loadings), 1e-300)
        return _Peak(height - self._rank / 2 * math.log(ssr), found)

    def _climb(self, start: Components, best: _Peak | None) -> _Peak:
        count = start.factors.shape[1]
        peak = self._step(FactorProjection(self._effects, start, both=False), count)
        for _ in range(_ROUNDS):
            if best is not None and peak.components.distance(best.components) < _SAME_PEAK:
                break
            # Gauss and Newton's step is the quicker. Holding the loadings free never goes down.
            step = self._step(FactorProjection(self._effects, peak.components), count)
            if step.height < peak.height:
                step = self._step(FactorProjection(self._effects, peak.components, False), count)
            gain, peak = step.height - peak.height, step
            if gain < 1e-3:
                break
        return peak if best is None or peak.height > best.height else best

    def highest(self, count: int) -> _Peak:
        """From the components of the plain residuals, of y, of the regressors, and random ones."""
        first = self._step(self._effects, count)
        if not count:
            return first
        outcome, rng = self._columns[:, :, self._k], probe_rng()
        regressors = self._columns[:, :, : self._k + 1].transpose(2, 0, 1)
        regressors = regressors / np.linalg.norm(regressors, axis=(1, 2), keepdims=True)
        best = self._climb(first.components, None)
        spans = [
            Components.of(v.reshape(-1, v.shape[-1]), count).factors for v in (outcome, regressors)
        ]
        spans += [
            np.linalg.qr(rng.standard_normal(spans[0].shape))[0] for _ in range(_RANDOM_STARTS)
        ]
        for span in spans:
            best = self._climb(Components(span, outcome @ span), best)
        return best

    def chosen(self, most: int) -> _Peak:
        """The count that the criterion prefers. The search ends after two that bring no gain."""
        best, least, paid, since = self.highest(0), 0.0, 0.0, 0
        floor = best.height
        for count in range(1, most + 1):
            peak, paid = (
                self.highest(count),
                paid + criterion_penalty(free_shape(self._effects), count),
            )
            criterion, since = paid - 2 * (peak.height - floor) / self._rank, since + 1
            if criterion < least:
                best, least, since = peak, criterion, 0
            if since == 2:
                break
        return best


class FactorLikelihood(QuasiLikelihood):
    """Alternates between the likelihood given the factors, and the factors given its residuals."""

    fixed: FactorProjection
    _latest: Estimate  # of the alternation

    @classmethod
    def build(cls, design: Design, corrected: bool, options: dict[str, Any]) -> QuasiLikelihood:
        """If the criterion finds no factors, this is the plain likelihood."""
        sample, structure = as_dynamic(design)
        effects = fixed_effects(sample, structure)
        most = most_factors(effects, structure.factors.asked)
        for straight in (False, True):
            search = FactorSearch(sample, structure, effects, straight)
            highest = search.chosen if structure.factors.is_chosen else search.highest
            with suppress(_NoPeak), apart_from_regressors():
                found = highest(most).components
                break
        if not found.factors.size:
            return QuasiLikelihood(sample, structure, corrected, effects)
        return cls(sample, structure, corrected, projection_off(effects, found))

    def maximise(self, start: Array | None, maxiter: int) -> Estimate:
        def fit() -> tuple[Components, float]:
            nonlocal start
            self.objective = self.objective_of(self.sample.y)
            self._latest = self.objective.maximise(start, maxiter)
            start = self._latest.theta
            change = np.abs(start - self.anchored_at).max(initial=0) * self.jacobian.needs_anchor
            return self._components_at(self._latest), change

        if alternate(self, fit, _ROUNDS, _SETTLED if self.sample.observed.all() else 10 * _SETTLED):
            return self._latest
        return replace(super().maximise(start, maxiter), converged=False)

    def rebind(self, fixed: FixedEffects) -> None:
        self.anchored_at = self._latest.theta
        super().rebind(fixed)
        if (local := self.objective.local) is not None:
            self.jacobian.origin = self.jacobian.near(local.at)

    def _components_at(self, estimate: Estimate) -> Components:
        """Principal components of the whitened residuals, since spatial errors mimic factors."""
        error_filter, common = self.errors.filter_at(estimate.theta), self.fixed.common
        filled = common(self.left(estimate, self.sample.y)[:, :, None])
        white = np.where(self.errors.filter.active[:, :, None], error_filter.whiten(filled), filled)
        found = Components.of(
            self.fixed.effects.without_gaps.remove(white)[:, :, 0], self.fixed.n_factors
        )
        spatial = self.space.filter_params(estimate.theta)[0]
        loadings = self.errors.filter.w.period(0).solve(spatial, found.loadings)
        return replace(found, loadings=loadings)

    def at(self, psi: Array) -> Estimate:
        self.maximise(None, MAXITER)
        return super().at(psi)

"""Choose the penalties by restricted maximum likelihood (REML), in turn with all else."""

import math
from abc import ABC, abstractmethod
from typing import cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.bases.penalty import Ridge
from spatialpanel.curves.columns import RoughCurves
from spatialpanel.curves.smoothers.penalized_curves import LEVEL, SLOPE, WIGGLES, PenalizedCurves
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.parts.outcome import DegenerateFit

_ROUNDS, _SWEEPS, _START_DF, _INFINITE = 12, 3, 6.0, 1e7
# Intervals for a filter's penalised parameters lie around a fit with this share of the penalty, and
# at least this many effective df. That is lighter than a slope's, since a reform makes them jump.
_BAND_SHARE, _BAND_DF = 0.03, 7.0


class _Search(ABC):
    """Alternates between the estimate at given penalties and the best penalties at an estimate."""

    settled_df: float  # the search ends when no effective df moves by more than this

    @abstractmethod
    def _fit(self, theta: Array | None, search: bool) -> Estimate:
        """The estimate at the current penalties. Without ``search``, theta may stay as it is."""

    @abstractmethod
    def _update(self, fit: Estimate) -> None:
        """Set the penalties that suit this estimate."""

    @abstractmethod
    def _df(self) -> Array | float:
        """The effective degrees of freedom of each penalised block."""

    def _alternate(self, always_searches: bool) -> Estimate:
        fit, searched = self._fit(None, search=True), True
        for _ in range(_ROUNDS):
            before = self._df()
            self._update(fit)
            # The errors' parameters are costly, so they move only once the penalties have settled.
            fit = self._fit(fit.theta, search=always_searches)
            if np.max(np.abs(self._df() - before)) > self.settled_df:
                searched = always_searches or not len(fit.theta)
            elif searched:
                break
            else:
                fit, searched = self._fit(fit.theta, search=True), True
        return fit


def choose_filter_penalty(estimator: Estimator) -> None:
    """Set the penalties on those of the filter's parameters that are coefficients on a basis."""
    if estimator.outcome.n_basis <= 2:  # a level and a slope are not penalised
        return
    try:
        _FilterSearch(estimator).run()
    except (DegenerateFit, np.linalg.LinAlgError) as error:
        raise ValueError(estimator.outcome.without_peak) from error


class _FilterSearch(_Search):
    """The objective is not quadratic in a filter's parameters, so REML works on its expansion.

    The varying terms are rough cubics meanwhile, so that their own sizes can follow.
    """

    settled_df = 0.05

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._block = estimator, slice(2, estimator.outcome.n_basis)
        self._marks = np.zeros(len(estimator.filter_penalty), bool)
        self._marks[self._block] = True
        rough = estimator.with_curves(RoughCurves(estimator.sample, estimator.fixed))
        lags = rough.fixed.remove(rough.outcome.regressors(0.0 * self._marks, rough.sample.y))
        self._scale = float(np.square(lags).sum(axis=(0, 1))[self._block].mean())
        self._weight, self._own_df = 1e-2 * self._scale, np.inf
        rough.filter_penalty = self._weight * self._marks
        self._objective = rough.objective_of(rough.sample.y)
        self._unpenalised = rough.curves.penalty

    def _fit(self, theta: Array | None, search: bool) -> Estimate:
        self._objective.filter_penalty = self._weight * self._marks
        self._objective.penalise(self._unpenalised, 0)
        return self._objective.maximise(theta)

    def _update(self, fit: Estimate) -> None:
        # The least squares problem with the same information, solution and sum of squares.
        rank, products = self._estimator.errors.rank, self._objective.filter_products(fit)
        with_outcome = (products + np.diag(self._weight * self._marks)) @ fit.outcome
        total = fit.sigma2 * rank + with_outcome @ fit.outcome
        whole = np.block([[products, with_outcome[:, None]], [with_outcome, total]])
        self._ridge = Ridge.of(whole, np.zeros(len(with_outcome)), self._block)
        self._weight = min(self._ridge.best(rank), _INFINITE * self._scale)
        self._own_df = float(self._ridge.df(self._weight))

    def _df(self) -> float:
        return self._own_df

    def run(self) -> None:
        estimator, _ = self._estimator, self._alternate(always_searches=True)
        lighter = min(_BAND_SHARE * self._weight, self._ridge.weight_for(_BAND_DF - 2))
        estimator.filter_penalty = self._weight * self._marks
        estimator.band_penalty = lighter * self._marks
        estimator.filter_df = self._own_df + int((~self._marks).sum())
        estimator.start_from(self._objective)


class PenaltySearch(_Search):
    """For the varying terms, on one set of cross-products. ``open_curves`` need a penalty."""

    settled_df = 0.02

    def __init__(self, estimator: Estimator, open_curves: Array, select: bool) -> None:
        self._estimator, self._select = estimator, select
        self._curves = cast(PenalizedCurves, estimator.curves)
        self._open = [
            k for k in np.flatnonzero(open_curves).tolist() if self._curves.bases[k].df > 2
        ]
        self._selected = np.flatnonzero(open_curves & select).tolist()
        self._objective = estimator.objective_of(estimator.sample.y)

    def _fit(self, theta: Array | None, search: bool) -> Estimate:
        objective = self._objective
        objective.penalise(self._curves.penalty, self._estimator.discount)
        found = (
            objective.maximise(theta) if search or theta is None else objective.concentrated(theta)
        )
        self._estimator.start_from(objective)
        self._products = objective.products(found)
        self._curves.settle(lambda: self._products[:-1, :-1])
        return found

    def _df(self) -> Array:
        return self._curves.df_by_curve()

    def run(self) -> Array:
        """Set the curves' weights, and return error parameters that suit them."""
        curves = self._curves
        self._fit(np.zeros(self._estimator.space.size), search=False)
        if not (self._open or len(self._selected)):
            return self._fit(None, search=True).theta
        curves.weights[self._open, WIGGLES] = curves.weights_for(_START_DF)[self._open]
        fit = self._alternate(always_searches=False)
        if len(self._selected):
            self._simplify(self._with_outcome(fit))
            fit = self._fit(fit.theta, search=False)
        return fit.theta

    def _with_outcome(self, fit: Estimate) -> Array:
        """The cross-products with the curves' fit put back into the residual.

        Unless it may be dropped, a level or slope stays out: it can be huge, and changes nothing.
        """
        restore = np.eye(len(self._products))
        kept = self._select | (self._curves.penalty > 0)
        restore[: len(kept), -1] = fit.basis_coefs * kept
        return restore.T @ self._products @ restore

    @property
    def _free(self) -> int:
        return self._estimator.errors.rank - self._estimator.discount

    def _update(self, fit: Estimate) -> None:
        """Give each curve in turn its best weight, given the others'."""
        curves, products = self._curves, self._with_outcome(fit)
        for _ in range(_SWEEPS if len(self._open) > 1 else 1):
            for k in self._open:
                curves.weights[k, WIGGLES] = (
                    curves.ridge(products, k).best(self._free) / curves.units[k]
                )

    def _simplify(self, products: Array) -> None:
        """Drop each curve's wiggles, then its slope, then its level, while they are not worth it.

        A slope or a level must beat Schwarz's penalty of log n. The restricted likelihood of the
        wiggles already counts their number, so half of it applies.
        """
        curves, threshold = self._curves, math.log(self._free)
        for kind in (WIGGLES, SLOPE, LEVEL):
            for k in self._selected:
                part = curves.part(k, kind)
                if part.start == part.stop:
                    curves.weights[k, kind] = (
                        np.inf
                        if kind == WIGGLES
                        or (kind == SLOPE and np.isinf(curves.weights[k, WIGGLES]))
                        else 0
                    )
                elif np.isinf(curves.weights[k, :kind]).all():
                    ridge = curves.ridge(products, k, kind)
                    if kind == WIGGLES:
                        gain = 2 * ridge.gain(curves.weights[k, kind] * curves.units[k], self._free)
                    else:
                        gain = (
                            self._free
                            * (ridge.with_outcome**2 / ridge.eigenvalues).sum()
                            / ridge.ssr
                        )
                    if gain < threshold:
                        curves.weights[k, kind] = np.inf

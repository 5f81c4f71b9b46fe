"""Choose each curve's penalty by REML, in turn with the other parameters."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.penalized_curves import LEVEL, SLOPE, WIGGLES, PenalizedCurves
from spatialpanel.estimators.estimator import Estimate, Estimator

_START_DF = 6.0
_ROUNDS, _SWEEPS = 12, 3
_SETTLED_DF = 0.02  # the search ends when no curve's effective df moves by more than this


class PenaltySearch:
    """Works on one set of cross-products. ``open_curves`` marks those that need a penalty."""

    def __init__(self, estimator: Estimator, open_curves: Array, select: bool) -> None:
        self._estimator, self._select = estimator, select
        self._curves = cast(PenalizedCurves, estimator.curves)
        self._open = [
            k for k in np.flatnonzero(open_curves).tolist() if self._curves.bases[k].df > 2
        ]
        self._selected = np.flatnonzero(open_curves & select).tolist()
        self._objective = estimator.objective_of(estimator.sample.y)

    def _fit(self, theta: Array | None, search: bool) -> Estimate:
        self._objective.penalise(self._curves.penalty, self._estimator.discount)
        found = (
            self._objective.maximise(theta)
            if search or theta is None
            else self._objective.concentrated(theta)
        )
        self._products = self._objective.products(found)
        self._curves.settle(lambda: self._products[:-1, :-1])
        return found

    def run(self) -> Array:
        """Set the curves' weights, and return error parameters that suit them."""
        curves = self._curves
        fit = self._fit(np.zeros(self._estimator.space.size), search=False)
        if not (self._open or len(self._selected)):
            return self._fit(None, search=True).theta
        curves.weights[self._open, WIGGLES] = curves.weights_for(_START_DF)[self._open]
        fit, searched = self._fit(None, search=True), True
        for _ in range(_ROUNDS):
            before = curves.df_by_curve()
            self._sweep(self._with_outcome(fit))
            # The errors' parameters are costly, so they move only once the penalties have settled.
            fit = self._fit(fit.theta, search=False)
            if np.abs(curves.df_by_curve() - before).max() > _SETTLED_DF:
                searched = not len(fit.theta)
            elif searched:
                break
            else:
                fit, searched = self._fit(fit.theta, search=True), True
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

    def _sweep(self, products: Array) -> None:
        """Give each curve in turn its best weight, given the others'."""
        curves = self._curves
        for _ in range(_SWEEPS if len(self._open) > 1 else 1):
            for k in self._open:
                curves.weights[k, WIGGLES] = (
                    curves.ridge(products, k).best(self._free) / curves.units[k]
                )

    def _simplify(self, products: Array) -> None:
        """Drop each curve's wiggles, then its slope, then its level, while they are not worth it.

        A slope or a level must pay Schwarz's price of log n. The restricted likelihood of the
        wiggles already counts their number, so they pay half of it.
        """
        curves, threshold = self._curves, math.log(self._free)
        for kind in (WIGGLES, SLOPE, LEVEL):
            for k in self._selected:
                part = curves.part(k, kind)
                if part.start == part.stop:
                    curves.weights[k, kind] = np.inf if kind == WIGGLES else 0
                elif np.isinf(curves.weights[k, :kind]).all():
                    ridge = curves.ridge(products, k, kind)
                    if kind == WIGGLES:
                        gain = 2 * ridge.gain(curves.weights[k, kind] * curves.units[k], self._free)
                    else:
                        gain = self._free * (ridge.pulls**2 / ridge.sizes).sum() / ridge.ssr
                    if gain < threshold:
                        curves.weights[k, kind] = np.inf

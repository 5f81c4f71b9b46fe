"""Each entity's own rho, slopes and variance (Aquaro, Bailey and Pesaran, 2021).

Let z = W y, G = W (I - diag(rho) W)^-1, and let M project off the loadings of the common shocks.
Given rho, the slopes and the shocks are least squares. Each rho then solves

    z_i' e_i = (G S M)_ii,  where the diagonal S gives M S M the entities' sums of squares.

Without common shocks M = I, and those are the likelihood's scores. With them each equation still
has a mean of zero, which the likelihood's would not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from spatialpanel._checks import Array
from spatialpanel.numerics.factorisation import Factor

EDGE = 0.995  # of the stable range, as in the paper
_LONGEST, _NEAR, _SETTLED = 0.5, 0.02, 1e-9  # steps in rho, as shares of that range
_MOST_LEVERAGE = 0.9  # of an entity in the common shocks


def rho_on_edge(params: Array, bound: float) -> Array:
    """Which entities, of those with these ``params`` (N, p), have their rho at its limit."""
    return np.abs(params[:, -2]) >= EDGE * bound


class Collinear(ValueError):
    """Some entities' own regressors are, at these ``places``."""

    def __init__(self, places: Array, column: int) -> None:
        self.places, self.column = places, column


class Entangled(ValueError):
    """The entities at these ``places`` are pairs whose two rhos cannot be told apart."""

    def __init__(self, places: Array) -> None:
        self.places = places


def _closed_pairs(w: Any, basis: Array) -> Array:
    """The entities that are their only neighbour's only neighbour, and share its regressors.

    Such a pair is two simultaneous equations, with no variable left out of either.
    """
    links, places = w != 0, np.arange(len(basis))
    partner = np.where(links.sum(axis=1) == 1, links @ places, places)
    paired = places[(partner != places) & (partner[partner] == places)]
    own, other = basis[paired], basis[partner[paired]]
    beyond = own - other @ (other.swapaxes(1, 2) @ own)
    return paired[np.abs(beyond).sum(axis=(1, 2)) < 1e-7]


@dataclass(frozen=True)
class Solution:
    """``terms`` (N, p, T) are the periods' shares in the errors of the ``params`` (N, p).

    Those are the slopes, rho and the sum of squares that the entity's errors would have.
    """

    params: Array
    terms: Array
    resid: Array
    converged: bool


class EntityEquations:
    """For y (N, T) and regressors x (N, T, k), beside nuisance terms of two kinds.

    Each entity has coefficients on the ``series`` (T, m), and each period on the ``loadings``
    (N, r).
    """

    def __init__(self, y: Array, x: Array, w: Any, series: Array, loadings: Array) -> None:
        self._y, self._z, self._w, self._k = y, w @ y, w, x.shape[2]
        shared = np.broadcast_to(series, (len(y), *series.shape))
        columns = np.dstack([shared, x, self._z])
        basis, root = np.linalg.qr(columns)
        is_lost = np.abs(root.diagonal(0, 1, 2)) <= 1e-9 * np.linalg.norm(columns, axis=1)
        for column in np.flatnonzero(is_lost.any(axis=0)):
            raise Collinear(np.flatnonzero(is_lost[:, column]), column - series.shape[1])
        self._basis, self._root = basis[:, :, :-1], root[:, :-1, :-1]
        if len(pairs := _closed_pairs(w, self._basis)):
            raise Entangled(pairs)
        self._loadings = np.linalg.qr(loadings)[0] if loadings.size else loadings
        if np.square(self._loadings).sum(axis=1).max() > _MOST_LEVERAGE:
            raise ValueError("A factor comes to fit one entity alone. Use fewer factors.")
        self._own = self._within(self._z)
        # The shocks' normal equations, and what each entity's z explains of them.
        spread = np.einsum("ir,itk->rtik", self._loadings, self._basis)
        spread = spread.reshape(self._loadings.shape[1] * y.shape[1], self._basis[:, 0].size)
        normal = np.eye(len(spread)) - spread @ spread.T
        self._inverse = linalg.pinvh(normal, atol=1e-10) if len(normal) else normal
        self._crossed = self._by_shock(self._own)
        self._explained = self._crossed @ self._inverse
        self._gram = np.diag(np.square(self._own).sum(axis=1)) - self._explained @ self._crossed.T
        self._m = np.eye(len(y)) - self._loadings @ self._loadings.T
        self._unmixing = np.linalg.inv(self._m**2) if loadings.size else None

    def _within(self, values: Array) -> Array:
        """Each entity's series less its fit on its own regressors."""
        return values - (self._basis @ (values[:, None] @ self._basis).swapaxes(1, 2))[:, :, 0]

    def _by_shock(self, values: Array) -> Array:
        """Each entity's series times its loadings, (N, r T)."""
        return (self._loadings[:, :, None] * values[:, None]).reshape(len(values), -1)

    def _shocks(self, values: Array) -> Array:
        """The common shocks' part (N, T) in the least squares fit of ``values``."""
        found = self._inverse @ self._by_shock(self._within(values)).sum(axis=0)
        return self._loadings @ found.reshape(-1, values.shape[1])

    def _unmixed(self, squares: Array) -> Array:
        return squares if self._unmixing is None else self._unmixing @ squares

    def _feedback(self, rho: Array) -> Array:
        """G, as a dense matrix."""
        if not sparse.issparse(self._w):
            return np.linalg.solve(np.eye(len(rho)) - self._w * rho, self._w)
        shifted = sparse.eye_array(len(rho)) - self._w @ sparse.diags_array(rho)
        return Factor(shifted).solve(self._w.toarray())

    def _at(self, rho: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The residuals, the equations, G * M, the equations' expected fall, and S's slopes."""
        left = self._y - rho[:, None] * self._z
        resid = self._within(left - self._shocks(left))
        g = self._feedback(rho)
        squares, products = self._unmixed(np.square(resid).sum(axis=1)), (self._own * resid).sum(1)
        weighted = g * squares
        weighted -= weighted @ self._loadings @ self._loadings.T
        own = np.diag(products) if self._unmixing is None else self._unmixing * products
        slopes = 2 * (self._unmixed(self._by_shock(resid)) @ self._explained.T - own)
        return (
            resid,
            products - weighted.diagonal(),
            g * self._m,
            self._gram + g * weighted.T,
            slopes,
        )

    def solve(self, bound: float, maxiter: int, start: Array | None = None) -> tuple[Array, bool]:
        """Each rho, and whether they converged. Scoring comes near, and Newton's method ends."""
        rho, limit = np.zeros(len(self._y)) if start is None else start, EDGE * bound
        last, share = np.full(len(rho), bound), 1.0
        for _ in range(maxiter):
            _, equations, means, fall, slopes = self._at(rho)
            fall = fall + means @ slopes if np.abs(last).max() < _NEAR * bound else fall
            free = (np.abs(rho) < limit) | (rho * equations < 0)
            step = np.zeros(len(rho))
            while free.any():  # an entity that the step would take past its edge stays there
                scale = 1 / self._gram.diagonal()[free]
                step[free] = np.linalg.solve(
                    fall[np.ix_(free, free)] * scale[:, None], equations[free] * scale
                )
                if not (leaves := (np.abs(rho) >= limit) & (rho * step > 0)).any():
                    break
                free[leaves] = step[leaves] = 0
            if np.abs(step).max() < _SETTLED * bound:
                return rho, True
            share = share / 2 if step @ last < -0.8 * (last @ last) else min(1.0, 1.5 * share)
            last = step
            rho = np.clip(
                rho + share * step.clip(-_LONGEST * bound, _LONGEST * bound), -limit, limit
            )
        return rho, False

    def slopes(self, rho: Array) -> Array:
        """Those (N, k) of x."""
        left = self._y - rho[:, None] * self._z
        return self._fit((left - self._shocks(left))[:, :, None])[:, :, 0]

    def _fit(self, values: Array) -> Array:
        """Each entity's coefficients (N, k, m) of x, for its own columns (N, T, m)."""
        return self._weights @ values

    @cached_property
    def _weights(self) -> Array:
        found = np.linalg.solve(self._root, self._basis.swapaxes(1, 2))
        return found[:, found.shape[1] - self._k :]

    def solution(self, rho: Array, converged: bool) -> Solution:
        resid, _, means, fall, slopes = self._at(rho)
        n_entities, n_periods = resid.shape
        # Each period's residuals, as they enter the shocks' normal equations.
        of_shocks = -np.einsum(
            "ir,isk,itk->rst", self._loadings, self._basis, self._basis * resid[:, :, None],
            optimize=True,
        ).reshape(-1, n_periods)  # fmt: skip
        squares = np.square(resid) - 2 * self._by_shock(resid) @ (self._inverse @ of_shocks)
        squares = self._unmixed(squares)
        scores = self._own * resid - self._explained @ of_shocks - means @ squares
        scale = 1 / self._gram.diagonal()[:, None]
        of_rho = np.linalg.solve((fall + means @ slopes) * scale, _centred(scores) * scale)
        shocks = self._inverse @ (of_shocks - self._crossed.T @ of_rho)
        of_slopes = (
            self._weights * resid[:, None] - self._fit(self._z[:, :, None]) * of_rho[:, None]
        )
        for loadings, path in zip(self._loadings.T, shocks.reshape(-1, n_periods, n_periods)):
            of_slopes -= loadings[:, None, None] * (self._weights @ path)
        of_squares = _centred(squares) + slopes @ of_rho
        terms = np.hstack([_centred(of_slopes), of_rho[:, None], of_squares[:, None]])
        # The others' errors can hide all of a quiet entity's own.
        total = np.maximum(squares.sum(axis=1), np.square(resid).sum(axis=1) / n_entities)
        return Solution(np.column_stack([self.slopes(rho), rho, total]), terms, resid, converged)


def _centred(terms: Array) -> Array:
    return terms - terms.mean(axis=-1, keepdims=True)

"""Deflation of large dense weights, such as inverse distances, that have few large eigenvalues.

Their dominant subspace is found once. The other eigenvalues are small, so short power series give
the log-determinant and solves, at the cost of a few products with W in place of factorisations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng, random_signs

_LEAST_DIRECTIONS, _PROBES, _SWEEPS, _TERMS = 96, 48, 5, 8
# The error of tr G over the root of tr W^2. Times the root of T / 2, it bounds the share of a
# standard error by which rho moves.
_TOLERANCE = 4e-4
_MOST_STEPS, _KEPT = 40, 15


def dominant_subspace(times: Callable[[Array], Array], image: Array, sweeps: int) -> list[Array]:
    """By subspace iteration from the columns of ``image``: an orthonormal basis, and its image."""
    for _ in range(sweeps):
        sizes, axes = np.linalg.eigh(image.T @ image)
        kept = sizes > 1e-8 * sizes[-1]
        basis = image @ (axes[:, kept] / np.sqrt(sizes[kept]))
        image = times(basis).astype(float, copy=False)
    return [basis, image]


def deflate(values: Array, bound: float) -> Deflation | None:
    """For ``values`` with spectral radius 1 / ``bound``, or None if too many directions matter."""
    count = max(_LEAST_DIRECTIONS, len(values) // 20)
    found = Deflation(values, bound, count)
    if _TOLERANCE <= found.error < 4 * _TOLERANCE:  # twice the directions leave about a third
        found = Deflation(values, bound, 2 * count)
    return found if found.error < _TOLERANCE else None


class Deflation:
    """Takes out ``count`` directions, and estimates the ``error`` of the series for the rest."""

    def __init__(self, values: Array, bound: float, count: int) -> None:
        self._values, self._bound, self._count = values, bound, count
        self._scaled = scaled = values.astype(np.float32)
        scaled *= bound
        self._directions: dict[bool, tuple[Array, Array]] = {}
        self._powers: dict[tuple[bool, bytes], list[Array]] = {}
        basis, image = self._dominant(False)
        self._roots = np.linalg.eigvals(basis.T @ image) * bound
        probes = random_signs(len(values), _PROBES, stream=1)
        block = np.hstack([basis, probes - basis @ (basis.T @ probes)])
        image, forms = block.astype(np.float32), np.zeros((_TERMS + 1, block.shape[1]))
        for k in range(1, _TERMS + 1):
            image = scaled @ image
            forms[k] = np.einsum("ij,ij->j", block, image)
        probed = forms[:, -_PROBES:]
        traces = forms[:, :-_PROBES].sum(axis=1) + probed.mean(axis=1)
        traces[1:3] = np.trace(values) * bound, np.einsum("ij,ji->", values, values) * bound**2
        rest = (traces - (self._roots ** np.arange(_TERMS + 1)[:, None]).sum(axis=1).real)[1:]
        self._rest = Polynomial(rest).integ()
        noise = np.abs(probed[3:]).sum(axis=0).std() / _PROBES**0.5
        self.error = float(noise + np.abs(rest[-2:]).sum()) / max(abs(traces[2]), 1e-300) ** 0.5

    def _dominant(self, transpose: bool) -> tuple[Array, Array]:
        """A basis of the dominant subspace of W or W', and that matrix times the basis."""
        if transpose not in self._directions:
            scaled = self._scaled.T if transpose else self._scaled
            start = probe_rng().standard_normal((len(scaled), self._count))
            basis, image = dominant_subspace(lambda x: scaled @ x.astype("float32"), start, _SWEEPS)
            self._directions[transpose] = basis, image / self._bound
        return self._directions[transpose]

    def g_times(self, rho: float, probes: Array, transpose: bool) -> Array:
        """G or G' times ``probes``, to four digits. Their powers are kept, and serve any rho."""
        key = transpose, probes.tobytes()
        basis, image = self._dominant(transpose)
        if (powers := self._powers.get(key)) is None:
            scaled = self._scaled.T if transpose else self._scaled
            powers = [scaled @ probes.astype(np.float32)]
            goal = 1e-4 * np.linalg.norm(powers[0])
            while (
                len(powers) < _MOST_STEPS
                and np.linalg.norm(powers[-1] - basis @ (basis.T @ powers[-1])) > goal
            ):
                powers.append(scaled @ powers[-1])
            self._powers = dict([*list(self._powers.items())[-_KEPT:], (key, powers)])
        total = basis @ np.linalg.solve(
            np.eye(basis.shape[1]) - rho * basis.T @ image, basis.T @ powers[-1]
        )
        for power in powers[-2::-1]:
            total = power + rho / self._bound * total
        return total / self._bound

    def logdet(self, rho: float) -> Array:
        """log|I - rho W| and its two derivatives."""
        share = rho / self._bound
        gap = 1 - share * self._roots
        ratio = self._roots / gap
        jet = np.array([np.log(gap).sum(), -ratio.sum(), -(ratio @ ratio)]).real
        return (jet - [self._rest.deriv(k)(share) for k in range(3)]) / self._bound ** np.arange(3)

    def solve(self, rho: float, values: Array, transpose: bool) -> Array | None:
        """(I - rho W)^-1 values, by iterative refinement; None if that does not converge."""
        right, left = self._dominant(transpose)
        matrix = self._values.T if transpose else self._values
        core = rho * np.linalg.inv(np.eye(left.shape[1]) - rho * right.T @ left)
        solution, residual = np.zeros(values.shape), values
        goal = 1e-10 * np.linalg.norm(values, axis=0)
        for _ in range(_MOST_STEPS):
            step = residual + left @ (core @ (right.T @ residual))
            solution += step
            residual = residual - step + rho * (matrix @ step)
            if (np.linalg.norm(residual, axis=0) <= goal).all():
                return solution
        return None

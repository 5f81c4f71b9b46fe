"""Hutchinson's estimator of the traces and diagonals of matrices known only by their products.

Any set of probes z with E sum(z z') = I gives tr(Q R) as the sum of (Q z)'(R z), and the
diagonal of Q as the sum of z * Q z. A small panel uses unit vectors, which is exact. A large one
uses seeded random signs until the traces are good to a quarter of a percent, which is an eighth
of a percent in a standard error. Probes of many entities in several periods stop at twice that.

Periods are nearly independent of each other once their mean is set apart. So one direction across
the entities needs a probe for that mean and a few random contrasts in time, not one in each period.
Those too stop at half a percent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng
from spatialpanel.numerics.probes import dominant_directions
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.spatial_matrix import SpatialMatrix

# From probes (N, S, m) to each form's image (forms, N, S, m), and further traces' terms, which
# are summed over their last axis.
Forms = Callable[[Array], tuple[Array, Array]]

TOLERANCE = 0.0025
_CHUNK_ENTRIES = 200_000
_LEAST_PROBES, _SWEPT_PERIODS = 8, 8


@dataclass(frozen=True)
class Traces:
    """``diagonals`` (2, N, S, forms) holds two independent estimates, whose product is unbiased."""

    products: Array
    diagonals: Array
    extra: Array | float
    error: float  # the relative standard error of the traces; zero where they are exact

    def __add__(self, other: "Traces") -> "Traces":
        """The traces on two orthogonal subspaces together."""
        return Traces(
            self.products + other.products,
            self.diagonals + other.diagonals,
            self.extra + other.extra,
            max(self.error, other.error),
        )


def quadratic_traces(
    forms: Forms,
    shape: tuple[int, int],
    n_periods: int,
    exchangeable: bool,
    matrix: SpatialMatrix,
    guesses: list[sparse.csr_array] | None = None,
    besides: Array | float = 0.0,
) -> Traces:
    """tr(Q R) for each pair of the scores' quadratic forms, in errors of this ``shape``.

    Where the periods are ``exchangeable``, unit vectors in the first stand for those in all.
    ``guesses`` are control variates: sparse symmetric matrices close to the forms, whose traces
    are exact. The caller will add ``besides`` to each tr(Q Q), and the tolerance is for that sum.
    """
    size = shape[0] * shape[1]
    # The periods that get unit vectors, each with the number of periods that it stands for.
    periods = [(0, n_periods), *([(n_periods, 1)] if shape[1] > n_periods else [])]
    if not exchangeable:
        periods = [(period, 1) for period in range(shape[1])]
    n_vectors = shape[0] * len(periods)
    exact = n_vectors <= max(size_limits().exact_trace_entries / size, size_limits().exact_probes)
    exact |= shape[1] > 1 and size <= size_limits().exact_cells
    basis = np.eye(shape[0]) if exact else dominant_directions(matrix)
    rest = None if exact else _RandomPart(forms, shape, basis, guesses)
    sweeps = rest is not None and not exchangeable and n_periods >= _SWEPT_PERIODS
    found = None
    if rest is not None and sweeps and basis.size:
        found = _swept(forms, shape, n_periods, basis, besides + np.diag(rest.traces.products))
    found = found or _directed(forms, shape, basis, periods)
    if guesses and not exact:
        products = np.array([[inner(one, other) for other in guesses] for one in guesses])
        diagonal = np.stack([guess.diagonal() for guess in guesses], 1).reshape(*shape, -1)
        found = Traces(products, np.stack([diagonal, diagonal]), found.extra, 0.0)
    if rest is not None:
        while (lacking := rest.lacking(np.diag(found.products) + besides)) > 0:
            if sweeps and lacking > 3 * shape[0]:  # then a probe for each entity costs less
                sweeps, total = False, np.diag((found + rest.traces).products) + besides
                units = np.eye(shape[0])
                if _sweeps_needed(forms, shape, n_periods, units, total) < lacking / shape[0] and (
                    whole := _swept(forms, shape, n_periods, units, besides)
                ):
                    return whole
            rest.draw(lacking)
        found += rest.traces
    diagonals = found.diagonals
    if exchangeable:
        diagonals[:, :, :n_periods] = diagonals[:, :, :n_periods].mean(axis=2, keepdims=True)
    return found


def inner(one: Any, other: Any) -> float:
    """tr(one' other), for dense matrices or sparse ones that store no entry twice."""
    if one is other and sparse.issparse(one):
        return float(one.data @ one.data)
    product = one * other
    # A sparse matrix's own sum would sort its entries first.
    return float((product.data if sparse.issparse(product) else product).sum())


def _probed(forms: Forms, across: Array, along: Array) -> tuple[Array, Array, Array]:
    """For probes that are products of columns ``across`` (N, m) and ``along`` (S, m): each one's
    products (m, forms, forms), and the sums of their diagonals and of their further terms.
    """
    size = len(across) * len(along)
    width = max(min(16, 1 + 4 * _CHUNK_ENTRIES // size), _CHUNK_ENTRIES // size)
    products, diagonal, extra = [], np.zeros((1, 1, 1)), np.zeros(())
    for start in range(0, across.shape[1], width):
        probes = across[:, None, start : start + width] * along[:, start : start + width]
        images, terms = forms(probes)
        products.append(_products_by_probe(images))
        diagonal = diagonal + np.einsum("qism,ism->isq", images, probes)
        extra = extra + terms.sum(axis=-1)
    return np.concatenate(products or [np.zeros((0, 1, 1))]), diagonal, extra


def _directed(
    forms: Forms, shape: tuple[int, int], basis: Array, periods: list[tuple[int, int]]
) -> Traces:
    """The exact traces on the columns of ``basis`` in each of the periods, with their weights."""
    chosen, weights = np.repeat(periods, basis.shape[1], axis=0).T
    along = (np.arange(shape[1])[:, None] == chosen) * np.sqrt(weights)
    products, diagonal, extra = _probed(forms, np.tile(basis, len(periods)), along)
    return Traces(products.sum(axis=0), np.stack([diagonal, diagonal]), extra, 0.0)


def _contrasts(rng: np.random.Generator, length: int, n_periods: int, count: int) -> Array:
    """Random columns c (length, count) for which E c c' removes the mean of the periods."""
    signs = np.resize([1.0, -1.0], n_periods)
    signs -= signs.mean()
    signs *= np.sqrt((n_periods - 1) / (signs @ signs))
    contrasts = rng.permuted(np.tile(signs[:, None], count), axis=0)
    return np.pad(contrasts, ((0, length - n_periods), (0, 0)))


def _sweeps_needed(
    forms: Forms, shape: tuple[int, int], n_periods: int, basis: Array, total: Array
) -> float:
    """How many contrasts each column would need for traces of this size, judged from a few."""
    some = basis[:, :: max(1, basis.shape[1] // _LEAST_PROBES)]
    contrasts = _contrasts(probe_rng(1), shape[1], n_periods, 2 * some.shape[1])
    products = _probed(forms, np.tile(some, 2), contrasts)[0]
    one, other = np.split(np.diagonal(products, axis1=1, axis2=2), 2)
    spread = np.square(one - other).mean(axis=0) / 2 * basis.shape[1]
    return float((spread / np.square(2 * TOLERANCE * np.maximum(total, 1e-150))).max())


def _swept(
    forms: Forms, shape: tuple[int, int], n_periods: int, basis: Array, besides: Array | float
) -> Traces | None:
    """The same from random contrasts in time; None if each period's own probes would cost less."""
    rng, count = probe_rng(), basis.shape[1]
    lasting = np.eye(shape[1], 1 + shape[1] - n_periods, 1 - n_periods)
    lasting[:n_periods, 0] = n_periods**-0.5

    def sweep() -> tuple[Array, Array, Array]:
        return _probed(forms, basis, _contrasts(rng, shape[1], n_periods, count))

    found = [sweep(), sweep()]
    scale = found[0][0].sum(axis=0).diagonal()
    # Entity effects leave nothing of the mean, which one random direction shows.
    trial = _probed(forms, basis @ rng.standard_normal((count, lasting.shape[1])), lasting)[0]
    lasting = lasting[:, (np.diagonal(trial, axis1=1, axis2=2) > 1e-12 * scale).any(axis=1)]
    known = _probed(forms, np.tile(basis, lasting.shape[1]), np.repeat(lasting, count, axis=1))
    while True:
        products, diagonals, extras = map(np.array, zip(*found))
        mean = known[0].sum(axis=0) + products.sum(axis=1).mean(axis=0)
        spread = np.diagonal(products, axis1=2, axis2=3).var(axis=0, ddof=1).sum(axis=0)
        total = np.maximum(mean.diagonal() + besides, 1e-300)
        error = float((np.sqrt(spread / len(found)) / total).max())
        if error <= 2 * TOLERANCE:
            halves = np.array([diagonals[k::2].mean(axis=0) for k in range(2)])
            return Traces(mean, halves + known[1], extras.mean(axis=0) + known[2], error)
        if len(found) * ((error / TOLERANCE / 2) ** 2 - 1) > n_periods - len(found):
            return None
        found.append(sweep())


class _RandomPart:
    """The traces on the complement of ``basis``, less those of the ``guesses``."""

    def __init__(
        self,
        forms: Forms,
        shape: tuple[int, int],
        basis: Array,
        guesses: list[sparse.csr_array] | None,
    ) -> None:
        self._forms, self._shape, self._basis, self._guesses = forms, shape, basis, guesses
        is_large, self._size = shape[0] > size_limits().exact_mean_entities, shape[0] * shape[1]
        self._rng = probe_rng()
        self._batch = 2 * min(16, max(1, _CHUNK_ENTRIES // (2 * self._size)))
        # On a large map the fewest probes are often enough, and their error tells how many more.
        self._fewest = min(self._batch, _LEAST_PROBES) if is_large else self._batch
        self._tolerance = TOLERANCE * (2 if is_large and shape[1] > 1 else 1)
        self._products: list[Array] = []
        self._extra, self._diagonals, self._error = 0.0, np.zeros(1), 0.0
        while len(self._products) < _LEAST_PROBES:
            self.draw(0)

    def draw(self, lacking: float) -> None:
        """Add one batch of probes, which is no wider than it needs to be."""
        width = min(self._batch, self._fewest * (1 + int(lacking / self._fewest)))
        probes = self._rng.integers(0, 2, (*self._shape, width), dtype=np.int8) * 2.0 - 1
        if self._basis.size:
            probes -= np.tensordot(self._basis, np.tensordot(self._basis.T, probes, 1), 1)
        images, terms = self._forms(probes)
        found = _products_by_probe(images)
        if self._guesses:
            guessed = np.reshape(
                [g @ probes.reshape(-1, width) for g in self._guesses], images.shape
            )
            found, images = found - _products_by_probe(guessed), images - guessed
        self._products.extend(found)
        self._extra += terms.sum(axis=-1)
        halves = (images * probes).reshape(*images.shape[:3], 2, -1).sum(axis=4)
        self._diagonals = self._diagonals + halves.transpose(3, 1, 2, 0)

    def lacking(self, known: Array) -> float:
        """How many more probes it needs and may have, beside these ``known`` parts of tr(Q Q)."""
        own, count = np.diagonal(self._products, axis1=1, axis2=2), len(self._products)
        total = np.maximum(known + own.mean(axis=0), 1e-300)
        self._error = float((own.std(axis=0, ddof=1) / total).max() / count**0.5)
        most = max(64, size_limits().probe_entries / self._size) - count
        return min(most, count * ((self._error / self._tolerance) ** 2 - 1))

    @property
    def traces(self) -> Traces:
        mean, count = np.mean(self._products, axis=0), len(self._products)
        return Traces(mean, 2 * self._diagonals / count, self._extra / count, self._error)


def _products_by_probe(images: Array) -> Array:
    """From (forms, N, S, probes) to (probes, forms, forms)."""
    by_probe = images.reshape(len(images), -1, images.shape[-1]).transpose(2, 0, 1).copy()
    return by_probe @ by_probe.transpose(0, 2, 1)

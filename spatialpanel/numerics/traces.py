"""Hutchinson's estimator of the traces and diagonals of matrices known only by their products.

Any set of probes z with E sum(z z') = I gives tr(Q R) as the sum of (Q z)'(R z), and the
diagonal of Q as the sum of z * Q z. A small panel uses unit vectors, which is exact. A large one
uses seeded random signs until the traces are good to a quarter of a percent, which is an eighth
of a percent in a standard error. Probes of many entities in several periods stop at twice that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng
from spatialpanel.numerics.probes import dominant_directions
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from spatialpanel.numerics.thresholds import thresholds

# From probes (N, S, m) to each form's image (forms, N, S, m), and further traces' terms (..., m).
Forms = Callable[[Array], tuple[Array, Array]]

TOLERANCE = 0.0025
_CHUNK_ENTRIES = 200_000
_LEAST_PROBES = 8


@dataclass(frozen=True)
class Traces:
    """``diagonals`` (2, N, S, forms) holds two independent estimates, whose product is unbiased."""

    products: Array
    diagonals: Array
    extra: Array | float
    error: float  # the relative standard error of the traces; zero where they are exact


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
    periods = [(0, n_periods), *[(n_periods, 1)] * (shape[1] > n_periods)]
    if not exchangeable:
        periods = [(period, 1) for period in range(shape[1])]
    n_vectors = shape[0] * len(periods)
    exact = n_vectors <= max(thresholds().exact_trace_entries / size, thresholds().exact_probes)
    exact |= shape[1] > 1 and size <= thresholds().exact_cells
    basis = np.eye(shape[0]) if exact else dominant_directions(matrix)
    products = np.zeros((1, 1))
    extra: Array | float = 0.0
    diagonal: Array = np.zeros(1)
    for probes, weight in _directed_probes(basis, periods, shape):
        images, terms = forms(probes)
        flat = images.reshape(len(images), -1)
        products = products + weight * flat @ flat.T
        diagonal = diagonal + weight * np.einsum("qism,ism->isq", images, probes)
        extra += weight * terms.sum(axis=-1)
    if guesses and not exact:
        products = np.array([[inner(one, other) for other in guesses] for one in guesses])
        diagonal = np.stack([guess.diagonal() for guess in guesses], 1).reshape(*shape, -1)
    diagonals, error = np.stack([diagonal, diagonal]), 0.0
    if not exact:
        rest = _random_part(forms, shape, basis, guesses, np.diag(products) + besides)
        products, extra, error = products + rest.products, extra + rest.extra, rest.error
        diagonals = rest.diagonals + diagonal
    if exchangeable:
        diagonals[:, :, :n_periods] = diagonals[:, :, :n_periods].mean(axis=2, keepdims=True)
    return Traces(products, diagonals, extra, error)


def inner(one: Any, other: Any) -> float:
    """tr(one' other), for dense matrices or sparse ones that store no entry twice."""
    if one is other and sparse.issparse(one):
        return float(one.data @ one.data)
    product = one * other
    # A sparse matrix's own sum would sort its entries first.
    return float((product.data if sparse.issparse(product) else product).sum())


def _directed_probes(
    basis: Array, periods: list[tuple[int, int]], shape: tuple[int, int]
) -> Iterator[tuple[Array, int]]:
    width = max(16, _CHUNK_ENTRIES // (shape[0] * shape[1]))
    for weight in sorted({weight for _, weight in periods}):
        chosen = np.array([period for period, its_weight in periods if its_weight == weight])
        count = len(chosen) * basis.shape[1]
        for start in range(0, count, width):
            period, vector = np.divmod(np.arange(start, min(start + width, count)), basis.shape[1])
            probes = np.zeros((*shape, len(period)))
            probes[:, chosen[period], np.arange(len(period))] = basis[:, vector]
            yield probes, weight


def _random_part(
    forms: Forms,
    shape: tuple[int, int],
    basis: Array,
    guesses: list[sparse.csr_array] | None,
    known: Array,
) -> Traces:
    """The traces on the complement of ``basis``, less those of the ``guesses``."""
    is_large = shape[0] > thresholds().exact_mean_entities
    # Only a large panel's narrow batches could line up with a map drawn from a plain seed.
    rng = probe_rng() if is_large else np.random.default_rng(0)
    size = shape[0] * shape[1]
    batch = 2 * min(16, max(1, _CHUNK_ENTRIES // (2 * size)))
    # On a large map the fewest probes are often enough, and their error tells how many more are.
    width = fewest = min(batch, _LEAST_PROBES) if is_large else batch
    tolerance = TOLERANCE * (2 if is_large and shape[1] > 1 else 1)
    products: list[Array] = []
    extra, diagonals = 0.0, np.zeros(1)
    while True:
        probes = rng.integers(0, 2, (*shape, width), dtype=np.int8) * 2.0 - 1
        if basis.size:
            probes -= np.tensordot(basis, np.tensordot(basis.T, probes, 1), 1)
        images, terms = forms(probes)
        found = _products_by_probe(images)
        if guesses:
            guessed = np.reshape([g @ probes.reshape(size, width) for g in guesses], images.shape)
            found, images = found - _products_by_probe(guessed), images - guessed
        products.extend(found)
        extra += terms.sum(axis=-1)
        halves = (images * probes).reshape(*images.shape[:3], 2, -1).sum(axis=4)
        diagonals = diagonals + halves.transpose(3, 1, 2, 0)
        count = len(products)
        if count >= _LEAST_PROBES:
            own = np.diagonal(products, axis1=1, axis2=2)
            total = np.maximum(known + own.mean(axis=0), 1e-300)
            error = float((own.std(axis=0, ddof=1) / total).max() / count**0.5)
            if error <= tolerance or (count >= 64 and count * size >= thresholds().probe_entries):
                return Traces(
                    np.mean(products, axis=0), 2 * diagonals / count, extra / count, error
                )
            lacking = min(batch, count * ((error / tolerance) ** 2 - 1))
            width = min(batch, fewest * (1 + int(lacking / fewest)))


def _products_by_probe(images: Array) -> Array:
    """From (forms, N, S, probes) to (probes, forms, forms)."""
    by_probe = images.reshape(len(images), -1, images.shape[-1]).transpose(2, 0, 1).copy()
    return by_probe @ by_probe.transpose(0, 2, 1)

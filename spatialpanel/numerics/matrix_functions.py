"""Sums of products f(W) g(W)' for a large sparse W with real eigenvalues, without forming them.

A kernel k(x, y) = sum of c_jk T_j(x) T_k(y) in Chebyshev polynomials stands for the matrix
K = sum of c_jk T_j(W) T_k(W)'. With g(x)^2 = k(x, x), K = g(W) G g(W)'. G is the identity for a
symmetric W and close to it for a normalised one, so a few Lanczos steps give any function of G.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.numerics.probes import spread_probes
from spatialpanel.numerics.spatial_matrix import SpatialMatrix

_NEGLIGIBLE, _MOST_STEPS = 1e-12, 60
_COLOURS, _CHUNK_ENTRIES = 32, 4_000_000


class TwoSided:
    """The matrix K of a positive definite ``kernel``, for eigenvalues within ``ends``."""

    def __init__(
        self,
        matrix: SpatialMatrix,
        kernel: Callable[[Array, Array], Array],
        ends: tuple[float, float],
        degree: int,
    ) -> None:
        middle, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
        self._matrix = matrix
        centred = (
            matrix.sparse - middle * sparse.eye_array(matrix.size) if middle else matrix.sparse
        )
        self._doubled = sparse.csr_array(centred * (2 / half))
        nodes = chebyshev.chebpts1(degree + 1)
        to_coefs, points = np.linalg.inv(chebyshev.chebvander(nodes, degree)), middle + half * nodes
        scale = np.sqrt(kernel(points, points))
        self._scale, self._inverse_scale = (
            chebyshev.chebtrim(to_coefs @ side, _NEGLIGIBLE) for side in (scale, 1 / scale)
        )
        coefs = to_coefs @ (kernel(points[:, None], points) / scale / scale[:, None]) @ to_coefs.T
        count = len(chebyshev.chebtrim(np.abs(coefs).max(axis=0), _NEGLIGIBLE))
        sizes, axes = np.linalg.eigh(coefs[:count, :count])
        self._sides = axes[:, sizes > _NEGLIGIBLE] * np.sqrt(sizes[sizes > _NEGLIGIBLE])

    def _polynomials(self, values: Array, count: int, transpose: bool) -> Array:
        """The first so many T_k(W) or T_k(W)', times ``values``."""
        doubled, images = (
            self._doubled.T if transpose else self._doubled,
            np.empty((count, *values.shape)),
        )
        images[0] = values
        for k in range(1, count):
            step = doubled @ images[k - 1]
            np.subtract(step, images[k - 2] if k > 1 else step / 2, images[k])
        return images

    def _one_sided(self, coefs: Array, values: Array, transpose: bool) -> Array:
        return np.tensordot(coefs, self._polynomials(values, len(coefs), transpose), 1)

    def _middle(self, values: Array) -> Array:
        """G values, whose left side is summed by Clenshaw's recurrence."""
        images = self._polynomials(values, len(self._sides), True)
        terms = np.tensordot(self._sides, np.tensordot(self._sides.T, images, 1), 1)
        for k in range(len(terms) - 1, 0, -1):
            step = self._doubled @ terms[k]
            terms[k - 1] += step if k > 1 else step / 2
            if k > 1:
                terms[k - 2] -= terms[k]
        return terms[0]

    def _by_chunks(self, action: Callable[[Array], Array], values: Array) -> Array:
        width = max(1, _CHUNK_ENTRIES // (len(values) * len(self._scale)))
        return np.hstack(
            [action(part) for part in np.hsplit(values, range(width, values.shape[1], width))]
        )

    def solve(self, values: Array) -> Array:
        """K^-1 values."""

        def action(part: Array) -> Array:
            part = self._one_sided(self._inverse_scale, part, False)
            part = function_times(self._middle, np.reciprocal, part, 1e-10)
            return self._one_sided(self._inverse_scale, part, True)

        return self._by_chunks(action, values)

    def root(self, values: Array, transpose: bool) -> Array:
        """R values or R' values, for the R = g(W) G^(1/2) with R R' = K."""

        def action(part: Array) -> Array:
            part = self._one_sided(self._scale, part, True) if transpose else part
            part = function_times(self._middle, np.sqrt, part, 1e-8)
            return part if transpose else self._one_sided(self._scale, part, False)

        return self._by_chunks(action, values)

    def middle_logdet(self) -> float:
        """log|G| from probes. As a quadratic form it has twice the digits of the steps' result."""
        probes = spread_probes(self._matrix, _COLOURS)
        images = self._by_chunks(
            lambda part: function_times(self._middle, np.log, part, 1e-5), probes
        )
        return float(np.vdot(probes, images))


def function_times(
    apply: Callable[[Array], Array],
    function: Callable[[Array], Array],
    values: Array,
    tolerance: float,
) -> Array:
    """f(G) values by Lanczos steps, for a positive definite G that ``apply`` multiplies by."""
    norms = np.linalg.norm(values, axis=0)
    basis, left = [values / np.maximum(norms, 1e-300)], np.ones(len(norms))
    reduced = np.zeros((len(norms), _MOST_STEPS + 1, _MOST_STEPS + 1))
    for k in range(_MOST_STEPS):
        image = apply(basis[k])
        own = np.einsum("ij,ij->j", basis[k], image)
        image = image - own * basis[k]
        if k:
            image -= reduced[:, k, k - 1] * basis[k - 1]
        reduced[:, k, k] = np.where(own > 0, own, 1)
        reduced[:, k + 1, k] = size = np.linalg.norm(image, axis=0)
        left *= size / reduced[:, k, k]
        if left.max(initial=0) < tolerance:
            break
        basis.append(image / np.maximum(size, 1e-300))
    roots, axes = np.linalg.eigh(reduced[:, : k + 1, : k + 1])
    coefs = np.einsum("cjr,cr->jc", axes, function(roots) * axes[:, 0]) * norms
    return np.einsum("jic,jc->ic", basis[: k + 1], coefs)

"""Local linear regression with varying coefficients, as a linear operator."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.curves.bases.kernel_sums import KernelSums

# The Epanechnikov half-width that smooths as much as a Gaussian kernel of deviation one.
EQUIVALENT_WIDTH = {"epanechnikov": 1.0, "gaussian": 2.214}
_LARGEST_INFLATION = 1e8


class Points:
    """The rows of a varying-coefficient regression, grouped by their distinct values of by.

    The regressors are made orthonormal, which keeps every local fit well conditioned.
    ``to_original`` turns coefficients on them into coefficients on the originals.

    Each of ``absorbing`` gives every row a code, where rows with one code share a fixed effect
    beside a varying intercept. Across a gap in by that no code straddles, a step in that curve
    and a step in the effects look alike, unless the windows beside the gap reach over it.
    """

    def __init__(self, by: Array, regressors: Array, absorbing: Sequence[Array] = ()) -> None:
        self.by = by
        self.n_rows, self.n_terms = regressors.shape
        orthonormal, triangle = np.linalg.qr(regressors)
        self.regressors = orthonormal * math.sqrt(self.n_rows)
        self.to_original = np.linalg.inv(triangle) * math.sqrt(self.n_rows)
        self.values, self.group, self.counts = np.unique(
            by, return_inverse=True, return_counts=True
        )
        self.centre = float(np.median(by))
        self.span = float(self.values[-1] - self.values[0])
        columns = self.group[:, None] * self.n_terms + np.arange(self.n_terms)
        self.design = sparse.csr_array(
            (self.regressors.ravel(), columns.ravel(), np.arange(self.n_rows + 1) * self.n_terms),
            (self.n_rows, len(self.values) * self.n_terms),
        )
        open_gaps = np.any([~self._straddled(codes) for codes in absorbing], axis=0)
        gaps = np.pad(np.diff(self.values) * open_gaps, 1)
        self._least_half_width = 1.1 * np.maximum(gaps[:-1], gaps[1:])

    def _straddled(self, codes: Array) -> Array:
        """For each gap between values, whether some code has rows on both sides."""
        last = np.zeros(codes.max() + 1, int)
        np.maximum.at(last, codes, self.group)
        farthest = np.zeros(len(self.values), int)
        np.maximum.at(farthest, self.group, last[codes])
        return (np.maximum.accumulate(farthest) > np.arange(len(farthest)))[:-1]

    def products(self, values: Array) -> Array:
        """Regressors times ``values`` (rows, k), summed by group: shape (groups, terms * k)."""
        return (self.design.T @ values).reshape(len(self.values), -1)

    def sums(self, at: Array, width: float, kernel: str, order: int) -> KernelSums:
        scaled = (self.values - self.centre) / width
        return KernelSums(scaled, (at - self.centre) / width, kernel, order)

    def suffices(self, at: Array, width: float, kernel: str, least: int) -> Array:
        """Whether each window gives real weight to ``least`` rows, and spans the gaps it must."""
        half_width = width * EQUIVALENT_WIDTH[kernel]
        total = np.concatenate([[0], np.cumsum(self.counts)])
        last = np.searchsorted(self.values, at + half_width, "left")
        nearby = total[last] - total[np.searchsorted(self.values, at - half_width, "right")]
        return (nearby >= least) & (
            half_width >= np.interp(at, self.values, self._least_half_width)
        )

    @property
    def comfortable(self) -> int:
        """Rows that a window should hold: twice its coefficients, and two more."""
        return min(4 * self.n_terms + 2, self.n_rows)


def level_solver(moments: Array, mass: Array, zoom: float) -> tuple[Array, Array]:
    """Each window's map from its sums to its local levels, and whether it is well posed.

    ``moments`` (3, windows, terms, terms) are the sums of K z^a x x'. ``mass`` is the sum of K.
    ``zoom`` stretches z where the data fill only a sliver of the window. The map has shape
    (windows, terms, 2 terms).
    """
    n_terms = moments.shape[-1]
    zero, one, two = moments[0], moments[1] * zoom, moments[2] * zoom**2
    mass = np.maximum(mass, 1e-6)[:, None, None]
    normal = np.block([[zero, one], [one, two]]) / mass + 1e-14 * np.eye(2 * n_terms)
    try:
        inverse = np.linalg.inv(normal)
    except np.linalg.LinAlgError:
        inverse = np.linalg.inv(normal + 1e-10 * np.eye(2 * n_terms))
    inflation = np.diagonal(inverse, axis1=1, axis2=2)
    posed = (inflation.min(axis=1) > 0) & (inflation.max(axis=1) < _LARGEST_INFLATION)
    solver = inverse[:, :n_terms] / mass
    solver[:, :, n_terms:] *= zoom
    return solver, posed


class LocalFit:
    """The linear map from an outcome to its local linear coefficients at the points ``at``.

    A window that is singular or holds fewer than ``least`` rows is doubled until it is not.
    ``widened`` marks those points.
    """

    def __init__(self, points: Points, at: Array, width: float, kernel: str, least: int) -> None:
        self._points = points
        n_terms = points.n_terms
        self.solver = np.empty((len(at), n_terms, 2 * n_terms))
        self._levels: list[tuple[Array | slice, KernelSums]] = []
        self.at = at
        self.widths = np.full(len(at), float(width))
        self.widened = np.zeros(len(at), bool)
        squares = np.column_stack([points.products(points.regressors), points.counts])
        pending = np.arange(len(at))
        while True:
            moments = points.sums(at[pending], width, kernel, 2)(squares)
            solver, posed = level_solver(
                moments[:, :, :-1].reshape(3, -1, n_terms, n_terms),
                moments[0, :, -1],
                max(1.0, width / points.span),
            )
            posed &= points.suffices(at[pending], width, kernel, least)
            done, pending = pending[posed], pending[~posed]
            if done.size:
                self.solver[done] = solver[posed]
                rows = slice(None) if done.size == len(at) else done
                self._levels.append((rows, points.sums(at[done], width, kernel, 1)))
            if not pending.size:
                return
            if width > 4 * points.span:
                raise ValueError(
                    "No bandwidth can separate the varying terms: they are collinear with each "
                    "other, or with their products with `by`."
                )
            self.widened[pending] = True
            self.widths[pending] = width = 2 * width

    def __call__(self, values: Array) -> Array:
        """From shape (rows, k) to coefficients on the orthonormal terms, (points, terms, k)."""
        products = self._points.products(values)
        n_terms, width = self._points.n_terms, values.shape[1]
        sums = np.empty((len(self.solver), 2, n_terms * width))
        for rows, level in self._levels:
            sums[rows] = level(products).transpose(1, 0, 2)
        return self.solver @ sums.reshape(-1, 2 * n_terms, width)

    def transposed(self, coefs: Array) -> Array:
        sums = (self.solver.transpose(0, 2, 1) @ coefs).reshape(len(coefs), 2, -1)
        products = sum(level.transposed(sums[at].transpose(1, 0, 2)) for at, level in self._levels)
        return self._points.design @ np.reshape(products, (-1, coefs.shape[2]))

    def own_weights(self) -> Array:
        """Each row's weight in its own fitted value, for a fit at the distinct values of by."""
        points = self._points
        levels = self.solver[points.group, :, : points.n_terms]
        return np.einsum("ij,ijk,ik->i", points.regressors, levels, points.regressors)

    def own_weights_by_term(self) -> Array:
        """The sum of those weights, split by the original term through whose curve it acts."""
        points = self._points
        levels = self.solver[points.group, :, : points.n_terms]
        coefs = np.einsum("ijk,ik->ij", levels, points.regressors) @ points.to_original.T
        return (coefs * (points.regressors @ np.linalg.inv(points.to_original))).sum(axis=0)


class KernelSmoother:
    """The smoother matrix S of the papers, which is never formed."""

    def __init__(self, points: Points, width: float, kernel: str, widen: bool) -> None:
        self.points, self.width, self.kernel = points, width, kernel
        self._least = points.comfortable if widen else 1
        self._fit = self.at(points.values)
        self.n_widened = int(points.counts[self._fit.widened].sum())

    def at(self, values: Array) -> LocalFit:
        return LocalFit(self.points, values, self.width, self.kernel, self._least)

    def __call__(self, values: Array) -> Array:
        """S values, for shape (rows, k)."""
        return self.points.design @ self._fit(values).reshape(-1, values.shape[1])

    def transposed(self, values: Array) -> Array:
        products = self.points.products(values)
        return self._fit.transposed(products.reshape(len(products), self.points.n_terms, -1))

    def traces_by_term(self) -> Array:
        return self._fit.own_weights_by_term()

    def trace(self) -> float:
        """The effective degrees of freedom."""
        return float(self._fit.own_weights().sum())

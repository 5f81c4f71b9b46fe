"""A roughness penalty on B-splines, and the restricted likelihood of its weight.

The basis is recombined into a level, a slope and "wiggles", so that the penalty is the weight times
the sum of the wiggles' squared coefficients. That is ridge regression, or a mixed model in which
those coefficients are random (Wood, 2017, chapters 5 and 6).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array
from spatialpanel.curves.bases.b_splines import Basis

# The share of the knots' spacing that follows the ranks of the index. The rest follows its scale,
# so that a long sparse tail still gets some knots.
_BY_RANK = 0.7
_STEP = 0.25  # of the grid of log weights


def following_the_data(by: Array, df: int, degree: int, placement: str) -> Basis:
    """A basis whose knots are dense where ``by`` is, and never coincide."""
    values, counts = np.unique(by, return_counts=True)
    df = min(df, len(values))
    degree = min(degree, df - 1)
    if placement == "uniform":
        return Basis.spanning(values, df, degree, placement)
    # No value counts for more than one interval, or a pile of zeros would draw all the knots.
    counts = np.minimum(counts, len(by) / df)
    ranks = np.cumsum(counts) - counts / 2
    scale = sum(
        share * (part - part[0]) / (part[-1] - part[0])
        for share, part in ((_BY_RANK, ranks), (1 - _BY_RANK, values))
    )
    breaks = np.interp(np.linspace(0, 1, df - degree + 1), scale, values)
    breaks[[0, -1]] = values[[0, -1]]
    return Basis(np.pad(breaks, degree, mode="edge"), degree)


def level_slope_and_wiggles(basis: Basis, by: Array) -> Array:
    """The map (df, df) from those coefficients to the basis functions'.

    A wiggle's coefficient is the change of slope at a knot, times the spacing of the knots there.
    On even knots that is the second difference of P-splines. On uneven ones a line is still free,
    and a curve may bend as much per knot in a sparse tail as where the data are dense. Over ``by``
    the slope and the wiggles average zero, and are uncorrelated.
    """
    breaks = np.unique(basis.knots)
    centres = basis.centres
    # The spacing of the breaks, which unlike that of the centres does not shrink at the two ends.
    spacing = np.interp(centres[1:-1], (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks))
    spans = (centres[2:] - centres[:-2]) / 2
    hinges = np.maximum(centres[:, None] - centres[1:-1], 0) * np.sqrt(spans / spacing) / spacing
    columns = np.column_stack([np.ones(basis.df), (centres - by.mean()) / by.std(), hinges])
    design = basis(by)
    gram = (design.T @ design).toarray()
    for k in range(2):
        image = gram @ columns[:, k]
        columns[:, k + 1 :] -= np.outer(
            columns[:, k], image @ columns[:, k + 1 :] / (image @ columns[:, k])
        )
    return columns


@dataclass(frozen=True)
class Ridge:
    """One block of penalised coefficients, with all the other columns partialled out.

    The block is rotated so that X'X is diagonal, with these ``eigenvalues``. X'y is then
    ``with_outcome``. Without the block, the penalised sum of squares is ``ssr``.
    """

    eigenvalues: Array
    with_outcome: Array
    ssr: float

    @classmethod
    def of(cls, products: Array, penalty: Array, block: slice) -> Ridge:
        """From the cross-products of all the columns and, last, the outcome."""
        own = np.zeros(len(products), bool)
        own[block] = own[-1] = True
        others = products[~own][:, ~own] + np.diag(penalty[~own[:-1]])
        shared = products[~own][:, own]
        left = products[own][:, own]
        if len(others):
            root = linalg.cholesky(others, lower=True, check_finite=False)
            shared = linalg.solve_triangular(root, shared, lower=True, check_finite=False)
            left = left - shared.T @ shared
        eigenvalues, axes = np.linalg.eigh(left[:-1, :-1])
        known = eigenvalues > 1e-12 * products.diagonal()[block].max()
        return cls(eigenvalues[known], (left[-1, :-1] @ axes)[known], float(left[-1, -1]))

    def df(self, weight: Array | float) -> Array:
        return (self.eigenvalues / (self.eigenvalues + np.asarray(weight)[..., None])).sum(axis=-1)

    def gain(self, weight: Array | float, free: float) -> Array:
        """Twice the restricted log-likelihood, less its value without the block."""
        weight = np.asarray(weight)[..., None]
        explained = (self.with_outcome**2 / (self.eigenvalues + weight)).sum(axis=-1) / self.ssr
        return -free * np.log(np.maximum(1 - explained, 1e-15)) - np.log1p(
            self.eigenvalues / weight
        ).sum(axis=-1)

    def _grid(self) -> Array:
        """Log weights from almost no shrinkage to almost all."""
        return np.arange(np.log(self.eigenvalues[0]) - 12, np.log(self.eigenvalues[-1]) + 7, _STEP)

    def best(self, free: float) -> float:
        """The weight with the highest restricted likelihood; infinity if the block adds nothing."""
        if not len(self.eigenvalues):
            return np.inf
        grid = self._grid()
        peak = int(np.argmax(self.gain(np.exp(grid), free)))
        finer = grid[peak] + _STEP * np.linspace(-1, 1, 101)
        gains = self.gain(np.exp(finer), free)
        return (
            float(np.exp(finer[gains.argmax()]))
            if gains.max() > 0 and peak < len(grid) - 1
            else np.inf
        )

    def weight_for(self, df: float) -> float:
        """The weight that leaves the block about ``df`` degrees of freedom, or all but all."""
        if not len(self.eigenvalues):
            return np.inf
        grid, wanted = self._grid(), min(df, len(self.eigenvalues) - 0.05)
        return float(np.exp(np.interp(-wanted, -self.df(np.exp(grid)), grid)))

"""The scores' traces where every quadratic form is a matrix in time times a matrix in space.

In a complete panel with one weights matrix, entity effects act along time and the filters along
space, so they commute. Each form is then A (x) H. H is the symmetric part of G for a spatial
parameter and the identity for a variance, and only H needs probing.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.estimation.error_covariance import Errors
from spatialpanel.estimation.estimator import Estimate, Estimator
from spatialpanel.inference.traces import MANY_NEIGHBOURS, Traces, quadratic_traces
from spatialpanel.weights.matrix import SpatialMatrix


def kronecker_traces(estimator: Estimator, counted: Errors, estimate: Estimate) -> Traces | None:
    """The traces of the quadratic scores, or None if their forms do not factor.

    The periods must be exchangeable.
    """
    of_outcome, along_time = (
        estimator.outcome.spillovers(estimate.outcome),
        counted.time_forms(estimate.theta),
    )
    if of_outcome is None or along_time is None:
        return None
    spillovers = of_outcome + estimator.structure.errors.spillovers(estimate.theta)
    in_space = _spatial_traces(estimator.sample.w.period(0), spillovers)
    projection, variances = along_time
    in_time = np.array(
        [*[projection] * len(spillovers), *variances, projection / (2 * estimate.sigma2)]
    )
    which = np.minimum(np.arange(len(in_time)), len(spillovers))
    return Traces(
        products=np.einsum("ast,bst->ab", in_time, in_time)
        * in_space.products[np.ix_(which, which)],
        diagonals=in_space.diagonals[..., which] * np.einsum("ass->sa", in_time),
        extra=0.0,
        error=in_space.error,
    )


def _spatial_traces(matrix: SpatialMatrix, spillovers: list[tuple[float, float]]) -> Traces:
    """The traces of each H, and of the identity after them."""

    def forms(probes: Array) -> tuple[Array, Array]:
        values = probes[:, 0]
        images = [
            sign / 2 * sum(matrix.times(matrix.solve(at, values, t), t) for t in (False, True))
            for sign, at in spillovers
        ]
        return np.stack([*images, values])[:, :, None], np.zeros(values.shape[1])

    guesses = None
    if not matrix.is_dense and matrix.sparse.nnz < MANY_NEIGHBOURS * matrix.size:
        square = matrix.sparse @ matrix.sparse
        series = [sign / 2 * (matrix.sparse + at * square) for sign, at in spillovers]
        guesses = [*(part + part.T for part in series), sparse.eye_array(matrix.size, format="csr")]
    return quadratic_traces(forms, (matrix.size, 1), 1, True, matrix, guesses)

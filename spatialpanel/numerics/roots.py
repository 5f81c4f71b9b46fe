"""Roots and inverses of covariance matrices, whatever the units of their variables."""

import numpy as np

from spatialpanel._checks import Array


def square_roots(gram: Array, least: float = 1e-11) -> tuple[Array, Array]:
    """R (k, rank) with R R' = ``gram``, and its left inverse. Units do not decide the rank."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, axes = np.linalg.eigh(gram / scale / scale[:, None])
    axes, roots = axes[:, values > least], np.sqrt(values[values > least])
    return scale[:, None] * axes * roots, (axes / roots).T / scale


def positive_root(matrix: Array, metric: Array) -> Array:
    """R with R R' the positive part of ``matrix``, whose eigenvalues are relative to ``metric``."""
    root, inverse = square_roots(metric)
    values, axes = np.linalg.eigh(inverse @ matrix @ inverse.T)
    return root @ axes * np.sqrt(np.maximum(values, 0))


def symmetric_root(matrix: Array, scale: Array) -> Array:
    """R with R R' the positive part of ``matrix``. In these units it has no arbitrary signs."""
    values, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    return scale[:, None] * (axes * np.sqrt(np.maximum(values, 0))) @ axes.T


def positive_part(matrix: Array) -> Array:
    """The symmetric matrix with its negative eigenvalues set to zero."""
    root = symmetric_root(matrix, np.ones(len(matrix))) if matrix.any() else matrix
    return root @ root.T


def inverse_on(information: Array, free: Array) -> Array:
    """The inverse among the ``free`` parameters, and zero for those held on an edge."""
    block = information[np.ix_(free, free)]
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(block)), 1e-300))
    try:
        solved = np.linalg.inv(block * scale * scale[:, None])
    except np.linalg.LinAlgError:
        raise ValueError(
            "The information matrix is singular, so these data do not identify the parameters. "
            "With both a lag and a spatial error, the model needs a regressor that matters."
        ) from None
    inverse = np.zeros(information.shape)
    inverse[np.ix_(free, free)] = solved * scale * scale[:, None]
    return inverse


def lengths(columns: Array) -> Array:
    """Those of the columns (rows, k), kept above zero so that they can divide."""
    return np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def least_squares(columns: Array, targets: Array) -> Array:
    """The coefficients (k, ...) of ``targets``. The columns' units do not decide their rank."""
    return (
        np.linalg.lstsq(columns / lengths(columns), targets, rcond=1e-9)[0].T / lengths(columns)
    ).T

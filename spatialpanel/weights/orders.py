"""Neighbours of neighbours."""

from __future__ import annotations

from typing import Any

from scipy import sparse

from spatialpanel._checks import check_choice, check_count
from spatialpanel.weights.core import Weights


def higher_order(
    w: Any, order: int = 2, *, cumulative: bool = False, normalize: str | None = "row"
) -> Weights:
    """Equal weights on the entities that the links of ``w`` reach in ``order`` steps, and no fewer.

    Parameters
    ----------
    w : Weights, or anything that Weights accepts
        Only which entities it links matters, not how strongly. Its labels are kept.
    order : int
        The number of steps.
    cumulative : bool
        Whether the entities that are fewer steps away count too.
    normalize : {"row", "spectral", None}
        As for :class:`Weights`.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> chain = sp.Weights({"a": ["b"], "b": ["a", "c"], "c": ["b"]})
    >>> sp.higher_order(chain).islands
    ['b']
    """
    check_count("order", order, 1)
    check_choice("cumulative", cumulative, (False, True))
    w = Weights(w)
    links = 1.0 * (w.sparse != 0)
    reached = newest = itself = sparse.eye_array(len(w.ids), format="csr")
    for _ in range(order):
        newest = 1.0 * ((1.0 * (newest @ links > 0) - reached) > 0)
        if not newest.nnz:
            break
        reached = reached + newest
    matrix = sparse.csr_array(reached - itself if cumulative else newest)
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise ValueError(f"No two entities are {order} steps apart in these weights.")
    return Weights(matrix, ids=w.ids if w.labelled else None, normalize=normalize)

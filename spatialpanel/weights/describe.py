"""A summary of a weights matrix, as text and as HTML."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatialpanel._checks import listing


@dataclass(frozen=True, repr=False)
class WeightsSummary:
    """Named facts, which show as a table in a terminal and in a notebook."""

    summary_rows: dict[str, str]

    def __repr__(self) -> str:
        width = max(map(len, self.summary_rows))
        lines = (f"{name:<{width}}  {fact}" for name, fact in self.summary_rows.items())
        return "\n".join(["Spatial weights", *lines])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(fact)}</td></tr>"
            for name, fact in self.summary_rows.items()
        )
        return f"<table><caption>Spatial weights</caption>{rows}</table>"


def describe(
    matrix: sparse.csr_array, labels: pd.Index | None, normalization: str
) -> WeightsSummary:
    """The facts that show whether the weights are the ones that were meant."""
    size = matrix.shape[0]
    counts = np.diff(matrix.indptr)
    islands = (pd.RangeIndex(size) if labels is None else labels)[counts == 0]
    links = matrix.astype(bool)
    if (links != links.T).nnz:
        symmetry = "some links go one way"
    elif abs(matrix - matrix.T).max() > 1e-12 * abs(matrix).max():
        symmetry = "links go both ways, with unequal weights"
    else:
        symmetry = "symmetric"
    unlabelled = "none (the rows follow the sorted entities)"
    return WeightsSummary(
        {
            "Entities": f"{size:,}",
            "Labels": unlabelled if labels is None else listing(labels, 4, size),
            "Links": f"{matrix.nnz:,} ({matrix.nnz / max(size * (size - 1), 1):.1%} of pairs)",
            "Neighbours": f"{counts.min():,} to {counts.max():,}, mean {counts.mean():,.1f}",
            "Weights": f"{matrix.data.min():.4g} to {matrix.data.max():.4g}"
            if matrix.nnz
            else "none",
            "Normalisation": normalization,
            "Symmetry": symmetry,
            "Components": f"{connected_components(links, directed=False)[0]:,}",
            "Islands": listing(islands, 4, len(islands)) or "none",
        }
    )

"""The adjacency list of GeoBUGS, which spdep's ``nb2WB`` and ``listw2WB`` also give."""

import re

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.weights.edges import once_each
from spatialpanel.weights.files.cells import parse_numbers
from spatialpanel.weights.files.contents import Contents


def read_geobugs(text: str) -> Contents:
    """``num`` counts each area's neighbours and ``adj`` lists them, perhaps with ``weights``."""
    counts, near, weights = (_vector(text, name) for name in ("num", "adj", "weights"))
    if counts is None or near is None:
        raise ValueError("A GeoBUGS list needs num = c(...) and adj = c(...).")
    size = len(counts)
    if not np.isin(counts, np.arange(size + 1)).all() or counts.sum() != len(near):
        raise ValueError(f"The counts in num do not add up to the {len(near):,} entries of adj.")
    if not np.isin(near, np.arange(1, size + 1)).all():
        raise ValueError(f"adj has an entry that is not a whole number from 1 to {size:,}.")
    if weights is None and re.search(r"\bweights\s*=", text):
        raise ValueError("The weights must be spelt out, as weights = c(...).")
    if weights is not None and len(weights) != len(near):
        raise ValueError(f"There are {len(weights):,} weights for {len(near):,} entries of adj.")
    rows = np.repeat(np.arange(size), counts.astype(int))
    values = np.ones(len(near)) if weights is None else weights
    matrix = once_each(rows, near.astype(int) - 1, values, pd.RangeIndex(1, size + 1))
    return Contents(matrix, None, says_weights=True)


def _vector(text: str, name: str) -> Array | None:
    found = re.search(rf"\b{name}\s*=\s*c\s*\(([^()]*)\)", text)
    if not found:
        return None
    first = text.count("\n", 0, found.start(1)) + 1
    cells = [
        (cell.removesuffix("L"), line)  # R marks an integer with an L.
        for line, words in enumerate(found[1].split("\n"), first)
        for cell in words.replace(",", " ").split()
    ]
    return parse_numbers([cell for cell, _ in cells], [line for _, line in cells], ".")

"""MATLAB's .mat files, through SciPy."""

import io
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from spatialpanel._checks import listing, suggestion
from spatialpanel.weights.edges import Links, link_matrices
from spatialpanel.weights.files.contents import Contents, damage_explained
from spatialpanel.weights.limits import check_entities, check_links, check_table

_WHAT = "a MATLAB file"
_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque")


def read_mat(raw: bytes, variable: str | None) -> Contents:
    """A square matrix, full or sparse, or the rows (i, j, weight) that ``spconvert`` takes."""
    if raw.startswith(b"MATLAB 7.3"):
        raise ValueError("MATLAB's format 7.3 is not read. Save it again with save(..., '-v7').")
    with damage_explained(_WHAT):
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(io.BytesIO(raw))}
    name = _choose(found, variable)
    (length, width), kind = found[name]
    check_entities("Rows declared", length)
    if length != width:
        check_links("Entries declared", length, "Check that this size is meant.")
    elif kind not in ("sparse", "logical"):  # SciPy calls a sparse matrix of 0/1 logical too.
        check_table(length)
    with damage_explained(_WHAT):
        values = scipy.io.loadmat(io.BytesIO(raw), variable_names=[name])[name]
        if sparse.issparse(values) and values.format == "csc":
            values.check_format(full_check=True)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"Weights must be real numbers, and those of {name!r} are not.")
    if length == width:
        return Contents(sparse.coo_array(values.astype(float)), None)
    ends = values[:, :2].astype(float)
    if not ((ends >= 1) & (ends < 2**53) & (ends == ends.round())).all():
        raise ValueError(
            f"{name!r} is {length:,} by 3, so it is not a square matrix, and its first two "
            "columns are not the numbers of rows and columns."
        )
    origins, targets = ends.astype(int).T.tolist()
    labels = np.unique(ends).astype(int)
    matrices, labels = link_matrices(Links(origins, targets, values[:, 2].astype(float)), labels)
    return Contents(matrices[None], labels, lists_links=True)


def _choose(found: dict[str, Any], variable: str | None) -> str:
    """The variable that was named, or else the only one that could be weights."""
    tables = {
        name: shape
        for name, (shape, kind) in found.items()
        if len(shape) == 2 and kind not in _NOT_NUMBERS
    }
    squares = [name for name, (length, width) in tables.items() if length == width > 1]
    triples = [x for x, shape in tables.items() if shape[1] == 3 and found[x][1] != "sparse"]
    if variable is None:
        likely = squares or (triples if len(found) == 1 else [])
        if len(likely) == 1:
            return likely[0]
    elif variable in squares + triples:
        return variable
    held = listing(f"{name} ({' by '.join(map(str, found[name][0]))})" for name in found)
    if variable is None:
        problem = "Name the weights with variable=." if squares else "None is a square matrix."
    elif variable in found:
        problem = f"variable={variable!r} is not a square matrix of numbers."
    else:
        problem = f"variable={variable!r} is not among them.{suggestion(variable, found)}"
    raise ValueError(f"The file holds {held or 'no variables'}. {problem}")

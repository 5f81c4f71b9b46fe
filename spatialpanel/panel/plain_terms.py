"""Formulas that only add numeric columns and NumPy's functions of them, without an engine.

An engine takes longer to read such a formula than a small panel takes to fit.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_TERM = re.compile(r"([A-Za-z]\w*)|np\.(log|log1p|log10|exp|sqrt)\(([A-Za-z]\w*)\)", re.ASCII)


def plain_table(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> pd.DataFrame | None:
    """The columns that either engine would give, or None for any other kind of formula."""
    terms, available = [term.strip() for term in text.split("+")], frame.columns.tolist()
    columns = {} if terms[0] == "0" else {"Intercept": np.ones(len(frame))}
    for term in terms[terms[0] in ("0", "1") :]:
        match = _TERM.fullmatch(term)
        name = match and (match[1] or match[3])
        if not match or name not in available or term in columns:
            return None
        column = frame[name]
        if column.dtype not in (np.float64, np.int64) or (
            match[2] and (scope.get("np") is not np or "np" in available)
        ):
            return None
        with np.errstate(all="ignore"):
            values = column.to_numpy(float)
            columns[term] = getattr(np, match[2])(values) if match[2] else values
    if not columns:
        return None
    names = pd.Index([*columns], object)  # far quicker to build and to search than pandas' text
    return pd.DataFrame(np.column_stack([*columns.values()]), frame.index, names, copy=False)

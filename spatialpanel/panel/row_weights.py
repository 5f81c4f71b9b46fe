"""Observation weights, and the rows that they or the absorbed terms leave without an equation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.panel.columns import refuse_rows, to_numbers
from spatialpanel.parts.absorbed import Dummies, Groups


def read_weights_column(values: Any, read: Callable[[Any], pd.Series]) -> pd.Series | None:
    """The option ``weights`` as one column of numbers."""
    if values is None:
        return None
    shape: Any = getattr(values, "shape", ()) or (
        np.shape(values) if isinstance(values, list) else ()
    )
    if isinstance(values, Mapping) or not shape or (len(shape) > 1 and shape[1] > 1):
        raise TypeError(
            "weights= takes observation weights: one number for each row, or in from_formula a "
            "column's name. Pass spatial weights as w=."
        )
    column = read(values)
    return pd.Series(to_numbers(column.name, column), column.index, name=str(column.name))


def refuse_bad_weights(weights: pd.Series, entity: pd.Series, time: pd.Series, rows: Array) -> None:
    """Name the first of these rows whose weight is negative, infinite or empty."""
    values, keys = weights.to_numpy()[rows], (entity.iloc[rows], time.iloc[rows])
    for fault, marks in (
        ("empty", np.isnan(values)),
        ("infinite", np.isinf(values)),
        ("negative", values < 0),
    ):
        advice = "A weight of 0 keeps a row only as a neighbour."
        refuse_rows(marks, f"The weight {weights.name!r} is {fault}", advice, *keys)
    if not values.any():
        raise ValueError(f"The weight {weights.name!r} is zero in all the rows.")


def singletons(terms: Sequence[Groups], dummies: Sequence[Dummies], observed: Array) -> Array:
    """The cells that a level of their own fits exactly, and those that this leaves alone in turn.

    A trend beside its intercept fits two cells.
    """
    grid = np.broadcast_arrays(*np.indices(observed.shape, sparse=True))
    codes = [(grid[1 - one.axis], 1) for one in dummies]
    for term in terms:
        has_intercept = any(
            one.spans_constant and np.array_equal(one.codes, term.codes) for one in terms
        )
        codes.append((term.codes, 1 + (has_intercept and not term.spans_constant)))
    kept, count = observed.copy(), -1
    while terms and count != (count := int(kept.sum())):
        for levels, most in codes:
            kept[kept] = np.bincount(levels[kept])[levels[kept]] > most
    return observed & ~kept

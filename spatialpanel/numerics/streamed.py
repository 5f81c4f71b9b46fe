"""Columns too large to hold, which are made a few entities at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.size_limits import size_limits

_BLOCK_ROWS = 4_096


@dataclass(frozen=True)
class Streamed:
    """Stands for an array (N, T, k), of which ``make`` gives a slice of the entities."""

    shape: tuple[int, ...]
    make: Callable[[slice], Array]

    def __getitem__(self, entities: slice) -> Array:
        return self.make(entities)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole = np.empty(self.shape)
        for block in blocks(self):
            whole[block] = self[block]
        return whole


Columns = Array | Streamed


def blocks(values: Columns) -> Iterator[slice]:
    """Slices of the entities whose rows fit the processor's cache."""
    n_entities, step = values.shape[0], max(1, _BLOCK_ROWS // values.shape[1])
    return (slice(start, min(start + step, n_entities)) for start in range(0, n_entities, step))


def by_entity(action: Callable[..., Array], *parts: Columns) -> Any:
    """An ``action`` that treats each entity alone, put off if any of its ``parts`` is streamed."""
    if not any(isinstance(part, Streamed) for part in parts):
        return action(*parts)
    make = partial(_act, action, parts)
    return Streamed((parts[0].shape[0], *make(slice(0, 1)).shape[1:]), make)


def joined(*parts: Columns) -> Any:
    """The columns of all the ``parts``, side by side. It may be one of the parts itself."""
    return by_entity(_side_by_side, *parts)


def streamed(values: Columns) -> Columns:
    """The columns, such that what is made of large ones is never held whole."""
    is_large = isinstance(values, np.ndarray) and values.size > size_limits().held_entries / 4
    return Streamed(values.shape, values.__getitem__) if is_large else values


def mixed(values: Columns, coefs: Array) -> Any:
    """Combinations (k, m) of the columns."""
    return by_entity(partial(_times, coefs), values)


def _act(action: Callable[..., Array], parts: tuple[Columns, ...], entities: slice) -> Array:
    return action(*(part[entities] for part in parts))


def _side_by_side(*parts: Array) -> Array:
    filled = [part for part in parts if part.shape[2]]
    return filled[0] if len(filled) == 1 else np.concatenate(parts, axis=2)


def _times(coefs: Array, values: Array) -> Array:
    rows = values.reshape(values.shape[0] * values.shape[1], values.shape[2])
    return (rows @ coefs).reshape(*values.shape[:2], coefs.shape[1])

"""The one description of the parameter vector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from spatialpanel._checks import Array


class Parameters:
    """Named blocks of any length, in the order of the vector. Each part adds one."""

    def __init__(self, blocks: Mapping[str, Sequence[str]]) -> None:
        self.names = [name for names in blocks.values() for name in names]
        self._ends: dict[str, tuple[int, int]] = {}
        start = 0
        for block, names in blocks.items():
            self._ends[block] = (start, start + len(names))
            start += len(names)

    def __len__(self) -> int:
        return len(self.names)

    def span(self, first: str, last: str | None = None) -> slice:
        """The places of a block, or of all the blocks from ``first`` to ``last``."""
        return slice(self._ends[first][0], self._ends[last or first][1])

    def count(self, first: str, last: str | None = None) -> int:
        return len(self.names[self.span(first, last)])

    def mask(self, first: str, last: str | None = None) -> Array:
        marked = np.zeros(len(self), bool)
        marked[self.span(first, last)] = True
        return marked

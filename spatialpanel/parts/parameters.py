"""The one description of the parameter vector."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np

from spatialpanel._checks import Array


class Parameters:
    """Named blocks of any length, in the order of the vector. Each part adds one.

    The places ``on_basis`` hold coefficients on a spline basis, which may carry a penalty. They
    mean little one by one, so tables of parameters give only those that ``shown`` marks.
    """

    def __init__(self, blocks: Mapping[str, Sequence[str]], on_basis: Mapping[str, int]) -> None:
        """``on_basis`` says how many of the first parameters of a block are such coefficients."""
        self.names = [name for names in blocks.values() for name in names]
        ends = pairwise(accumulate(map(len, blocks.values()), initial=0))
        self._ends = dict(zip(blocks, ends))
        places = [self._ends[block][0] + k for block in on_basis for k in range(on_basis[block])]
        self.on_basis = np.array(places, int)
        self.shown = ~np.isin(np.arange(len(self)), self.on_basis)
        self.shown[self.span("variance")] = list(map(bool, blocks["variance"]))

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

"""Several spatial lags on a small or dense map, with all the periods' inverses in one array."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.parts.outcome import LowRank, jet


class DenseLags:
    """A = I - diag(``shapes`` a) W - sum of b_k W_k in some ``periods``, at the values (a, b).

    ``which`` gives each period of the panel its place among those, and ``operators`` are W and the
    W_k. Stacks of matrices have the shape (periods, N, N).
    """

    def __init__(
        self,
        operators: Sequence[PanelOperator],
        shapes: Array,
        values: Array,
        periods: Array,
        which: Array,
    ) -> None:
        size = operators[0].shape[0]
        self._shapes, self._which, self._counts = shapes, which, np.bincount(which)
        self._weights = [
            np.array([w.period(t).dense() for t in periods[: 1 if w.is_constant else None]])
            for w in operators
        ]
        # What each matrix's parameters multiply its rows by: (periods, N, parameters).
        own = np.broadcast_to(shapes, (size, *shapes.shape[1:]))[:, periods].swapaxes(0, 1)
        self._rows = [own, *[np.ones((len(periods), size, 1))] * len(operators[1:])]
        parts = np.split(values, np.arange(own.shape[2], len(values)))
        self._filters = np.eye(size) - sum(
            (rows @ part)[:, :, None] * w for rows, part, w in zip(self._rows, parts, self._weights)
        )
        self.inverses = np.linalg.inv(self._filters)

    @cached_property
    def _spillovers(self) -> list[Array]:
        """Each matrix times the inverse of A."""
        return [w @ self.inverses for w in self._weights]

    def _sums(self, counts: Array, images: list[Array], twice: bool) -> Array:
        """tr(G_k C) in the first row and any tr(G_k G_l C) below, from each spillover times C."""
        rows = [own * counts[:, None, None] for own in self._rows]
        first = np.concatenate([np.einsum("tii,tik->k", *pair) for pair in zip(images, rows)])
        if not twice:
            return first
        second = [
            [
                np.tensordot(left, (g * image.swapaxes(1, 2)) @ right, ((0, 1), (0, 1)))
                for image, right in zip(images, self._rows)
            ]
            for g, left in zip(self._spillovers, rows)
        ]
        return np.vstack([first, np.block(second)])

    def logdet(self) -> Array:
        """The jet of log|A|, summed over the panel's periods."""
        traces = self._sums(self._counts, self._spillovers, True)
        return jet(self._counts @ np.linalg.slogdet(self._filters)[1], -traces[0], -traces[1:])

    def traces(self, matrices: Sequence[LowRank], twice: bool) -> Array:
        """The sum of tr(C G_k) over ``matrices``, and if ``twice`` its derivatives below."""
        stack = np.zeros(self.inverses.shape)
        for part in matrices:
            stack[self._which[part.period]] += part.right @ part.left.T
        return self._sums(np.ones(len(stack)), [g @ stack for g in self._spillovers], twice)

    def _times(self, stack: Array, values: Array, transpose: bool) -> Array:
        """Each period's matrix times its ``values`` (N, T, m)."""
        stack = stack.swapaxes(1, 2) if transpose else stack
        if len(stack) == 1:
            return (stack[0] @ values.reshape(len(values), -1)).reshape(values.shape)
        if not np.array_equal(self._which, np.arange(len(stack))):
            stack = stack[self._which]
        result = np.empty(values.shape)
        np.matmul(stack, np.ascontiguousarray(values).swapaxes(0, 1), out=result.swapaxes(0, 1))
        return result

    def invert(self, inputs: Array, transpose: bool) -> Array:
        return self._times(self.inverses, inputs, transpose)

    def feedbacks(self, errors: Array, transpose: bool) -> list[Array]:
        (own, *extra), shapes = self._spillovers, np.moveaxis(self._shapes, 2, 0)[..., None]
        if transpose and len(self._shapes) > 1:
            found = [self._times(own, shape * errors, True) for shape in shapes]
        else:
            found = list(shapes * self._times(own, errors, transpose))
        return found + [self._times(g, errors, transpose) for g in extra]

    def multipliers(self, n_cells: int) -> Array:
        """As :meth:`OutcomeFilter.multipliers`. An absent entity adds one to each sum of A^-1."""
        w, sent, size = self._weights[0], self.inverses.sum(axis=1), self.inverses.shape[1]
        sums = [
            [np.einsum("tii->t", self.inverses) - size, np.einsum("...ij,...ji", self.inverses, w)],
            [sent.sum(axis=1) - size, (sent * w.sum(axis=2)).sum(axis=1)],
        ]
        return np.array(sums) @ self._counts / n_cells + [1, 0]

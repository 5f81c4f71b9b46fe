"""The spatial operator of a whole panel, in which each period has its own matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from spatialpanel._checks import Array
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from spatialpanel.numerics.stable_range import StableRange

SLOPE = "slope"  # the key of the derivative of the weights in their rate of decay
_FEW_LINKS = 50_000  # up to which a loop over the periods costs more than its products


class PanelOperator:
    """Period t uses ``matrices[which[t]]``. Values have shape (N, T) or (N, T, k).

    It carries the model's ``others``: further operators under the keys "lag:name", "durbin:name"
    and "error". Where rho varies, it is ``shapes`` (N or 1, T, K) times its coefficients.
    """

    def __init__(
        self,
        matrices: Sequence[SpatialMatrix],
        which: Array,
        others: Mapping[str, PanelOperator] | None = None,
        shapes: Array | None = None,
    ) -> None:
        self.others, self.shapes = dict(others or {}), shapes
        used, self.which = np.unique(which, return_inverse=True)
        self.matrices = [matrices[position] for position in used]
        self.counts = np.bincount(self.which)
        self.shape = (self.matrices[0].size, len(self.which))
        self.is_constant = len(self.matrices) == 1
        self.stable = StableRange([matrix.spectrum for matrix in self.matrices])

    def period(self, t: int) -> SpatialMatrix:
        return self.matrices[self.which[t]]

    def periods(self, selection: slice | Array) -> PanelOperator:
        others = {key: other.periods(selection) for key, other in self.others.items()}
        shapes = None if self.shapes is None else self.shapes[:, selection]
        return PanelOperator(self.matrices, self.which[selection], others, shapes)

    def carrying(self, others: Mapping[str, PanelOperator], shapes: Array | None) -> PanelOperator:
        return PanelOperator(self.matrices, self.which, others, shapes)

    @property
    def for_errors(self) -> PanelOperator:
        return self.others.get("error", self)

    @property
    def slope(self) -> PanelOperator | None:
        return self.others.get(SLOPE)

    @property
    def extra(self) -> list[PanelOperator]:
        """Those of the outcome's further lags."""
        return [other for key, other in self.others.items() if key.startswith("lag:")]

    @property
    def durbin(self) -> dict[bool | str, PanelOperator]:
        """Those of the regressors' lags: by name, or under True if there is one without a name."""
        named = {key[7:] or True: w for key, w in self.others.items() if key.startswith("durbin:")}
        return named or {True: self}

    @property
    def carriers(self) -> list[PanelOperator]:
        """Those that carry a cell's outcome or regressors into other equations."""
        return [self, *(other for key, other in self.others.items() if key != "error")]

    @cached_property
    def own_links(self) -> SpatialMatrix:
        """Those of all its periods, without any of the weights that it carries."""
        return self.carrying({}, None).all_links

    @cached_property
    def all_links(self) -> SpatialMatrix:
        """One matrix with the links of every period, and those of the ``others``."""
        others = (other for key, other in self.others.items() if key != SLOPE)
        distinct = {id(one): one for w in [self, *others] for one in w.matrices}
        if len(distinct) == 1:
            return self.matrices[0]
        sizes = (abs(one.sparse) for one in distinct.values())
        return SpatialMatrix(sum(one / (one.sum() or 1.0) for one in sizes))

    @cached_property
    def kinds(self) -> Array:
        """A number for each period, which is the same where all the weights and shapes are."""
        marks = [self.which, *(other.which for other in self.others.values())]
        if self.shapes is not None:
            first: dict[bytes, int] = {}
            periods = enumerate(np.moveaxis(self.shapes, 1, 0))
            marks.append(np.array([first.setdefault(one.tobytes(), t) for t, one in periods]))
        if not np.any(marks):
            return np.zeros(len(self.which), int)
        return np.unique(marks, axis=1, return_inverse=True)[1].ravel()

    @cached_property
    def kind_periods(self) -> tuple[Array, Array]:
        """One period of each kind, and how many there are of it."""
        return np.unique(self.kinds, return_index=True, return_counts=True)[1:]

    @property
    def bound(self) -> float:
        """I - rho W is invertible in every period for |rho| below this."""
        return self.stable.bound

    def _each(self, action: Callable[[SpatialMatrix, Array], Array], values: Array) -> Array:
        if self.is_constant:
            return action(self.matrices[0], values.reshape(len(values), -1)).reshape(values.shape)
        result = np.empty(values.shape)
        for mine, matrix in zip(groups_of(self.which), self.matrices):
            block = values[:, mine]
            result[:, mine] = action(matrix, block.reshape(len(block), -1)).reshape(block.shape)
        return result

    def lag(self, values: Array, transpose: bool = False) -> Array:
        """W values, period by period."""
        if self._of_cells is None:
            return self._each(lambda matrix, block: matrix.times(block, transpose), values)
        matrix = self._of_cells[transpose]
        return (matrix @ values.reshape(matrix.shape[0], -1)).reshape(values.shape)

    @cached_property
    def _of_cells(self) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """Small changing weights as one matrix of all the cells, and its transpose."""
        if self.is_constant or self.counts @ [one.sparse.nnz for one in self.matrices] > _FEW_LINKS:
            return None
        blocks = sparse.csr_array(sparse.block_diag([self.matrices[k].sparse for k in self.which]))
        order = np.arange(blocks.shape[0]).reshape(self.shape[::-1]).T.ravel()
        return (matrix := blocks[order][:, order]), sparse.csr_array(matrix.T)

    def lag_of_known(self, values: Array) -> Array:
        """The same where all the neighbours' values are numbers, and NaN elsewhere."""
        unknown = np.isnan(values)
        if not unknown.any():
            return self.lag(values)
        return np.where(self.lag(1.0 * unknown) != 0, np.nan, self.lag(np.nan_to_num(values)))

    def solve(self, rho: float, values: Array, transpose: bool = False) -> Array:
        """(I - rho W)^-1 values."""
        return self._each(lambda matrix, block: matrix.solve(rho, block, transpose), values)

    def exponential(self, alpha: float, values: Array) -> Array:
        """exp(alpha W) values, by steps short enough for the series not to cancel."""
        steps = max(1, math.ceil(abs(alpha) / self.bound))
        for _ in range(steps):
            term, values = values, values.copy()
            for k in range(1, 100):
                term = self.lag(term) * (alpha / (steps * k))
                values += term
                if np.abs(term).max() <= 1e-15 * np.abs(values).max():
                    break
        return values

    def logdet(self, rho: float, rough: bool = False) -> Array:
        """log|I - rho W| summed over the periods, and its two derivatives."""
        if self.is_constant:
            return self.shape[1] * self.matrices[0].logdet(rho, rough)
        return self.counts @ np.array([matrix.logdet(rho, rough) for matrix in self.matrices])

    def reached_by(self, cells: Array) -> Array:
        """Which cells (N, T) have a neighbour among the marked ones."""
        return self._each(lambda matrix, block: abs(matrix.sparse) @ block, 1.0 * cells) > 0

    def columns(self, cells: Array) -> sparse.csr_array:
        """The marked cells' columns of the operator on cells numbered i T + t."""
        (entities, periods), parts = np.nonzero(cells), []
        for own in groups_of(self.which[periods]):
            block = self.period(periods[own[0]]).sparse[:, entities[own]].tocoo()
            rows = block.row.astype(int) * self.shape[1] + periods[own][block.col]
            parts.append((block.data, rows, own[block.col]))
        values, rows, columns = map(np.concatenate, zip(*parts))
        return sparse.csr_array((values, (rows, columns)), (cells.size, len(entities)))

    @cached_property
    def stacked(self) -> sparse.csr_array:
        """All of those columns."""
        return self.columns(np.ones(self.shape, bool))

    @property
    def linear(self) -> LinearOperator:
        """The same as an operator."""

        def times(values: Array, transpose: bool = False) -> Array:
            return self.lag(values.reshape(*self.shape, -1), transpose).reshape(values.shape)

        back, size = partial(times, transpose=True), math.prod(self.shape)
        return LinearOperator((size, size), times, back, times, float, back)


def groups_of(labels: Array) -> list[Array]:
    """The places of each distinct label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)

"""Impacts of curves where each cell has its own coefficient, for means over some of the cells."""

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.curves.tables.grids import by_values
from spatialpanel.curves.tables.values import (
    curve_values,
    masked,
    mean_rows,
    stored_table,
)
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.inputs import ONES
from spatialpanel.parts.sample import with_entity_means
from spatialpanel.postestimation.impacts.changes import IN_EACH_CELL, Change
from spatialpanel.postestimation.impacts.matrices import Scales


class CellCurves:
    """The curves at the index of each cell. ``rows`` gives each curve's row of impacts, or -1.

    A smooth term enters by its slope. Where the data say nothing of a curve, its mean stands in.
    """

    def __init__(self, state: FitState, rows: list[int]) -> None:
        layout, self._state, self._rows = state.layout, state, rows
        self._table = stored_table(state)
        self._means = mean_rows(state, self._table)
        self._orders = [int(name == ONES) for name, _ in layout.varying]
        self._places = [[False, *state.operator.durbin].index(key) for _, key in layout.varying]
        self._indices = [self._index(curve) for curve in range(len(rows))]
        self._blank = [
            values.is_blank(index.ravel()).reshape(index.shape)
            for values, index in zip(by_values(state), self._indices)
        ]

    def _index(self, curve: int) -> Array:
        layout = self._state.layout
        if layout.by_is_time[curve]:
            positions = layout.periods.positions[layout.n_initial :]
            return np.broadcast_to(positions, (len(layout.entities), len(positions)))
        sample = self._state.needing_data("An impact of a curve in detail").design.sample
        by, known = sample.known_regressors()[2:]
        return with_entity_means(by[:, :, curve], known, ~known)

    def change(self, curve: int) -> Change:
        """That of a unit of a curve's regressor, as the closed form with ``scales`` takes it."""
        block, start = self._table.block(curve), len(self._state.record.params)
        return Change(0, IN_EACH_CELL, start + np.arange(block.start, block.stop))

    def scales(self, t: int) -> Scales:
        """Each curve's basis functions at the entities of period t."""
        found = []
        for k, (basis, order) in enumerate(zip(self._table.bases, self._orders)):
            functions = basis.derivative(self._indices[k][:, t], order)
            functions[self._blank[k][:, t]] = self._means[order, k, self._table.block(k)]
            found.append((self._places[k], functions))
        return found

    def checked(self, frame: pd.DataFrame, groups: Array, alpha: float) -> pd.DataFrame:
        """Impacts by row, group and effect, under the rules that ``curves`` has for each point.

        A group is NaN if the data say nothing of the curve in any of its cells (N, T). Where a
        group has one value of the index, the curve's correction for few clusters there applies.
        """
        state, count = self._state, int(groups.max()) + 1
        places = np.arange(len(frame)).reshape(-1, count, 3)
        blank, withheld = np.zeros((2, len(frame)), bool)
        inflation, df = np.ones(len(frame)), np.full(len(frame), np.inf)
        ends = [
            pd.Series(index.ravel()).groupby(groups.ravel()).agg(["min", "max"]).to_numpy().T
            for index in self._indices
        ]
        points = [lowest for lowest, _ in ends]
        guarded = curve_values(state, points, self._table, self._orders)
        for k, row in enumerate(self._rows):
            if row < 0:
                continue
            blank[places[row, np.bincount(groups.ravel(), ~self._blank[k].ravel()) == 0]] = True
            for group in np.flatnonzero(ends[k][0] == ends[k][1]):
                own, at = places[row, group], k * count + group
                withheld[own] |= guarded.withheld[at]
                inflation[own] = np.maximum(inflation[own], guarded.inflation[at])
                df[own] = np.minimum(df[own], guarded.df[at])
        if state.record.cov_df is not None:
            centre, se = (frame["lower"] + frame["upper"]) / 2, frame["se"] * inflation
            df = np.minimum(df, state.record.cov_df)
            frame = state.table(frame.index, frame["coef"], se, alpha, centre, None, df)
        return masked(frame, blank, withheld)

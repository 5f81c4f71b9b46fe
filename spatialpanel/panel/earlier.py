"""Split a design in time: its first periods to fit, and the next ones as new data."""

from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.panel.alignment import PanelWeights
from spatialpanel.panel.design import Design
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.layout import Rows
from spatialpanel.panel.new_data import NewData

_BY_PERIOD = [
    "y",
    "exog",
    "varying",
    "by",
    "observed",
    "unknown",
    "absent",
    "unknown_lag",
    "instruments",
    "weights",
    "aside",
]


def first_periods(design: Design, count: int) -> Design:
    """The design as it was when only ``count`` periods had equations."""
    layout, sample, rows = design.layout, design.sample, design.rows
    kept, with_initial = slice(count), slice(layout.n_initial + count)

    def cut(weights: PanelWeights) -> PanelWeights:
        return replace(weights, which=weights.which[with_initial])

    grids = {name: getattr(sample, name) for name in _BY_PERIOD}
    grids = {name: None if grid is None else grid[:, kept] for name, grid in grids.items()}
    spare = np.nonzero(~(sample.unknown | sample.absent | sample.observed))[1] < count
    unused = sample.unused[spare] if sample.unused is not None and spare.any() else None
    grids["absorbed"] = tuple(one.periods(kept) for one in sample.absorbed)
    earlier = replace(sample, **grids, w=sample.w.periods(kept), unused=unused)
    layout = replace(
        layout,
        periods=layout.periods.taking(with_initial),
        weights=cut(layout.weights),
        other_weights={role: cut(other) for role, other in layout.other_weights.items()},
        absent=layout.absent[:, with_initial],
        nobs=earlier.nobs,
        event=layout.event and replace(layout.event, observed=earlier.observed),
        rho=layout.rho and replace(layout.rho, values=layout.rho.values[:, kept]),
    )
    entities, times = np.divmod(rows.cells, sample.y.shape[1])
    used = times < count
    cells = (entities * count + times)[used]
    return Design(
        layout, earlier, Rows(cells, rows.positions[used], rows.labels[used], rows.n_given)
    )


def next_periods(design: Design, start: int, count: int) -> NewData:
    """The regressors of ``count`` periods from ``start`` on, with a row for every cell."""
    layout, sample, kept = design.layout, design.sample, slice(start, start + count)
    exog, varying, by, known = (grid[:, kept] for grid in sample.known_regressors())
    places, n_entities = (
        slice(layout.n_initial + start, layout.n_initial + start + count),
        len(known),
    )
    w = sample.w.periods(kept)
    if layout.rho is not None and layout.rho.is_time:  # as in a forecast, it keeps its last value
        w = w.carrying(w.others, sample.w.periods(np.full(count, start - 1)).shapes)
    codes: tuple[Array, Array] = np.divmod(np.arange(known.size), count)
    return NewData(
        index=PanelIndex(layout.entities, layout.periods.taking(places), *codes),
        counts=layout.periods.counts[places],
        in_sample=np.full(count, -1),
        given=known,
        absorbed=[one.periods(kept) for one in sample.absorbed],
        unknown=~known & ~sample.absent[:, kept],
        skipped=0,
        w=w,
        exog=exog,
        varying=varying,
        by=by,
        fitted=np.arange(n_entities),
    )

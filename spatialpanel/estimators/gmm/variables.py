"""Which of a model's variables instrument themselves, and which have their past do so."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialpanel._checks import Array, listing, suggestion
from spatialpanel.estimators.gmm.instruments import InternalInstruments
from spatialpanel.estimators.gmm.options import GMM, USUAL_LAGS, Window
from spatialpanel.panel.design import Design
from spatialpanel.panel.formulas.lags import FUNCTIONS, has_lead
from spatialpanel.panel.formulas.syntax import names_in
from spatialpanel.panel.layout import Layout, source_names
from spatialpanel.parts.sample import Sample


def instruments_of(design: Design, options: GMM, outcome_lags: Array) -> InternalInstruments:
    """``outcome_lags`` (N, T, k) are W y, or what else the outcome filter multiplies."""
    layout, sample = design.layout, design.sample
    exog, *_, known = sample.known_regressors()
    reached = _reached(sample, sample.unknown)
    delays = [_delay(name, layout) for name, _ in layout.exog]
    early = (
        np.zeros((len(known), 0, 2 + len(delays))) if not layout.n_initial else sample.prehistory
    )
    assert early is not None

    def history(place: int, values: Array, is_lag: Any) -> Array:
        later = np.where(known & ~(reached & bool(is_lag)), values, np.nan)
        return np.hstack([early[:, :, place], later])

    # Each variable's names, of which the first that ``lags`` has decides; its values; and the first
    # of its lags that is an instrument.
    internal = [([layout.outcome], history(0, sample.y, False), 2)] if layout.n_initial else []
    for k, name in enumerate(layout.structure.outcome.lag_names(layout.outcome)):
        values = history(1, outcome_lags[:, :, k], True)
        internal.append(([name], values[:, layout.n_initial * (outcome_lags.shape[2] > 1) :], 2))
    for k, (shown, (name, lagged)) in enumerate(zip(source_names(layout.exog), layout.exog)):
        if delays[k]:
            internal.append(([shown, name], history(2 + k, exog[:, :, k], lagged), delays[k]))
    _check_keys(options.lags, [name for names, *_ in internal for name in names])
    outside = sample.exog[:, :, :0] if sample.instruments is None else sample.instruments
    plain = np.dstack([exog[:, :, np.equal(delays, 0)], outside])
    near = [w.lag(plain) for w in ([sample.w, *sample.w.extra] if outcome_lags.size else [])]
    return InternalInstruments(
        _rows(sample, bool(outcome_lags.size)),
        [(values, _window(options.lags, names, least)) for names, values, least in internal],
        np.dstack([plain, *near]),
        options.system,
        options.collapse,
        bool(layout.structure.effects.period_df),
    )


def _reached(sample: Sample, cells: Array) -> Array:
    """The cells that have one of these as a neighbour."""
    if not cells.any():
        return cells
    return np.any([w.lag(1.0 * cells) != 0 for w in sample.w.carriers], axis=0)


def _rows(sample: Sample, has_lag: bool) -> Array:
    """Those whose regressors are all known. Dummies for gaps would tie errors to instruments."""
    cells = sample.unknown & (has_lag or sample.has_durbin)
    cells = cells if sample.unknown_lag is None else cells | sample.unknown_lag
    rows = sample.observed & ~_reached(sample, cells)
    if not (rows[:, 1:] & rows[:, :-1]).any():
        raise ValueError(
            "GMM leaves out each row that has an unobserved neighbour, and no two rows in a row "
            "remain. Use missing='absent', sparser weights or estimator='robust'."
        )
    return rows


def _delay(column: str, layout: Layout) -> int:
    """2 for an endogenous regressor, 1 for a predetermined one or a lag of either, and else 0."""
    if has_lead(column) and column in layout.endogenous + layout.predetermined:
        raise ValueError(f"GMM cannot take {column!r}, whose own lags respond to the errors.")
    if column in layout.endogenous:
        return 2
    names, calls = names_in(column)
    suspects = {name for x in layout.endogenous + layout.predetermined for name in names_in(x)[0]}
    is_lag = not (suspects.isdisjoint(names) or set(FUNCTIONS).isdisjoint(calls))
    return int(is_lag or column in layout.predetermined)


def _check_keys(lags: Any, names: list[str]) -> None:
    for key in lags if isinstance(lags, Mapping) else ():
        if key not in names:
            raise ValueError(
                f"lags names {key!r}, but only {listing(dict.fromkeys(names))} have their lags as "
                f"instruments.{suggestion(key, names)}"
            )


def _window(lags: Any, names: list[str], least: int) -> Window:
    if isinstance(lags, Mapping) and (own := [name for name in names if name in lags]):
        if lags[own[0]][0] < least:
            raise ValueError(f"The lags of {own[0]!r} must start at {least} or later.")
        return lags[own[0]]
    first, last = USUAL_LAGS if isinstance(lags, Mapping) else lags
    return first + least - 2, last and last + least - 2

"""The part of new rows' index, under a link, that no estimate moves."""

import numpy as np

from spatialpanel._checks import Array, listing, warn
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.new_data import NewData
from spatialpanel.parts.absorbed import group_values


def fixed_part(state: FitState, new: NewData) -> Array:
    """The offset (N, H). It is infinite where an effect is, and NaN where the index is unknown."""
    record, limits = state.record, [np.zeros(new.given.shape)]
    if record.entity_effects is not None:
        limits.append(record.entity_effects[new.fitted, None])
    if record.time_effects is not None:
        limits.append(np.append(record.time_effects, 0)[new.in_sample])
    if record.absorbed_effects is not None:
        limits.append(group_values(new.absorbed, record.absorbed_effects[:, None])[:, :, 0])
    with np.errstate(invalid="ignore"):  # limits of both signs leave the index unknown
        beyond = sum(np.where(np.isfinite(one), 0, one) for one in limits)
    return np.where(_separated(state, new), np.nan, _offset(state, new)) + beyond


def _offset(state: FitState, new: NewData) -> Array | float:
    """One that was given by its values is known only in the fit's own cells."""
    if (offset := state.layout.offset) is None or new.offset is not None:
        return 0.0 if new.offset is None else new.offset
    if state.live is not None and (new.in_sample >= 0).all() and (new.fitted >= 0).all():
        sample, cells = state.live.design.sample, np.ix_(new.fitted, new.in_sample)
        assert sample.offset is not None
        return np.where(sample.unknown | sample.absent, np.nan, sample.offset)[cells]
    raise ValueError(
        f"The fit's {offset.role} was given by its values, so these rows need theirs. Pass "
        f"{offset.role}= here, or name its column in from_formula."
    )


def _separated(state: FitState, new: NewData) -> Array:
    """The cells whose index needs the coefficient of a regressor that has none."""
    found, columns = np.zeros(new.given.shape, bool), {**new.columns, ONES: np.ones(1)}
    for name, combination in state.layout.separated.items():
        if combination is not None:
            expected = sum(coef * columns[other] for other, coef in combination.items())
            found |= np.abs(columns[name] - expected) > 1e-7 * np.abs(columns[name]).max()
    return found & new.given


def warn_of_separation(state: FitState, new: NewData) -> None:
    """Say which predictions would need a regressor that has no estimate."""
    names, count = listing(state.layout.separated), _separated(state, new).sum()
    if None in state.layout.separated.values():
        warn(f"{names} has no estimate, so these predictions take it as it was in the fit's rows.")
    elif count:
        warn(f"{count:,} rows have no prediction, since they need {names}, which has no estimate.")

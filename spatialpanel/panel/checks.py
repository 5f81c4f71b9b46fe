"""Refuse a panel that the model cannot take, and word the warnings about one that it can."""

from collections import Counter

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.inputs import Inputs
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.time.periods import RENUMBER, Periods
from spatialpanel.parts.part import BALANCE
from spatialpanel.parts.structure import Structure


def check_extent(index: PanelIndex, structure: Structure, lag_gaps: str) -> None:
    """Refuse too few entities or periods, and a skipped period where there are lags."""
    n_entities, n_periods = index.shape
    if n_periods < 2 and lag_gaps:
        raise ValueError(f"Only one period is left. {lag_gaps}")
    if n_periods < 2:
        raise ValueError(
            f"The data have a single period, {listing(index.periods.labels)}, and a panel model "
            "needs at least two. Check that `time` names the right column."
        )
    if n_entities < 3:
        raise ValueError(f"The data have only {n_entities} entities; a spatial model needs more.")
    if purpose := structure.needs_consecutive:
        index.periods.require_consecutive(purpose)
        if n_periods < (least := max(3, structure.dynamics.initial_periods + 2)):
            count = "three" if least == 3 else least
            raise ValueError(f"{purpose} needs at least {count} periods, not {n_periods}.")


def refuse_outcome_as_regressor(inputs: Inputs) -> None:
    """Through a Durbin term or through `by`, it would escape the check of an exact fit."""
    used = {f"The Durbin term {name!r}": inputs.columns[name] for name in inputs.durbin}
    used |= {
        f"`by` ({g.name})": g.values
        for g in inputs.indices
        if g.values is not None and not g.columns
    }
    used |= {f"The instrument {name!r}": inputs.columns[name] for name in inputs.instruments}
    for role, values in used.items():
        both = ~np.isnan(values + inputs.y)
        if np.array_equal(values[both], inputs.y[both]):
            raise ValueError(
                f"{role} is the outcome itself, but must be exogenous. For the outcome's spatial "
                "lag, use SpatialLag, which has it already."
            )


def coded_periods(periods: Periods) -> list[str]:
    """Warn of an axis on which equal steps differ in length, as from 201911 to 201912 to 202001."""
    steps = np.diff(periods.positions)
    stretch = steps / np.diff(periods.counts)
    if stretch.max() > 1.25 * stretch.min():  # months differ in length by less
        place, along = stretch.argmax(), "the periods as numbers" if periods.numeric else "days"
        advice = "If these are codes for dates, convert them to dates or to pandas periods."
    elif periods.numeric and periods.positions[0] >= 10_000 and steps.max() >= 5 * steps.min():
        place, along, advice = steps.argmax(), "the periods as numbers", RENUMBER
    else:
        return []
    return [
        f"The curves run along {along}, which jump by {steps[place]:g} at "
        f"{listing(periods.labels[place:][:2])}. {advice if periods.numeric else RENUMBER}"
    ]


def account_for_gaps(
    index: PanelIndex, gaps: Array, unknown: Array, structure: Structure, missing: str
) -> str:
    """Refuse gaps that the model cannot take, or else say how they are treated."""
    found = f"{int(gaps.sum()):,} of {gaps.size:,} cells are missing: {index.describe(gaps)}."
    if missing == "raise":
        raise ValueError(f"{found} Pass missing='unobserved' or 'absent', {BALANCE}.")
    for part in structure.parts:
        part.refuse_gaps(found, bool(unknown.any()))
    if unknown.any():
        return (
            f"{found} They are treated as unobserved: the entities exist, and their values are "
            "unknown. If they did not exist then, pass missing='absent'."
        )
    return f"{found} They are treated as absent, and each period's weights cover only the rest."


def check_names(layout: Layout) -> None:
    """Refuse a name that two parameters would share."""
    for names in (layout.param_names, [curve.name for curve in layout.curves]):
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(
                f"The regressor {twice[0]!r} has the name of one of the model's own parameters. "
                "Rename that column."
            )

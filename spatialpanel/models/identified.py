"""From the columns that a user wrote to those that the data identify."""

from contextlib import suppress
from dataclasses import replace

from spatialpanel.estimators.dummies import without_absorbed_columns
from spatialpanel.estimators.event_cells import with_identified_cells
from spatialpanel.estimators.factors import most_factors
from spatialpanel.estimators.gmm.levels import lasting_columns
from spatialpanel.estimators.identification import check_identified, notes_on_links
from spatialpanel.models.separated import without_separation
from spatialpanel.panel.design import Design
from spatialpanel.panel.written_lags import with_lags_last
from spatialpanel.parts.absorbed import TIME_DUMMIES
from spatialpanel.regression.error_solvers import fixed_effects
from spatialpanel.regression.projection import FixedEffects


def identified(design: Design, has_steps: bool) -> tuple[Design, Design | None]:
    """The model's design, and that for system GMM if its equations in levels identify more."""
    fixed, lasting = fixed_effects(design.sample, design.layout.structure), lasting_columns(design)
    if design.layout.structure.response.has_link:
        whole = _within(design, fixed, has_steps)
        design = without_separation(whole)
        if design.sample is not whole.sample:
            _check(design, fixed_effects(design.sample, design.layout.structure), has_steps)
        return design, None
    if not lasting.any():
        return _within(design, fixed, has_steps), None
    within = _within(design.keeping(~lasting), fixed, has_steps).layout
    levels = design.keeping(lasting | [one in within.exog for one in design.layout.exog])
    levels = replace(levels, layout=replace(levels.layout, notes=within.notes))
    try:
        _check(design.keeping(lasting), FixedEffects(design.sample.observed, [TIME_DUMMIES]), False)
    except ValueError:
        return _within(design, fixed, has_steps), None
    with suppress(ValueError):  # unless the user wrote one of them as a term of its own
        return _within(design, fixed, has_steps), levels
    return levels, levels


def _within(design: Design, fixed: FixedEffects, has_steps: bool) -> Design:
    design = with_lags_last(without_absorbed_columns(with_identified_cells(design, fixed), fixed))
    _check(design, fixed, has_steps)
    if factors := design.layout.structure.factors:
        most_factors(fixed, factors.asked)
    notes = notes_on_links(design.sample, design.layout.structure, fixed)
    return replace(design, layout=replace(design.layout, notes=(*design.layout.notes, *notes)))


def _check(design: Design, fixed: FixedEffects, has_steps: bool) -> None:
    layout = design.layout
    names = layout.coef_names, layout.varying_names, layout.outcome
    check_identified(design.sample, layout.structure, fixed, *names, has_steps)

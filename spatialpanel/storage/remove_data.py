"""A fit that outlives its data."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from spatialpanel._checks import Array, held_back
from spatialpanel.curves.tables.frames import band_table, constant_estimates, summary_frame
from spatialpanel.curves.tables.regimes import critical_ratio, profiles
from spatialpanel.curves.tables.rho_curve import parameter_curves
from spatialpanel.curves.tables.surfaces import typical_sites
from spatialpanel.curves.tables.values import stored_table
from spatialpanel.diagnostics.assumptions import assumptions_of
from spatialpanel.fitting.other_quantiles import at_quantile, deciles_of
from spatialpanel.fitting.record import Record
from spatialpanel.fitting.state import FitState
from spatialpanel.parts.response import Quantile
from spatialpanel.postestimation.impacts.event_study import settle_event
from spatialpanel.postestimation.impacts.long_run import largest_root
from spatialpanel.postestimation.impacts.marginal import convergence_frame
from spatialpanel.postestimation.impacts.tables import impact_table
from spatialpanel.postestimation.quantile_process import QuantileProcess
from spatialpanel.postestimation.rsquared import rsquared_of

_DRAWN = 40  # the points of a threshold's profile that stay for its plot


def without_data(state: FitState, with_others: bool = True) -> FitState:
    """The state with all that needs the rows worked out, and the rows gone."""
    if state.live is None:
        return state
    layout, others = state.layout, _other_quantiles(state) if with_others else {}
    if not layout.is_heterogeneous:
        assumptions_of(state)
    rsquared_of(state)
    if state.record.by is not None:
        summary_frame(state, 0.05)
        band_table(state)
        constant_estimates(state)
    state, rho = (
        replace(state, record=replace(state.record, derived=dict(state.record.derived))),
        layout.rho and layout.rho.without_rows(),
    )
    if rho is not layout.rho or layout.weighted_by or layout.is_heterogeneous:
        _keep_what_needs_rows(state)
    if layout.is_heterogeneous:  # each cell's term in the errors
        state.record.entities = state.record.entities | {"terms": None}
    for varying in (False, True) if layout.structure.response.has_link else ():
        with suppress(ValueError), held_back():
            impact_table(state, "short", 0.05, varying, scale="response")
    settle_event(state)
    record, formulas = state.record, {k: one.without_rows() for k, one in layout.formulas.items()}
    if record.smoother and record.smoother.has_steps:
        record.derived["threshold profiles"] = [_thinned(one) for one in profiles(state)]
    if "ways" in record.cov_options:  # each cell's two clusters
        record.cov_options = {**record.cov_options, "ways": np.zeros((2, 0, 0), int)}
    layout = replace(layout, formulas=formulas, rho=rho)
    return _without_sites(
        FitState(layout, replace(record, resid=None, other_quantiles=others), None)
    )


def _other_quantiles(state: FitState) -> dict[float, Record]:
    """A quantile regression keeps its fits at the deciles, and at any others that were made."""
    if not isinstance(state.layout.structure.response, Quantile):
        return {}
    for q in deciles_of(state):
        with suppress(ValueError):
            at_quantile(state, q)
    with suppress(ValueError):
        QuantileProcess(state, None).covariances()
    return {q: without_data(one, False).record for q, one in state.other_quantiles.items()}


def _keep_what_needs_rows(state: FitState) -> None:
    state.is_leaving_rows = True
    largest_root(state)
    for curve in parameter_curves(state):
        _ = curve.by, curve.means
    for horizon, by in product(("short", "long"), (None, "group")):
        with suppress(ValueError), held_back():
            impact_table(state, horizon, 0.05, False, by)
    with suppress(ValueError), held_back():
        convergence_frame(state, 0.05)


def _thinned(profile: Array) -> Array:
    """The candidates that end a confidence set of up to 99.9%, and a few more."""
    ratios = profile[1]
    from_left, from_right = np.minimum.accumulate(ratios), np.minimum.accumulate(ratios[::-1])[::-1]
    kept = (ratios <= np.maximum(from_left, from_right)) & (ratios <= critical_ratio(0.001))
    kept[np.linspace(0, len(ratios) - 1, _DRAWN).astype(int)] = True
    return profile[:, kept]


def _without_sites(state: FitState) -> FitState:
    """Of a surface whose index changes within entities, only the knots stay."""
    layout, record = state.layout, state.record
    for name in (name for name, sites in layout.surfaces.items() if sites.holds_rows):
        curves = [k for k, by in enumerate(layout.by) if by == name]
        typical = {f"sites {k}": typical_sites(state, k) for k in curves}
        tables = {"curves": stored_table(state), "band_curves": record.band_curves}
        knots = [one.bases[k].knots for one in tables.values() if one for k in curves]
        kept = np.unique(np.concatenate([*knots, *typical.values()])).astype(int)
        sites = layout.surfaces[name].keeping(kept)
        for key, table in tables.items():
            if table is not None:
                bases = [
                    replace(basis, sites=sites) if k in curves else basis  # type: ignore[call-arg]
                    for k, basis in enumerate(table.bases)
                ]
                setattr(record, key, replace(table, bases=bases))
        record.derived |= typical
        layout = replace(layout, surfaces={**layout.surfaces, name: sites})
    return replace(state, layout=layout)

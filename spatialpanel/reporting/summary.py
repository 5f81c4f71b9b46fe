"""What the summary of a fit says."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing
from spatialpanel.curves.tables.frames import summary_frame
from spatialpanel.curves.tables.grids import by_values, labels_at
from spatialpanel.curves.tables.regimes import regime_points, threshold_frame
from spatialpanel.curves.tables.surfaces import typical_sites
from spatialpanel.curves.tables.values import curve_values, withheld_note
from spatialpanel.diagnostics.assumptions import assumptions_of
from spatialpanel.fitting.record import QUANTILES, Record
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.other_weights import option_of
from spatialpanel.parts.decay_filter import DECAY
from spatialpanel.postestimation.decay import decay_rows
from spatialpanel.postestimation.impacts.event_study import with_mean_effects
from spatialpanel.postestimation.impacts.long_run import describe_stability

_MOST_KERNEL_ROWS = 20_000


@dataclass(frozen=True)
class SummaryContents:
    """What a summary says. Its tables have the columns of statsmodels' summaries."""

    summary_rows: dict[str, str]
    params: pd.DataFrame
    on_edge: Array  # the words that stand for the error of a parameter which has none
    curves: pd.DataFrame | None  # in rows by term and by the quantile of the index
    means: pd.DataFrame | None  # in rows by term
    notes: list[str]


def describe_model(layout: Layout) -> str:
    """The model's kind, in words."""
    factors = ", common factors" if layout.structure.factors else ""
    return layout.structure.describe() + (", Durbin" if layout.has_durbin else "") + factors


def describe_smoother(record: Record) -> str:
    """The smoother and its size, in words."""
    return "" if record.smoother is None else record.smoother.describe(record.rule)


def renamed(layout: Layout, xname: Any) -> list[str]:
    """The parameters' names, of which ``xname`` replaces the coefficients' or all."""
    names = layout.param_names
    if xname is None:
        return names
    given = [xname] if isinstance(xname, str) else [str(name) for name in xname]
    if len(given) not in (len(layout.coef_names), len(names)):
        raise ValueError(
            f"xname has {len(given)} names. Give {len(layout.coef_names)} for the coefficients, or "
            f"{len(names)} for all of {listing(names)}."
        )
    return given + names[len(given) :]


def contents_of(
    state: FitState,
    coefs: pd.DataFrame,
    criteria: tuple[float, float],
    alpha: float,
    yname: str | None,
) -> SummaryContents:
    """The facts of the fit, its parameters, its curves at a few quantiles, and the notes."""
    layout, record = state.layout, state.record
    rows = _summary_rows(state, criteria)
    if yname is not None:
        rows["Dep. Variable"] = str(yname)
    curves = _curve_table(state, alpha) if layout.curves else None
    notes = [*layout.notes, *record.notes]
    for note in record.smoother.summary_notes if record.smoother else ():
        notes.append(note.replace("curves()", "surfaces()") if layout.surfaces else note)
    if "Thresholds" in rows:
        notes.append(
            "The errors take the thresholds as known. To test them, see test_thresholds()."
        )
    if curves is not None and (lacking := curves["std err"].isna() & curves["coef"].notna()).any():
        notes.append(withheld_note(state, curves.index.get_level_values(0)[lacking].unique()))
    checks = (
        record.derived.get("assumptions")
        if state.live is None or layout.is_heterogeneous
        else assumptions_of(state)
    )
    if flagged := [name for name, row in (checks or {}).items() if row[2]]:
        notes.append(f"Assumptions in doubt: {'; '.join(flagged)}. See check_assumptions().")
    limits = state.allowing_for_skewness(coefs[["lower", "upper"]].to_numpy())
    coefs = coefs.assign(lower=limits[:, 0], upper=limits[:, 1])
    coefs = with_mean_effects(state, coefs, alpha)
    params = _with_statistic(state, coefs, alpha)
    # No regressor is ever on an edge, and an event changes only their rows.
    on_edge = np.append(np.zeros(3, bool), state.shown.on_edge)[-len(params) :]
    is_held = (params.index == DECAY) & (layout.decay is not None) | state.holds_rho
    on_edge = np.where(on_edge, np.where(is_held, "held", "on edge"), "")
    return SummaryContents(rows, params, on_edge, curves, curve_means(state, alpha), notes)


def _with_statistic(state: FitState, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    letter = "z" if state.record.cov_df is None else "t"
    frame = frame.set_axis(
        ["coef", "std err", f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1
    )
    frame.insert(2, letter, frame["coef"] / frame["std err"].where(frame["std err"] > 0))
    return frame


def _curve_table(state: FitState, alpha: float) -> pd.DataFrame:
    layout, rows = state.layout, [_curve_rows(state, k) for k in range(len(state.layout.curves))]
    points = [at for at, _ in rows]
    places = [
        (curve.name, word) for curve, (_, words) in zip(layout.curves, rows) for word in words
    ]
    first, *others = dict.fromkeys(curve.by for curve in layout.curves)
    index = pd.MultiIndex.from_tuples(places, names=["", "their index" if others else first])
    values = curve_values(state, points)
    frame = replace(values, coef=values.centre).frame(state, index, alpha)
    return _with_statistic(state, frame, alpha)


def _curve_rows(state: FitState, curve: int) -> tuple[Array, list[str]]:
    """The points at which a curve is printed, and their labels."""
    layout, smoother = state.layout, state.record.smoother
    if smoother and smoother.has_steps and curve < len(layout.varying):
        return regime_points(state)
    if layout.curves[curve].by in layout.surfaces:
        return typical_sites(state, curve), [f"{level:.0%} of its values" for level in QUANTILES]
    points = by_values(state)[curve].quantiles
    words = [
        f"{_as_text(at)} ({level:.0%})"
        for at, level in zip(labels_at(state, curve, points), QUANTILES)
    ]
    kept = np.diff(points, prepend=-np.inf) > 0  # an index with few values has one at several
    return points[kept], np.compress(kept, words).tolist()


def _as_text(label: Any) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label).removesuffix(" 00:00:00")


def curve_means(state: FitState, alpha: float = 0.05) -> pd.DataFrame | None:
    """``curve_summary``, unless it needs removed data, or a kernel's costly errors on many rows."""
    record = state.record
    if not state.layout.curves or (
        record.by and state.live is None and "curve means" not in record.derived
    ):
        return None
    if (
        record.smoother
        and not record.smoother.is_parametric
        and state.layout.nobs > _MOST_KERNEL_ROWS
    ):
        return None
    return summary_frame(state, alpha)


def _range_of_df(state: FitState) -> str:
    """The parameters' degrees of freedom, where the covariance's name does not tell them."""
    is_usual = state.record.working_cov is None and state.layout.weighted_by is None
    if is_usual or (df := state.param_df()) is None:
        return ""
    return f", {' to '.join(dict.fromkeys(f'{end:,.0f}' for end in (df.min(), df.max())))} df"


def _summary_rows(state: FitState, criteria: tuple[float, float]) -> dict[str, str]:
    layout, record = state.layout, state.record
    structure = layout.structure
    n_periods = len(layout.periods) - layout.n_initial
    size = f"{layout.nobs:,} (N = {len(layout.entities):,}, T = {n_periods:,}"
    rows = {
        "Dep. Variable": layout.outcome,
        "Model": describe_model(layout),
        "Effects": layout.describe_effects(),
        "No. Observations": size
        + (
            f", after the initial period{'s' if layout.n_initial > 1 else ''})"
            if layout.n_initial
            else ")"
        ),
    }
    if layout.has_map:
        rows["Weights"] = layout.weights.description
    rows |= decay_rows(state)
    if layout.weighted_by:
        rows["Weighted by"] = layout.weighted_by
    if layout.offset is not None:
        rows[layout.offset.role.capitalize()] = layout.offset.name
    if layout.n_gaps:
        kind = "absent" if layout.n_gaps == layout.absent.sum() else "unobserved"
        rows["Missing cells"] = f"{layout.n_gaps:,}" + f", treated as {kind}" * layout.has_map
    if record.smoother is not None:
        rows["Smoother"] = (
            f"{describe_smoother(record)}; {record.df_curves:.3g} effective df in all"
        )
    if layout.surfaces:
        rows["Surfaces"] = "; ".join(sites.describe() for sites in layout.surfaces.values())
    if record.rule and record.smoother and record.smoother.has_steps:
        found = threshold_frame(state).map(_as_text).to_numpy()
        rows["Thresholds"] = (
            "; ".join("{} (95% set {} to {})".format(*row) for row in found) or "none"
        )
    if (event := layout.event) is not None:
        rows["Event"] = (
            f"{len(event.cohorts)} cohort{'s' if len(event.cohorts) > 1 else ''}, "
            f"{(event.starts == np.inf).sum():,} entities never treated; "
            f"means of {layout.event_columns.sum():,} coefficients, see event_study()"
        )
    if structure.factors:
        chosen = ", by the information criterion" if structure.factors.is_chosen else ""
        rows["Factors"] = f"{record.n_factors}{chosen}"
    if record.first_stage is not None:
        rows["Instrumented"] = ", ".join(record.first_stage) or "none"
    rows |= state.estimator_class.head_rows(layout, record.estimator_options, record.corrected)
    rows |= record.summary_rows
    rows["Covariance Type"] = record.cov_text + _range_of_df(state)
    if not np.isnan(record.llf):
        aic, bic = criteria
        rows["Log-Likelihood"] = f"{record.llf:.3f} (AIC {aic:.3f}, BIC {bic:.3f})"
    if layout.rho is not None:
        rows["Rho varies by"] = layout.rho.name
    rows |= {option_of(role): other.description for role, other in layout.other_weights.items()}
    own_values = state.record.params[layout.parameters.span("outcome")]
    rows.update(structure.outcome.summary_rows(own_values, layout.weights.description))
    if stability := describe_stability(state):
        rows["Dynamics"] = stability
    return rows

"""From a model's options to its parts. This module knows the kinds, and which clash."""

from dataclasses import replace
from typing import Any

from spatialpanel._checks import check_choice, check_count, check_flags
from spatialpanel._limits import MOST_LAGS
from spatialpanel.curves.smoothers.local_linear import LocalLinear
from spatialpanel.curves.smoothers.penalized import PenalizedSpline
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.panel.inputs import ONES, CurveGroup, Inputs
from spatialpanel.parts.dynamics import Dynamics, OwnLag, SpaceTimeLags
from spatialpanel.parts.effects import Effects
from spatialpanel.parts.error_structure import (
    ErrorStructure,
    SerialErrors,
    SpaceTimeErrors,
    SpatialErrors,
)
from spatialpanel.parts.factors import CommonFactors, factors_of
from spatialpanel.parts.lag_filter import LagFilter
from spatialpanel.parts.no_filter import NoFilter
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.part import Part
from spatialpanel.parts.random_effects import FilteredEffects, LocationScaleEffects, RandomEffects
from spatialpanel.parts.response import Response
from spatialpanel.parts.structure import Structure

FLAG = (False, True)
EFFECTS = ("fixed", "time", "twoway", "random", "pooled")
_ERRORS = {
    (False, False): ErrorStructure,
    (True, False): SpatialErrors,
    (False, True): SerialErrors,
    (True, True): SpaceTimeErrors,
}
_KERNEL = (
    "LocalLinear is not available for dynamic models or SpatialQuantile, whose corrections and "
    "errors are derived for a parametric mean. Use PenalizedSpline() or Spline()."
)
_NO_FACTORS = [
    (RandomEffects, "random effects, since the loadings are fixed. Use effects='fixed'"),
    (SerialErrors, "serial=True, whose persistence the factors would take. Use a dynamic model"),
    (LocalLinear, "LocalLinear. Use PenalizedSpline() or Spline()"),
]
# Pairs of parts that have no sound estimator together, and what to tell the user.
REFUSED: list[tuple[type[Part], type[Part], str]] = [
    (
        FilteredEffects,
        SerialErrors,
        "effects='random-spatial' is not available with serial=True: that model filters the "
        "effect in space alone. Use effects='random'.",
    ),
    (
        OwnLag,
        SerialErrors,
        "serial=True is not available in a dynamic model, where such errors are correlated with "
        "the initial outcome. Use one more of lags=, and the regressors' own lag().",
    ),
    (LocalLinear, OwnLag, _KERNEL),
    (LocalLinear, LocationScaleEffects, _KERNEL),
    *((CommonFactors, kind, f"factors= is not available with {why}.") for kind, why in _NO_FACTORS),
]


def dynamics_of(dynamic: bool | str, lags: int) -> Dynamics:
    """The part that lags the outcome."""
    check_count("lags", lags, 1, MOST_LAGS)
    if dynamic:
        return (SpaceTimeLags if dynamic == "spacetime" else OwnLag)(int(lags))
    if lags > 1:
        raise ValueError(f"lags={lags} needs dynamic=True or dynamic='spacetime'.")
    return Dynamics()


def structure_of(
    outcome: OutcomeFilter,
    effects: str | None,
    dynamic: bool | str = False,
    spatial: bool = False,
    serial: bool = False,
    factors: Any = None,
    lags: int = 1,
) -> Structure:
    """The parts that these options name. Each model has checked them against its own choices."""
    if dynamic and not outcome.takes_dynamics:
        raise ValueError(f"A dynamic model needs the spatial lag filter, not the {outcome.title}.")
    errors = _ERRORS[bool(spatial), bool(serial)]()
    kind = Effects.members[effects or "fixed"]  # time effects join once the regressors are known
    return Structure(outcome, kind(), dynamics_of(dynamic, lags), errors, factors_of(factors))


def nonlinear_structure(
    response: Response, w: object, spatial: bool | None, effects: str | None
) -> Structure:
    """The parts of a model with this response. It has rho by default wherever it has weights."""
    if effects == "random":
        raise ValueError(
            f"effects='random' is not available for a {response.title} model. Use fixed effects, "
            "or effects='pooled', whose default covariance allows for an entity's own level."
        )
    check_choice("effects", effects or "fixed", [name for name in EFFECTS if name != "random"])
    check_flags(spatial=spatial is None or spatial)
    has_rho = w is not None if spatial is None else spatial
    return replace(structure_of(LagFilter() if has_rho else NoFilter(), effects), response=response)


def refuse_for_rows(inputs: Inputs, structure: Structure, smoother: Smoother | None) -> None:
    """Raise for the parts that have no sound estimator under further effects or row weights."""
    for option, is_given in (
        ("absorb= or trends=", inputs.absorbed),
        ("weights=", inputs.weights is not None),
    ):
        for applies, what in (
            (
                structure.factors,
                "factors=. Absorb common shocks by group, as with absorb='region:year'",
            ),
            (isinstance(smoother, LocalLinear), "LocalLinear. Use PenalizedSpline() or Spline()"),
            (
                structure.effects.is_random and inputs.absorbed,
                "random effects. Use fixed ones, or dummies",
            ),
        ):
            if is_given and applies:
                raise ValueError(f"{option} is not available with {what}.")


def smoother_of(smoother: Any, structure: Structure, curves: list[CurveGroup]) -> Smoother | None:
    """The model's smoother, once it and the other parts are known to go together."""
    if smoother is not None and not isinstance(smoother, Smoother):
        raise TypeError(
            "smoother must be a PenalizedSpline(...), a Spline(...), a LocalLinear(...) or a "
            f"Threshold(...), not {smoother!r}."
        )
    if smoother is not None and not curves:
        raise ValueError("A smoother needs curves to smooth: pass the varying terms and `by`.")
    parts = (*structure.parts, smoother)
    for *pair, reason in REFUSED:
        if all(any(isinstance(part, kind) for part in parts) for kind in pair):
            raise ValueError(reason)
    if not (structure.response.is_linear or isinstance(smoother, PenalizedSpline | None)):
        raise ValueError(
            f"{type(smoother).__name__} is not available for a {structure.response.title} model. "
            "Use PenalizedSpline()."
        )
    if isinstance(smoother, LocalLinear) and (len(curves) > 1 or curves[0].terms == [ONES]):
        raise ValueError(
            "LocalLinear is not available with several indices or with smooth terms, since its "
            "windows lie along one index. Use PenalizedSpline() or Spline()."
        )
    if any(group.columns for group in curves) and not isinstance(smoother, PenalizedSpline | None):
        raise ValueError(
            f"{type(smoother).__name__} is not available for a surface. Use PenalizedSpline()."
        )
    if smoother and smoother.has_steps and (len(curves) > 1 or curves[0].terms == [ONES]):
        raise ValueError(
            "Threshold is not available with several indices or with smooth terms, since all the "
            "steps share their thresholds. Use one `by`, or PenalizedSpline()."
        )
    return (smoother or PenalizedSpline()) if curves else None

"""From a model's options to its parts. This module knows the kinds, and which clash."""

from __future__ import annotations

from typing import Any

from spatialpanel._checks import check_choice
from spatialpanel.curves.local_linear import LocalLinear
from spatialpanel.curves.penalized import PenalizedSpline
from spatialpanel.curves.smoother import Smoother
from spatialpanel.fitting.live import ESTIMATORS
from spatialpanel.panel.design import Design
from spatialpanel.panel.inputs import ONES, CurveGroup
from spatialpanel.parts.dynamics import Dynamics, OwnLag, SpaceTimeLags
from spatialpanel.parts.effects import Effects
from spatialpanel.parts.error_structure import (
    ErrorStructure,
    SerialErrors,
    SpaceTimeErrors,
    SpatialErrors,
)
from spatialpanel.parts.lag_filter import LagFilter
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.part import Part
from spatialpanel.parts.random_effects import FilteredEffects, LocationScaleEffects
from spatialpanel.parts.structure import Structure

FLAG = (False, True)
EFFECTS = ("fixed", "time", "twoway", "random", "pooled")
_DYNAMICS = {False: Dynamics, True: OwnLag, "spacetime": SpaceTimeLags}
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
# Pairs of parts that have no sound estimator together, and what to tell the user.
REFUSED: list[tuple[type[Part], type[Part], str]] = [
    (
        FilteredEffects,
        SerialErrors,
        "effects='random-spatial' is not available with serial=True: that model filters the "
        "effect in space alone. Use effects='random'.",
    ),
    (LocalLinear, OwnLag, _KERNEL),
    (LocalLinear, LocationScaleEffects, _KERNEL),
]


def structure_of(
    outcome: OutcomeFilter,
    effects: str,
    dynamic: bool | str = False,
    spatial: bool = False,
    serial: bool = False,
) -> Structure:
    """The parts that these options name. Each model has checked them against its own choices."""
    if dynamic and not isinstance(outcome, LagFilter):
        raise ValueError(f"A dynamic model needs the spatial lag filter, not the {outcome.title}.")
    errors = _ERRORS[bool(spatial), bool(serial)]()
    return Structure(outcome, Effects.members[effects](), _DYNAMICS[dynamic](), errors)


def smoother_of(smoother: Any, structure: Structure, curves: list[CurveGroup]) -> Smoother | None:
    """The model's smoother, once it and the other parts are known to go together."""
    if smoother is not None and not isinstance(smoother, Smoother):
        raise TypeError(
            "smoother must be a PenalizedSpline(...), a Spline(...) or a LocalLinear(...), not "
            f"{smoother!r}."
        )
    if smoother is not None and not curves:
        raise ValueError("A smoother needs curves to smooth: pass the varying terms and `by`.")
    parts = (*structure.parts, smoother)
    for *pair, reason in REFUSED:
        if all(any(isinstance(part, kind) for part in parts) for kind in pair):
            raise ValueError(reason)
    if isinstance(smoother, LocalLinear) and (len(curves) > 1 or curves[0].terms == [ONES]):
        raise ValueError(
            "LocalLinear is not available with several indices or with smooth terms, since its "
            "windows lie along one index. Use PenalizedSpline() or Spline()."
        )
    return (smoother or PenalizedSpline()) if curves else None


def check_estimator(
    name: Any, design: Design, smoother: Any, cov_type: str, corrected: bool
) -> str:
    """Refuse a model that the estimator cannot take. The answer is the covariance to compute."""
    check_choice("estimator", name, ESTIMATORS)
    if name == "ml":
        return cov_type
    structure = design.layout.structure
    refused = [
        (
            not structure.is_spatial,
            "a model without a spatial parameter, which has no such bias. Use cov_type='cluster'",
        ),
        (
            bool(structure.effects.n_innovations),
            f"effects={structure.effects.key!r}, where one draw cannot tell an effect's variance. "
            "Use SpatialLag or SpatialError with effects='fixed'",
        ),
        (
            isinstance(structure.errors, SerialErrors),
            "serial=True. Leave it out: the static equations allow any serial correlation",
        ),
        (isinstance(smoother, LocalLinear), "LocalLinear. Use PenalizedSpline() or Spline()"),
        (not corrected, "bias_correction=False, since it is itself a correction"),
        (
            cov_type in ("nonrobust", "oim", "driscoll-kraay"),
            f"cov_type={cov_type!r}. Use 'cluster', which is its default, 'robust' or 'bootstrap'",
        ),
    ]
    for applies, what in refused:
        if applies:
            raise ValueError(f"estimator='robust' is not available for {what}.")
    return "cluster" if cov_type == "sandwich" else cov_type

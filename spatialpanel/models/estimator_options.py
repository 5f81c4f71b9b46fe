"""Check ``estimator`` and its options against the model, and turn them into plain values."""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialpanel._checks import check_choice, check_count, listing
from spatialpanel._limits import MOST_INSTRUMENT_LAGS
from spatialpanel.curves.smoother import Smoother
from spatialpanel.fitting.live_fit import ESTIMATORS
from spatialpanel.models.options import factor_count
from spatialpanel.panel.design import Design

Refusals = list[tuple[Any, str]]


def chosen_estimator(name: Any, design: Design, iv_options: dict[str, Any]) -> str:
    """The estimator's name, which by default follows from the model."""
    has_instruments = design.layout.has_instruments
    name = ("iv" if has_instruments else "ml") if name is None else name
    check_choice("estimator", name, ESTIMATORS)
    if name != "iv" and has_instruments:
        raise ValueError(
            f"estimator={name!r} takes every regressor as exogenous, and has no use for "
            "instruments. Use estimator='iv', or leave out endogenous= and instruments=."
        )
    if name != "iv" and (given := [key for key, value in iv_options.items() if value is not None]):
        raise ValueError(f"{listing(given)} belongs to estimator='iv', not to {name!r}.")
    return name


def check_estimator(
    name: str, design: Design, smoother: Smoother | None, cov_type: str, corrected: bool
) -> None:
    """Refuse a model or a covariance that the estimator cannot take."""
    if cov_type == "driscoll-kraay" and design.layout.rho and len(design.layout.rho.values) == 1:
        raise ValueError(
            "cov_type='driscoll-kraay' says nothing of a rho that changes with time, since the fit "
            "leaves those periods' scores at zero. Use cov_type='cluster'."
        )
    if name == "ml":
        return
    refusals: Refusals = [
        (smoother and not smoother.is_parametric, "LocalLinear. Use PenalizedSpline() or Spline()"),
        (not corrected, "bias_correction=False, which belongs to the likelihood"),
        (
            design.layout.structure.errors.needs_consecutive,
            "serial=True. Leave it out, and use cov_type='cluster'",
        ),
        (cov_type == "oim", "cov_type='oim', since it has no likelihood"),
        *(_robust if name == "robust" else _iv)(design, cov_type),
    ]
    for applies, what in refusals:
        if applies:
            raise ValueError(f"estimator={name!r} is not available for {what}.")


def _robust(design: Design, cov_type: str) -> Refusals:
    structure = design.layout.structure
    return [
        (
            not structure.is_spatial,
            "a model without a spatial parameter, which has no such bias. Use cov_type='cluster'",
        ),
        (
            structure.effects.n_innovations,
            f"effects={structure.effects.key!r}, where one draw cannot tell an effect's variance. "
            "Use SpatialLag or SpatialError with effects='fixed'",
        ),
        (
            structure.factors,
            "factors=, whose estimates unequal variances bias too. Use estimator='iv'",
        ),
        (
            cov_type in ("nonrobust", "driscoll-kraay"),
            f"cov_type={cov_type!r}. Use 'cluster', which is its default, 'robust' or 'bootstrap'",
        ),
    ]


def _iv(design: Design, cov_type: str) -> Refusals:
    structure, sample = design.layout.structure, design.sample
    spatial_errors = bool(structure.errors.spatial_names)
    return [
        (
            not structure.outcome.is_linear,
            f"the {structure.outcome.title} model, which is not linear in its parameters. Use "
            "SpatialLag",
        ),
        (sample.scale is not None, "SpatialQuantile. Use SpatialLag with effects='random'"),
        (
            spatial_errors and not (sample.observed.all() and sample.w.for_errors.is_constant),
            "spatial errors beside gaps or changing weights, which their moments do not allow. "
            "Leave out the spatial errors, and use cov_type='cluster' with regions as groups",
        ),
        (
            spatial_errors and structure.factors,
            "spatial errors beside factors=. Use one of them, or estimator='ml'",
        ),
    ]


def default_covariance(name: str, cov_type: str, steps: Any) -> str:
    """Recentred scores and two-step GMM make sense only with unequal variances."""
    return "cluster" if cov_type == "sandwich" and (name == "robust" or steps == 2) else cov_type


def iv_settings(
    given: dict[str, Any], design: Design, cov_type: str, cov_options: dict[str, Any]
) -> dict[str, Any]:
    """The fields of ``IvOptions``."""
    structure, (n_entities, n_periods) = design.layout.structure, design.sample.y.shape
    settings: dict[str, Any] = {
        "steps": 1,
        "spatial_lags": 2,
        "time_lags": design.layout.first,
        "instrument_factors": structure.factors,
        **{key: value for key, value in given.items() if value is not None},
    }
    check_count("steps", settings["steps"], 1, 2)
    check_count("spatial_lags", settings["spatial_lags"], 0, MOST_INSTRUMENT_LAGS)
    check_count("time_lags", settings["time_lags"], 0, min(MOST_INSTRUMENT_LAGS, n_periods - 1))
    if settings["time_lags"]:
        design.layout.periods.require_consecutive("time_lags")
    if (
        factor_count("instrument_factors", settings["instrument_factors"])
        and not design.sample.observed.all()
    ):
        raise ValueError("instrument_factors needs a complete panel.")
    if settings["steps"] == 2 and cov_type in ("nonrobust", "driscoll-kraay"):
        raise ValueError(
            f"steps=2 takes its weights from cov_type='cluster' or 'robust', not {cov_type!r}."
        )
    clusters = cov_options.get("clusters")
    identical = cov_type in ("sandwich", "nonrobust")
    # A random effect is in all of an entity's rows, so no single row has a variance of its own.
    if clusters is None and (cov_type == "bootstrap" or structure.effects.n_innovations):
        clusters = np.arange(n_entities)
    return {
        **settings,
        "identical": identical,
        "clusters": clusters,
        "maxlags": cov_options.get("maxlags"),
        **({"times": cov_options["times"]} if "times" in cov_options else {}),
    }

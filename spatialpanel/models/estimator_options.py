"""Check ``estimator`` against the model and the other arguments of ``fit``."""

from typing import Any

from spatialpanel._checks import check_choice, listing
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.estimators.base import Refusals
from spatialpanel.estimators.gmm.options import GMM
from spatialpanel.fitting.live_fit import ESTIMATORS
from spatialpanel.panel.design import Design


def chosen_estimator(
    name: Any, design: Design, iv_options: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """The estimator's name, which by default follows from the model, and its own arguments."""
    layout, own = design.layout, name.state() if isinstance(name, GMM) else None
    if name is None:
        name = "gmm" if layout.predetermined else "iv" if layout.has_instruments else "ml"
    name = "gmm" if own else name
    check_choice("estimator", name, ESTIMATORS)
    if name != "gmm" and layout.predetermined:
        raise ValueError(
            f"estimator={name!r} removes each entity's mean, which ties a predetermined regressor "
            "to the errors. Use estimator=sp.GMM()."
        )
    if name not in ("iv", "gmm") and layout.has_instruments:
        raise ValueError(
            f"estimator={name!r} takes every regressor as exogenous, and has no use for "
            "instruments. Use estimator='iv', or leave out endogenous= and instruments=."
        )
    if name != "iv" and (given := [key for key, value in iv_options.items() if value is not None]):
        advice = " sp.GMM(...) has its own options." * (name == "gmm")
        raise ValueError(f"{listing(given)} belongs to estimator='iv', not to {name!r}.{advice}")
    return name, (own or GMM().state()) if name == "gmm" else iv_options


def refusal_of(
    name: str, design: Design, smoother: Smoother | None, cov_type: str, corrected: bool
) -> str:
    """Why the estimator cannot take this model or covariance; empty if it can."""
    needs_likelihood: Refusals = [
        (smoother and not smoother.is_parametric, "LocalLinear. Use PenalizedSpline() or Spline()"),
        (not corrected, "bias_correction=False, which belongs to the likelihood"),
        (
            design.layout.structure.errors.needs_consecutive,
            "serial=True. Leave it out: the default covariance allows for serial correlation",
        ),
        (cov_type == "oim", "cov_type='oim', which belongs to the likelihood"),
    ]
    refusals = [] if name == "ml" else needs_likelihood
    for applies, what in refusals + ESTIMATORS[name].refusals(design, cov_type):
        if applies:
            return f"estimator={name!r} is not available for {what}."
    return ""

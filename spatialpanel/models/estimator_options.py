"""Check ``estimator`` against the model and the other arguments of ``fit``."""

from typing import Any

from spatialpanel._checks import listing
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.estimators.base import Estimator, Refusals
from spatialpanel.estimators.gmm.options import GMM
from spatialpanel.estimators.gmm.panel_gmm import PanelGMM
from spatialpanel.estimators.iv.instrumental_variables import InstrumentalVariables
from spatialpanel.fitting.live_fit import estimator_class
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Layout


def kind_of(estimator: str | GMM | None, layout: Layout) -> type[Estimator] | None:
    """The estimator that is named or that the model calls for; None if the data are to choose."""
    if own := layout.structure.response.estimator:
        kind = estimator_class(own)
        if estimator not in (None, own, *["ml"] * kind.is_likelihood):
            raise ValueError(
                f"estimator={estimator!r} is not available for a {layout.structure.response.title} "
                f"model, which is fitted by {kind.title}. Leave out estimator=."
            )
        return kind
    if isinstance(estimator, GMM) or (estimator is None and layout.predetermined):
        return PanelGMM
    if estimator is None:
        return InstrumentalVariables if layout.has_instruments else None
    return estimator_class(estimator)


def own_arguments(
    kind: type[Estimator], estimator: str | GMM | None, layout: Layout, settings: dict[str, Any]
) -> dict[str, Any]:
    """The estimator's own arguments, once it is known to take the model's kinds of regressors."""
    if layout.predetermined and "predetermined" not in kind.takes:
        raise ValueError(
            f"estimator={kind.key!r} removes each entity's mean, which ties a predetermined "
            "regressor to the errors. Use estimator=sp.GMM()."
        )
    if layout.has_instruments and "instruments" not in kind.takes:
        raise ValueError(
            f"estimator={kind.key!r} takes every regressor as exogenous, and has no use for "
            "instruments. Use estimator='iv', or leave out endogenous= and instruments=."
        )
    given = {name: value for name, value in settings.items() if value is not None}
    if strangers := [name for name in given if name not in kind.keywords]:
        advice = " sp.GMM(...) has its own options." if kind is PanelGMM else ""
        raise ValueError(
            f"{listing(strangers)} belongs to estimator='iv', not to {kind.key!r}.{advice}"
        )
    return estimator.state() if isinstance(estimator, GMM) else given


def refusal_of(
    kind: type[Estimator], design: Design, smoother: Smoother | None, cov_type: str, corrected: bool
) -> str:
    """Why the estimator cannot take this model or covariance; empty if it can."""
    needs_likelihood: Refusals = [
        (smoother and not smoother.is_parametric, "LocalLinear. Use PenalizedSpline() or Spline()"),
        (
            not (corrected or kind.corrects),
            "bias_correction=False, which belongs to the likelihood",
        ),
        (
            design.layout.structure.errors.needs_consecutive,
            "serial=True. Leave it out: the default covariance allows for serial correlation",
        ),
        (cov_type == "oim", "cov_type='oim', which belongs to the likelihood"),
    ]
    refusals = [] if kind.is_likelihood else needs_likelihood
    refusals.append((design.layout.decay and kind.takes, "w=Decay(...). Use fixed weights"))
    for applies, what in refusals + kind.refusals(design, cov_type):
        if applies:
            return f"estimator={kind.key!r} is not available for {what}."
    return ""

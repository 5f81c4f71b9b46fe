"""The estimator of a fit whose user named none: QML, unless its bias matters."""

from collections.abc import Callable
from contextlib import suppress
from typing import cast

import numpy as np

from spatialpanel._checks import listing
from spatialpanel.diagnostics.remedies import checks_of
from spatialpanel.estimators.checks import is_short
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.iv.first_stage import WEAK
from spatialpanel.estimators.m_estimator.adjusted_likelihood import AdjustedLikelihood
from spatialpanel.estimators.m_estimator.adjusted_scores import NoRoot
from spatialpanel.estimators.qml.nickell_bias import OutsideSpace
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import GAP
from spatialpanel.inference.covariance_types import (
    covariance_for,
    covariance_options,
    default_cov_type,
)
from spatialpanel.panel.design import Design
from spatialpanel.panel.written_lags import uncorrected_lags

NEGLIGIBLE_BIAS = 0.25  # of a standard error
_LEVEL = 0.01  # of the test that the variances follow the weights


def chosen_fit(likelihood: LiveFit, by_instruments: Callable[[], LiveFit]) -> LiveFit:
    """The fit by the ``likelihood``, by the M-estimator or, if that has no root, by instruments."""
    try:
        estimate: Estimate | None = likelihood.estimate
    except OutsideSpace:
        estimate = None
    qml = likelihood.selection.estimator
    is_dynamic, spatial = (
        qml.parameters.count("dynamics") > 0,
        qml.parameters.span("outcome", "errors"),
    )
    is_on_edge = qml.on_edge(qml.maximum)[spatial].any()
    if is_on_edge and not is_dynamic:
        return likelihood
    with suppress(NoRoot):
        adjusted = likelihood.by("robust")
        root = cast(AdjustedLikelihood, adjusted.selection.estimator).nearest(qml.maximum)
        if estimate is None:
            return _noted(adjusted, "too large to correct")
        gap = _gap(likelihood, root)
        # Observation weights make equal variances unequal, which biases QML's spatial terms.
        is_weighted = qml.sample.has_unequal_weights and qml.structure.is_spatial
        chosen = adjusted if is_weighted or gap > NEGLIGIBLE_BIAS else likelihood
        return _noted(chosen, f"up to {gap:.2f} standard errors, by the M-estimator")
    cause = "its bias correction leaves the parameter space"
    if estimate is not None and not (cause := known_bias(likelihood)):
        return likelihood
    with suppress(ValueError):
        if _is_strong(instrumented := by_instruments()):
            return _noted(instrumented, f"unknown; {cause}, and the M-estimator has no root")
    ways = "estimator=sp.GMM(), diff() of each variable" if is_dynamic else "other weights"
    raise ValueError(
        f"No estimator suits these data by default. QML is biased, since {cause}. The M-estimator "
        f"has no root, and the regressors' lags are no strong instruments. Try {ways}, or more "
        "regressors that matter. To accept the bias, pass estimator='ml'."
    )


def _noted(live: LiveFit, bias: str) -> LiveFit:
    live.choice = {GAP: bias}
    return live


def _gap(likelihood: LiveFit, root: Estimate) -> float:
    """The largest over the coefficients, in errors of the default kind, whatever the fit's are."""
    estimator, design, options = likelihood.estimator, likelihood.design, likelihood.options
    cov_type = default_cov_type(design, {})
    own = covariance_options(cov_type, {}, design, None)[0]
    is_same = options.cov_type == cov_type and own.keys() == options.cov_options.keys()
    if is_same and all(np.array_equal(one, options.cov_options[key]) for key, one in own.items()):
        covariance = likelihood.covariance
    else:
        covariance = covariance_for(likelihood.scores, cov_type, own)
    errors = np.sqrt(np.abs(covariance.joint().diagonal()[likelihood.scores.n_basis :]))
    compared = estimator.parameters.mask("regressors", "errors") & (errors > 0)
    gaps = np.abs(root.psi - likelihood.estimate.psi)[compared] / errors[compared]
    return float(gaps.max(initial=0))


def known_bias(likelihood: LiveFit) -> str:
    """What is known to bias QML here, if anything is."""
    estimator = likelihood.estimator
    if estimator.parameters.count("dynamics"):
        if estimator.structure.effects.is_random:
            return "it takes the initial values to be independent of the random effects"
        if estimator.counted_effects.absorbs_entities and is_short(*estimator.sample.y.shape):
            return "the panel is short for a dynamic model"
    if estimator.on_edge(likelihood.estimate).any() or not estimator.structure.is_spatial:
        return ""
    pvalue = checks_of(likelihood).following(estimator.sample.w)[1]
    return "the errors' variances follow the weights" if pvalue < _LEVEL else ""


def _is_strong(instrumented: LiveFit) -> bool:
    estimator = instrumented.estimator
    statistics = [row[0] for row in (estimator.first_stage() or {}).values()]
    is_stable = estimator.outcome.contains(instrumented.estimate.outcome)
    return is_stable and min(statistics, default=0) >= WEAK


def refuse_uncorrected_lags(design: Design) -> None:
    """Raise where terms that are made of the outcome's past would have a short panel's bias."""
    is_biased = design.layout.structure.effects.entity_df and is_short(*design.sample.y.shape)
    if is_biased and (terms := uncorrected_lags(design)):
        raise ValueError(
            f"{listing(terms)} is made of the outcome's past, which entity effects bias in so "
            "short a panel. Only plain lags, without serial=True, can be corrected. Use those, "
            "or name it in endogenous= and give instruments. To accept the bias, pass "
            "estimator='ml'."
        )

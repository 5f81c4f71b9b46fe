"""The likelihood ratio test between two fits."""

from __future__ import annotations

import numpy as np
from scipy import stats

from spatialpanel._checks import listing, warn
from spatialpanel.curves.smoother import Smoother
from spatialpanel.estimation.estimator import MAXITER
from spatialpanel.fitting.curve_values import stored_table
from spatialpanel.fitting.live import FitOptions, LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.smoothing.spline import Basis


def require_same_data(one: FitState, other: FitState) -> None:
    """Refuse two fits to different outcomes, or with different weights or indices for curves."""
    sums = [state.record.likelihood_basis[-2:] for state in (one, other)]
    if one.layout.nobs != other.layout.nobs or not np.allclose(
        sums[0], sums[1], rtol=1e-10, atol=0
    ):
        raise ValueError(
            f"The two fits have different outcomes or rows ({one.layout.nobs:,} and "
            f"{other.layout.nobs:,} observations), so they cannot be compared."
        )
    layouts = one.layout, other.layout
    indices = [set(layout.by) for layout in layouts]
    if not (indices[0] <= indices[1] or indices[1] <= indices[0]):
        raise ValueError(
            f"The fits' curves run along {one.layout.index_names!r} and "
            f"{other.layout.index_names!r}, so they cannot be compared by this test."
        )
    if all(layout.uses_weights for layout in layouts):
        probe = np.random.default_rng(0).random(one.operator.shape)
        if probe.shape != other.operator.shape or not np.allclose(
            one.operator.lag(probe), other.operator.lag(probe)
        ):
            raise ValueError("The fits have different weights. Compare their AIC instead.")


def likelihood_ratio(full: FitState, restricted: FitState) -> HypothesisTest:
    """The likelihood ratio test between nested fits."""
    require_same_data(full, restricted)
    for state in (full, restricted):
        state.needing_likelihood("compare_lr_test()")
    if not np.allclose(full.record.likelihood_basis[:3], restricted.record.likelihood_basis[:3]):
        raise ValueError(
            "These likelihoods do not compare, because they transform the data differently. Give "
            "both fits the same fixed effects, treatment of gaps and bias_correction. To test time "
            "effects, enter them as dummies in the formula."
        )
    has = {*full.layout.param_names, *full.layout.varying_names}
    has |= {alias for aliases in full.layout.curve_aliases for alias in aliases}
    has |= full.layout.structure.effects.nested_names()
    extra = [name for name in restricted.layout.param_names if name not in has]
    extra += [
        name for name in restricted.layout.varying_names if name not in full.layout.varying_names
    ]
    sizes = [len(state.record.params) + state.record.df_curves for state in (full, restricted)]
    df, floor = sizes[0] - sizes[1], restricted.record.llf_max
    ceiling, alike = full.record.llf_max, _at_one_smoothness(full, restricted)
    if alike is not None:
        (ceiling, floor), df = alike, len(full.record.params) - len(restricted.record.params)
    if extra or df <= 0:
        cause = f"it alone has {listing(extra)}" if extra else "it has no fewer parameters"
        raise ValueError(f"The restricted model is not nested in this one: {cause}.")
    if full.record.rule and full.layout.varying != restricted.layout.varying:
        warn("The curves' size was chosen from the data, so prefer test_constancy() to this test.")
    statistic = 2 * (ceiling - floor)
    if (
        alike is None
        and restricted.record.smoother is not None
        and not _curves_nest(full, restricted)
    ):
        warn("The two smoothers are not nested, so the p-value is only a rough guide.")
    elif statistic < -1e-4 and (full.record.smoother is None or full.record.smoother.is_parametric):
        raise ValueError("The restricted model fits better, so it is not nested in this one.")
    elif statistic < -1e-4:
        warn(
            "The kernel ignores the errors' covariance, and so fits worse. The ratio is given "
            "as zero."
        )
    statistic = max(statistic, 0.0)
    pvalue, method = stats.chi2.sf(statistic, df), "chi-squared"
    if full.layout.parameters.count("effects") and not restricted.layout.parameters.count(
        "effects"
    ):
        # A variance of zero is on the boundary, where half of the estimates pile up.
        pvalue = (pvalue + (stats.chi2.sf(statistic, df - 1) if df > 1 else statistic <= 1e-8)) / 2
        method = "mixture of chi-squared"
    null = "the restricted model holds"
    return HypothesisTest("Likelihood ratio test", null, statistic, float(pvalue), df, method)


def _at_one_smoothness(full: FitState, restricted: FitState) -> tuple[float, float] | None:
    """Both fits' penalised maxima at the full fit's penalties, if they have the same such curves.

    With each at its own penalties, the ratio would mix the restriction with a change of smoothness.
    """
    smoother, other = full.record.smoother, restricted.record.smoother
    same = (
        type(smoother) is type(other)
        and full.layout.varying_names == restricted.layout.varying_names
    )
    if not (
        same and smoother and smoother.needs_refit_to_compare and full.live and restricted.live
    ):
        return None
    heights = []
    for live in (full.live, restricted.live):
        refit = LiveFit(live.design, smoother, FitOptions(live.options.corrected))
        plain = smoother.for_testing(
            refit.estimator, np.zeros(len(full.layout.varying), bool), False
        )
        heights.append(plain.maximise(refit.estimate.theta, MAXITER).llf)
    return heights[0], heights[1]


def _curves_nest(full: FitState, restricted: FitState) -> bool:
    """Whether the smoothers are the same, or splines of which the first has all the knots."""
    rich, poor = full.record.smoother, restricted.record.smoother
    if rich is None or poor is None:
        return False

    def bases(smoother: Smoother) -> dict[str, Basis]:
        state = full if smoother is rich else restricted
        return dict(zip(state.layout.varying_names, stored_table(state).bases))

    return rich.nests(poor, bases)

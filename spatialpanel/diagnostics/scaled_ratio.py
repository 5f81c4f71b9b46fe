"""The p-value of a likelihood ratio under the larger fit's covariance.

If the likelihood's errors are wrong, the ratio is a weighted sum of chi-squared variables. Its
weights are the eigenvalues of the restrictions' robust covariance over the likelihood's own. The
ratio is scaled to match the mean and the variance of that sum (Rao and Scott, 1984).
"""

from collections.abc import Collection

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.smoothers.spline import Spline
from spatialpanel.diagnostics.fit_covariance import covariance_of, error_df, likelihood_fit
from spatialpanel.diagnostics.nesting import lag_stands_for_error
from spatialpanel.diagnostics.restriction import changes_curves, curve_restriction, restriction_of
from spatialpanel.fitting.live_fit import FitOptions, LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import wald_method, wald_pvalue
from spatialpanel.numerics.roots import square_roots

_PURPOSE = "A test of curves under this covariance"
_STAND_IN = Spline(5)  # for a kernel, whose curves have no coefficients to restrict


def robust_pvalue(
    full: FitState, restricted: FitState, statistic: float, df: float
) -> tuple[float, str]:
    """The p-value of the ratio ``statistic`` with ``df`` restrictions, and how it was found."""
    restriction = restriction_of(full, restricted)
    if changes_curves(full, restricted):
        wide, narrow = (_with_coefficients(state) for state in (full, restricted))
        rows = curve_restriction(
            wide, narrow, restriction.rows, lag_stands_for_error(full, restricted)
        )
    elif (
        full.live is None
        or not full.estimator_class.is_likelihood
        or full.live.likelihood.corrects_lags
    ):
        # The ratio of two biased maxima is not centred, and without data it cannot be scaled.
        pvalue, law = wald_test_of(full, restricted)
        return pvalue, f"of the Wald test, {law}"
    else:
        wide = full.live
        rows = np.pad(restriction.rows, ((0, 0), (wide.scores.n_basis, 0)))
    covariance = covariance_of(full, wide)
    extra, jacobian = covariance.extra(None)
    influence = rows @ covariance.bread(jacobian)
    whitener = square_roots(influence @ rows.T, 1e-10)[1]
    robust = influence @ covariance.meat(extra) @ influence.T
    # Without a penalty the second is the identity, and both its moments are df.
    (mean, count), (plain_mean, plain_count) = (
        _moments(whitener @ cov @ whitener.T)
        for cov in (robust, influence @ covariance.information @ influence.T)
    )
    if not mean > 0:
        return 1.0 if statistic < 1e-8 else np.nan, "the restricted parameters lie on an edge"
    scale, share = mean / plain_mean, min(count / plain_count, 1)
    denominator = error_df(covariance, influence)
    pvalue = wald_pvalue(statistic / scale * share, df * share, denominator)
    return pvalue, f"Rao-Scott, scale {scale:.3g}, {df * share:.3g} df; {wald_method(denominator)}"


def wald_test_of(
    full: FitState, restricted: FitState, free: Collection[str] = ()
) -> tuple[float, str]:
    """The p-value and the law of the Wald test that the nested model's restrictions hold."""
    record, restriction = full.record, restriction_of(full, restricted, free)
    # A parameter that is estimated on an edge has no error, and adds nothing to the evidence.
    kept = ~restriction.rows[:, record.on_edge].any(axis=1)
    rows, values = restriction.rows[kept], restriction.values[kept]
    if not len(rows):
        return np.nan if restriction.values.any() else 1.0, "on an edge"
    denominator = full.df_of(rows, record.cov, record.precise_cov, jointly=True)
    error = None if denominator is None else float(denominator)
    return wald_pvalue(*full.wald(rows, values), error), wald_method(error)


def _with_coefficients(state: FitState) -> LiveFit:
    """The likelihood's fit, with curves that have coefficients."""
    live, smoother = likelihood_fit(state, _PURPOSE), state.record.smoother
    if smoother is None or smoother.is_parametric:
        return live
    return LiveFit(live.design, _STAND_IN, FitOptions(state.record.corrected))


def _moments(ratio: Array) -> tuple[float, float]:
    """The sum of the eigenvalues, and Satterthwaite's count of them."""
    total = float(np.trace(ratio))
    return total, total**2 / max(float(np.vdot(ratio, ratio.T)), 1e-300)

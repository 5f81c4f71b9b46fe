"""Hausman's test of random against fixed effects."""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from spatialpanel._progress import shown
from spatialpanel.diagnostics.fit_covariance import covariance_kind, likelihood_fit
from spatialpanel.diagnostics.likelihood_ratio import require_same_data
from spatialpanel.diagnostics.mundlak import mundlak_statistic
from spatialpanel.fitting.state import state_of
from spatialpanel.inference.hypothesis import HypothesisTest, wald_pvalue
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.written_lags import has_lags


@shown
def hausman(fixed: Any, random: Any) -> HypothesisTest:
    """Test random against fixed entity effects.

    Parameters
    ----------
    fixed, random : Results
        The same model on the same data, with ``effects="fixed"`` or ``"twoway"``, and with random
        effects. Against ``"twoway"``, the test adds any period dummies that ``random`` lacks.

    Returns
    -------
    HypothesisTest
        A small p-value says that the effects are correlated with the regressors.

    Notes
    -----
    The statistic contrasts the within and the between estimates of the terms that both fits
    share, in the regression form of Mundlak (1978). That is Hausman's test, but it cannot turn
    negative, and it has the covariance type of ``random``, so by default it allows for persistent
    errors. After a bootstrap it has the sandwich that makes the same assumptions.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
    >>> sp.hausman(res, res.refit(effects="random")).null
    'the entity effects are uncorrelated with the regressors, given time effects'
    """
    within, pooled = state_of(fixed, "fixed"), state_of(random, "random")
    one, other = within.layout, pooled.layout
    if not one.structure.effects.absorbs_entities or not other.structure.effects.is_random:
        raise ValueError(
            "hausman(fixed, random) takes a fit with effects='fixed' and then one with random "
            f"effects, not {one.structure.effects.key!r} and {other.structure.effects.key!r}. The "
            "first may also be 'twoway'."
        )
    require_same_data(within, pooled)
    for state in (within, pooled):
        state.needing_likelihood("hausman()")
    same_terms = set(one.exog) <= set(other.exog) and set(one.varying_names) <= set(
        other.varying_names
    )
    same_model = one.structure.describe() == other.structure.describe()
    if not (
        same_model and same_terms and one.structure.dynamics.key == other.structure.dynamics.key
    ):
        raise ValueError("The two fits must be of the same model, apart from their effects.")
    if one.structure.factors or other.structure.factors:
        raise ValueError("hausman() is not available with factors, which can stand in for effects.")
    live = likelihood_fit(pooled, "hausman()")
    if has_lags(live.design):
        raise ValueError(
            "hausman() is not available for dynamic models: the fixed-effects estimator keeps a "
            "bias in short panels, so it is no benchmark."
        )
    sample = live.design.sample
    columns = np.concatenate(
        [
            sample.exog[:, :, [other.exog.index(source) for source in one.exog]],
            # A smooth term enters through its variable, and a varying one through its regressor.
            np.where(
                [name == ONES for name, _ in other.varying],
                sample.by * sample.varying,
                sample.varying,
            )[:, :, [other.varying_names.index(name) for name in one.varying_names]],
        ],
        axis=2,
    )
    kind, options = covariance_kind(pooled)
    covariance, clusters = partial(kind.build, options=options), options.get("clusters")
    time_effects = bool(one.structure.effects.period_df)
    statistic, df, error_df = mundlak_statistic(
        live.likelihood, live.estimate, columns, covariance, time_effects
    )
    null = "the entity effects are uncorrelated with the regressors"
    pvalue, method = stats.chi2.sf(statistic, df), "chi-squared"
    if error_df is not None:
        pvalue, method = wald_pvalue(statistic, df, error_df), f"F form, {error_df:.0f} residual df"
        null += ", given time effects" if time_effects else ""
    elif time_effects:
        # The means' coefficients rest on one value for each entity, less the common level. With
        # few entities the chi-squared law rejects too often.
        left = len(sample.y) - df - 1
        if left < 1:
            raise ValueError(f"hausman() needs more than {df + 1} entities for {df} regressors.")
        tail_df = left if clusters is None else min(left, int(clusters.max()))
        pvalue = stats.f.sf(statistic / df * left / (left + 1), df, tail_df)
        null, method = null + ", given time effects", f"F form, {tail_df} residual df"
    return HypothesisTest("Hausman test", null, statistic, float(pvalue), df, method)

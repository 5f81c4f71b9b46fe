"""Choose the smoothness of rho's curve."""

from __future__ import annotations

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.curves import RoughCurves
from spatialpanel.estimators.estimator import Estimator
from spatialpanel.parts.outcome import DegenerateFit
from spatialpanel.smoothing.penalty import Ridge

_ROUNDS, _SETTLED_DF, _INFINITE = 12, 0.05, 1e7
# Bands lie around a fit with this share of the penalty, and at least this many effective df. They
# are lighter than a slope's, since a reform makes a spillover jump.
_BAND_SHARE, _BAND_DF = 0.03, 7.0


def choose_rho_penalty(estimator: Estimator) -> None:
    """Set the estimator's penalties on rho's wiggles, by REML on the objective's expansion.

    Other curves are rough cubics meanwhile, so that their own sizes can follow.
    """
    if estimator.outcome.n_hidden <= 2:  # a level and a slope are not penalised
        return
    try:
        _search(estimator, estimator.outcome.n_hidden)
    except (DegenerateFit, np.linalg.LinAlgError) as error:
        raise ValueError(
            "The data cannot support a curve of rho: the likelihood has no peak in its level and "
            "slope. Look for outliers in the outcome and in rho_by, or let rho differ by group."
        ) from error


def _search(estimator: Estimator, count: int) -> None:
    wiggles = np.isin(np.arange(len(estimator.filter_penalty)), range(2, count))
    rough = estimator.with_curves(RoughCurves(estimator.sample, estimator.fixed))
    lags = rough.outcome.regressors(0 * rough.filter_penalty, rough.sample.y)
    scale = float(np.square(rough.fixed.remove(lags)).sum(axis=(0, 1))[wiggles].mean())
    weight, df = 1e-2 * scale, np.inf
    rough.filter_penalty = weight * wiggles
    objective, theta = rough.objective_of(rough.sample.y), None
    for _ in range(_ROUNDS):
        fit = objective.maximise(theta)
        ridge, theta = (
            _ridge(
                objective.filter_products(fit),
                fit.outcome,
                weight * wiggles,
                count,
                fit.sigma2 * rough.errors.rank,
            ),
            fit.theta,
        )
        weight = min(ridge.best(rough.errors.rank), _INFINITE * scale)
        objective.filter_penalty = weight * wiggles
        objective.penalise(rough.curves.penalty, 0)
        df, before = float(ridge.df(weight)), df
        if abs(df - before) < _SETTLED_DF:
            break
    estimator.filter_penalty = weight * wiggles
    estimator.band_penalty = min(_BAND_SHARE * weight, ridge.weight_for(_BAND_DF - 2)) * wiggles
    estimator.filter_df = df + int((~wiggles).sum())
    estimator.start_from(objective)


def _ridge(products: Array, values: Array, penalty: Array, count: int, ssr: float) -> Ridge:
    """The least squares problem with this information, solution and penalised sum of squares."""
    pulls = (products + np.diag(penalty)) @ values
    whole = np.block([[products, pulls[:, None]], [pulls, ssr + pulls @ values]])
    return Ridge.of(whole, 0 * penalty, slice(2, count))

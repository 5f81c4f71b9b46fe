"""The instruments' strength, and tests of their validity and of their need."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from spatialpanel._checks import Array
from spatialpanel.estimators.iv.instrumental_variables import InstrumentalVariables
from spatialpanel.estimators.iv.instruments import joined, orthonormal
from spatialpanel.estimators.iv.objective import Stage
from spatialpanel.regression.projection import cross

WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)


def _beyond(moments: Array) -> Array:
    """A basis of the overidentifying restrictions, given the instruments' products with X."""
    sizes = np.linalg.norm(moments, axis=0)
    if not sizes.any():
        return np.eye(len(moments))
    return linalg.null_space((moments[:, sizes > 0] / sizes[sizes > 0]).T, rcond=1e-9)


def strengths(estimator: InstrumentalVariables) -> dict[str, tuple[float, ...]]:
    """Each instrumented column's effective F, its df and p-value, and its partial R2.

    A column is first rid of what the other regressors' instruments explain (Sanderson and
    Windmeijer, 2016). The F is that of Montiel Olea and Pflueger (2013): what the remaining
    instruments explain, over what its robust covariance lets them explain by chance.
    """
    instruments, theta = estimator.instruments, estimator.maximum.theta
    suspect, names, _ = estimator.instrumented()
    curves = estimator.curves.columns[:, :, ~instruments.of_curves[estimator.curves.owners()]]
    own = joined(suspect, estimator.sample.exog[:, :, ~instruments.of_exog], curves)
    columns, span = estimator.errors.at(theta).innovations(own), estimator.span(theta)
    if instruments.of_curves.any() or estimator.outcome.n_basis:
        span = instruments.span(estimator.errors, theta, instruments.for_strength(estimator.curves))
    found: dict[str, tuple[float, ...]] = {}
    moments = cross(span, columns)
    scale = np.maximum(np.linalg.norm(moments, axis=0), 1e-300)
    for k, name in enumerate(names):
        others, weights = np.arange(len(scale)) != k, np.ones(len(scale))
        slopes = np.linalg.lstsq((moments / scale)[:, others], moments[:, k], rcond=1e-9)[0]
        weights[others] = -slopes / scale[others]
        explained, beyond = moments @ weights, _beyond(moments[:, others])
        noise = columns @ weights - span @ explained
        moment_cov = (
            beyond.T @ estimator.options.moment_cov(span, noise, estimator.inflation) @ beyond
        )
        moment_cov *= estimator.errors.rank / max(estimator.errors.rank - len(moments), 1)
        size, chance = explained @ explained, max(np.trace(moment_cov), 1e-300)
        df = chance**2 / max(np.square(moment_cov).sum(), 1e-300)
        pvalue = stats.chi2.sf(df * size / chance, df)
        share = size / (size + np.square(noise).sum())
        found[name] = (float(size / chance), beyond.shape[1], float(pvalue), float(share))
    return found


@dataclass(frozen=True)
class Moments:
    """Sums that a null hypothesis gives a mean of zero, and their covariance.

    Where that comes from too few clusters to be inverted, the rows' own is the ``working`` one.
    """

    values: Array
    cov: Array
    working: Array | None = None


def _moments(
    estimator: InstrumentalVariables, directions: Array, errors: Array, purpose: str
) -> Moments:
    """Those of the errors on orthonormal ``directions`` that explain no regressor."""
    options, count = estimator.options, directions.shape[2]
    values = np.einsum("ism,is->m", directions, errors)
    if options.identical:
        return Moments(values, np.eye(count) * np.square(errors).sum() / estimator.variance_df)
    cov = options.moment_cov(directions, errors, estimator.inflation)
    if options.clusters is not None and count > options.clusters.max():
        by_row = replace(options, clusters=None).moment_cov(directions, errors, estimator.inflation)
        return Moments(values, cov, by_row)
    options.check_groups(count, estimator.sample.y.shape[1], purpose)
    return Moments(values, cov)


def overidentification(estimator: InstrumentalVariables) -> Moments:
    """Those of Hansen's J, in the form that needs only the surplus moments."""
    stage = estimator.objective.stage(estimator.maximum.theta)
    surplus = _beyond(stage.moments[:, :-1])
    if not surplus.size:
        raise ValueError(
            "The model is exactly identified, so there is nothing to test. Add instruments, or "
            "raise spatial_lags."
        )
    errors = estimator.first_errors(estimator.objective)
    return _moments(estimator, stage.span @ surplus, errors, "Hansen's test")


def exogeneity(estimator: InstrumentalVariables) -> Moments:
    """Those of the score form of Durbin, Wu and Hausman's test. W y stays instrumented."""
    suspect, _, count = estimator.instrumented()
    if not count:
        raise ValueError("No regressor is endogenous, so there is nothing to test.")
    theta, objective = estimator.maximum.theta, estimator.objective
    stage, whiten = objective.stage(theta), estimator.errors.at(theta).innovations
    suspect = whiten(suspect[:, :, :count])
    own = stage.columns[:, :, : len(objective.penalty)]
    trusting = Stage(stage.columns, orthonormal(joined(stage.span, suspect, own)))
    # Under the null, what the instruments explain of the suspects adds nothing to the regressors.
    explained = cross(trusting.span, stage.span) @ cross(stage.span, suspect)
    beyond = _beyond(trusting.moments[:, :-1])
    directions = orthonormal(trusting.span @ (beyond @ (beyond.T @ explained)))
    errors = trusting.residuals(trusting.slopes(objective.ridge)[0])
    return _moments(estimator, directions, errors, "The test of exogeneity")

"""Hausman's test in the regression form of Mundlak (1978)."""

from __future__ import annotations

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.dummies import independent_columns
from spatialpanel.estimation.estimator import MAXITER, Estimate
from spatialpanel.estimation.projection import entity_sums
from spatialpanel.inference.covariance import ClusterCovariance, MomentCovariance
from spatialpanel.likelihood.estimator import QuasiLikelihood


def mundlak_statistic(
    estimator: QuasiLikelihood, estimate: Estimate, columns: Array, clusters: Array | None
) -> tuple[float, int]:
    """The Wald statistic for adding the entities' means of ``columns``, and its df."""
    sample = estimator.sample
    observed = sample.observed[:, :, None]
    means = (entity_sums(columns) / np.maximum(entity_sums(1.0 * observed), 1))[:, None] * observed
    # Period dummies and trends have the same mean for every entity, and add nothing.
    present = np.concatenate([observed, sample.exog, sample.varying, means], axis=2)[
        sample.observed
    ]
    norms = np.maximum(np.linalg.norm(present, axis=0), 1e-300)
    kept = np.flatnonzero(independent_columns(present / norms)).tolist()
    first_mean = present.shape[1] - means.shape[2]
    means = means[:, :, [position - first_mean for position in kept if position >= first_mean]]
    if not means.shape[2]:
        raise ValueError(
            "No regressor's mean differs between entities, so there is nothing to test."
        )
    wider = estimator.with_curves(estimator.curves, np.concatenate([means, sample.exog], axis=2))
    fit = wider.maximise(estimate.theta, MAXITER)
    scores = wider.equations(fit)
    covariance = (
        MomentCovariance(scores, False) if clusters is None else ClusterCovariance(scores, clusters)
    )
    df = means.shape[2]
    own = slice(scores.n_basis, scores.n_basis + df)
    statistic = fit.coefs[:df] @ np.linalg.solve(covariance.joint()[own, own], fit.coefs[:df])
    # These coefficients are estimated from N means, and maximum likelihood counts none as spent.
    spent = len(kept) - sample.exog.shape[2] - int((~sample.centred).sum())
    return float(statistic * max(1 - spent / len(observed), 0)), df

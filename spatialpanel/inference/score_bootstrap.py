"""The sandwich of Feng, Li and Zhu, whose meat comes from resampled scores."""

from functools import cached_property

import numpy as np
from pandas import DataFrame

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.covariance import Covariance, Options
from spatialpanel.inference.parallel import check_draws, entropy_of
from spatialpanel.inference.resampling import Resampler
from spatialpanel.panel.design import Design
from spatialpanel.regression.projection import cross, entity_sums


class ScoreBootstrapCovariance(Covariance):
    """Resample whole entities, rebuild y, and evaluate the score at the estimate.

    An entity's mean and its deviations from it are standardised separately. One factor for both
    would hand a calm entity the inflated noise of a volatile one, and overstate every error.
    """

    keywords = ("reps", "rng")
    allows_heteroskedasticity = allows_serial_correlation = True

    @classmethod
    def read(cls, given: Options, design: Design, frame: DataFrame | None) -> tuple[Options, str]:
        reps = given.get("reps", 500)
        check_draws(reps, None)
        seed = entropy_of(given.get("rng", 0))
        return {"reps": reps, "seed": seed}, f"sandwich, from {reps:,} resampled scores"

    def __init__(self, scores: EstimatingEquations, reps: int, seed: int) -> None:
        super().__init__(scores)
        self._drift, self._reps, self._seed = scores.drift, reps, seed

    @cached_property
    def information(self) -> Array:
        found = self.scores.observed_information()
        return self.scores.data_information if found is None else found + self._drift

    def meat(self, extra: Array) -> Array:
        scores = self.scores
        resampler = Resampler(scores.fit, unbiased=False)
        rng = np.random.default_rng(self._seed)
        chunk = max(8, 300_000 // scores.fit.sample.y.size)
        sizes = [min(chunk, self._reps - done) for done in range(0, self._reps, chunk)]
        draws = [self._scores_at(resampler.draw("entity", rng, size), extra) for size in sizes]
        return np.atleast_2d(np.cov(np.hstack(draws)))

    def _scores_at(self, y: Array, extra: Array) -> Array:
        """The scores (parameters, draws) of outcomes (N, T, draws), less their constant terms."""
        fit, estimate = self.scores.fit, self.scores.estimate
        sample, weighted = fit.sample, self.scores.residuals.weighted
        lags = [fit.structure.dynamics.columns(sample, one) for one in y.transpose(2, 0, 1)]
        endogenous = [*np.transpose(lags, (3, 1, 2, 0)), sample.w.lag(y)]
        fixed = np.concatenate([np.asarray(fit.basis), sample.exog], axis=2)
        slopes = np.concatenate([estimate.basis_coefs, estimate.coefs, estimate.outcome])
        errors = y - (fixed @ slopes[: fixed.shape[2]])[:, :, None]
        for slope, column in zip(slopes[fixed.shape[2] :], endogenous):
            errors -= slope * column
        image = weighted.precision(errors) / estimate.sigma2
        assert weighted.deviation is not None and sample.scale is not None
        return np.vstack(
            [
                cross(fixed, image),
                *[np.einsum("itm,itm->m", column, image) for column in endogenous],
                (sample.scale * weighted.deviation).T @ entity_sums(image) ** 2 * estimate.sigma2,
                np.einsum("itm,itm->m", errors, image) / (2 * estimate.sigma2),
                cross(extra, weighted.linear_part(image)) * self.scores.sigma,
            ]
        )

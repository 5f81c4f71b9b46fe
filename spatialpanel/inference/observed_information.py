"""The observed information, whose inverse Stata prints as the covariance."""

import numpy as np
from scipy.linalg import lapack

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.estimators.qml.scores import Scores
from spatialpanel.inference.covariance import NormalCovariance
from spatialpanel.regression.projection import cross


def is_definite(matrix: Array) -> bool:
    """Whether it is positive definite. Unlike eigenvalues, a Cholesky root ignores the units."""
    return lapack.dpotrf(matrix)[1] == 0


def observed_information(scores: EstimatingEquations) -> Array | None:
    """Minus the Hessian, with the basis coefficients put back in; None if it is not definite."""
    estimator = scores.estimator
    assert isinstance(estimator, QuasiLikelihood)
    n_basis = scores.n_basis
    profiled = -estimator.objective.derivatives(scores.estimate.psi)[1]
    if not is_definite(profiled[np.ix_(*[scores.free[n_basis:]] * 2)]):
        return None
    # The basis is exogenous, so its rows of the information are those of the expected one.
    image = scores.residuals.weighted.precision(estimator.basis)
    rows = np.zeros((n_basis, len(scores.free)))
    rows[:, : scores.n_mean] = cross(image, scores.mean_columns()) / scores.estimate.sigma2
    own, shared = rows[:, :n_basis], rows[:, n_basis:]
    rest = profiled + shared.T @ np.linalg.solve(own + np.diag(scores.prior()[:n_basis]), shared)
    rest -= np.diag(scores.prior()[n_basis:])
    return np.block([[own, shared], [shared.T, rest]])


class ObservedCovariance(NormalCovariance):
    """The inverse of the observed information. It is right for normal errors with one variance."""

    key = "oim"

    def __init__(self, scores: Scores) -> None:
        super().__init__(scores)
        found = observed_information(scores)
        if found is None:
            raise ValueError(
                "The likelihood's Hessian is not negative definite at the estimate. Use "
                "cov_type='nonrobust'."
            )
        self._hessian, self.information = found, found + scores.drift

    def meat(self, extra: Array) -> Array:
        meat, size = super().meat(extra), len(self.information)
        meat[:size, :size] = self._hessian
        return meat

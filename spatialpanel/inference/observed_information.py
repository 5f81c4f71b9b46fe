"""The observed information, whose inverse Stata prints as the covariance."""

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.covariance import NormalCovariance


class ObservedCovariance(NormalCovariance):
    """The inverse of the observed information. It is right for normal errors with one variance."""

    key = "oim"

    def __init__(self, scores: EstimatingEquations) -> None:
        super().__init__(scores)
        if (found := scores.observed_information()) is None:
            raise ValueError(
                "The likelihood's Hessian is not negative definite at the estimate. Use "
                "cov_type='nonrobust'."
            )
        self._hessian, self.information = found, found + scores.drift

    def meat(self, extra: Array) -> Array:
        meat, size = super().meat(extra), len(self.information)
        meat[:size, :size] = self._hessian
        return meat

"""The members of results that say how well the model fits."""

from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.rsquared import rsquared_of


class Goodness:
    """A part of :class:`Results`."""

    _state: FitState

    @property
    def rsquared(self) -> float:
        """One less the sum of squares of ``resid`` over that of the outcome about its mean.

        It credits the fit with the effects and with the neighbours' observed outcomes.
        """
        return rsquared_of(self._state)["fit"]

    @property
    def rsquared_adj(self) -> float:
        """``rsquared``, with the two sums of squares divided by ``df_resid`` and ``nobs - 1``."""
        left = self._state.record.df_resid
        return 1 - (1 - self.rsquared) * (self._state.layout.nobs - 1) / (left or float("nan"))

    @property
    def rsquared_overall(self) -> float:
        """The squared correlation of the outcome with its reduced form, without entity effects.

        Time effects stay in the reduced form. A dynamic one starts from the period before.
        """
        return rsquared_of(self._state)["overall"]

    @property
    def rsquared_within(self) -> float:
        """As ``rsquared_overall``, between the deviations from each entity's means."""
        return rsquared_of(self._state)["within"]

    @property
    def rsquared_between(self) -> float:
        """As ``rsquared_overall``, between the entities' means."""
        return rsquared_of(self._state)["between"]

"""The model of the outcome's quantiles."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spatialpanel._progress import shown
from spatialpanel._types import Columns, Key, Terms
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.estimators.base import MAXITER
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.models.base import PanelModel, parameters_of, without_defaults
from spatialpanel.models.options import nonlinear_structure
from spatialpanel.parts.response import Quantile
from spatialpanel.postestimation.quantiles import quantile_levels
from spatialpanel.results.quantreg_results import QuantRegResults
from spatialpanel.weights.core import WeightsLike

_LACKING = {
    **dict.fromkeys(("dynamic", "lags"), "Write the lag as a term, such as lag(y)"),
    **dict.fromkeys(
        ("spatial_error", "serial", "error_w"), "The default covariance allows for such errors"
    ),
    "factors": "Absorb common shocks by group, as with absorb='region:year'",
    "scale": "For quantiles of the entities' effects, use SpatialQuantile",
}


@shown
class SpatialQuantReg(PanelModel):
    r"""Quantile regression of a panel's outcome, with a spillover that is instrumented.

    .. math::
        y_{it} = \rho_q (W y_t)_i + Z_{it} b_q + \sum_j X_{jit} \, b_{jq}(u_{it})
              + \text{effects}_q + e_{it}, \qquad P(e_{it} \le 0 \mid \text{IVs}) = q

    Without ``w`` it is a plain panel quantile regression. For quantiles of the entities' effects,
    see :class:`SpatialQuantile`.

    Parameters
    ----------
    {shared}
    spatial : bool, optional
        Whether the model has rho. By default it has if ``w`` is given.
    effects : {"fixed", "time", "twoway", "pooled"}, optional
        Fixed effects of entities, of periods or of both; or none. {default effects}
    {absorb}
    {instruments}

    References
    ----------
    Dhaene, G. and Jochmans, K. (2015). Split-panel jackknife estimation of fixed-effect models.
    Review of Economic Studies 82, 991-1030.

    Kaplan, D. M. and Sun, Y. (2017). Smoothed estimating equations for instrumental variables
    quantile regression. Econometric Theory 33, 105-157.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sim = sp.datasets.simulate_quantile_lag(rng=0)
    >>> res = sp.SpatialQuantReg.from_formula(sim.formula, sim.data, **sim.options).fit(q=0.9)
    >>> res.params.round(2).to_dict()
    {'x': 1.41, 'rho': 0.38}
    """

    _results_class, _is_linear, _lacking = QuantRegResults, False, _LACKING

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        w: WeightsLike | None = None,
        entity: Key | None = None,
        time: Key | None = None,
        spatial: bool | None = None,
        effects: str | None = None,
        absorb: Terms | Columns | None = None,
        trends: Terms | Columns | None = None,
        weights: Key | None = None,
        exog_varying: Columns | None = None,
        by: Columns | None = None,
        smooth: Columns | None = None,
        smoother: Smoother | None = None,
        durbin: Any = False,
        durbin_w: WeightsLike | None = None,
        missing: str = "unobserved",
        endogenous: Terms | None = None,
        instruments: Columns | None = None,
        event: Any = None,
    ) -> None:
        super().__init__(nonlinear_structure(Quantile(), w, spatial, effects), locals())
        if self._layout.event is not None:
            raise ValueError(
                "event() is not available for a quantile model, since a cohort's quantile in one "
                "period rests on few rows. Enter the treatment as a plain regressor."
            )

    def _likelihood(self) -> QuasiLikelihood:
        raise ValueError("A quantile regression has no likelihood.")

    def fit(  # type: ignore[override]
        self,
        q: float | Sequence[float] = 0.5,
        *,
        bandwidth: float | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: bool = True,
        spatial_lags: int | None = None,
        estimator: str | None = None,
        maxiter: int = MAXITER,
        use_t: bool | None = None,
        progress: bool = True,
    ) -> Any:
        """Estimate the model at a quantile, or at each of several.

        Parameters
        ----------
        q : float or sequence of float
            The quantile. Several give a dict of fits by quantile, which ``compare`` takes.
        bandwidth : float, optional
            The scale of the logistic curve that smooths the equations, in the outcome's units. By
            default it follows the residuals' spread around the quantile. Zero gives the plain
            linear programme, in a model without instruments, curves or correction.
        bias_correction : bool
            Whether a half-panel jackknife removes the bias of the fixed effects and the smoothing.
        cov_type, cov_kwds, spatial_lags, estimator, maxiter, use_t, progress
            As for :meth:`SpatialLag.fit`. There is only one estimator.

        Returns
        -------
        QuantRegResults, or a dict of them
        """
        given = without_defaults(locals(), parameters_of(SpatialQuantReg.fit), keeps_held=True)
        if bandwidth is not None and not (
            isinstance(bandwidth, numbers.Real) and 0 <= bandwidth < np.inf
        ):
            raise ValueError(f"bandwidth must be a number of at least 0, not {bandwidth!r}.")
        settings = {"bandwidth": bandwidth, "spatial_lags": spatial_lags}
        fits = {
            one: self._fit(given | {"q": one}, settings | {"q": one})
            for one in quantile_levels(q).tolist()
        }
        return fits if np.ndim(q) else fits.popitem()[1]

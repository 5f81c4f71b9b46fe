"""The dynamic spatial lag model with location-scale effects."""

from __future__ import annotations

from typing import Any

from spatialpanel._checks import check_choice, check_flags
from spatialpanel._progress import shown
from spatialpanel._types import Columns, Key
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.models.base import PanelModel
from spatialpanel.models.options import structure_of
from spatialpanel.parts.lag_filter import LagFilter
from spatialpanel.results.quantile_results import QuantileResults
from spatialpanel.weights.core import WeightsLike


@shown
class SpatialQuantile(PanelModel):
    r"""A dynamic spatial lag model whose entity effects have a location and a scale.

    .. math::

        y_t = \rho W y_t + \gamma y_{t-1} + Z_t b + \theta + e_t,
        \qquad \theta_i = x_i'\psi + (\beta_0 + |x_i|'\beta) \, \eta_i

    The formula's time-invariant regressors give the location. ``fit`` runs the first stage, in
    which ``scale.*`` is beta times the deviation of eta over that of e. The methods of
    :class:`QuantileResults` run the second.

    Parameters
    ----------
    {shared}
    scale : array_like, optional
        Time-invariant columns whose absolute values enter the scale, beside a constant. Without
        them the effects are ordinary random effects.
    dynamic : bool
        Whether the outcome's last value enters. The first period is then only the initial value.
    effects : {"location-scale"}
        This model has no other kind.

    References
    ----------
    Feng, X., Li, W. and Zhu, Q. Spatial-temporal model with heterogeneous random effects.
    Statistica Sinica, doi:10.5705/ss.202021.0280.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sim = sp.datasets.simulate_dynamic_quantile(rng=0)
    >>> res = sp.SpatialQuantile.from_formula(sim.formula, sim.data, **sim.options).fit()
    >>> res.quantile_coefs(0.25).index.tolist()
    [(0.25, 'Intercept'), (0.25, 'x')]
    """

    _results_class = QuantileResults

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        w: WeightsLike,
        entity: Key | None = None,
        time: Key | None = None,
        scale: Columns | None = None,
        dynamic: bool = True,
        effects: str = "location-scale",
        exog_varying: Columns | None = None,
        by: Columns | None = None,
        smoother: Smoother | None = None,
        durbin: Any = False,
        missing: str = "unobserved",
        smooth: Columns | None = None,
        durbin_w: WeightsLike | None = None,
        event: Any = None,
    ) -> None:
        check_choice("effects", effects, ("location-scale",))
        check_flags(dynamic=dynamic)
        super().__init__(structure_of(LagFilter(), effects, dynamic), locals())

"""The spatial lag model."""

from __future__ import annotations

from typing import Any

from spatialpanel._checks import check_choice, check_flags
from spatialpanel._progress import shown
from spatialpanel._types import Columns, Key, Terms
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.models.base import PanelModel
from spatialpanel.models.options import EFFECTS, FLAG, structure_of
from spatialpanel.parts.entity_lags import LagByEntity
from spatialpanel.parts.lag_filter import LagFilter
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.weights.core import WeightsLike


@shown
class SpatialLag(PanelModel):
    r"""The spatial lag model, static or dynamic, with coefficients that may be curves.

    Most fits are ``SpatialLag.from_formula(formula, data, w=w, entity=..., time=...).fit()``, as in
    the example below. ``data`` has a row for each entity and period, ``entity`` and ``time`` name
    its columns, and the options below take column names too. ``w`` comes from
    ``Weights.from_polygons``, ``Weights.from_coordinates`` or ``read_weights``. Read the fit with
    ``summary()`` and ``impacts()``. ``durbin=True`` gives the SDM, ``spatial_error=True`` the SAC.

    .. math::

        y_t = \rho W y_t + \gamma y_{t-1} + \delta W y_{t-1} + Z_t b
              + \sum_j X_{jt} \, b_j(u_t) + \text{effects} + v_t,
        \qquad v_t = \lambda W v_t + e_t

    Parameters
    ----------
    {shared}
    effects : {"fixed", "time", "twoway", "random", "pooled"}, optional
        Fixed effects of entities, of periods or of both; random entity effects; or none.
        {default effects}
    dynamic : {False, True, "spacetime"}
        Whether the outcome's last value enters, and with ``"spacetime"`` its spatial lag too.
        The first period is then only the initial value.
    lags : int
        How many of the outcome's past values enter a dynamic model. The second are called ``L2.y``
        and ``W.L2.y``. So many periods are then only initial values.
    serial : bool
        Whether the errors of a static model have the further term ``phi`` times their last value.
    spatial_error : bool
        Whether the errors are spatially autoregressive as well.
    rho_by : array_like, optional
        What rho varies along. Time or a number gives a curve named ``rho``, and a category the
        parameters ``rho[level]``. A row's rho belongs to the entity that receives the spillover.
    extra_w : mapping from names to weights, optional
        Further lags of the outcome, whose parameters are called ``rho.name``.
    error_w : weights, optional
        Other weights than ``w`` for the spatial errors.
    {factors}
    {absorb}
    {instruments}
    predetermined : str or list of str, optional
        The regressors that answer past errors but not the current one. They need :class:`GMM`.
    heterogeneous : bool
        Whether each entity has its own rho, slopes and variance. That needs a long, complete panel,
        and gives :class:`HeterogeneousResults`.

    References
    ----------
    Li, S., Chen, J. and Chen, D. (2021). PQMLE of a partially linear varying coefficient spatial
    autoregressive panel model with random effects. Symmetry 13, 2057.

    Liang, X., Gao, J. and Gong, X. Semiparametric spatial autoregressive panel data model with
    fixed effects and time-varying coefficients.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> res = sp.SpatialLag.from_formula(formula, data, **panel).fit()
    >>> print(f"{res.params['rho']:.3f}")
    0.210
    """

    _outcome_filter: OutcomeFilter = LagFilter()

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        w: WeightsLike,
        entity: Key | None = None,
        time: Key | None = None,
        effects: str | None = None,
        dynamic: bool | str = False,
        spatial_error: bool = False,
        exog_varying: Columns | None = None,
        by: Columns | None = None,
        smoother: Smoother | None = None,
        durbin: Any = False,
        missing: str = "unobserved",
        smooth: Columns | None = None,
        factors: int | str | None = None,
        endogenous: Terms | None = None,
        instruments: Columns | None = None,
        rho_by: Columns | None = None,
        extra_w: WeightsLike | None = None,
        durbin_w: WeightsLike | None = None,
        error_w: WeightsLike | None = None,
        event: Any = None,
        lags: int = 1,
        serial: bool = False,
        predetermined: Terms | None = None,
        absorb: Terms | Columns | None = None,
        trends: Terms | Columns | None = None,
        weights: Key | None = None,
        heterogeneous: bool = False,
    ) -> None:
        check_choice("effects", "fixed" if effects is None else effects, EFFECTS)
        check_choice("dynamic", dynamic, (*FLAG, "spacetime"))
        check_flags(spatial_error=spatial_error, serial=serial, heterogeneous=heterogeneous)
        outcome = LagByEntity() if heterogeneous else self._outcome_filter
        structure = structure_of(outcome, effects, dynamic, spatial_error, serial, factors, lags)
        super().__init__(structure, locals())

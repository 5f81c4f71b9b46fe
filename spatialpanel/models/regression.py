"""The panel regression without a spatial filter."""

from __future__ import annotations

from typing import Any

from spatialpanel._checks import check_choice, check_flags
from spatialpanel._progress import shown
from spatialpanel._types import Columns, Key, Terms
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.models.base import PanelModel
from spatialpanel.models.options import EFFECTS, structure_of
from spatialpanel.parts.no_filter import NoFilter
from spatialpanel.weights.core import WeightsLike


@shown
class PanelRegression(PanelModel):
    r"""A panel regression by least squares, instruments or GMM. It needs no spatial weights.

    .. math::

        y_t = \gamma y_{t-1} + Z_t b + \sum_j X_{jt} \, b_j(u_t) + \text{effects} + e_t

    ``w`` is optional. It gives the Durbin terms, and the map for spatial standard errors. Without
    it they are clustered by entity.

    Parameters
    ----------
    {shared}
    effects : {"fixed", "time", "twoway", "random", "pooled"}, optional
        Fixed effects of entities, of periods or of both; random entity effects; or none.
        {default effects}
    dynamic : bool
        Whether the outcome's last value enters. The default estimator removes the Nickell bias.
    lags : int
        How many of the outcome's past values enter a dynamic model.
    {factors}
    {absorb}
    {instruments}
    predetermined : str or list of str, optional
        The regressors that answer past errors but not the current one. They need :class:`GMM`.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, _ = sp.datasets.munnell()
    >>> model = sp.PanelRegression.from_formula(
    ...     "np.log(gsp) ~ np.log(emp)", data, entity="state", time="year", trends="state"
    ... )
    >>> model.fit().cov_type
    'cluster'
    """

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        w: WeightsLike | None = None,
        entity: Key | None = None,
        time: Key | None = None,
        effects: str | None = None,
        absorb: Terms | Columns | None = None,
        trends: Terms | Columns | None = None,
        weights: Key | None = None,
        dynamic: bool = False,
        lags: int = 1,
        exog_varying: Columns | None = None,
        by: Columns | None = None,
        smooth: Columns | None = None,
        smoother: Smoother | None = None,
        durbin: Any = False,
        durbin_w: WeightsLike | None = None,
        missing: str = "unobserved",
        factors: int | str | None = None,
        endogenous: Terms | None = None,
        instruments: Columns | None = None,
        predetermined: Terms | None = None,
        event: Any = None,
    ) -> None:
        check_choice("effects", "fixed" if effects is None else effects, EFFECTS)
        check_flags(dynamic=dynamic)
        structure = structure_of(NoFilter(), effects, dynamic, factors=factors, lags=lags)
        super().__init__(structure, locals())

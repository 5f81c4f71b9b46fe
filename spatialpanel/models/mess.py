"""The matrix exponential model."""

from __future__ import annotations

from typing import Any

from spatialpanel._checks import check_choice
from spatialpanel._progress import shown
from spatialpanel._types import Columns, Key, Terms
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.models.base import PanelModel
from spatialpanel.models.options import EFFECTS, structure_of
from spatialpanel.parts.exponential_filter import ExponentialFilter
from spatialpanel.weights.core import WeightsLike


@shown
class MESS(PanelModel):
    r"""The matrix exponential spatial specification, with coefficients that may be curves.

    .. math::

        e^{\alpha W} y_t = Z_t b + \sum_j X_{jt} \, b_j(u_t) + \text{effects} + e_t

    Positive spillovers give a negative ``alpha``. With row-normalised weights it matches a lag
    model with rho = 1 - exp(alpha). There is no determinant, so it is the quickest model.

    Parameters
    ----------
    {shared}
    effects : {"fixed", "time", "twoway", "random", "pooled"}, optional
        Fixed effects of entities, of periods or of both; random entity effects; or none.
        {default effects}
    extra_w : mapping from names to weights, optional
        Further lags of the outcome, whose parameters are called ``alpha.name``.
    {factors}
    {absorb}

    References
    ----------
    Liu, Y. (2021). Quasi maximum likelihood for MESS varying coefficient panel data models with
    fixed effects.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> res = sp.MESS.from_formula(formula, data, **panel).fit()
    >>> print(f"{res.params['alpha']:.3f}")
    -0.213
    """

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        w: WeightsLike,
        entity: Key | None = None,
        time: Key | None = None,
        effects: str | None = None,
        exog_varying: Columns | None = None,
        by: Columns | None = None,
        smoother: Smoother | None = None,
        durbin: Any = False,
        missing: str = "unobserved",
        smooth: Columns | None = None,
        factors: int | str | None = None,
        extra_w: WeightsLike | None = None,
        durbin_w: WeightsLike | None = None,
        event: Any = None,
        absorb: Terms | Columns | None = None,
        trends: Terms | Columns | None = None,
        weights: Key | None = None,
    ) -> None:
        check_choice("effects", "fixed" if effects is None else effects, EFFECTS)
        super().__init__(structure_of(ExponentialFilter(), effects, factors=factors), locals())

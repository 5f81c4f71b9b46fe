"""The spatial and space-time error models."""

from __future__ import annotations

from typing import Any

from spatialpanel._checks import check_choice, check_flags
from spatialpanel._progress import shown
from spatialpanel._types import Columns, Key, Terms
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.models.base import PanelModel
from spatialpanel.models.options import EFFECTS, structure_of
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.weights.core import WeightsLike


@shown
class SpatialError(PanelModel):
    r"""A regression with spatial or space-time errors, and coefficients that may be curves.

    .. math::

        y_t = Z_t b + \sum_j X_{jt} \, b_j(u_t) + \text{effects} + v_t,
        \qquad v_t = \lambda W v_t + \phi v_{t-1} + e_t

    Parameters
    ----------
    {shared}
    effects : {"fixed", "time", "twoway", "random", "random-spatial", "pooled"}, optional
        ``"random"`` effects stand outside the spatial filter (Baltagi). ``"random-spatial"``
        effects pass through it (Kapoor, Kelejian and Prucha).
        {default effects}
    spatial, serial : bool
        Whether the errors have ``lambda`` and ``phi``. Serial errors are stationary, which with
        row-normalised weights means ``abs(lambda) + abs(phi) < 1``.
    error_w : weights, optional
        Other weights than ``w`` for the spatial errors.
    {factors}
    {absorb}
    {instruments}

    References
    ----------
    Li, B., Chen, J. and Li, S. (2023). Estimation of fixed effects partially linear varying
    coefficient panel data regression model with nonseparable space-time filters. Mathematics 11,
    1531.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> res = sp.SpatialError.from_formula(formula, data, **panel).fit()
    >>> print(f"{res.params['lambda']:.3f}")
    0.437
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
        spatial: bool = True,
        serial: bool = False,
        exog_varying: Columns | None = None,
        by: Columns | None = None,
        smoother: Smoother | None = None,
        durbin: Any = False,
        missing: str = "unobserved",
        smooth: Columns | None = None,
        factors: int | str | None = None,
        endogenous: Terms | None = None,
        instruments: Columns | None = None,
        durbin_w: WeightsLike | None = None,
        error_w: WeightsLike | None = None,
        event: Any = None,
        absorb: Terms | Columns | None = None,
        trends: Terms | Columns | None = None,
        weights: Key | None = None,
    ) -> None:
        check_choice(
            "effects", "fixed" if effects is None else effects, (*EFFECTS, "random-spatial")
        )
        check_flags(spatial=spatial, serial=serial)
        structure = structure_of(OutcomeFilter(), effects, False, spatial, serial, factors=factors)
        super().__init__(structure, locals())

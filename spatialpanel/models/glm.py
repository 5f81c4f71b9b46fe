"""The model of counts, 0/1 outcomes and shares."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from statsmodels.genmod.families import Family

from spatialpanel._checks import Array
from spatialpanel._progress import shown
from spatialpanel._types import Columns, Key, Terms
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.estimators.glm.pseudo_likelihood import PseudoLikelihood
from spatialpanel.models.base import PanelModel
from spatialpanel.models.options import nonlinear_structure
from spatialpanel.parts.links import LinkResponse
from spatialpanel.parts.response import Response
from spatialpanel.regression.projection import flat
from spatialpanel.results.glm_results import GLMResults
from spatialpanel.weights.core import WeightsLike

_LINEAR_ONLY = "Use SpatialLag for a linear model"
# The options of the linear models that this one lacks, and the nearest way that it has.
_LACKING = {
    **dict.fromkeys(("dynamic", "lags"), "Write the lag as a term, such as lag(np.log1p(y))"),
    **dict.fromkeys(
        ("spatial_error", "serial", "error_w"), "The default covariance allows for such errors"
    ),
    "factors": "Absorb common shocks by group, as with absorb='region:year'",
    **dict.fromkeys(("rho_by", "extra_w"), "Use Durbin terms, which may vary or have durbin_w"),
    **dict.fromkeys(("endogenous", "instruments", "predetermined"), _LINEAR_ONLY),
}


@shown
class SpatialGLM(PanelModel):
    r"""A Poisson or logit panel model, whose regressors' effects spread over the map.

    .. math::
        g(E y_t) = \text{offset} + (I - \rho W)^{-1} \big(Z_t b + \sum_j X_{jt} \, b_j(u_t)\big)
              + \text{effects}

    Only the mean must be right, so the outcome may be overdispersed, and need not be whole. rho is
    a spillover of the regressors, and is held at zero if none matters enough to identify it.

    Parameters
    ----------
    {shared}
    family : {"poisson", "logit"}
        A log link for any outcome that is not negative, or a logit link for 0/1 outcomes and
        shares. statsmodels' ``Poisson()`` and ``Binomial()`` are taken too.
    offset, exposure : str or array_like, optional
        A term of the index with the coefficient one, or for Poisson a size whose log is that term.
    spatial : bool, optional
        Whether the model has rho. By default it has if ``w`` is given.
    effects : {"fixed", "time", "twoway", "pooled"}, optional
        Fixed effects of entities, of periods or of both; or none. {default effects}
    {absorb}

    References
    ----------
    Fernández-Val, I. and Weidner, M. (2016). Individual and time effects in nonlinear panel models
    with large N, T. Journal of Econometrics 192, 291-312.

    Santos Silva, J. M. C. and Tenreyro, S. (2006). The log of gravity. Review of Economics and
    Statistics 88, 641-658.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sim = sp.datasets.simulate_counts(rng=0)
    >>> res = sp.SpatialGLM.from_formula(sim.formula, sim.data, **sim.options).fit()
    >>> res.params.round(2).to_dict()
    {'x': 0.33, 'rho': 0.21}
    """

    _results_class, _is_linear, _lacking = GLMResults, False, _LACKING

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        w: WeightsLike | None = None,
        entity: Key | None = None,
        time: Key | None = None,
        family: str | Family | LinkResponse = "poisson",
        offset: Key | None = None,
        exposure: Key | None = None,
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
        event: Any = None,
    ) -> None:
        response = _response_of(family)
        if exposure is not None and not response.takes_exposure:
            raise ValueError(
                f"exposure= belongs to a log link. A {response.title} model takes offset=, and for "
                "the number of trials behind a share, weights=."
            )
        super().__init__(nonlinear_structure(response, w, spatial, effects), locals())

    def _derivatives(self, params: Any) -> tuple[Array, Array]:
        return self._pseudo_likelihood().derivatives(self._inside(params))

    def _pseudo_likelihood(self) -> PseudoLikelihood:
        return cast(PseudoLikelihood, self._live().estimator)

    def loglike(self, params: Any) -> float:
        """The pseudo-log-likelihood, with the curves and the fixed effects profiled out."""
        estimator, psi = self._pseudo_likelihood(), self._checked(params)
        return estimator.profiled(psi)[1].llf if estimator.admits(psi) else -np.inf

    def score(self, params: Any) -> Array:
        """The gradient of ``loglike``."""
        return self._derivatives(params)[0].sum(axis=(0, 1))

    def score_obs(self, params: Any) -> Array:
        """Each row's share of ``score``, in the order of ``endog``."""
        scores = self._derivatives(params)[0]
        return flat(scores)[self._live().design.rows.cells]

    def hessian(self, params: Any) -> Array:
        """The matrix of second derivatives of ``loglike``."""
        return self._derivatives(params)[1]


def _response_of(family: str | Family | LinkResponse) -> LinkResponse:
    if isinstance(family, LinkResponse):
        return family
    if isinstance(family, Family):
        names = type(family).__name__, type(family.link).__name__
        own = {("Poisson", "Log"): "poisson", ("Binomial", "Logit"): "logit"}
        family = own.get(names, " with a link of ".join(names))
    name = family.casefold() if isinstance(family, str) else family
    name = "logit" if name == "binomial" else name
    if name in Response.members and Response.members[name].has_link:
        return Response.members[name]()
    raise ValueError(
        f"family={family!r} is not available. Use 'poisson', which allows for overdispersion and "
        "for many zeros, or 'logit'."
    )

"""Lagrange multiplier tests from a formula, which they turn into a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import pandas as pd

from spatialpanel._checks import check_choice
from spatialpanel._progress import shown
from spatialpanel._types import Frame, Key
from spatialpanel.curves.smoothers.smoother import select
from spatialpanel.diagnostics.fit_covariance import is_classic
from spatialpanel.diagnostics.lagrange_multiplier import lagrange_tests
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.inference.covariance_types import (
    covariance_class,
    covariance_options,
    default_cov_type,
)
from spatialpanel.models.lag import SpatialLag
from spatialpanel.models.link_tests import asks_for_link
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.parts.error_structure import SpatialErrors
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.regression.error_solvers import fixed_effects
from spatialpanel.weights.core import WeightsLike

_BEYOND_LM_TESTS = (
    "endogenous",
    "predetermined",
    "serial",
    "weights",
    "instruments",
    "factors",
    "extra_w",
    "error_w",
    "rho_by",
)


@shown
def lm_tests(
    formula: str,
    data: Frame,
    *,
    w: WeightsLike,
    entity: Key | None = None,
    time: Key | None = None,
    effects: str | None = None,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Lagrange multiplier tests for a spatial lag and for a spatial error.

    Parameters
    ----------
    formula, data, w, entity, time, effects
        As for :meth:`SpatialLag.from_formula`. The null is that model without its spatial lag.
    cov_type, cov_kwds
        How the scores' variances are estimated, as for ``fit``. By default the plain tests have
        clusters by entity, since their null has no spatial dependence, and the robust tests have
        the default of ``fit``. ``"sandwich"``, ``"nonrobust"`` and ``"oim"`` give the classic
        tests, which take the errors to be independent.
    **options
        ``varying``, ``by``, ``smoother``, ``durbin``, ``missing`` or ``dynamic``, likewise.

    Returns
    -------
    DataFrame
        The ``statistic``, ``df`` and ``pvalue`` of the tests ``lag``, ``error``, ``robust lag``
        and ``robust error``. A robust test keeps its size when the other term is present but small.
        Where the covariance has few degrees of freedom, the p-value is that of the F law.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> sp.lm_tests("gsp ~ emp", data, **panel).index.tolist()
    ['lag', 'error', 'robust lag', 'robust error']
    """
    check_choice("spatial_error", options.get("spatial_error", False), (False,))
    if asks_for_link(options):
        raise ValueError("These tests are for a linear model. For counts use specification_tests.")
    for name in _BEYOND_LM_TESTS:
        if options.get(name) is not None:
            raise ValueError(
                f"These tests are not available with {name}=: they are derived for one spatial "
                "lag and one error in a likelihood with exogenous regressors, no factors and no "
                "weights. Fit the larger model, and use its wald_test."
            )
    scope = caller_scope(options.pop("eval_env", 0))
    model = SpatialLag.from_formula(
        formula, data, w=w, entity=entity, time=time, effects=effects, eval_env=scope, **options
    )
    design = model._live().design
    sample, structure = design.sample, design.layout.structure
    if cov_type == "bootstrap":
        raise ValueError("These tests have no bootstrap. Leave out cov_type, or use 'cluster'.")
    keywords = dict(cov_kwds or {})
    key = default_cov_type(design, keywords) if cov_type is None else cov_type
    cov_options = covariance_options(key, keywords, design, model._frame)[0]
    kind = covariance_class(key).variant(structure, cov_options)
    fixed = fixed_effects(sample, structure)
    plain = QuasiLikelihood(sample, replace(structure, outcome=OutcomeFilter()), True, fixed)
    neither = select(plain, model._smoother, model._layout.curve_aliases).estimator
    both = QuasiLikelihood(sample, replace(structure, errors=SpatialErrors()), True, fixed)
    statistics, pvalues = lagrange_tests(
        both.with_curves(neither.curves),
        cast(QuasiLikelihood, neither),
        None if is_classic(kind) else partial(kind.build, options=cov_options),
        plain_by_entity=cov_type is None,
    )
    return pd.DataFrame(
        {"statistic": statistics, "df": 1, "pvalue": pvalues},
        pd.Index(["lag", "error", "robust lag", "robust error"], name="test"),
    )

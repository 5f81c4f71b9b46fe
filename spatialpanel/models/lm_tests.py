"""Lagrange multiplier tests from a formula, which they turn into a model."""

from dataclasses import replace
from typing import Any, cast

import pandas as pd
from scipy import stats

from spatialpanel._checks import check_choice
from spatialpanel._progress import shown
from spatialpanel.curves.smoother import select
from spatialpanel.diagnostics.lagrange_multiplier import lagrange_statistics
from spatialpanel.estimators.error_solvers import fixed_effects
from spatialpanel.estimators.qml.estimator import QuasiLikelihood
from spatialpanel.models.lag import SpatialLag
from spatialpanel.panel.scope import caller_scope
from spatialpanel.parts.error_structure import SpatialErrors
from spatialpanel.parts.outcome import OutcomeFilter

_BEYOND_LM_TESTS = (
    "endogenous",
    "predetermined",
    "serial",
    "instruments",
    "factors",
    "extra_w",
    "error_w",
    "rho_by",
)


@shown
def lm_tests(
    formula: str,
    data: Any,
    *,
    w: Any,
    entity: Any = None,
    time: Any = None,
    effects: str = "fixed",
    **options: Any,
) -> pd.DataFrame:
    """Lagrange multiplier tests for a spatial lag and for a spatial error.

    Parameters
    ----------
    formula, data, w, entity, time, effects
        As for :meth:`SpatialLag.from_formula`. The null is that model without its spatial lag.
    **options
        ``varying``, ``by``, ``smoother``, ``durbin``, ``missing`` or ``dynamic``, likewise.

    Returns
    -------
    DataFrame
        The ``statistic``, ``df`` and ``pvalue`` of the tests ``lag``, ``error``, ``robust lag``
        and ``robust error``. A robust test keeps its size when the other term is present but small.
    """
    check_choice("spatial_error", options.get("spatial_error", False), (False,))
    for name in _BEYOND_LM_TESTS:
        if options.get(name) is not None:
            raise ValueError(
                f"These tests are not available with {name}=: they are derived for one spatial "
                "lag and one error in a likelihood with exogenous regressors and no factors. Fit "
                "the larger model, and use its wald_test."
            )
    scope = caller_scope(options.pop("eval_env", 0))
    model = SpatialLag.from_formula(
        formula, data, w=w, entity=entity, time=time, effects=effects, eval_env=scope, **options
    )
    sample, structure = model._live().design.sample, model._layout.structure
    fixed = fixed_effects(sample, structure)
    plain = QuasiLikelihood(sample, replace(structure, outcome=OutcomeFilter()), True, fixed)
    neither = select(plain, model._smoother, model._layout.curve_aliases).estimator
    both = QuasiLikelihood(sample, replace(structure, errors=SpatialErrors()), True, fixed)
    statistics = lagrange_statistics(
        both.with_curves(neither.curves), cast(QuasiLikelihood, neither)
    )
    return pd.DataFrame(
        {"statistic": statistics, "df": 1, "pvalue": stats.chi2.sf(statistics, 1)},
        pd.Index(["lag", "error", "robust lag", "robust error"], name="test"),
    )

"""The tests that choose among the spillovers of a model of counts or 0/1 outcomes."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from spatialpanel.models.glm import SpatialGLM

Tests = dict[str, tuple[Callable[[], Any], str]]  # each row's test, and its null


def asks_for_link(options: Mapping[str, Any]) -> bool:
    """Whether these options are those of ``SpatialGLM``, and of no linear model."""
    return any(options.get(name) is not None for name in ("family", "exposure", "offset"))


def link_tests(
    formula: str, data: Any, durbin: Any, options: Mapping[str, Any], how: Mapping[str, Any]
) -> Tests:
    """A pseudo-likelihood has no likelihood ratios, so all are Wald's tests."""

    @cache
    def fit(spatial: bool, lagged: bool) -> Any:
        own: dict[str, Any] = {"spatial": spatial, "durbin": durbin if lagged else False}
        return SpatialGLM.from_formula(formula, data, **options, **own).fit(**how)

    def of_rho(lagged: bool) -> tuple[float, float, float]:
        return wald_row(fit(True, lagged), "rho")

    def of_durbin_terms(spatial: bool) -> tuple[float, float, float]:
        res = fit(spatial, True)
        if res._state.holds_rho:
            raise ValueError("rho is not identified in this fit, so it has no test.")
        return wald_row(res, ", ".join(f"W.{name}" for name in lagged_regressors(res)))

    fit(False, True)  # without it there is no table, so its errors and warnings are raised
    return {
        "Wald lag vs none": (lambda: of_rho(False), "no spillover through rho"),
        "Wald SLX vs none": (lambda: of_durbin_terms(False), "no spillover of the regressors"),
        "Wald Durbin vs lag": (lambda: of_durbin_terms(True), "the lag model is enough"),
        "Wald Durbin vs SLX": (lambda: of_rho(True), "the neighbours' regressors are enough"),
    }


def lagged_regressors(res: Any) -> list[str]:
    """Those that have Durbin terms, all of which must be constant."""
    layout = res._state.layout
    if any(lagged for _, lagged in layout.varying):
        raise ValueError("Some Durbin terms are curves: test those with curve_summary().")
    if not (names := [name for name, lagged in layout.exog if lagged]):
        raise ValueError("No regressor has a spatial lag of its own.")
    return names


def wald_row(res: Any, text: str) -> tuple[float, float, float]:
    """The statistic on the scale of a chi-squared, the p-value of the fit's own law, and the df."""
    test = res.wald_test(text, use_f=False)
    return float(test.statistic), float(res.wald_test(text).pvalue), test.df_denom

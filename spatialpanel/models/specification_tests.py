"""The usual tests for choosing a model, in one table."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import check_flags, held_back, listing, warn
from spatialpanel._progress import shown
from spatialpanel._types import Frame, Key
from spatialpanel.diagnostics.baltagi_song_koh import bsk_tests
from spatialpanel.diagnostics.fit_covariance import covariance_kind
from spatialpanel.diagnostics.hausman import hausman
from spatialpanel.diagnostics.nesting import require_common_factor
from spatialpanel.models.base import PanelModel
from spatialpanel.models.error import SpatialError
from spatialpanel.models.lag import SpatialLag
from spatialpanel.models.link_tests import (
    Tests,
    asks_for_link,
    lagged_regressors,
    link_tests,
    wald_row,
)
from spatialpanel.models.lm_tests import lm_tests
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.panel.layout import source_names
from spatialpanel.parts.effects import Effects
from spatialpanel.regression.projection import FixedEffects, independent_columns, unit_columns
from spatialpanel.weights.core import WeightsLike

Row = tuple[float, float, float]  # the statistic, the p-value and the df, as a test unpacks

# Whether each kind of fixed effects has entity dummies, and whether it has time dummies.
_DUMMIES = {
    "pooled": (False, False),
    "fixed": (True, False),
    "time": (False, True),
    "twoway": (True, True),
}
_PLAIN: dict[str, Any] = {"estimator": "ml", "cov_type": "nonrobust"}
_LM_NULLS = {
    "lag": "no spatial lag",
    "error": "no spatial error",
    "robust lag": "no spatial lag, whatever the error",
    "robust error": "no spatial error, whatever the lag",
}


@shown
def specification_tests(
    formula: str,
    data: Frame,
    *,
    w: WeightsLike,
    entity: Key | None = None,
    time: Key | None = None,
    effects: str | None = None,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    bsk: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """The tests that choose among the lag, error and Durbin models, and among their effects.

    Parameters
    ----------
    formula, data, w, entity, time, effects
        As for :meth:`SpatialLag.from_formula`.
    cov_type, cov_kwds
        As for ``fit``. Every p-value allows for what that covariance does. ``"sandwich"`` gives the
        classic tests, which take the errors to be independent.
    bsk : bool
        Whether to add the five tests of Baltagi, Song and Koh (2003) for random effects and spatial
        errors. They start from the pooled regression, whatever ``effects`` is.
    **options
        As for :func:`lm_tests`. ``durbin`` names the terms whose lags enter the Durbin model: by
        default all that have constant coefficients. With ``family``, ``exposure`` or ``offset``,
        the table has Wald's tests among the spillovers of :class:`SpatialGLM`.

    Returns
    -------
    DataFrame
        Each test's ``statistic``, ``df`` and ``pvalue``, and its ``null`` in words. A test that
        does not exist for this model is NaN, and a warning says why.

    Notes
    -----
    The LM tests start from the model with no spatial term. All the others start from the Durbin
    model. Each kind of effect is tested beside the other kind, if ``effects`` has that.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> sp.specification_tests("gsp ~ emp", data, **panel).index[-3:].tolist()
    ['Hausman', 'LR entity effects', 'LR time effects']
    """
    scope = caller_scope(options.pop("eval_env", 0))
    check_flags(bsk=bsk)
    has_curves = any(options.get(name) is not None for name in ("varying", "smooth"))
    durbin = options.pop("durbin", str(formula).partition("~")[2] if has_curves else True)
    if durbin is False:
        raise ValueError("These tests start from a Durbin model, so durbin cannot be False.")
    if options.get("durbin_w") is not None:
        raise ValueError(
            "These tests are not available with durbin_w=: only a Durbin model with one matrix "
            "holds the error model. Fit the models, and use compare_lr_test or wald_test."
        )
    options = {"w": w, "entity": entity, "time": time, "eval_env": scope, **options}
    if asks_for_link(options):
        if bsk:
            raise ValueError("Baltagi, Song and Koh's tests are for a linear model.")
        how = {"cov_type": cov_type, "cov_kwds": cov_kwds}
        return _table({}, link_tests(formula, data, durbin, options | {"effects": effects}, how))
    if effects is None:
        with held_back():  # the LM tests will warn of the data
            effects = SpatialLag.from_formula(formula, data, durbin=durbin, **options).effects
    # The LM tests have no bootstrap, so beside one they take the default covariance.
    kind, keywords = (None, None) if cov_type == "bootstrap" else (cov_type, cov_kwds)
    lagrange = lm_tests(formula, data, effects=effects, cov_type=kind, cov_kwds=keywords, **options)
    rows = {
        f"LM {name}": (*lagrange.loc[name, ["statistic", "pvalue", "df"]], null)
        for name, null in _LM_NULLS.items()
    }
    candidates = _Candidates(formula, data, options, effects, durbin, cov_type, cov_kwds)
    # The LM tests have warned of the data. The rest concerns fits that the user never sees.
    with held_back():
        largest = candidates.durbin(effects)  # without it there is no table, so errors are raised
        persistence = covariance_kind(largest._state)[0].allows_serial_correlation
        tests = candidates.tests() | (bsk_tests(candidates.plain, persistence) if bsk else {})
    return _table(rows, tests)


def _table(rows: dict[str, Any], tests: Tests) -> pd.DataFrame:
    """The ``rows`` so far, and then those of the ``tests``. One that fails is NaN."""
    reasons: dict[str, list[str]] = {}
    for name, (test, null) in tests.items():
        try:
            with held_back() as caught:
                rows[name] = (*test(), null)
            if np.isnan(rows[name][1]):
                reasons.setdefault(caught[-1] if caught else "", []).append(name)
        except ValueError as error:
            rows[name] = (np.nan, np.nan, np.nan, null)
            reasons.setdefault(str(error), []).append(name)
    for reason, names in reasons.items():
        warn(f"No result for {listing(names)}. {reason}")
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "pvalue", "df", "null"])
    return table[["statistic", "df", "pvalue", "null"]].rename_axis("test")


class _Candidates:
    """The models around one formula, each fitted at most once."""

    def __init__(
        self,
        formula: str,
        data: Any,
        options: dict[str, Any],
        effects: str,
        durbin: Any,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
    ) -> None:
        self._formula, self._data, self._options = formula, data, options
        self._effects, self._lagged = effects, durbin
        self._covariance: dict[str, Any] = {"cov_type": cov_type, "cov_kwds": cov_kwds}
        self.fit, self.plain = cache(self._fit), cache(self._plain)

    def tests(self) -> dict[str, tuple[Callable[[], Any], str]]:
        """For each row, the test and its null."""
        entities, periods = _DUMMIES.get(self._effects, (True, False))
        kind = {dummies: name for name, dummies in _DUMMIES.items()}
        durbin, to_lag, to_error = self.durbin, "the lag model", "the error model"

        def against(wide: str, narrow: str) -> Callable[[], Any]:
            return lambda: durbin(wide).compare_lr_test(durbin(narrow))

        return {
            "LR Durbin vs lag": (self._ratio_to_lag, f"{to_lag} is enough"),
            "Wald Durbin vs lag": (lambda: self._wald(False), f"{to_lag} is enough"),
            "LR Durbin vs error": (self._ratio_to_error, f"{to_error} is enough"),
            "Wald Durbin vs error": (lambda: self._wald(True), f"{to_error} is enough"),
            "Hausman": (
                lambda: hausman(durbin(kind[True, periods]), durbin("random")),
                "random entity effects are enough",
            ),
            "LR entity effects": (
                against(kind[True, periods], kind[False, periods]),
                "no entity effects",
            ),
            "LR time effects": (
                against(kind[entities, True], kind[entities, False]),
                "no time effects",
            ),
        }

    def durbin(self, effects: str) -> Any:
        return self.fit(SpatialLag, effects, True)

    def _plain(self, effects: str, spatial: bool) -> Any:
        """The regression without any spatial lag."""
        if self._options.get("dynamic"):
            raise ValueError("Baltagi, Song and Koh's tests are for a static model.")
        options = {name: value for name, value in self._options.items() if name != "dynamic"}
        options |= {"effects": effects, "spatial": spatial}
        return SpatialError.from_formula(self._formula, self._data, **options).fit(**_PLAIN)

    def _fit(self, model: type[PanelModel], effects: str, durbin: bool) -> Any:
        known = {"varying", "eval_env", *inspect.signature(model).parameters}
        if lacking := [
            name for name, value in self._options.items() if name not in known and value
        ]:
            raise ValueError(f"{model.__name__} has no form with {listing(lacking)}.")
        options = {name: value for name, value in self._options.items() if name in known}
        options |= {"effects": effects, "durbin": self._lagged if durbin else False}
        try:
            built = model.from_formula(self._formula, self._data, **options)
        except ValueError:
            if not (absorbed := self._absorbed(effects)):
                raise
            built = model.from_formula(self._formula, self._data, drop_cols=absorbed, **options)
        # Each test reads the covariance of its larger model, which is always a Durbin model.
        res = built.fit(**_PLAIN | self._covariance if durbin else _PLAIN)
        if not res.converged:
            raise ValueError(f"{model.__name__} with effects={effects!r} did not converge.")
        return res

    def _absorbed(self, effects: str) -> list[str]:
        """The formula's columns that other effects than the user's would absorb."""
        if effects == self._effects or effects not in _DUMMIES:
            return []
        pooled = SpatialLag.from_formula(
            self._formula, self._data, effects="pooled", **self._options
        )
        sample, layout = pooled._live().design.sample, pooled._layout
        fixed = FixedEffects(sample.observed, Effects.members[effects].dummies)
        kept = independent_columns(unit_columns(sample.exog, fixed))
        names = np.compress(~kept, source_names(layout.exog)).tolist()
        return [name for name in names if name != layout.intercept]

    def _error_model(self) -> Any:
        effects = "random-spatial" if self._effects == "random" else self._effects
        return self.fit(SpatialError, effects, False)

    def _ratio_to_lag(self) -> Any:
        return self.durbin(self._effects).compare_lr_test(
            self.fit(SpatialLag, self._effects, False)
        )

    def _ratio_to_error(self) -> Any:
        return self.durbin(self._effects).compare_lr_test(self._error_model())

    def _wald(self, common_factor: bool) -> Row:
        """That each W.x is zero, or minus rho times x, on the scale of a chi-squared."""
        res = self.durbin(self._effects)
        layout = res._state.layout
        if common_factor:
            require_common_factor(res._state, self._error_model()._state)
        restrictions = [
            f"W.{name}"
            + (f" + rho * {name}" if common_factor and (name, False) in layout.exog else "")
            for name in lagged_regressors(res)
        ]
        return wald_row(res, ", ".join(restrictions))

"""The placebo test, which fits the model again and again with a variable's histories reassigned."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_choice, held_back, warn
from spatialpanel._types import Seed
from spatialpanel.diagnostics.placebo import Histories
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest, upper_tail
from spatialpanel.inference.parallel import check_draws, run_draws
from spatialpanel.panel.call import Call, Held
from spatialpanel.panel.formulas.reader import labels_of
from spatialpanel.panel.raw_data import event_variables, split_variables
from spatialpanel.postestimation.impacts.changes import chosen_variables
from spatialpanel.postestimation.impacts.event_study import event_table
from spatialpanel.postestimation.impacts.marginal import marginal_table
from spatialpanel.postestimation.impacts.multipliers import EFFECTS
from spatialpanel.postestimation.impacts.tables import impact_table
from spatialpanel.reporting.event_plots import plot_placebo
from spatialpanel.results.refit import call_of, refitted


@dataclass(frozen=True, repr=False, eq=False)
class PlaceboTest(HypothesisTest):
    """A test whose ``statistic`` is an impact over its standard error.

    Attributes
    ----------
    estimate : float
        The impact itself.
    draws : DataFrame
        Each placebo's ``coef``, ``se`` and ``statistic``.
    """

    estimate: float = np.nan
    draws: pd.DataFrame = field(default_factory=pd.DataFrame)

    def plot(self, value: str = "statistic", *, ax: Any = None) -> Any:
        """Draw the density of the placebos' ``"statistic"`` or ``"coef"``, and mark the fit's."""
        check_choice("value", value, ("statistic", "coef"))
        own = self.statistic if value == "statistic" else self.estimate
        label = "impact over its standard error" if value == "statistic" else "impact"
        title = f"{self.name}, p = {self.pvalue:.3f}"
        return plot_placebo(self.draws[value].to_numpy(), own, label, title, ax)


def placebo_test(
    model: Any,
    state: FitState,
    variable: str,
    effect: str,
    method: str,
    reps: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> PlaceboTest:
    """The test of a fit whose class is ``model``."""
    check_choice("effect", effect, EFFECTS)
    check_draws(reps, n_jobs)
    call, layout = call_of(state, "placebo()"), state.layout
    if not isinstance(variable, str):
        raise TypeError(f"placebo() takes the name of one column, not {variable!r}.")
    if variable not in event_variables(layout):
        chosen_variables(state, variable)
    if call.fit.get("cov_type") == "bootstrap":
        raise ValueError(
            "A placebo test would repeat this fit's bootstrap in every draw. Use the fit with "
            "another covariance."
        )
    # A draw that the fit's estimator cannot take is a failure, and does not get another.
    fit = {name: str(one) if isinstance(one, Held) else one for name, one in call.fit.items()}
    call = replace(call.with_weights_of(layout), fit=fit)
    job = _Placebo(
        model, call, variable, effect, Histories.of(state, *_columns(call, variable), method)
    )
    coef, se = _impact(state, variable, effect)
    if not se > 0:
        raise ValueError(
            f"The {effect} impact of {variable!r} has no standard error in this model."
        )
    found = run_draws(job, reps, rng, n_jobs, progress)
    draws = pd.DataFrame([one for one in found if not isinstance(one, str)], columns=["coef", "se"])
    if failures := [one for one in found if isinstance(one, str)]:
        text = f"{len(failures):,} of {reps:,} placebos could not be fitted: {failures[0]}"
        if len(draws) < 2:
            raise ValueError(text)
        warn(f"{text} They were left out.")
    draws["statistic"] = draws["coef"] / draws["se"]
    pvalue = upper_tail(abs(coef / se), draws["statistic"].abs().to_numpy() * (1 + 1e-9))
    how = "that keep the clustering on the map" if method == "spatial" else "at random"
    null = f"{variable} has no {effect} impact"
    name, method = f"Placebo test of {variable}", f"{len(draws):,} reassignments {how}"
    return PlaceboTest(name, null, coef / se, pvalue, None, method, coef, draws)


def _columns(call: Call, variable: str) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The variable, the entity and the period."""
    data = call.data
    if data is None or variable not in data.columns:
        raise ValueError(
            f"placebo() needs a model from a formula, with {variable!r} as a column of its data, "
            "so that each term that is made of it follows."
        )
    return data[variable], *labels_of(data, call.options.get("entity"), call.options.get("time"))


def _impact(state: FitState, variable: str, effect: str) -> Array:
    """The estimate around which the interval lies, and its error."""
    # Where rho is held, the test needs only that the fit and all its draws are treated alike.
    options = {} if state.holds_rho else state.record.estimator_options
    derived = {} if state.holds_rho else state.record.derived
    state = replace(state, record=replace(state.record, estimator_options=options, derived=derived))
    layout = state.layout
    is_plain = (variable, False) in layout.exog and variable not in split_variables(layout)
    if variable in event_variables(layout):
        table = event_table(state)[0]
    elif is_plain and variable not in [*layout.by, layout.rho and layout.rho.name]:
        table = impact_table(state, "short", 0.05, False)[0].loc[variable]
    else:
        table = marginal_table(state, variable, "short", False, None, 0.05)[0]
        if len(table) > len(EFFECTS):
            raise ValueError(
                f"{variable!r} has several categories, and so no one impact. Make a 0/1 column of "
                "the category to test."
            )
        table = table.droplevel(0)
    return table.loc[effect, ["coef", "se"]].to_numpy(float)


@dataclass(frozen=True)
class _Placebo:
    model: Any
    call: Call
    variable: str
    effect: str
    histories: Histories

    def __call__(self, rng: np.random.Generator) -> Array | str:
        """The impact and its error, or why there are none."""
        assert self.call.data is not None
        data = self.call.data.assign(**{self.variable: self.histories.drawn(rng).array})
        with held_back():  # the user's own fit has given them
            try:
                state = refitted(self.model, self.call, {"data": data})._state
                found = _impact(state, self.variable, self.effect)
            except (ValueError, np.linalg.LinAlgError) as error:
                return str(error)
        return found if found[1] > 0 else "The estimate lies on the edge of its space."

"""The thresholds of a fit: their confidence sets, the tests of their number, and the regimes."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_count, check_probability
from spatialpanel._types import Seed
from spatialpanel.curves.smoothers.threshold import MOST_THRESHOLDS, Draw, StepSearch, Threshold
from spatialpanel.curves.tables.grids import by_values, labels_at
from spatialpanel.curves.tables.values import stored_table
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.covariance_types import covariance_class
from spatialpanel.inference.map_patterns import patterns_of
from spatialpanel.inference.parallel import check_draws
from spatialpanel.inference.resampling import Innovations

_WINDOW = 0.1  # the share of the rows on each side of a threshold that show the errors' size there


def steps_of(state: FitState) -> Threshold:
    """The smoother of a fit that must have thresholds."""
    smoother: Any = state.record.smoother
    if smoother is None or not smoother.has_steps:
        raise ValueError("This model has no thresholds. Fit it with smoother=sp.Threshold().")
    return smoother


def critical_ratio(alpha: float) -> float:
    """That of the likelihood ratio for a threshold, which is 7.35 at 5% (Hansen, 2000)."""
    check_probability("alpha", alpha)
    return float(-2 * np.log(1 - np.sqrt(1 - alpha)))


def profiles(state: FitState) -> list[Array]:
    """For each estimated threshold, the candidates and their scaled likelihood ratios (2, m)."""
    steps = steps_of(state)

    def search() -> list[Array]:
        live = state.needing_data("A threshold's confidence set")
        around = StepSearch(live.likelihood, steps.trim).around
        return [
            np.array(around(steps.at, k).profile) / [[1], [_inflation(state, live, k)]]
            for k in range(len(steps.at))
        ]

    return state.derived("threshold profiles", search) if state.record.rule else []


def _inflation(state: FitState, live: LiveFit, k: int) -> float:
    """The ratio's robust scale: that of the errors near the threshold, if it is above one."""
    record, sample, table = state.record, live.design.sample, stored_table(state)
    kind = covariance_class(record.cov_type).variant(state.layout.structure, record.cov_options)
    kind, options = kind.analytic(record.cov_options, len(sample.y))
    if not kind.allows_heteroskedasticity:
        return 1.0
    jumps = np.diff(table.coefs.reshape(len(table.bases), -1), axis=1)[:, k]
    index, at, weighted = (
        sample.index_grid(0),
        steps_of(state).at[k],
        live.scores.residuals.weighted,
    )
    share = np.mean(sample.index(0) <= at)
    low, high = np.quantile(sample.index(0), np.clip([share - _WINDOW, share + _WINDOW], 0, 1))
    sides = np.dstack([(index >= min(low, at)) & (index <= at), (index > at) & (index <= high)])
    columns = weighted.innovations((sample.varying @ jumps * sample.observed)[:, :, None] * sides)
    terms = columns * live.scores.residuals.innovations[:, :, None]
    found = np.square(terms).sum()
    if kind.allows_serial_correlation:
        found = max(found, np.square(terms.sum(axis=1)).sum())
        if (clusters := options.get("clusters")) is not None:
            found = max(
                found,
                np.square(pd.DataFrame(terms.sum(axis=1)).groupby(clusters).sum()).to_numpy().sum(),
            )
    return float(max(found / np.square(columns).sum(), 1))


def threshold_frame(state: FitState, alpha: float = 0.05) -> pd.DataFrame:
    """A row for each threshold. Its set may have holes, which the two ends do not show."""
    at, critical = np.array(steps_of(state).at), critical_ratio(alpha)
    index = pd.RangeIndex(1, len(at) + 1, name="threshold")
    if not state.record.rule:
        return pd.DataFrame(
            {"coef": labels_at(state, 0, at), "lower": np.nan, "upper": np.nan}, index
        )
    ends = [
        np.append(values[ratios <= critical], own)
        for own, (values, ratios) in zip(at, profiles(state))
    ]
    columns = {"coef": at, "lower": list(map(min, ends)), "upper": list(map(max, ends))}
    return pd.DataFrame(
        {name: labels_at(state, 0, np.array(v, float)) for name, v in columns.items()}, index
    )


def regime_points(state: FitState) -> tuple[Array, list[str]]:
    """A point of the index in each regime, and the regimes in words."""
    at, name = np.array(steps_of(state).at), state.layout.by[0]
    labels = labels_at(state, 0, at)
    ends = [
        f"{one:.6g}" if isinstance(one, float) else str(one).removesuffix(" 00:00:00")
        for one in labels
    ]
    words = [f"{low} < {name} <= {high}" for low, high in pairwise(ends)]
    words = [f"{name} <= {ends[0]}", *words, f"{name} > {ends[-1]}"] if ends else [f"any {name}"]
    return np.append(at, by_values(state)[0].ends[1]), words


def threshold_tests(state: FitState, reps: int, rng: Seed, most: int | None) -> pd.DataFrame:
    """Rows by the number of thresholds, which each tests against one fewer."""
    smoother, live = steps_of(state), state.needing_data("test_thresholds()")
    check_draws(reps)
    check_count("most", 1 if most is None else most, 1, MOST_THRESHOLDS)
    if not state.record.rule:
        raise ValueError("These thresholds were given, so test them with test_constancy().")
    search, draw = StepSearch(live.likelihood, smoother.trim), _draw_for(state, live)
    generator, rows = np.random.default_rng(rng), []
    for count in range(1, (most or min(len(smoother.at) + 1, MOST_THRESHOLDS)) + 1):
        try:
            statistic, pvalue, draws = search.test(count, draw, reps, generator)
        except ValueError:
            if count <= (most or max(len(smoother.at), 1)):
                raise
            break  # there is no room for one more than the fit has
        rows.append((statistic, pvalue, np.quantile(draws, 0.95)))
    index = pd.RangeIndex(1, len(rows) + 1, name="thresholds")
    return pd.DataFrame(rows, index, ["statistic", "pvalue", "critical"])


def _draw_for(state: FitState, live: LiveFit) -> Draw:
    """Draws that keep whatever the fit's covariance allows for."""
    record, sample = state.record, live.design.sample
    kind = covariance_class(record.cov_type).variant(state.layout.structure, record.cov_options)
    kind, options = kind.analytic(record.cov_options, len(sample.y))
    if "ways" in options or kind.lags_allowed(options) is not None:
        raise ValueError(
            "The test of thresholds has no draws for errors that are correlated within periods "
            "over a few lags, or in two ways. Use cov_type='spatial' or one-way clusters."
        )

    def draw(source: Innovations, rng: np.random.Generator, size: int) -> Array:
        if kind.allows_spatial_correlation:  # neighbours get like weights, as in Shao (2010)
            patterns = patterns_of(sample.w.carrying({}, None).all_links)
            basis = np.hstack([patterns.weights, patterns.clusters.toarray().T])
            basis /= np.linalg.norm(basis, axis=1, keepdims=True)
            return (
                source.stacked[:, :, None]
                * (basis @ rng.standard_normal((basis.shape[1], size)))[:, None]
            )
        if kind.allows_serial_correlation:
            return source.draw(options.get("clusters", np.arange(len(sample.y))), rng, size)
        return source.draw("wild" if kind.allows_heteroskedasticity else "residual", rng, size)

    return draw

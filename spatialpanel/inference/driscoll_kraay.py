"""Driscoll and Kraay's (1998) covariance, for dependence across entities and over time."""

from functools import cached_property

import numpy as np
from pandas import DataFrame

from spatialpanel._checks import Array, check_choice, check_count, warn
from spatialpanel.estimators.checks import Rule
from spatialpanel.estimators.equations import EstimatingEquations, bartlett_weights, newey_west_lags
from spatialpanel.inference.covariance import GroupedCovariance, Options, Rules
from spatialpanel.numerics.probes import cell_probes
from spatialpanel.panel.design import Design
from spatialpanel.panel.time.order_warnings import order_warnings
from spatialpanel.parts.absorbed import is_constant_along

_LEAST_PROBES, _MOST_PROBES, _PROBED_ENTRIES = 16, 192, 10_000_000  # the first two for each period
_FEW_PERIODS = 25


class DriscollKraayCovariance(GroupedCovariance):
    """Scores summed by period, with Bartlett weights on their autocovariances.

    Lags are differences of the periods' ``times``, which by default are 0, 1, 2, ...
    """

    key, keywords, allows_serial_correlation = "driscoll-kraay", ("maxlags", "distance"), True
    why_withheld = (
        "few periods inform them, as is always so for a curve in time: the fit leaves those "
        "periods' scores at zero. Use the default cov_type"
    )

    @classmethod
    def read(cls, given: Options, design: Design, frame: DataFrame | None) -> tuple[Options, str]:
        if design.layout.rho and len(design.layout.rho.values) == 1:
            raise ValueError(
                "cov_type='driscoll-kraay' says nothing of a rho that changes with time, since the "
                "fit leaves those periods' scores at zero. Use the default cov_type."
            )
        n_periods, is_random = design.sample.y.shape[1], design.layout.structure.effects.is_random
        if is_random or n_periods < 3:
            cause = "random effects" if is_random else f"{n_periods} periods"
            raise ValueError(
                "cov_type='driscoll-kraay' needs many periods and errors whose correlation fades "
                f"with time, but this model has {cause}. Use the default cov_type."
            )
        lags = given.get("maxlags", min(newey_west_lags(n_periods), n_periods - 2))
        check_count("maxlags", lags, 0)
        if lags >= n_periods - 1:
            raise ValueError(
                f"maxlags={lags} must be below {n_periods - 1}, with {n_periods} periods."
            )
        times = _times(given.get("distance"), design)
        return {"maxlags": lags, **times}, f"driscoll-kraay, {lags} lags" + (
            " in time" if times else ""
        )

    @classmethod
    def lags_allowed(cls, options: Options) -> int:
        return options["maxlags"]

    @classmethod
    def rules(cls, options: Options, n_periods: int) -> Rules:
        return {"few periods": Rule(n_periods, n_periods < _FEW_PERIODS, "fit(cov_type='cluster')")}

    def __init__(
        self, scores: EstimatingEquations, maxlags: int, times: Array | None = None
    ) -> None:
        n_entities, n_periods = scores.residuals.innovations.shape
        super().__init__(scores, np.tile(np.arange(n_periods), (n_entities, 1)))
        self._kernel = bartlett_weights(n_periods, maxlags, times)
        self._overlap = float(np.square(self._kernel).sum() / n_periods)
        # Centring the sums removes this share of their variance; it is 1 / T without lags.
        self._inflation *= (1 - 1 / n_periods) / (1 - self._kernel.mean())

    @cached_property
    def _diagonals(self) -> Array:
        """A few periods' sums do not average the probes' noise away, so they get their own."""
        traces, sample = self.scores.moment_traces, self.scores.fit.sample
        cells, n_periods = np.ones(self._groups.shape, bool), len(self._kernel)
        each = min(_MOST_PROBES, _PROBED_ENTRIES // (cells.size * n_periods))
        if not traces.error or each < _LEAST_PROBES or sample.event_places:
            return traces.diagonals
        found = sum(
            np.einsum("qism,ism->isq", self.scores.forms(probes)[0], probes)
            for probes in cell_probes(sample.w.all_links, cells, each * n_periods)
        )
        return np.stack([found, found])

    def withholds(self, index: Array) -> bool:
        # The fit sets the period sums of such a curve's scores to about zero, whatever the errors.
        return is_constant_along(index, self.scores.fit.sample.observed, axis=0)

    def warnings(self) -> list[str]:
        few = (
            f"Driscoll-Kraay errors need many periods, and from only {len(self._kernel)} they "
            "are often too small. Use the default cov_type."
        )
        return [few] if len(self._kernel) < _FEW_PERIODS else []

    def meat(self, extra: Array) -> Array:
        one, other = self._terms(extra)
        return self._inflation * one.T @ self._kernel @ other


def check_order_of_periods(design: Design) -> None:
    """Refuse, or warn of, labels that may not be in the order of time, which lags rest on."""
    periods, first = design.layout.periods, design.layout.n_initial
    entities, times = np.divmod(design.rows.cells, len(periods) - first)
    warn(*order_warnings(periods, entities, times + first, strict=True))


def _times(distance: str | None, design: Design) -> dict[str, Array]:
    """The periods' counts, if Driscoll-Kraay errors are to respect a gap between them."""
    check_choice("distance", distance, (None, "time", "position"))
    periods, first = design.layout.periods, design.layout.n_initial
    check_order_of_periods(design)
    if (gap := periods.gap()) and distance is None:
        warn(
            f"Driscoll-Kraay errors take each period to follow the one before, but {gap}. To pair "
            "periods by their distance in time, pass cov_kwds={'distance': 'time'}. To keep these "
            "errors without the warning, pass {'distance': 'position'}."
        )
    return {"times": periods.counts[first:]} if gap and distance == "time" else {}

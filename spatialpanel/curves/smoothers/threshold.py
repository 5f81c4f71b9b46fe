"""The smoother whose coefficients are steps, at thresholds that they share."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from pandas.api.types import is_list_like

from spatialpanel._checks import Array, check_choice, check_count
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.smoothers.curve_table import CurveReader
from spatialpanel.curves.smoothers.smoother import Selection, Smoother
from spatialpanel.curves.smoothers.spline_curves import SplineCurves, SplineReader
from spatialpanel.curves.smoothers.threshold_search import Splits
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.inference.hypothesis import upper_tail
from spatialpanel.inference.resampling import Innovations
from spatialpanel.panel.time.periods import Periods
from spatialpanel.parts.outcome import DegenerateFit

MOST_THRESHOLDS = 3
_ROUNDS, _TEST_DRAWS, _TEST_LEVEL, _ENTRIES = 10, 299, 0.05, 1_000_000

# From a fit's innovations, a generator and a count, to so many new sets (N, S, count).
Draw = Callable[[Innovations, np.random.Generator, int], Array]


@dataclass(frozen=True)
class Threshold(Smoother):
    """Coefficients that jump where the index passes a threshold (Hansen, 1999).

    All the varying terms share the thresholds. A regime includes its upper end.

    Parameters
    ----------
    n : {1, 2, 3, "test"}
        The number of thresholds. ``"test"`` adds one at a time, from none, while a bootstrap test
        with clusters by entity rejects at 5%.
    trim : float
        The least share of the rows in each regime.
    at : value or sequence of values, optional
        Thresholds that are known, and so are not searched for. Along time they may be periods.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sp.Threshold(2)
    Threshold(n=2, trim=0.05, at=None)
    """

    key, has_steps = "threshold", True

    n: int | str = 1
    trim: float = 0.05
    at: Any = None

    def __post_init__(self) -> None:
        if self.at is not None:
            given = list(self.at) if is_list_like(self.at) else [self.at]
            if all(isinstance(one, numbers.Real) for one in given):
                given = sorted(map(float, given))
                if not np.isfinite(given).all():
                    raise ValueError(f"at must hold finite values of the index, not {self.at!r}.")
            object.__setattr__(self, "at", tuple(given))
            object.__setattr__(self, "n", len(given))
        elif isinstance(self.n, str):
            check_choice("n", self.n, ("test",))
        else:
            check_count("n", self.n, 1, MOST_THRESHOLDS)
        if not (isinstance(self.trim, numbers.Real) and 0 < self.trim < 0.5):
            raise ValueError(f"trim must lie strictly between 0 and 0.5, not {self.trim!r}.")

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "n": self.n, "trim": self.trim, "at": self.at}

    @property
    def rule(self) -> str | None:
        return None if self.at is not None else "test" if self.n == "test" else "likelihood"

    def describe(self, rule: str | None) -> str:
        how = {None: "given", "test": "counted by tests", "likelihood": "estimated"}[rule]
        return f"Threshold, n={self.n} ({how}), trim {self.trim:g}"

    def along(self, periods: Periods | None) -> "Threshold":
        if self.at is None or all(isinstance(one, float) for one in self.at):
            return self
        if periods is None:
            raise ValueError(f"at must hold numbers on the scale of the index, not {self.at!r}.")
        # A regime includes its upper end, so a date between two periods stands for the earlier.
        given = periods.locate(list(self.at))
        latest = np.searchsorted(periods.positions, given + 1e-6) - 1
        return replace(self, at=np.where(latest < 0, given, periods.positions[latest]))

    def resolve(self, base: Estimator, names: Sequence[Sequence[str]]) -> Selection:
        found = list(self.at or ())
        if self.at is None:
            if type(base) is not QuasiLikelihood or base.outcome.n_basis:
                raise ValueError(
                    "Thresholds are estimated only by the plain likelihood: without instruments, "
                    "the M-estimator, factors or a rho that varies smoothly. Give them with "
                    "Threshold(at=...), or use PenalizedSpline()."
                )
            search = StepSearch(base, self.trim)
            found = search.by_tests() if self.n == "test" else search.of_count(int(self.n))
        return Selection(with_steps(base, found), replace(self, at=found))

    def reader(
        self, estimator: Estimator, estimate: Estimate, points: Array | None = None
    ) -> CurveReader:
        return _StepReader(estimator, estimate)

    def band_reader(self, estimator: Estimator, estimate: Estimate) -> None:
        return None

    def nests(self, other: Smoother, basis: Any) -> bool:
        return other.has_steps and set(cast(Threshold, other).at) <= set(self.at)


class _StepReader(SplineReader):
    def _probes(self, curve: int) -> Array:
        """Both ends of each regime, since nothing changes between them."""
        knots = self.bases[curve].knots
        return np.unique(np.append(knots, np.nextafter(knots[1:-1], -np.inf)))


def with_steps(base: Estimator, thresholds: Sequence[float]) -> Any:
    """The estimator with a coefficient in each regime, for each varying term."""
    index = np.unique(base.sample.index(0))
    at = np.sort(np.array(thresholds, float))
    if not np.diff(np.r_[0, np.searchsorted(index, at, "right"), len(index)]).all():
        raise ValueError(
            f"The thresholds {at.tolist()} leave a regime without rows. The index runs from "
            f"{index[0]:g} to {index[-1]:g}."
        )
    # B-splines are open to the right, so each knot lies just above its threshold.
    above = np.minimum(1e-9 * np.ptp(index), (index[np.searchsorted(index, at, "right")] - at) / 2)
    basis = Basis(np.r_[index[0], at + above, index[-1]], 0)
    return base.with_curves(
        SplineCurves(base.sample, base.fixed, [basis] * base.sample.varying.shape[2])
    )


class StepSearch:
    """Adds one threshold at a time, and then finds each again given the others (Bai, 1997)."""

    def __init__(self, base: QuasiLikelihood, trim: float) -> None:
        self._base, self._trim = base, trim
        self._found: dict[int, list[float]] = {0: []}
        self._fits: dict[tuple[float, ...], tuple[QuasiLikelihood, Estimate]] = {}

    def fit(self, thresholds: Sequence[float]) -> tuple[QuasiLikelihood, Estimate]:
        if (key := tuple(sorted(thresholds))) not in self._fits:
            estimator = cast(QuasiLikelihood, with_steps(self._base, key))
            start = next((estimate.theta for _, estimate in self._fits.values()), None)
            try:
                self._fits[key] = (
                    estimator,
                    estimator.objective_of(estimator.sample.y).maximise(start),
                )
            except DegenerateFit as error:
                raise ValueError(f"The data cannot support these regimes. {error}") from None
        return self._fits[key]

    def around(self, thresholds: Sequence[float], k: int) -> Splits:
        """The candidates for threshold k, given the others and the fit's spatial parameters."""
        others = [at for place, at in enumerate(thresholds) if place != k]
        (estimator, fewer), whole = self.fit(others), self.fit(thresholds)[1]
        return Splits(
            estimator, replace(fewer, outcome=whole.outcome, theta=whole.theta), others, self._trim
        )

    def of_count(self, count: int) -> list[float]:
        if count not in self._found:
            found = self.of_count(count - 1)
            found = [*found, Splits(*self.fit(found), found, self._trim).best]
            is_exact = count == 1 and not self._base.parameters.count("outcome", "effects")
            for _ in range(0 if is_exact else _ROUNDS):
                before = found.copy()
                for k in range(count):
                    found[k] = self.around(found, k).best
                if found == before:
                    break
            self._found[count] = sorted(found)
        return self._found[count]

    def test(
        self, count: int, draw: Draw, reps: int, rng: np.random.Generator
    ) -> tuple[float, float, Array]:
        """The F for so many thresholds against one fewer, its p-value, and its draws.

        The regressors stay fixed in the draws, as in Hansen (1996).
        """
        held = self.of_count(count - 1)
        estimator, estimate = self.fit(held)
        splits, fit = Splits(estimator, estimate, held, self._trim), estimator.frozen(estimate)
        statistic = float(splits.largest_f(fit.residuals.innovations[:, :, None])[0])
        source, width = (
            Innovations(fit),
            max(1, _ENTRIES // estimator.sample.varying.size),
        )
        sizes = [min(width, reps - done) for done in range(0, reps, width)]
        draws = np.concatenate([splits.largest_f(draw(source, rng, size)) for size in sizes])
        return statistic, upper_tail(statistic, draws), draws

    def by_tests(self) -> list[float]:
        rng, entities = np.random.default_rng(0), np.arange(len(self._base.sample.y))

        def flipped(source: Innovations, rng: np.random.Generator, size: int) -> Array:
            return source.draw(entities, rng, size)

        for count in range(1, MOST_THRESHOLDS + 1):
            try:
                pvalue = self.test(count, flipped, _TEST_DRAWS, rng)[1]
            except ValueError:
                if count == 1:
                    raise
                pvalue = 1.0  # there is no room for another
            if pvalue > _TEST_LEVEL:
                return self.of_count(count - 1)
        return self.of_count(MOST_THRESHOLDS)

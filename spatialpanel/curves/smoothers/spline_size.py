"""Give an estimator splines, choosing their df where a rule asks for it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.bases.b_splines import MOST_DF, Basis, criterion, scan_df
from spatialpanel.curves.smoothers.smoother import Selection, Smoother
from spatialpanel.curves.smoothers.spline_curves import SplineCurves
from spatialpanel.estimators.base import Estimator, Objective
from spatialpanel.parts.outcome import DegenerateFit
from spatialpanel.parts.sample import Sample

_PILOT_DF = 8
# A df whose criterion at the pilot's error parameters is this near the best gets a full fit.
_CLOSE = 2.0


@dataclass(frozen=True)
class SplineSettings(Smoother):
    """The arguments of ``Spline``."""

    df: int | str | Mapping[str, int] = "bic"
    degree: int = 3
    knots: str = "uniform"


def with_spline(
    base: Estimator, spline: SplineSettings, df: int | Sequence[int], firmly: bool
) -> Estimator | None:
    """``base`` with splines of this df, or None if the values of by cannot support them."""
    sample = base.sample
    sizes = np.broadcast_to(df, len(sample.same_index)).tolist()
    if sum(sizes) + base.n_coefs + 2 >= base.errors.rank:
        return None
    bases = {}
    for curve, size in dict.fromkeys(zip(sample.same_index, sizes)):
        by = sample.index(curve)
        bases[curve, size] = Basis.spanning(by, size, spline.degree, spline.knots)
        if not bases[curve, size].supported(by, firmly):
            return None
    return base.with_curves(
        SplineCurves(sample, base.fixed, [bases[key] for key in zip(sample.same_index, sizes)])
    )


def distinct_counts(sample: Sample) -> list[int]:
    """The number of distinct values of each curve's index."""
    counts = {curve: len(np.unique(sample.index(curve))) for curve in set(sample.same_index)}
    return [counts[curve] for curve in sample.same_index]


def usable_objective(estimator: Estimator, outcome: Array | None = None) -> Objective | None:
    """The likelihood, or None if the basis makes the columns collinear."""
    try:
        return estimator.objective_of(estimator.sample.y, outcome)
    except DegenerateFit:
        return None


def unsupported(base: Estimator, spline: SplineSettings) -> str:
    """Why the data cannot support the spline, and the nearest one that they can."""
    n_values = min(distinct_counts(base.sample))
    asked = max(spline.df.values()) if isinstance(spline.df, Mapping) else spline.df
    largest = min(n_values, MOST_DF if isinstance(asked, str) else min(asked - 1, MOST_DF))
    advice = "Use a lower degree, or fewer varying terms"
    for df in range(largest, spline.degree, -1):
        estimator = with_spline(base, spline, df, firmly=False)
        if estimator is not None and usable_objective(estimator) is not None:
            other = ", or knots='quantile'" if spline.knots == "uniform" and df < n_values else ""
            advice = f"Use df={df}, the largest below it that works, or df='bic'{other}"
            break
    return (
        f"The data cannot support a spline with df={spline.df!r} and degree {spline.degree}: `by` "
        f"has {n_values:,} distinct values, and too few rows lie between some knots. {advice}."
    )


class DfSearch:
    """Scores every df at a pilot's error parameters, then fits the close ones in full."""

    def __init__(self, base: Estimator, spline: SplineSettings, names: list[str]) -> None:
        sample = base.sample
        self._base, self._names, self._counts = base, names, distinct_counts(sample)
        self._n_values = max(self._counts)
        self._spline = replace(spline, degree=min(spline.degree, min(self._counts) - 1))
        self._outcome = base.outcome_columns(sample.y)
        self._objectives: dict[int, tuple[Objective, float] | None] = {}
        self._firmly = True

    def _sizes(self, df: int) -> list[int]:
        """A curve has no more basis functions than its index has values."""
        return [min(df, count) for count in self._counts]

    def _candidate(self, df: int) -> tuple[Objective, float] | None:
        if df not in self._objectives:
            estimator = with_spline(self._base, self._spline, self._sizes(df), self._firmly)
            found = None if estimator is None else usable_objective(estimator, self._outcome)
            size = 0 if estimator is None else estimator.curves.df + estimator.n_coefs
            self._objectives[df] = None if found is None else (found, size)
        return self._objectives[df]

    def _score(self, df: int, theta: Array | None, search: bool) -> tuple[float, Array | None]:
        candidate = self._candidate(df)
        if candidate is None:
            return math.inf, theta
        likelihood, size = candidate
        fit = (
            likelihood.maximise(theta)
            if search or theta is None
            else likelihood.concentrated(theta)
        )
        self._base.start_from(likelihood)
        nobs, rank = self._base.sample.nobs, self._base.errors.rank
        # Without the correction the likelihood has more observations than free residuals.
        llf = fit.llf * (rank / self._base.counted.rank if self._spline.df == "gcv" else 1)
        return criterion(str(self._spline.df), llf, size, nobs, rank), fit.theta

    def best(self) -> Selection:
        least = self._spline.degree + 1
        rows_per_df = 4 * self._base.sample.varying.shape[2]
        most = max(least, min(MOST_DF, self._n_values, self._base.errors.rank // rows_per_df))
        pilots = range(max(least, min(_PILOT_DF, most)), least - 1, -1)
        pilot = next((df for df in pilots if self._candidate(df)), None)
        if pilot is None:
            return self._fall_back()
        theta = self._score(pilot, None, search=True)[1]
        for _ in range(2):
            scores = scan_df(lambda df, at=theta: self._score(df, at, False)[0], least, most)  # type: ignore[misc]
            close = [df for df, score in scores.items() if score <= min(scores.values()) + _CLOSE]
            fits = {df: self._score(df, theta, search=True) for df in close}
            chosen = min(fits, key=lambda df: fits[df][0])
            theta = fits[chosen][1]
            if chosen <= pilot + 2:  # else the pilot was too stiff for its errors to be trusted
                break
        notes = []
        cut_short = chosen < most and all(math.isinf(s) for df, s in scores.items() if df > chosen)
        if cut_short and self._spline.knots == "uniform":
            notes.append(
                f"`by` is too skewed for more than {chosen} uniform basis functions. For more "
                "detail where the data are dense, use Spline(knots='quantile') or the log of `by`."
            )
        estimator = with_spline(self._base, self._spline, self._sizes(chosen), self._firmly)
        assert estimator is not None
        warnings = []
        if least < chosen == most:
            warnings.append(
                "The search for the splines' size ended on the largest that it tries, "
                f"df={chosen}. One size serves all curves, so a rough one makes the others "
                "jagged. Use PenalizedSpline()."
            )
        size = (
            chosen if chosen <= min(self._counts) else dict(zip(self._names, self._sizes(chosen)))
        )
        return Selection(
            estimator, replace(self._spline, df=size), theta, tuple(notes), tuple(warnings)
        )

    def _fall_back(self) -> Selection:
        """Far outliers can leave even one polynomial loose: accept it, or lower its degree."""
        self._objectives = {}
        if self._firmly:
            self._firmly = False
        elif self._spline.degree > 1:
            self._spline = replace(self._spline, degree=self._spline.degree - 1)
        else:
            raise ValueError(unsupported(self._base, self._spline))
        return self.best()

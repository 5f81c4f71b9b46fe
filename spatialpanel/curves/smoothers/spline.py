"""The smoother with B-splines of one size."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array, check_choice, check_count
from spatialpanel._limits import MOST_SPLINE_DEGREE, MOST_SPLINE_DF
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.smoothers.curve_table import CurveReader
from spatialpanel.curves.smoothers.smoother import Selection, Smoother, by_curve
from spatialpanel.curves.smoothers.spline_curves import (
    RicherSplineReader,
    SplineCurves,
    SplineReader,
)
from spatialpanel.curves.smoothers.spline_size import (
    DfSearch,
    SplineSettings,
    unsupported,
    usable_objective,
    with_spline,
)
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate


@dataclass(frozen=True)
class Spline(SplineSettings):
    """Curves as B-splines without a penalty, estimated inside the likelihood.

    Parameters
    ----------
    df : int, mapping or {"bic", "aic", "gcv"}
        The number of basis functions: for all curves, or by each curve's name. A rule chooses
        one for all. It tries
        every df up to 12, goes on until four in a row bring no gain, and stops at 60. It skips
        any df that the data cannot support, and lowers ``degree`` if ``by`` has too few values.
    degree : int
        The degree of the polynomial pieces.
    knots : {"uniform", "quantile"}
        Knots equally spaced over the range of ``by``, or at its quantiles. Quantiles suit a
        skewed ``by``.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sp.Spline(6, knots="quantile")
    Spline(df=6, degree=3, knots='quantile')
    """

    key = "spline"

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 0, MOST_SPLINE_DEGREE)
        check_choice("knots", self.knots, ("uniform", "quantile"))
        if isinstance(self.df, str):
            check_choice("df", self.df, ("bic", "aic", "gcv"))
        else:
            if isinstance(self.df, Mapping):
                object.__setattr__(self, "df", dict(self.df))
            for df in self.df.values() if isinstance(self.df, Mapping) else [self.df]:
                check_count(f"df of a spline of degree {self.degree}", df, self.degree + 1)
                check_count("df", df, 1, MOST_SPLINE_DF)

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "df": self.df, "degree": self.degree, "knots": self.knots}

    @property
    def rule(self) -> str | None:
        return self.df if isinstance(self.df, str) else None

    def describe(self, rule: str | None) -> str:
        chosen = f" (by {rule.upper()})" if rule else ""
        size = "/".join(map(str, self.df.values())) if isinstance(self.df, Mapping) else self.df
        return f"Spline, df={size}{chosen}, degree {self.degree}, {self.knots} knots"

    def resolve(self, base: Estimator, names: Sequence[Sequence[str]]) -> Selection:
        if isinstance(self.df, str):
            return DfSearch(base, self, [aliases[0] for aliases in names]).best()
        estimator = with_spline(base, self, by_curve("df", self.df, names), firmly=False)
        if estimator is None or usable_objective(estimator) is None:
            raise ValueError(unsupported(base, self))
        return Selection(estimator, self)

    def preset(self, estimator: Estimator) -> Estimator:
        for df in range(self.degree + round(estimator.sample.nobs**0.2), self.degree, -1):
            other = with_spline(estimator, self, df, firmly=True)
            if other is not None and usable_objective(other) is not None:
                return other
        return estimator

    def reader(
        self, estimator: Estimator, estimate: Estimate, points: Array | None = None
    ) -> CurveReader:
        return SplineReader(estimator, estimate)

    def band_reader(self, estimator: Estimator, estimate: Estimate) -> CurveReader | None:
        """The reader for half as many functions again, or as near that as the data allow."""
        sizes = np.array([basis.df for basis in cast(SplineCurves, estimator.curves).bases])
        wanted = np.ceil(1.5 * sizes).astype(int) + 1
        for less in range((wanted - sizes).max()):
            richer = with_spline(
                estimator, self, np.maximum(wanted - less, sizes).tolist(), firmly=True
            )
            if richer is not None:
                reader = RicherSplineReader(estimator, estimate, richer)
                if reader.weights() is not None:
                    return reader
        return None

    def nests(self, other: Smoother, basis: Callable[[Smoother], Mapping[str, Basis]]) -> bool:
        return type(other) is type(self) and all(
            basis(self)[name].contains(own) for name, own in basis(other).items()
        )

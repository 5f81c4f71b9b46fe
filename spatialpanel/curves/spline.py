"""The smoother with B-splines of one size."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from spatialpanel._checks import Array, check_choice, check_count
from spatialpanel._limits import MOST_SPLINE_DEGREE, MOST_SPLINE_DF
from spatialpanel.curves.smoother import Selection, Smoother
from spatialpanel.curves.spline_curves import RicherSplineReader, SplineReader
from spatialpanel.curves.spline_size import DfSearch, unsupported, usable_likelihood, with_spline
from spatialpanel.estimation.estimator import Estimate
from spatialpanel.inference.curve_table import CurveReader
from spatialpanel.likelihood.estimator import QuasiLikelihood
from spatialpanel.smoothing.spline import Basis


@dataclass(frozen=True)
class Spline(Smoother):
    """Curves as B-splines, estimated inside the likelihood. This is the default smoother.

    Parameters
    ----------
    df : int or {"bic", "aic", "gcv"}
        The number of basis functions of each curve, or the rule that chooses it. A rule tries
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

    df: int | str = "bic"
    degree: int = 3
    knots: str = "uniform"

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 0, MOST_SPLINE_DEGREE)
        check_choice("knots", self.knots, ("uniform", "quantile"))
        if isinstance(self.df, str):
            check_choice("df", self.df, ("bic", "aic", "gcv"))
        else:
            check_count(f"df of a spline of degree {self.degree}", self.df, self.degree + 1)
            check_count("df", self.df, 1, MOST_SPLINE_DF)

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "df": self.df, "degree": self.degree, "knots": self.knots}

    @property
    def rule(self) -> str | None:
        return self.df if isinstance(self.df, str) else None

    def describe(self, rule: str | None) -> str:
        chosen = f" (by {rule.upper()})" if rule else ""
        return f"Spline, df={self.df}{chosen}, degree {self.degree}, {self.knots} knots"

    def resolve(self, base: QuasiLikelihood) -> Selection:
        if isinstance(self.df, str):
            return DfSearch(base, self).best()
        estimator = with_spline(base, self, self.df, firmly=False)
        if estimator is None or usable_likelihood(estimator) is None:
            raise ValueError(unsupported(base, self))
        return Selection(estimator, self)

    def preset(self, estimator: QuasiLikelihood) -> QuasiLikelihood:
        for df in range(self.degree + round(estimator.sample.nobs**0.2), self.degree, -1):
            other = with_spline(estimator, self, df, firmly=True)
            if other is not None and usable_likelihood(other) is not None:
                return other
        return estimator

    def reader(
        self, estimator: QuasiLikelihood, estimate: Estimate, points: Array | None = None
    ) -> CurveReader:
        return SplineReader(estimator, estimate)

    def band_reader(self, estimator: QuasiLikelihood, estimate: Estimate) -> CurveReader | None:
        """The reader for half as many functions again, or as near that as the data allow."""
        size = cast(int, self.df)
        for df in range(math.ceil(1.5 * size) + 1, size, -1):
            richer = with_spline(estimator, self, df, firmly=True)
            if richer is not None:
                reader = RicherSplineReader(estimator, estimate, richer)
                if reader.weights() is not None:
                    return reader
        return None

    def nests(self, other: Smoother, basis: Callable[[Smoother], Basis]) -> bool:
        return type(other) is type(self) and basis(self).contains(basis(other))

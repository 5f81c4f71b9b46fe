"""The default smoother: splines whose smoothness the data choose, curve by curve."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array, check_choice, check_count, check_flags, listing
from spatialpanel._limits import MOST_SPLINE_DEGREE, MOST_SPLINE_DF
from spatialpanel.curves.bases.penalty import following_the_data, level_slope_and_wiggles
from spatialpanel.curves.bases.surface import SurfaceBasis
from spatialpanel.curves.columns import absorbed_intercept
from spatialpanel.curves.smoothers.curve_table import CurveReader
from spatialpanel.curves.smoothers.penalized_curves import WIGGLES, PenalizedCurves, PenalizedReader
from spatialpanel.curves.smoothers.reml import PenaltySearch
from spatialpanel.curves.smoothers.smoother import Selection, Smoother, by_curve
from spatialpanel.curves.smoothers.spline_size import distinct_counts
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.parts.outcome import DegenerateFit
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.projection import FixedEffects

_TEST_DF = 5.0
_CRAMPED = 0.9  # the share of its basis past which a curve may want more detail than it can have


@dataclass(frozen=True)
class PenalizedSpline(Smoother):
    """Curves as penalised B-splines, each with its own smoothness. This is the default smoother.

    Parameters
    ----------
    df : int
        The number of basis functions of each curve, which only bounds its detail. An index with
        fewer distinct values gets fewer, and if need be a lower degree.
    degree : int
        The degree of the polynomial pieces, at least one.
    knots : {"quantile", "uniform"}
        Knots that follow the data, mostly at the index's quantiles, or equally spaced ones.
    penalty : "reml", float or mapping
        The weight on a curve's squared changes of slope, from 0 to ``inf`` for a line. ``"reml"``
        chooses it by restricted maximum likelihood. A mapping gives it by each curve's name, with
        ``"reml"`` for the rest. Three numbers in place of one also weigh the slope and the level.
    select : bool
        Whether a curve whose penalty is chosen may also shrink to a constant, and to zero.
    surface_df : int
        The number of basis functions of a surface over two columns. One over three has twice as
        many.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sp.PenalizedSpline(select=True)
    PenalizedSpline(df=20, degree=3, knots='quantile', penalty='reml', select=True)
    """

    key, needs_refit_to_compare = "penalized spline", True
    summary_notes = (
        "The curves' rows are from a fit with a lighter penalty than the estimates in curves().",
    )

    df: int = 20
    degree: int = 3
    knots: str = "quantile"
    penalty: Any = "reml"
    select: bool = False
    surface_df: int = field(default=100, repr=False)

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, MOST_SPLINE_DEGREE)
        check_count(f"df of a spline of degree {self.degree}", self.df, self.degree + 1)
        check_count("df", self.df, 1, MOST_SPLINE_DF)
        check_count("surface_df", self.surface_df, 3, MOST_SPLINE_DF)
        check_choice("knots", self.knots, ("quantile", "uniform"))
        check_flags(select=self.select)
        if isinstance(self.penalty, Mapping):
            object.__setattr__(self, "penalty", dict(self.penalty))
        for value in self._given():
            _weights(value)

    def _given(self) -> list[Any]:
        return list(self.penalty.values()) if isinstance(self.penalty, dict) else [self.penalty]

    def state(self) -> dict[str, Any]:
        options = {"df": self.df, "degree": self.degree, "knots": self.knots}
        options["surface_df"] = self.surface_df
        return {"key": self.key, **options, "penalty": self.penalty, "select": self.select}

    @property
    def rule(self) -> str | None:
        return "reml" if any(isinstance(value, str) for value in self._given()) else None

    def describe(self, rule: str | None) -> str:
        chosen = (
            "penalties by REML" + (" with selection" if self.select else "")
            if rule
            else "given penalties"
        )
        return f"PenalizedSpline, df={self.df} ({chosen}), degree {self.degree}, {self.knots} knots"

    def _curves_on(self, sample: Sample, fixed: FixedEffects) -> PenalizedCurves:
        built: dict[int, tuple[Any, Array]] = {}
        bases, maps, intercept = [], [], absorbed_intercept(sample, fixed)
        for k, first in enumerate(sample.same_index):
            # Rows in which the regressor is zero say nothing of its curve, so they place no knots.
            informs = sample.varying[:, :, k][sample.observed] != 0
            key = first if informs.all() else -1 - k
            if (sites := sample.sites_of(k)) is not None:
                if (key := first) not in built:
                    size = self.surface_df * (len(sites.columns) - 1)
                    surface = SurfaceBasis.on(sites, sample.index(k), size)
                    built[key] = surface, surface.level_and_wiggles(sample.index(k))
            elif key not in built:
                by = sample.index(k)
                basis = following_the_data(by[informs], self.df, self.degree, self.knots)
                built[key] = (
                    basis,
                    level_slope_and_wiggles(basis, by if sample.centred[k] else by[informs]),
                )
            bases.append(built[key][0])
            maps.append(built[key][1][:, int(sample.centred[k] or k == intercept) :])
        return PenalizedCurves(sample, fixed, bases, maps)

    def resolve(self, base: Estimator, names: Sequence[Sequence[str]]) -> Selection:
        given = by_curve("penalty", self.penalty, names, "reml")
        curves = self._curves_on(base.sample, base.fixed)
        curves.weights = np.array([_weights(value) for value in given])
        estimator = base.with_curves(curves)
        open_curves = np.array([isinstance(v, str) for v in given])
        try:
            theta = PenaltySearch(estimator, open_curves, self.select).run()
        except (DegenerateFit, np.linalg.LinAlgError) as error:
            raise ValueError(
                f"The data cannot support these curves ({error}) Use larger penalties, a smaller "
                "df or fewer terms."
            ) from error
        own = [aliases[0] for aliases in names]
        found = {
            name: tuple(row) if any(row[1:]) else row[0]
            for name, row in zip(own, curves.weights.tolist())
        }
        splines = np.array([bool(basis.n_slopes) for basis in curves.bases])
        largest = max(compress(curves.bases, splines), key=lambda basis: basis.df, default=self)
        resolved = replace(self, df=largest.df, degree=largest.degree, penalty=found)
        sizes = np.where(splines, self.df, [basis.df for basis in curves.bases])
        cramped = open_curves & (curves.df_by_curve() > _CRAMPED * sizes)
        warnings = []
        if (
            cramped.any()
            and (cramped := cramped & (np.array(distinct_counts(base.sample)) > sizes)).any()
        ):
            warnings.append(
                f"The curves of {listing(compress(own, cramped))} use nearly all of their "
                f"{sizes[cramped][0]} basis functions, and may have more detail than their bands "
                f"allow for. Raise {'df' if splines[cramped][0] else 'surface_df'} in "
                "PenalizedSpline, or use time effects if an intercept follows common shocks."
            )
        return Selection(estimator, resolved, theta, (), tuple(warnings))

    def for_testing(self, estimator: Estimator, held: Array, chosen: bool) -> Estimator:
        fitted = cast(PenalizedCurves, estimator.curves)
        weights = fitted.weights.copy()
        weights[held] = 0
        weights[held, WIGGLES] = fitted.weights_for(_TEST_DF)[held]
        curves = fitted.with_weights(weights)
        curves.discounts_df = False  # so that both sides of the ratio count the same residuals
        return estimator.with_curves(curves)

    def reader(
        self, estimator: Estimator, estimate: Estimate, points: Array | None = None
    ) -> CurveReader:
        return PenalizedReader(estimator, estimate)

    def band_reader(self, estimator: Estimator, estimate: Estimate) -> CurveReader | None:
        """A curve needs none, since its pointwise bands already lie around a less smooth fit."""
        return PenalizedReader(estimator, estimate, True) if estimator.sample.sites else None


def _weights(value: Any) -> list[float]:
    """The weights on the wiggles, the slope and the level. A rule starts from a mild one."""
    if isinstance(value, str):
        check_choice("penalty", value, ("reml",))
        return [1.0, 0.0, 0.0]
    parts = list(value) if isinstance(value, (tuple, list)) else [value, 0, 0]
    if len(parts) != 3 or not all(
        isinstance(p, numbers.Real) and not isinstance(p, bool) and float(p) >= 0 for p in parts
    ):
        raise ValueError(f"penalty must be 'reml' or a number of at least 0, not {value!r}.")
    return [float(part) for part in parts]

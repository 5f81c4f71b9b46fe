"""The local linear smoother."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array, check_choice
from spatialpanel.curves.bases.bandwidth import (
    checked_smoother,
    cross_validated,
    first_supported,
    rule_of_thumb,
)
from spatialpanel.curves.bases.kernel_sums import REACH
from spatialpanel.curves.bases.local_fits import KernelSmoother
from spatialpanel.curves.smoothers.curve_table import CurveReader
from spatialpanel.curves.smoothers.kernel_curves import (
    KernelCurves,
    KernelReader,
    fine_points,
    points_of,
)
from spatialpanel.curves.smoothers.smoother import Selection, Smoother
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate

_IGNORES_ERRORS = (
    "LocalLinear fits its curves as if the errors were independent, but this model has random "
    "effects or correlated errors. The curves are noisier than they need be, and can differ much "
    "from the constant coefficients. PenalizedSpline() uses the fitted errors."
)
_NARROWEST = (
    "Cross-validation ended on the narrowest bandwidth that it tries. One bandwidth serves all "
    "curves, so a rough one, such as an intercept that follows common shocks, makes the others "
    "jagged. Use PenalizedSpline(), or time effects for such shocks."
)
_RULES = {"cv": "cross-validation", "rot": "rule of thumb"}


@dataclass(frozen=True)
class LocalLinear(Smoother):
    """Curves by local linear regression, the estimator of the papers.

    Parameters
    ----------
    bandwidth : float or {"cv", "rot"}
        The Epanechnikov kernel's half-width, or the Gaussian kernel's standard deviation, in
        the units of ``by`` (periods, where time is not a number). ``"cv"`` leaves one entity
        out at a time. ``"rot"`` is Silverman's rule of thumb.
    kernel : {"epanechnikov", "gaussian"}
        The weight function.
    widen : bool, optional
        Whether to double the window wherever it holds too few rows, as in a sparse tail. By
        default a rule does, and a bandwidth given as a number does not.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sp.LocalLinear(4).bandwidth
    4
    """

    key, is_parametric = "local linear", False
    summary_notes = (
        "The curves' errors, tests and intervals are for their bias-corrected values.",
    )

    bandwidth: float | str = "cv"
    kernel: str = "epanechnikov"
    widen: bool | None = None

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, tuple(REACH))
        check_choice("widen", self.widen, (None, True, False))
        width = self.bandwidth
        if isinstance(width, str):
            check_choice("bandwidth", width, ("cv", "rot"))
        elif isinstance(width, bool) or not (
            isinstance(width, numbers.Real) and 0 < width < math.inf
        ):
            raise ValueError(f"bandwidth must be a positive number, 'cv' or 'rot', not {width!r}.")

    def state(self) -> dict[str, Any]:
        return {
            "key": self.key,
            "bandwidth": self.bandwidth,
            "kernel": self.kernel,
            "widen": self.widen,
        }

    @property
    def rule(self) -> str | None:
        return self.bandwidth if isinstance(self.bandwidth, str) else None

    def describe(self, rule: str | None) -> str:
        chosen = f" (by {_RULES[rule]})" if rule else ""
        return f"LocalLinear, bandwidth={self.bandwidth:.4g}{chosen}, {self.kernel} kernel"

    def resolve(self, base: Estimator, names: Sequence[Sequence[str]]) -> Selection:
        def using(kernel: KernelSmoother) -> Estimator:
            return base.with_curves(KernelCurves(base.sample, base.fixed, kernel))

        smoother, warnings = self, ([_IGNORES_ERRORS] if base.space.size > 0 else [])
        sample, points, start = base.sample, points_of(base.sample, base.fixed), None
        if not isinstance(smoother.bandwidth, str):
            chosen = checked_smoother(
                points, smoother.bandwidth, smoother.kernel, bool(smoother.widen)
            )
        else:
            chosen = rule_of_thumb(points, smoother.kernel)
            if smoother.bandwidth == "cv":
                pilot = using(chosen)
                estimate = pilot.objective_of(sample.y).maximise()
                residuals, start = pilot.residuals(estimate), estimate.theta
                outcome = (residuals.curves + residuals.errors)[sample.observed]
                has_effect = base.structure.effects.entity_df > 0
                chosen, at_least = cross_validated(
                    chosen, outcome, np.nonzero(sample.observed)[0], has_effect
                )
                warnings += [_NARROWEST] * at_least
            if smoother.widen is False:
                chosen = checked_smoother(points, chosen.width, smoother.kernel, False)
            smoother = replace(
                smoother, bandwidth=chosen.width, widen=bool(chosen.n_widened) or None
            )
        notes = [f"The kernel's window was widened around {chosen.n_widened:,} isolated rows."]
        return Selection(
            using(chosen), smoother, start, tuple(notes[: bool(chosen.n_widened)]), tuple(warnings)
        )

    def preset(self, estimator: Estimator) -> Estimator:
        return LocalLinear("rot", self.kernel).resolve(estimator, ()).estimator

    def reader(
        self, estimator: Estimator, estimate: Estimate, points: Array | None = None
    ) -> CurveReader:
        points = fine_points(estimator.sample.index(0)) if points is None else np.unique(points)
        return KernelReader(estimator, estimate, points)

    def band_reader(self, estimator: Estimator, estimate: Estimate) -> CurveReader:
        """The reader for two thirds of the bandwidth, or as near that as the data allow."""
        old = cast(KernelCurves, estimator.curves).smoother
        narrower = first_supported(old.points, old.width / 1.5, old.kernel, widen=True)
        curves = KernelCurves(estimator.sample, estimator.fixed, narrower)
        return self.reader(estimator.with_curves(curves), estimate)

"""The working parts behind a fit. They need the data, and are rebuilt after loading."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.assembly import fixed_effects
from spatialpanel.estimation.estimator import Estimator
from spatialpanel.estimation.likelihood import MAXITER, Estimate, Likelihood
from spatialpanel.estimation.selection import Selection, Smoother, select, with_narrower_kernel
from spatialpanel.inference.covariance import (
    ClusterCovariance,
    Covariance,
    DriscollKraayCovariance,
    MomentCovariance,
)
from spatialpanel.inference.curve_table import (
    CurveReader,
    CurveTable,
    KernelReader,
    RicherSplineReader,
    SplineReader,
    fine_points,
)
from spatialpanel.inference.nickell import debias
from spatialpanel.inference.score_bootstrap import ScoreBootstrapCovariance
from spatialpanel.inference.scores import Scores
from spatialpanel.panel.design import Design
from spatialpanel.smoothing import Spline


class Engine:
    """Estimates the model, unless it is given the ``params`` of an earlier fit."""

    def __init__(
        self,
        design: Design,
        smoother: Smoother | None,
        corrected: bool = True,
        cov_type: str = "nonrobust",
        cov_options: dict[str, Any] | None = None,
        params: Array | None = None,
        start_params: Array | None = None,
        maxiter: int = MAXITER,
    ) -> None:
        self.design, self._smoother, self._corrected = design, smoother, corrected
        self._cov_type, self._cov_options = cov_type, cov_options or {}
        self._params, self._start_params, self._maxiter = params, start_params, maxiter
        self._latest: tuple[Array, CurveTable] | None = None

    @cached_property
    def selection(self) -> Selection:
        sample, structure = self.design.sample, self.design.layout.structure
        fixed = fixed_effects(sample, structure)
        return select(Estimator(sample, structure, fixed, self._corrected), self._smoother)

    @property
    def estimator(self) -> Estimator:
        self.likelihood  # noqa: B018  (the search may move the estimator's anchor)
        return self.selection.estimator

    def _theta_of(self, params: Array) -> Array:
        estimator = self.selection.estimator
        return estimator.from_params(params)[len(params) - 1 - estimator.space.size : -1]

    @cached_property
    def _search(self) -> tuple[Estimate, Likelihood]:
        estimator = self.selection.estimator
        if self._params is not None:
            estimator.anchor(self._theta_of(self._params))
            likelihood = estimator.likelihood(estimator.sample.y)
            return likelihood.at(estimator.from_params(self._params)), likelihood
        given = self._start_params
        start = self.selection.start if given is None else self._theta_of(given)
        return estimator.maximise(start, self._maxiter)

    @property
    def likelihood(self) -> Likelihood:
        return self._search[1]

    @property
    def maximum(self) -> Estimate:
        return self._search[0]

    @cached_property
    def estimate(self) -> Estimate:
        if self._params is not None:
            return self.maximum
        return debias(self.estimator, self.maximum, self.likelihood)

    @cached_property
    def scores(self) -> Scores:
        return Scores(self.estimator, self.estimate)

    @cached_property
    def covariance(self) -> Covariance:
        options = self._cov_options
        if self._cov_type == "cluster":
            return ClusterCovariance(self.scores, options["clusters"])
        if self._cov_type == "driscoll-kraay":
            return DriscollKraayCovariance(self.scores, options["maxlags"])
        if "seed" in options:
            return ScoreBootstrapCovariance(
                self.scores, self.likelihood, options["reps"], options["seed"]
            )
        return MomentCovariance(self.scores, gaussian=self._cov_type == "nonrobust")

    def reader(self, points: Array | None = None) -> CurveReader:
        """Reads the curves: splines whole, kernel curves at ``points`` or on a fine grid."""
        if isinstance(self._smoother, Spline):
            return SplineReader(self.estimator, self.estimate)
        sample = self.design.sample
        points = fine_points(sample.by[sample.observed]) if points is None else np.unique(points)
        return KernelReader(self.estimator, self.estimate, points)

    def kernel_table(self, points: Array) -> CurveTable:
        """Kernel curves at the points. Tables, bands and impacts often ask for the same ones."""
        if self._latest is None or not np.array_equal(self._latest[0], points):
            self._latest = points.copy(), self.reader(points).table(self.covariance)
        return self._latest[1]

    def band_reader(self) -> CurveReader | None:
        """Reads the less smooth curves around which simultaneous bands lie, if there are any.

        A size that a rule chose balances bias against variance, so a band around that fit misses
        the curve where it bends sharply. One around a more flexible fit does not.
        """
        smoother, estimator, sample = self.selection.smoother, self.estimator, self.design.sample
        if isinstance(smoother, Spline):
            return RicherSplineReader.beyond(estimator, self.estimate, smoother)
        points = fine_points(sample.by[sample.observed])
        return KernelReader(with_narrower_kernel(estimator), self.estimate, points)

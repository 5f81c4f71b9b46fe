"""The working parts behind a fit. They need the data, and are rebuilt after loading."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.reml import choose_filter_penalty
from spatialpanel.curves.smoother import Selection, Smoother, select
from spatialpanel.estimators.estimator import MAXITER, Estimate, Estimator
from spatialpanel.estimators.iv.estimator import InstrumentalVariables
from spatialpanel.estimators.iv.options import IvOptions
from spatialpanel.estimators.m_estimator.estimator import MEstimator
from spatialpanel.estimators.qml.estimator import QuasiLikelihood
from spatialpanel.estimators.qml.factors import with_factors
from spatialpanel.inference.covariance import (
    ClusterCovariance,
    Covariance,
    DriscollKraayCovariance,
    MomentCovariance,
)
from spatialpanel.inference.curve_table import CurveReader, CurveTable
from spatialpanel.inference.observed_information import ObservedCovariance
from spatialpanel.inference.score_bootstrap import ScoreBootstrapCovariance
from spatialpanel.inference.two_step_gmm import EfficientCovariance
from spatialpanel.inference.white import WhiteCovariance
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import source_names


@dataclass(frozen=True)
class FitOptions:
    """How to estimate, and which covariance to give."""

    corrected: bool = True
    cov_type: str = "nonrobust"
    cov_options: dict[str, Any] = field(default_factory=dict)
    start_params: Array | None = None
    maxiter: int = MAXITER
    estimator: str = "ml"
    estimator_options: dict[str, Any] = field(default_factory=dict)


ESTIMATORS = ("ml", "robust", "iv")


def _estimator_of(design: Design, options: FitOptions) -> Estimator:
    sample, layout = design.sample, design.layout
    structure = layout.structure
    if options.estimator == "iv":
        sources = layout.exog + layout.varying
        suspect = np.array([name in layout.endogenous for name, _ in sources], bool)
        is_lag = np.array([bool(lag) and (name, False) in sources for name, lag in sources], bool)
        names = source_names(layout.exog) + layout.varying_names
        names += structure.dynamics.names(layout.outcome) + structure.outcome.lag_names(
            layout.outcome
        )
        settings = IvOptions(**options.estimator_options)
        return InstrumentalVariables(sample, structure, suspect, names, settings, suspect & ~is_lag)
    if options.estimator == "robust":
        return MEstimator(sample, structure, options.corrected)
    return (with_factors if structure.factors else QuasiLikelihood)(
        sample, structure, options.corrected
    )


def covariance_of(scores: Any, cov_type: str, options: dict[str, Any]) -> Covariance:
    """The covariance of this type, for an estimator's equations at its latest solution."""
    if cov_type == "cluster":
        return ClusterCovariance(scores, options["clusters"])
    if cov_type == "driscoll-kraay":
        return DriscollKraayCovariance(scores, options["maxlags"], options.get("times"))
    if cov_type == "robust":
        return WhiteCovariance(scores)
    if cov_type == "oim":
        return ObservedCovariance(scores, scores.estimator.objective)
    if "seed" in options:
        objective = scores.estimator.objective
        return ScoreBootstrapCovariance(scores, objective, options["reps"], options["seed"])
    return MomentCovariance(scores, gaussian=cov_type == "nonrobust")


class LiveFit:
    """Estimates the model on first use, unless it is given the ``params`` of an earlier fit."""

    def __init__(
        self,
        design: Design,
        smoother: Smoother | None,
        options: FitOptions | None = None,
        params: Array | None = None,
    ) -> None:
        self.design, self.asked, self.options = design, smoother, options or FitOptions()
        self._params = params
        self._latest: tuple[Array, CurveTable] | None = None

    @cached_property
    def selection(self) -> Selection:
        base = _estimator_of(self.design, self.options)
        choose_filter_penalty(base)
        return select(base, self.asked, self.design.layout.curve_aliases)

    @cached_property
    def estimate(self) -> Estimate:
        estimator, start = self.selection.estimator, self.selection.start
        if self._params is not None:
            return estimator.at(estimator.from_params(self._params))
        if self.options.start_params is not None:
            psi = estimator.from_params(self.options.start_params)
            start = Estimate.from_psi(psi, estimator.parameters).theta
        return estimator.solve(start, self.options.maxiter)

    @property
    def estimator(self) -> Any:
        """The estimator as solving leaves it, which is with its objective at the estimate."""
        self.estimate  # noqa: B018
        return self.selection.estimator

    @cached_property
    def scores(self) -> Any:
        return self.estimator.equations(self.estimate)

    @cached_property
    def covariance(self) -> Covariance:
        found = self._of_equations()
        return (
            EfficientCovariance(found)
            if self.options.estimator_options.get("steps") == 2
            else found
        )

    def _of_equations(self) -> Covariance:
        cov_type, options = self.options.cov_type, self.options.cov_options
        if cov_type == "bootstrap" and (
            self.options.estimator == "robust" or self.options.estimator_options.get("steps") == 2
        ):
            # This covariance only stands in until the draws replace it.
            cov_type, options = "cluster", {"clusters": np.arange(len(self.design.sample.y))}
        return covariance_of(self.scores, cov_type, options)

    @property
    def smoother(self) -> Smoother:
        assert self.selection.smoother is not None
        return self.selection.smoother

    def reader(self, points: Array | None = None) -> CurveReader:
        return self.smoother.reader(self.estimator, self.estimate, points)

    def band_reader(self) -> CurveReader | None:
        return self.smoother.band_reader(self.estimator, self.estimate)

    def table_at(self, points: Array) -> CurveTable:
        """The curves at the points. Tables, bands and impacts often ask for the same ones."""
        if self._latest is None or not np.array_equal(self._latest[0], points):
            self._latest = points.copy(), self.reader(points).table(self.covariance)
        return self._latest[1]

"""The working parts behind a fit. They need the data, and are rebuilt after loading."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel._progress import stage
from spatialpanel.curves.smoothers.curve_table import CurveReader, CurveTable
from spatialpanel.curves.smoothers.reml import choose_filter_penalty
from spatialpanel.curves.smoothers.smoother import Selection, Smoother, select
from spatialpanel.estimators.base import MAXITER, Estimate, Estimator
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.gmm.panel_gmm import GmmEquations, PanelGMM
from spatialpanel.estimators.iv.instrumental_variables import InstrumentalVariables
from spatialpanel.estimators.m_estimator.adjusted_scores import MEstimator
from spatialpanel.estimators.m_estimator.random_effects import WithinLags, within_model
from spatialpanel.estimators.qml.factors import FactorLikelihood
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.covariance_types import covariance_class
from spatialpanel.inference.two_step_gmm import EfficientCovariance
from spatialpanel.inference.windmeijer import WindmeijerCovariance
from spatialpanel.panel.design import Design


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


ESTIMATORS: dict[str, type[Estimator]] = {
    kind.key: kind for kind in (QuasiLikelihood, MEstimator, InstrumentalVariables, PanelGMM)
}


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
        self.choice: dict[str, str] = {}  # the summary's row on why a default took this estimator
        self._latest: tuple[Array, CurveTable] | None = None

    @cached_property
    def selection(self) -> Selection:
        stage("estimating")
        kind = ESTIMATORS[self.options.estimator]
        if kind is MEstimator:
            return self._adjusting(self.by("ml").selection)
        if kind is QuasiLikelihood and self.design.layout.structure.factors:
            kind = FactorLikelihood
        base = kind.build(self.design, self.options.corrected, self.options.estimator_options)
        choose_filter_penalty(base)
        return select(base, self.asked, self.design.layout.curve_aliases)

    def by(self, estimator: str) -> LiveFit:
        """The fit by the likelihood or the M-estimator, which takes over what this one found."""
        other = LiveFit(self.design, self.asked, replace(self.options, estimator=estimator))
        if estimator == "robust":
            other.selection = self._adjusting(self.selection)
        return other

    def _adjusting(self, selection: Selection) -> Selection:
        """The M-estimator with the curves of a likelihood's ``selection``."""
        likelihood = cast(QuasiLikelihood, selection.estimator)
        if not likelihood.structure.effects.is_random:
            return replace(selection, estimator=MEstimator.following(likelihood))
        base, kept = within_model(likelihood)
        choose_filter_penalty(base)
        names = list(compress(self.design.layout.curve_aliases, kept))
        within = select(base, self.asked if names else None, names).estimator
        within = MEstimator.following(cast(QuasiLikelihood, within))
        return replace(selection, estimator=WithinLags.beside(likelihood, within))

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
    def estimator(self) -> Estimator:
        """The estimator as solving leaves it, which is with its objective at the estimate."""
        self.estimate  # noqa: B018
        return self.selection.estimator

    @property
    def likelihood(self) -> QuasiLikelihood:
        """The estimator of a fit that is known not to use instruments."""
        assert isinstance(self.estimator, QuasiLikelihood)
        return self.estimator

    @cached_property
    def scores(self) -> EstimatingEquations:
        estimator = self.estimator
        stage("standard errors")
        return estimator.equations(self.estimate)

    @cached_property
    def covariance(self) -> Covariance:
        return self.covariance_as(self.options.cov_type, self.options.cov_options)

    def covariance_as(self, cov_type: str, options: dict[str, Any]) -> Covariance:
        """Any covariance of these estimates."""
        if isinstance(self.scores, GmmEquations) and cov_type == "cluster":
            return WindmeijerCovariance(self.scores)
        kind = covariance_class(cov_type).variant(self.design.layout.structure, options)
        covariance = kind.build(self.scores, options)
        # Two-step weights are efficient only under the covariance that they came from.
        is_two_step = self.options.estimator_options.get("steps") == 2
        if is_two_step and not covariance.allows_spatial_correlation:
            return EfficientCovariance(covariance)
        return covariance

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

"""The working parts behind a fit. They need the data, and are rebuilt after loading."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array, check_choice
from spatialpanel._progress import stage
from spatialpanel.curves.smoothers.curve_table import CurveReader, CurveTable
from spatialpanel.curves.smoothers.reml import choose_filter_penalty
from spatialpanel.curves.smoothers.smoother import Selection, Smoother, select
from spatialpanel.estimators.base import MAXITER, Estimator, Review
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.glm.pseudo_likelihood import PseudoLikelihood
from spatialpanel.estimators.gmm.panel_gmm import PanelGMM
from spatialpanel.estimators.heterogeneous.mean_group import MeanGroup
from spatialpanel.estimators.iv.instrumental_variables import InstrumentalVariables
from spatialpanel.estimators.m_estimator.adjusted_scores import MEstimator
from spatialpanel.estimators.m_estimator.random_effects import WithinLags, within_model
from spatialpanel.estimators.qml.factors import FactorLikelihood
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.estimators.quantreg.estimator import QuantileRegression
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.covariance_types import covariance_for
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


# In the order in which messages list them. Any other subclass with a key follows.
_BUILT_IN = (
    QuasiLikelihood,
    MEstimator,
    InstrumentalVariables,
    PanelGMM,
    PseudoLikelihood,
    QuantileRegression,
    MeanGroup,
)


def estimator_class(key: str) -> type[Estimator]:
    """The class that ``estimator=`` or a saved file names."""
    check_choice("estimator", key, [*{kind.key: kind for kind in _BUILT_IN} | Estimator.members])
    return Estimator.members[key]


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
        if estimator_class(self.options.estimator) is MEstimator:
            return self._adjusting(self.by(QuasiLikelihood.key).selection)
        design, kind = self.design, estimator_class(self.options.estimator)
        if kind is QuasiLikelihood and design.layout.structure.factors:
            kind = FactorLikelihood
        base = kind.build(design, self.options.corrected, self.options.estimator_options)
        choose_filter_penalty(base)
        return select(base, self.asked, design.layout.curve_aliases)

    def by(self, estimator: str) -> LiveFit:
        """The fit by the likelihood or the M-estimator, which takes over what this one found."""
        other = LiveFit(self.design, self.asked, replace(self.options, estimator=estimator))
        if estimator == MEstimator.key:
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
        sized = select(base, self.asked if names else None, names).estimator
        within = MEstimator.following(cast(QuasiLikelihood, sized))
        return replace(selection, estimator=WithinLags.beside(likelihood, within))

    @cached_property
    def _solved(self) -> tuple[Estimator, Estimate]:
        estimator, start = self.selection.estimator, self.selection.start
        if self._params is not None:
            return estimator, estimator.at(estimator.from_params(self._params))
        if self.options.start_params is not None:
            psi = estimator.from_params(self.options.start_params)
            start = Estimate.from_psi(psi, estimator.parameters).theta
        return estimator, estimator.solve(start, self.options.maxiter)

    def rest_at_anchor(self, converged: bool) -> None:
        """Drop the last step in a rate of decay, so that the weights are those of the estimate."""
        estimator, estimate = self._solved
        if abs(estimate.outcome[-1]) > 1e-7 * estimator.outcome.units[-1]:
            for name in ("scores", "covariance"):
                vars(self).pop(name, None)
        outcome, converged = np.append(estimate.outcome[:-1], 0.0), converged and estimate.converged
        self._solved = estimator, replace(estimate, outcome=outcome, converged=converged)

    @property
    def estimator(self) -> Estimator:
        """The estimator as solving leaves it, which is with its objective at the estimate."""
        return self._solved[0]

    @property
    def estimate(self) -> Estimate:
        return self._solved[1]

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
        return covariance_for(self.scores, self.options.cov_type, self.options.cov_options)

    def of_params(self, joint: Array) -> Array:
        """From a covariance of the basis coefficients and psi to that of the public parameters."""
        to_params, start = self.estimator.to_params(self.estimate.psi)[1], self.scores.n_basis
        return to_params @ joint[start:, start:] @ to_params.T

    def in_equations(self, rows: Array) -> Array:
        """From gradients in the public parameters to those in the basis coefficients and psi."""
        return np.pad(
            rows @ self.estimator.to_params(self.estimate.psi)[1],
            ((0, 0), (self.scores.n_basis, 0)),
        )

    def influence(self) -> Array:
        """Each innovation's term (N, S, k) in the errors of the parameters that tables list."""
        shown, covariance = self.design.layout.parameters.shown, self.covariance
        bread = covariance.reported(covariance.extra(None)[1])[0]
        return self.scores.cell_shares(self.in_equations(np.eye(len(shown))[shown]) @ bread)

    def review(self, cov: Array, is_compared: bool = False) -> Review:
        """What the estimator may look at, given the covariance of the parameters."""
        return Review(self.scores, cov, self.design.layout.parameters.names, is_compared)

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

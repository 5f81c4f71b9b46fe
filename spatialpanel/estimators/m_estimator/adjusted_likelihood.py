"""What the estimators that adjust the likelihood's scores share."""

import copy
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.curves.columns import Curves
from spatialpanel.estimators.base import Review
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.numerics.probes import ColumnProbes
from spatialpanel.regression.mixed_errors import MixedErrors, mixed_form


class AdjustedLikelihood(QuasiLikelihood):
    """An estimator for which the likelihood serves as the start, and to choose the curves' size."""

    title, is_likelihood, copies = "M-estimator", False, 35
    bootstrap_methods: ClassVar[dict[str, str]] = {"residual": "wild"}
    _peak: Estimate | None = None  # the likelihood's maximum, if it was found already
    other_root: Array | None = None  # the lags and spatial parameters of any second solution

    @classmethod
    def following(cls, likelihood: QuasiLikelihood) -> Self:
        """The estimator that takes over a likelihood's curves and any maximum, and leaves it be."""
        twin = cls.__new__(cls)
        vars(twin).update(vars(likelihood))
        twin._attach(copy.copy(likelihood.curves))
        if "maximum" in vars(likelihood) and "objective" in vars(likelihood):
            twin.objective, peak = copy.copy(likelihood.objective), likelihood.maximum
            twin._peak = replace(twin.objective.at(peak.psi), converged=peak.converged)
        return twin

    def _attach(self, curves: Curves) -> None:
        super()._attach(curves)
        self._peak = self.other_root = None

    def maximise(self, start: Array | None, maxiter: int) -> Estimate:
        peak, self._peak = self._peak, None
        return super().maximise(start, maxiter) if peak is None else peak

    @cached_property
    def mixed(self) -> MixedErrors:
        return mixed_form(self.counted)

    @cached_property
    def probes(self) -> ColumnProbes:
        """Those of the columns that are projected out."""
        cells, (n_entities, n_periods) = self.mixed.design[0].tocoo(), self.sample.y.shape
        (entity, time), periods = np.divmod(cells.row, n_periods), np.zeros(cells.shape[1], int)
        periods[cells.col] = time
        periods[cells.col[time != periods[cells.col]]] = -1
        across = sparse.csc_array(
            (np.abs(cells.data), (entity, cells.col)), (n_entities, len(periods))
        )
        return ColumnProbes(self.sample.w.all_links, across, periods)

    @abstractmethod
    def nearest(self, peak: Estimate) -> Estimate:
        """The solution next to the likelihood's maximum, without any search for others."""

    def notes(self) -> list[str]:
        return []

    def warnings(self, review: Review) -> list[str]:
        found, own = [], self.parameters.span("outcome", "errors")
        if self.other_root is not None:
            found.append(
                "The M-estimator's equations have several roots. Another has the lags and spatial "
                f"parameters {self.other_root.round(3).tolist()}. The data hardly tell them apart: "
                "add regressors that matter, or drop a spatial term."
            )
        errors = np.sqrt(review.cov.diagonal()[own])
        is_pair = len(errors) == 2 and not self.outcome.is_local
        is_vague = is_pair and errors.max() >= 0.1 * self.sample.w.bound
        if is_vague and review.cov[own, own][0, 1] <= -0.85 * errors.prod():
            found.append(
                f"The data hardly tell {' from '.join(review.names[own])}, and their intervals "
                "are then too short. Add regressors that matter, or drop one of the two."
            )
        return found

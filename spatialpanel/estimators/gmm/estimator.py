"""Difference and system GMM as an estimator of the model family."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
from scipy import stats

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.estimator import MAXITER, Estimate, Estimator, Refusals
from spatialpanel.estimators.gmm.options import GMM
from spatialpanel.estimators.gmm.solution import Solution
from spatialpanel.estimators.gmm.variables import instruments_of
from spatialpanel.panel.design import Design
from spatialpanel.panel.own_lags import own_lags

_MANY = 0.5  # instruments for each cluster


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise ValueError(
        "After GMM there are only its own clustered errors and tests. A bootstrap or another "
        "covariance would hold fixed the instruments, which answer the errors."
    )


class PanelGMM(Estimator):
    """Entity effects leave by differencing. The constant and time effects are nuisance columns."""

    key, has_likelihood, stays_stable, clusters_by_default = "gmm", False, False, True
    refitter = objective_of = gain = _refuse

    @classmethod
    def refusals(cls, design: Design, cov_type: str) -> Refusals:
        layout, structure = design.layout, design.layout.structure
        return [
            (
                not structure.outcome.is_linear,
                f"the {structure.outcome.title} model. Use SpatialLag",
            ),
            (
                not structure.effects.absorbs_entities,
                f"effects={structure.effects.key!r}. Use 'fixed' or 'twoway'",
            ),
            (structure.errors.names, "spatial errors. Use regions as clusters, or estimator='iv'"),
            (structure.factors, "factors=. Use effects='twoway', or estimator='iv'"),
            (layout.curves, "curves, surfaces or thresholds. Use interactions, or estimator='iv'"),
            (layout.event, "an event. Use estimator='robust'"),
            (own_lags(layout), "lags of the outcome in the formula. Use dynamic= and lags="),
            (cov_type != "cluster", f"cov_type={cov_type!r}. Its errors are always clustered"),
            (
                layout.first and design.sample.prehistory is None,
                "a model from an older file. Build it again",
            ),
        ]

    @classmethod
    def read(
        cls, given: dict[str, Any], design: Design, cov_type: str, cov_options: dict[str, Any]
    ) -> dict[str, Any]:
        """The fields of ``GMM``, and the clusters."""
        design.layout.periods.require_consecutive("GMM")
        if "clusters" not in cov_options:
            raise ValueError("GMM is not available with two-way clusters. Use groups of entities.")
        return {**given, "clusters": cov_options["clusters"]}

    @classmethod
    def build(cls, design: Design, corrected: bool, options: dict[str, Any]) -> Self:
        own = {name: value for name, value in options.items() if name != "clusters"}
        return cls(design, GMM(**own), options["clusters"])

    def __init__(self, design: Design, options: GMM, clusters: Array) -> None:
        super().__init__(design.sample, design.layout.structure)
        self.options, y = options, design.sample.y
        lags = self.outcome.regressors(np.zeros(len(self.outcome.names)), y)
        self.columns = np.dstack([self.regressors(y), lags])
        instruments = instruments_of(design, options, lags)
        self.solution = Solution(y, self.columns, instruments, clusters, options.steps)

    @property
    def variance_df(self) -> float:
        return max(self.residual_df - self.filter_df, 1)

    def solve(self, start: Array | None = None, maxiter: int = MAXITER) -> Estimate:
        """sigma2 is that of the residuals within entities."""
        psi = np.append(self.solution.slopes[: self.columns.shape[2]], 1.0)
        estimate = Estimate.from_psi(psi, self.parameters)
        squares = np.square(self.residuals(estimate).errors).sum()
        self.maximum = replace(estimate, sigma2=float(squares / self.variance_df))
        return self.maximum

    def at(self, psi: Array) -> Estimate:
        self.maximum = Estimate.from_psi(psi, self.parameters)
        return self.maximum

    def equations(self, estimate: Estimate) -> GmmEquations:
        return GmmEquations(self, estimate)

    def doubts(self) -> list[str]:
        count, clusters = self.solution.count, self.solution.n_clusters
        many = (
            f"There are {count} instruments for {clusters} clusters. So many pull the estimates "
            "towards least squares, and rob Hansen's test of its power. Use collapse=True, or "
            "fewer lags."
        )
        return super().doubts() + [many] * (count > _MANY * clusters)

    def remarks(self) -> list[str]:
        lost = self.sample.nobs - int(self.solution.instruments.rows.sum())
        return [
            "GMM's standard errors assume that the clusters' errors are independent.",
            *[f"The moments leave out {lost:,} rows that have an unobserved neighbour."]
            * (lost > 0),
        ]

    def facts(self) -> dict[str, str]:
        solution, options = self.solution, self.options
        found = {"Instruments": f"{solution.count}{', collapsed' * options.collapse}"}
        if options.system and not self.structure.effects.period_df:
            found["Constant"] = f"{solution.slopes[-1]:.7g} ({solution.cov[-1, -1] ** 0.5:.7g})"
        tests = {"Hansen": solution.hansen, "Level moments": solution.difference_in_hansen}
        for name, test in tests.items():
            with suppress(ValueError):
                statistic, df = test()
                found[name] = (
                    f"chi2({df}) = {statistic:.3f}, p = {stats.chi2.sf(statistic, df):.3f}"
                )
        for order in (1, 2):
            with suppress(ValueError):
                z = solution.serial_correlation(order)
                found[f"AR({order})"] = f"z = {z:.2f}, p = {2 * stats.norm.sf(abs(z)):.3f}"
        return found


class GmmEquations(EstimatingEquations):
    """Each equation is scaled to be the error of its own parameter."""

    estimator: PanelGMM
    forms = _refuse
    traces = property(_refuse)

    @cached_property
    def linear_part(self) -> Array:
        return self.estimator.solution.stage.fitted()[:, :, : self.n_mean] * self.sigma

    @property
    def data_information(self) -> Array:
        return np.eye(len(self.free))

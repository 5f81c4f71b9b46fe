"""Difference and system GMM as an estimator of the model family."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any, NoReturn, Self

import numpy as np
from scipy import linalg, stats

from spatialpanel._checks import Array, listing
from spatialpanel.estimators.base import MAXITER, Estimator, Refusals, Review
from spatialpanel.estimators.checks import SERIAL, Check, Checks, Rule
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.gmm.levels import lasting_columns
from spatialpanel.estimators.gmm.options import GMM
from spatialpanel.estimators.gmm.solution import Solution
from spatialpanel.estimators.gmm.variables import instruments_of
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.numerics.roots import least_squares
from spatialpanel.numerics.traces import Traces
from spatialpanel.panel.design import Design
from spatialpanel.panel.formulas.own_lags import own_lags
from spatialpanel.panel.written_lags import written_lags
from spatialpanel.regression.projection import cross, orthonormal
from spatialpanel.regression.residual_checks import ResidualChecks

_MANY = 0.5  # instruments for each cluster

_INDEPENDENT = (
    "GMM's tests assume independent entities: effects='twoway', durbin=True, or regions as "
    "cov_kwds={'groups': ...}"
)


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise ValueError(
        "After GMM there are only its own errors and tests. A bootstrap or a refit would hold "
        "fixed the instruments, which answer the errors."
    )


class PanelGMM(Estimator):
    """Entity effects leave by differencing. The constant and time effects are nuisance columns."""

    key, stays_stable, can_refit, copies = "gmm", False, False, 160
    takes = ("instruments", "predetermined")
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
            (
                layout.absorbed or layout.weighted_by,
                "absorb=, trends= or weights=. Use estimator='robust' or 'iv'",
            ),
            (layout.event, "an event. Use estimator='robust'"),
            (
                own_lags(layout) or written_lags(design),
                "lags of the outcome in the formula. Use dynamic= and lags=",
            ),
            (
                cov_type not in ("spatial", "cluster"),
                f"cov_type={cov_type!r}. Use 'spatial' or 'cluster'",
            ),
            (
                layout.n_initial and design.sample.prehistory is None,
                "a model from an older file. Build it again",
            ),
        ]

    @classmethod
    def read(
        cls, given: dict[str, Any], design: Design, cov_type: str, cov_options: dict[str, Any]
    ) -> dict[str, Any]:
        """The fields of ``GMM``, and the clusters."""
        design.layout.periods.require_consecutive("GMM")
        if "ways" in cov_options:
            raise ValueError("GMM is not available with two-way clusters. Use groups of entities.")
        clusters = cov_options.get("clusters", np.arange(len(design.sample.y)))
        return GMM(**given).state() | {"clusters": clusters}

    @classmethod
    def build(cls, design: Design, corrected: bool, options: dict[str, Any]) -> Self:
        own = {name: value for name, value in options.items() if name != "clusters"}
        return cls(design, GMM(**own), options["clusters"])

    def __init__(self, design: Design, options: GMM, clusters: Array) -> None:
        super().__init__(design.sample, design.layout.structure)
        self.options, y = options, design.sample.y
        self._lasting = list(compress(design.layout.coef_names, lasting_columns(design)))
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

    def warnings(self, review: Review) -> list[str]:
        count, clusters = self.solution.count, self.solution.n_clusters
        many = (
            f"There are {count} instruments for {clusters} clusters. So many pull the estimates "
            "towards least squares, and rob Hansen's test of its power. Use collapse=True, or "
            "fewer lags."
        )
        return super().warnings(review) + ([many] if count > _MANY * clusters else [])

    @classmethod
    def describe(cls, options: dict[str, Any]) -> str:
        kind = "system" if options["system"] else "difference"
        return f"{('one', 'two')[options['steps'] - 1]}-step {kind} GMM"

    def checks(self, review: Review, common: Checks) -> dict[str, Check | Rule]:
        """A test that the panel is too short for, or that has too many instruments, is NaN."""
        advice = {
            SERIAL: "one more of lags=, or GMM(lags=(3, 5))",
            "invalid instruments": "name more regressors as predetermined or endogenous",
            **({"invalid level moments": "GMM(system=False)"} if self.options.system else {}),
        }
        tests = self._tests()
        rows: dict[str, Check | Rule] = {
            name: Check(*tests.get(row, (np.nan, np.nan))[:2], advice[name])
            for name, row in zip(advice, ("AR(2)", "Hansen", "Level moments"))
        }
        rows["spatial dependence"] = Check(*self._moran(review), _INDEPENDENT)
        return rows | {"common shocks": replace(common.tests["common shocks"], advice=_INDEPENDENT)}

    def _tests(self) -> dict[str, tuple[float, float, str]]:
        """The statistic, the p-value and the text of each test that the panel allows."""
        solution, found = self.solution, {}
        for name, test in (
            ("Hansen", solution.hansen),
            ("Level moments", solution.difference_in_hansen),
        ):
            with suppress(ValueError):
                statistic, df = test()
                found[name] = (
                    statistic,
                    stats.chi2.sf(statistic, df),
                    f"chi2({df}) = {statistic:.3f}",
                )
        for order in (1, 2):
            with suppress(ValueError):
                z = solution.serial_correlation(order)
                found[f"AR({order})"] = z, 2 * stats.norm.sf(abs(z)), f"z = {z:.2f}"
        return found

    def _moran(self, review: Review) -> tuple[float, float]:
        """Moran's z and its p-value. They allow for the error of rho, which the residuals hold."""
        errors = review.scores.residuals.errors
        sample, columns = self.sample, self.fixed.remove(self.columns)

        def moran(move: Array) -> float:
            return ResidualChecks(errors - columns @ move, sample.observed, True).moran(sample.w)[0]

        cov, zero = review.cov[:-1, :-1], np.zeros(columns.shape[2])
        slopes = first_derivatives(
            lambda move: np.array(moran(move)), zero, 1e-3 * cov.diagonal() ** 0.5
        )
        statistic = moran(zero) / float(1 + slopes @ cov @ slopes) ** 0.5
        return statistic, float(2 * stats.norm.sf(abs(statistic)))

    def notes(self) -> list[str]:
        lost = self.sample.nobs - int(self.solution.instruments.rows.sum())
        left_out = f"The moments leave out {lost:,} rows that have an unobserved neighbour."
        lasting = (
            f"The equations in levels identify {listing(self._lasting)}, which they take to be "
            "uncorrelated with the entity effects."
        )
        return [
            "GMM's weights and its own tests take the clusters as independent.",
            *([left_out] if lost else []),
            *([lasting] if self._lasting else []),
        ]

    def summary_rows(self) -> dict[str, str]:
        solution, options = self.solution, self.options
        found = {"Instruments": f"{solution.count}{', collapsed' if options.collapse else ''}"}
        if options.system and not self.structure.effects.period_df:
            found["Constant"] = f"{solution.slopes[-1]:.7g} ({solution.cov[-1, -1] ** 0.5:.7g})"
        return found | {k: f"{text}, p = {p:.3f}" for k, (_, p, text) in self._tests().items()}


class GmmEquations(EstimatingEquations):
    """Each equation is scaled to be the error of its own parameter."""

    effort = 0.15

    def __init__(self, estimator: PanelGMM, estimate: Estimate) -> None:
        super().__init__(estimator.frozen(estimate))
        self._solution, self._columns = estimator.solution, estimator.columns
        self.quadratic = slice(self.n_mean, None)
        self._share = estimate.sigma2 / estimator.variance_df

    @cached_property
    def linear_part(self) -> Array:
        return self._solution.weights[:, :, : self.n_mean] * self.sigma

    @property
    def score_errors(self) -> Array:
        """They keep the entities' effects, on which the moments in levels put weight."""
        return self._solution.first_errors / self.sigma

    @cached_property
    def _directions(self) -> Array:
        return orthonormal(self._solution.stage.fitted())

    def unexplained(self, columns: Array) -> Array:
        return columns - self._directions @ cross(self._directions, columns)

    def forms(self, probes: Array) -> tuple[Array, Array]:
        return self._share * self.fit.metric.fixed.remove(probes)[None], np.zeros(probes.shape[2])

    def clustered_meat(self) -> tuple[Array, int]:
        """The solution's own, with Windmeijer's correction, and with sigma2 joined to it."""
        fit, solution, errors, size = self.fit, self._solution, self.residuals.errors, self.n_mean
        mean = np.square(errors).sum() / fit.sample.nobs
        shares = solution.totals(errors**2 - mean * fit.sample.observed)
        influence = solution.influence[:, :size]
        slopes = least_squares(influence, shares)
        own = np.square(shares - influence @ slopes).sum() / fit.variance_df**2
        mixing = np.eye(size + 1)
        mixing[-1, :-1] = slopes / fit.variance_df
        return mixing @ linalg.block_diag(
            solution.cov[:size, :size], own
        ) @ mixing.T, solution.n_clusters

    @cached_property
    def traces(self) -> Traces:
        sample, rank = self.fit.sample, self.fit.metric.rank
        diagonal = sample.observed[:, :, None] * self._share * rank / sample.nobs
        return Traces(np.array([[self._share**2 * rank]]), np.stack([diagonal] * 2), 0.0, 0.0)

    @cached_property
    def data_information(self) -> Array:
        """sigma2 moves with the coefficients, whose regressors are correlated with the errors."""
        information = np.eye(len(self.free))
        slopes = cross(self.residuals.errors[:, :, None], self._columns)[0]
        information[-1, :-1] = 2 * slopes / self.fit.variance_df
        return information

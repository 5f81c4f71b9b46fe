"""What the covariances for errors that are correlated between entities share."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.covariance import ClusterCovariance, GroupedCovariance
from spatialpanel.inference.probed_means import denoised
from spatialpanel.numerics.roots import positive_root, square_roots

_MATERIAL = 0.01  # a negative eigenvalue, in units of the variance under independence


class DependentCovariance(GroupedCovariance):
    """The meat is the sum of k(a, b) s_a s_b' over all pairs of groups, for their scores s."""

    allows_serial_correlation = allows_spatial_correlation = True
    effort = 1.0  # that of ``by_entity``

    def __init__(self, scores: EstimatingEquations, groups: Array) -> None:
        super().__init__(scores, groups)
        self.by_entity = ClusterCovariance(scores, np.arange(len(groups)), self.effort)

    @abstractmethod
    def products(self, terms: Array) -> Array:
        """That sum, for the groups' ``terms`` (groups, k)."""

    @abstractmethod
    def weight_on(self, links: sparse.csr_array) -> float:
        """The sum of ``links`` (N, N) times the weight k between two entities' histories."""

    def reliability(self, rows: list[Array], extra: Array) -> list[Array]:
        return self.by_entity.reliability(rows, extra)

    @cached_property
    def _diagonals(self) -> Array:
        traces = self.scores.traces
        is_noisy = traces.error > 0 and not np.array_equal(*traces.diagonals)
        return denoised(traces.diagonals, self.scores.fit.sample) if is_noisy else traces.diagonals

    @cached_property
    def _missing_pairs(self) -> Array | float:
        """As with clusters, a spatial score's term for two neighbours counts 1 + k times of 2."""
        fit = self.scores.fit
        if not fit.structure.is_spatial:
            return 0.0
        links = fit.sample.w.all_links.sparse**2
        return max(1 - self.weight_on(links) / links.sum(), 0) * self.by_entity.pair_variance

    @cached_property
    def _quadratic_shortfall(self) -> Array | float:
        """The part of the quadratic scores' variance that ``products`` cannot see."""
        return self._missing_pairs

    def _meat_of(self, terms: Array) -> Array:
        meat = self._inflation * self.products(terms)
        meat[np.ix_(self._quadratic_places, self._quadratic_places)] += self._quadratic_shortfall
        return (meat + meat.T) / 2

    def meat(self, extra: Array) -> Array:
        return self._meat_of(self._terms(extra).mean(axis=0))


class CellCovariance(DependentCovariance):
    """Each cell is a group. Such a sum can have negative eigenvalues, which are set to zero.

    That is the remedy of Cameron, Gelbach and Miller (2011). Here the eigenvalues are relative to
    the meat of independent cells, so that the result does not depend on the regressors' units.
    """

    remedy: str  # what to advise if that was needed

    def __init__(self, scores: EstimatingEquations, n_groups: int) -> None:
        shape = scores.residuals.innovations.shape
        super().__init__(scores, np.arange(shape[0] * shape[1]).reshape(shape))
        self.df, fit = n_groups - 1, scores.fit
        self._inflation = n_groups / (n_groups - 1) * ((fit.rank - 1) / max(fit.residual_df, 1))
        self._inflation *= fit.metric.fixed.lost_across(np.arange(shape[0]))
        self._least: float | None = None

    @cached_property
    def same_period(self) -> float:
        """The share of the spatial scores' variance between neighbours that lies within periods.

        It is one without serial correlation. A kernel for pairs in one period sees no more than it.
        """
        scores, start = self.scores, self.scores.quadratic.start
        end = scores.span("errors").start + len(scores.fit.structure.errors.spatial_names)
        own = slice(scores.span("outcome").start, end)
        within = np.square(self._terms(self.extra(None)[0])[0, :, own]).sum(axis=0)
        whole = self.by_entity.pair_variance.diagonal()[max(own.start - start, 0) : end - start]
        shares = within[len(within) - len(whole) :] / np.maximum(whole, 1e-300)
        return float(np.minimum(shares, 1).min(initial=1))

    def meat(self, extra: Array) -> Array:
        terms = self._terms(extra).mean(axis=0)
        meat, independent = self._meat_of(terms), terms.T @ terms
        lacking = positive_root(-meat, independent)
        if self._least is None:
            self._least = (
                -np.square(square_roots(independent)[1] @ lacking).sum(axis=0).max(initial=0)
            )
        return meat + lacking @ lacking.T

    def warnings(self) -> list[str]:
        if self._least is None:
            self.joint()
        indefinite = (
            "This covariance was not positive definite, so its negative eigenvalues were set to "
            f"zero. Joint tests, and errors in those directions, cannot be trusted. {self.remedy}"
        )
        return [indefinite] if (self._least or 0) < -_MATERIAL else []

"""Filters A(W) on the outcome, and all that the rest of the package may ask of one.

G_k stands for minus the derivative of A in its k-th parameter, times the inverse of A. A "jet" is
a function's value, gradient and Hessian stacked along the first axis: 1 + p + p * p rows for p
parameters.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.numerics.newton import Maximum, maximise_in_region, maximise_on_interval
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.parts.error_structure import TOO_STRONG
from spatialpanel.parts.part import Part
from spatialpanel.parts.sample import Sample

# From the parameters, and whether a rough value will do, to a jet.
Term = Callable[[Array, bool], Array]
_INSIDE = 1e-6  # a search stops this share short of an edge


class DegenerateFit(ValueError):
    """The regressors are collinear, or fit the outcome exactly."""


@dataclass(frozen=True)
class LowRank:
    """The matrix C = right @ left', which belongs with the weights of ``period``."""

    period: int
    left: Array
    right: Array


class OutcomeFilter(Part):
    """No filter: A = I. A subclass overrides the first group of methods.

    ``values`` are always the filter's parameters, in the order of ``names``. The filter must be the
    identity where they are all zero.
    """

    key = "none"
    names: tuple[str, ...] = ()
    is_linear: ClassVar[bool] = True  # in its parameters, so that instruments can estimate them
    edge_cause: ClassVar[str] = (
        f"The impacts are withheld, and predictions cannot be trusted. {TOO_STRONG}"
    )
    without_peak: ClassVar[str] = ""  # what to say if the data cannot support its basis
    takes_dynamics: ClassVar[bool] = False
    counts_slopes: ClassVar[bool] = False  # whether sigma2 does, as in least squares
    is_costly: ClassVar[bool] = False  # whether a search should ask for few log-determinants
    is_local: ClassVar[bool] = False  # whether it holds only near its estimate
    has_multipliers: ClassVar[bool] = True  # otherwise impacts come from each period's solves
    n_basis = 0  # the first so many parameters are coefficients on a basis, and may be penalised
    w: PanelOperator
    _quadrature = np.polynomial.legendre.leggauss(20)

    def on(self, w: PanelOperator) -> Self:
        return self._with(w=w)

    def in_sample(self, sample: Sample) -> Self:
        return self.on(sample.w)

    @property
    def at_fixed_weights(self) -> "OutcomeFilter":
        """The filter without any parameter of the weights themselves."""
        return self

    @property
    def origin(self) -> Array:
        """What the public parameters add to the values."""
        return np.zeros(len(self.names))

    @property
    def held(self) -> Array:
        """Which values stay at zero."""
        return np.zeros(len(self.names), bool)

    @property
    def theta_start(self) -> Array | None:
        """Where the errors' parameters must start, if the filter holds only near there."""
        return None

    # What defines a filter.

    def contains(self, values: Array) -> bool:
        """Whether the parameters lie inside their space."""
        return True

    def columns(self, y: Array) -> Array:
        """Columns (N, T, m) of which A y is a weighted sum. The first is y itself."""
        return y[:, :, None]

    def coefficients(self, values: Array) -> Array:
        """The jet of the weights on those columns, of shape (1 + p + p * p, m).

        Unless a filter says otherwise, it is the outcome less each parameter times its column.
        """
        size = len(values)
        return np.vstack(
            [np.append(1, -values), -np.eye(size + 1)[1:], np.zeros((size**2, size + 1))]
        )

    def invert(self, values: Array, inputs: Array) -> Array:
        """The outcome (N, T, k) whose filtered value is ``inputs``."""
        return inputs

    def feedbacks(self, values: Array, errors: Array, transpose: bool = False) -> list[Array]:
        """Each G_k times ``errors`` (N, T, k), or each one's transpose times them."""
        return []

    def logdet(self, values: Array, rough: bool = False) -> Array:
        """The jet of log|A|, summed over the periods. A rough one only has to find a start."""
        return np.zeros(1 + len(values) + len(values) ** 2)

    def multipliers(self, values: Array, n_cells: int) -> Array:
        """Mean diagonals (first row) and mean row sums (second) of A^-1 and of A^-1 W (columns).

        The means run over the ``n_cells`` cells that exist.
        """
        return np.array([[1, 0], [1, self.w.lag(np.ones(self.w.shape)).sum() / n_cells]])

    # What follows from that, and a filter may do better or faster.

    @property
    def units(self) -> Array:
        """A natural size for each parameter."""
        return np.full(len(self.names), self.w.bound)

    def spread(self, values: Array, t: int) -> Any:
        """The matrix S, such as rho W, for which A^-1 in period t is a power ``series`` in S."""
        if self.names:
            raise ValueError(f"The {self.title} model has no impacts in detail.")
        return 0 * self.w.period(t).values

    def plain_rho(self, values: Array, t: int) -> float | None:
        """The rho for which A is I - rho W in period t, if it is."""
        found = self.spillovers(values)
        return float(values[0]) if found and found == [(1.0, values[0])] else None

    def series(self, count: int) -> Array:
        return np.ones(count)

    def solve_period(self, values: Array, t: int, inputs: Array, transpose: bool = False) -> Array:
        """A^-1 in period t, or its transpose, times ``inputs`` (N, k)."""
        return inputs

    def warnings(self, values: Array) -> list[str]:
        """Warnings about an estimate."""
        return []

    def refuse_smoother(self, is_parametric: bool) -> None:
        """Raise if this filter has no sound estimator beside curves of this kind."""

    def lag_names(self, outcome: str) -> list[str]:
        """The names of the columns that the parameters multiply."""
        return [f"W.{outcome}{name.removeprefix('rho')}" for name in self.names]

    @property
    def operators(self) -> list[PanelOperator]:
        """The weights through which it acts, whose lags of regressors are instruments."""
        return [self.w, *self.w.extra]

    def starts(self) -> Array:
        """Points (n, p), of which the search starts from the best."""
        return np.zeros((1, len(self.names)))

    def rough_logdets(self, points: Array) -> Array:
        """log|A| at each of the ``points``, closely enough to choose a start."""
        return np.array([self.logdet(point, True)[0] for point in points])

    @property
    def limits(self) -> Array:
        """The size that each parameter may reach whatever the others are, if it has one."""
        return np.full(len(self.names), np.inf)

    def on_edge(self, values: Array) -> Array:
        """Which parameters lie on the edge: those at their own limits, or all on a common one."""
        at_limit = np.abs(values) > (1 - 1e-4) * self.limits
        return at_limit | (not self.contains(np.where(at_limit, 0.999, 1 / (1 - 1e-4)) * values))

    def explodes(self, values: Array) -> bool:
        """Whether the parameters lie on an edge at which the multiplier is all but infinite."""
        edge = self.on_edge(values)
        if edge.all() or not edge.any():
            return bool(edge.any())
        return bool(np.abs(self.invert(values, np.ones((*self.w.shape, 1)))).max() > 1e3)

    def summary_rows(self, values: Array, weights: str) -> dict[str, str]:
        """Lines for the summary, given the description of the weights."""
        return {}

    def apply(self, values: Array, y: Array) -> Array:
        """A y, for y of shape (N, T)."""
        return self.columns(y) @ self.coefficients(values)[0]

    def regressors(self, values: Array, y: Array) -> Array:
        """Minus the derivatives of A y, of shape (N, T, p): what each parameter multiplies."""
        return -self.columns(y) @ self.coefficients(values)[1 : 1 + len(values)].T

    def spillovers(self, values: Array) -> list[tuple[float, float]] | None:
        """Each G_k as (c, r), if all have the form c W (I - r W)^-1, whose traces are quick."""
        return None if self.names else []

    def correction(self, matrices: Sequence[LowRank]) -> Term:
        """The integral from zero of the sum of tr(C G_k) over ``matrices``, as a jet."""
        return partial(self._integral, matrices)

    def _integral(self, matrices: Sequence[LowRank], values: Array, rough: bool) -> Array:
        """By quadrature along the ray from zero, which stays inside a star-shaped space."""
        (nodes, weights), here = self._quadrature, self.traces_and_slopes(matrices, values)
        along = (self.traces(matrices, values * (node + 1) / 2) for node in nodes)
        mean = here[0] if rough else weights @ np.array(list(along)) / 2
        return jet(float(mean @ values), here[0], here[1:])

    def traces(self, matrices: Sequence[LowRank], values: Array) -> Array:
        """The sum of tr(C G_k) over ``matrices``, for each k."""
        width = max((part.left.shape[1] for part in matrices), default=0)
        sides = np.zeros((2, self.w.shape[0], len(matrices), width))
        for k, part in enumerate(matrices):
            sides[:, :, k, : part.left.shape[1]] = part.left, part.right
        in_periods = self.on(self.w.periods(np.array([part.period for part in matrices], int)))
        return np.array([np.vdot(sides[0], one) for one in in_periods.feedbacks(values, sides[1])])

    def traces_and_slopes(self, matrices: Sequence[LowRank], values: Array) -> Array:
        """Those sums in the first row, and their derivatives in each parameter below."""
        traces = partial(self.traces, matrices)
        return np.vstack([traces(values), first_derivatives(traces, values, 1e-7 * self.units)])

    def profile(self, squares: Array, rank: int, values: Array, term: Array) -> Array:
        """The jet of term - rank / 2 log(c' squares c), where c are the coefficients."""
        size, coefs = len(values), self.coefficients(values)
        products = coefs[: 1 + size] @ squares @ coefs.T
        ssr = _positive(products[0, 0])
        first = products[0, 1 : 1 + size] / ssr
        second = (products[0, 1 + size :] + products[1:, 1 : 1 + size].ravel()) / ssr
        hessian = second - 2 * np.outer(first, first).ravel()
        return term - rank * np.concatenate([[math.log(ssr) / 2], first, hessian])

    def maximise(
        self, squares: Array, rank: int, term: Term, start: Array, rough: bool, maxiter: int
    ) -> Maximum:
        """The parameters at which ``profile`` is highest."""
        if not len(start):
            return Maximum(start, -rank / 2 * math.log(_positive(squares[0, 0])), True)
        return maximise_in_region(
            lambda at: self.profile(squares, rank, at, term(at, rough)),
            start,
            self.units,
            lambda at: self.contains(at / (1 - _INSIDE)),
            maxiter,
            (1 - 2 * _INSIDE) * self.limits,
        )


def _positive(ssr: float) -> float:
    if ssr <= 0:
        raise DegenerateFit("The model fits the outcome exactly.")
    return ssr


def jet(value: float, gradient: Array, hessian: Array) -> Array:
    """The three in one flat vector, with the Hessian made symmetric."""
    return np.concatenate([[value], gradient, (hessian + hessian.T).ravel() / 2])


class ScalarFilter(OutcomeFilter):
    """A filter with one parameter, which a bracketed search in plain floats finds quickly."""

    @property
    def bound(self) -> float:
        """The parameter may lie anywhere within plus and minus this."""
        return self.w.bound

    def lower_end(self, value: float) -> float:
        """The least value that the parameter may take, as far as it matters near ``value``."""
        return -self.bound

    def contains(self, values: Array) -> bool:
        return bool(self.lower_end(values[0]) < values[0] < self.bound)

    def starts(self) -> Array:
        return np.linspace(-0.9, 0.9, 37)[:, None] * self.bound

    def maximise(
        self, squares: Array, rank: int, term: Term, start: Array, rough: bool, maxiter: int
    ) -> Maximum:
        def profile(point: float) -> tuple[float, float, float]:
            values = np.array([point])
            coefs = self.coefficients(values)
            (ssr, first, second), (_, cross, _) = (coefs[:2] @ squares @ coefs.T).tolist()
            height, slope, curvature = term(values, rough).tolist()
            return (
                height - rank / 2 * math.log(_positive(ssr)),
                slope - rank * first / ssr,
                curvature - rank * ((second + cross) / ssr - 2 * (first / ssr) ** 2),
            )

        upper = (1 - _INSIDE) * self.bound
        best = maximise_on_interval(profile, float(start[0]), -upper, upper, maxiter)
        if not rough and (lower := (1 - _INSIDE) * self.lower_end(best.at)) < -upper:
            best = maximise_on_interval(profile, best.at, lower, upper, maxiter)
        return Maximum(np.array([best.at]), best.value, best.converged)

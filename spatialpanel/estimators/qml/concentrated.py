"""The Gaussian quasi-likelihood of the whole family, from one matrix of cross-products.

With columns C = [basis, regressors, outcome columns] and weights w = [-gamma, -b, c(rho)],

    llf = -n log(2 pi sigma2) / 2 + jacobian(rho) + logdet(theta) - w'C'P(theta)C w / (2 sigma2).

Here rho stands for all the parameters of the outcome filter. Given rho and theta, the rest is
generalised least squares. The basis coefficients gamma are always profiled out.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from spatialpanel._checks import Array
from spatialpanel.estimators.base import MAXITER
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.jacobian import Jacobian
from spatialpanel.numerics.derivatives import gradient_and_hessian
from spatialpanel.numerics.newton import Maximum, maximise_in_box, vertex
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.streamed import Columns, mixed
from spatialpanel.parts.error_space import ErrorSpace
from spatialpanel.parts.outcome import DegenerateFit, OutcomeFilter
from spatialpanel.parts.parameters import Parameters
from spatialpanel.regression.error_covariance import Errors
from spatialpanel.regression.projection import cross

_SETTLED = 2e-5  # Newton's method all but squares the error that is left
_SETTLED_ERRORS = 0.1  # a last move of about so many standard errors leaves a thirtieth of that


@dataclass(frozen=True)
class Terms:
    """What a likelihood is composed of, apart from its columns.

    ``metric`` weighs the residuals. ``counted`` gives the log-determinant and the number of
    observations; it leaves out the fixed effects where they are not corrected for.
    """

    outcome: OutcomeFilter
    jacobian: Jacobian
    metric: Errors
    counted: Errors
    constant: float
    filter_penalty: Array  # on the squares of a linear filter's parameters


class Likelihood:
    """The likelihood of ``columns``, from which the fixed effects have been removed."""

    def __init__(
        self,
        terms: Terms,
        columns: Columns,
        penalty: Array,
        parameters: Parameters,
        discount: int = 0,
    ) -> None:
        self._terms, self._space = terms, terms.metric.space
        self._parameters, self._n_basis = parameters, len(penalty)
        self._n_linear = len(penalty) + parameters.count("regressors", "dynamics")
        self._gram = cross(columns, columns)
        penalised = self._gram.copy()
        penalised[: len(penalty), : len(penalty)] += np.diag(penalty)
        self._transform = _conditioner(penalised, self._n_linear)
        if self._transform is not None:
            columns = mixed(columns, self._transform)
            self._gram = cross(columns, columns)
        self.filter_penalty = terms.filter_penalty
        self.local = terms.jacobian.origin if terms.outcome.is_costly else None
        self.penalise(penalty, discount)
        if not terms.metric.is_white:
            self._weighted = terms.metric.moments(np.asarray(columns))
            self._counted = None
            if terms.counted is not terms.metric:
                self._counted = terms.counted.moments(np.zeros((*columns.shape[:2], 1)))

    def penalise(self, penalty: Array, discount: int) -> None:
        """Add ``penalty`` times each squared basis coefficient to the sum of squares.

        ``discount`` residuals are then not counted, as restricted maximum likelihood has it.
        """
        self._rank, self._penalty, self.shift = self._terms.counted.rank - discount, penalty, 0.0
        own = self.filter_penalty if self.filter_penalty.any() else np.zeros(0)
        places = np.r_[: len(penalty), self._n_linear + 1 : self._n_linear + 1 + len(own)]
        rows = (np.eye(len(self._gram)) if self._transform is None else self._transform)[places]
        self._ridge = rows.T @ (rows * np.append(penalty, own)[:, None])

    def filter_products(self, at: Estimate) -> Array:
        """A linear filter's information times sigma2, given the rest."""
        size, before = len(at.outcome), self.filter_penalty
        squares = _partial_out(self._moments(at.theta)[0], self._n_linear)[1][1:, 1:]
        hessian = (self.local or self._terms.jacobian)(at.outcome)[1 + size :].reshape(size, size)
        return squares - np.diag(before) - at.sigma2 * hessian

    def align(self, at: Estimate) -> Estimate:
        """Shift the objective so that at this estimate it is the plain Gaussian log-likelihood."""
        discount = self._terms.counted.rank - self._rank
        added = self._penalty @ at.basis_coefs**2 + self.filter_penalty @ at.outcome**2
        shift = added / at.sigma2 - discount * math.log(2 * math.pi * at.sigma2)
        moved, self.shift = shift / 2 - self.shift, shift / 2
        return replace(at, llf=at.llf + moved)

    def products(self, at: Estimate) -> Array:
        """The weighted cross-products of the basis, the regressors and the residual."""
        gram = self._gram if self._terms.metric.is_white else self._weighted(at.theta, False)[0]
        filtered = self._terms.outcome.coefficients(at.outcome)[0]
        picks = np.eye(len(gram), self._n_linear + 1)
        picks[:, -1] = np.concatenate([-at.basis_coefs, -at.coefs, filtered])
        if self._transform is not None:
            picks = linalg.solve_triangular(self._transform, picks, check_finite=False)
        return picks.T @ gram @ picks

    def _moments(self, theta: Array, rough: bool = False) -> tuple[Array, float]:
        if self._terms.metric.is_white:
            return self._gram + self._ridge, self._terms.constant + self.shift
        gram, logdet = self._weighted(theta, rough)
        if self._counted is not None:
            logdet = self._counted(theta, rough)[1]
        return gram + self._ridge, logdet + self._terms.constant + self.shift

    def concentrated(
        self, theta: Array, rough: bool = False, rho: Array | None = None, maxiter: int = MAXITER
    ) -> Estimate:
        """The best estimate given theta, and given rho if that is passed."""
        outcome, jacobian, rank = self._terms.outcome, self._terms.jacobian, self._rank
        gram, logdet = self._moments(theta, rough)
        slopes, squares = _partial_out(gram, self._n_linear)

        if rho is None and self.local is not None:
            best = outcome.maximise(squares, rank, self.local, self.local.at, rough, maxiter)
        elif rho is None:
            best = outcome.maximise(
                squares, rank, jacobian, jacobian.start(squares, rank), rough, maxiter
            )
        else:
            best = Maximum(rho, outcome.profile(squares, rank, rho, jacobian(rho, rough))[0], True)
        filtered = outcome.coefficients(best.at)[0]
        linear = -self._to_original(np.concatenate([-slopes @ filtered, filtered]))
        return Estimate(
            basis_coefs=linear[: self._n_basis],
            coefs=linear[self._n_basis : self._n_linear],
            outcome=best.at,
            theta=theta,
            sigma2=float(filtered @ squares @ filtered / rank),
            llf=float(best.value + logdet - rank / 2 * (math.log(2 * math.pi / rank) + 1)),
            converged=best.converged,
        )

    def maximise(self, start: Array | None = None, maxiter: int = MAXITER) -> Estimate:
        """The maximum, searched from theta = ``start`` or else from a coarse scan.

        A costly Jacobian enters by its expansion, which moves to each maximum until that stays.
        """
        outcome, jacobian = self._terms.outcome, self._terms.jacobian
        start = start if outcome.theta_start is None else outcome.theta_start
        is_exact = outcome.w.shape[0] <= size_limits().exact_logdet_entities
        settled = _SETTLED if is_exact else max(_SETTLED, _SETTLED_ERRORS / self._rank**0.5)
        for _ in range(maxiter):
            best = self._climb(start, maxiter)
            if self.local is None:
                return best
            move, start = best.outcome - self.local.at, best.theta
            if np.abs(move / outcome.units).max() < settled:
                return replace(best, llf=best.llf + jacobian.lacking(self.local))
            self.local = jacobian.towards(self.local, best.outcome)
        return replace(best, converged=False)

    def _climb(self, start: Array | None, maxiter: int) -> Estimate:
        space = self._space
        if not space.size:
            return self.concentrated(np.zeros(0), maxiter=maxiter)

        def climb(space: ErrorSpace, point: Array) -> Maximum:
            def height(point: Array) -> float:
                return self.concentrated(space.from_box(point)).llf

            peak = maximise_in_box(height, point, *space.box, maxiter)
            return replace(peak, at=space.from_box(peak.at))

        starts = self._scan() if start is None else [space.to_box(start)]
        peak = max((climb(space, point) for point in starts), key=lambda found: found.value)
        if (wider := space.widened(peak.at)) is not None:
            peak = climb(wider, wider.to_box(peak.at))
        best = self.concentrated(peak.at)
        return replace(best, converged=best.converged and peak.converged)

    def _scan(self) -> list[Array]:
        """Starting values from a coarse grid: one for each local peak, as SAC often has two."""
        space = self._space
        starts, lines = [np.zeros(space.size)], space.scans()
        for coordinates, fine in lines:
            # Without a filter on the outcome there is no second peak for a coarser line to miss.
            values = fine if self._terms.outcome.names or len(fine) < 12 else fine[::2]
            points, heights = self._along(starts[0], coordinates, values)
            around = np.pad(heights, 1, constant_values=-np.inf)
            peaks = np.flatnonzero((heights >= around[:-2]) & (heights >= around[2:]))
            points[peaks, coordinates] = np.array(
                [[vertex(values, heights, int(k))] for k in peaks]
            )
            starts = list(points[peaks[np.argsort(-heights[peaks])]])
        return [self._revised(start, *lines[0]) for start in starts] if lines[1:] else starts

    def _revised(self, start: Array, coordinates: slice, line: Array) -> Array:
        """Improve a start in coordinates that were scanned first, by one parabolic step."""
        middle = np.clip(np.abs(line - start[coordinates][0]).argmin(), 1, len(line) - 2)
        values = line[middle - 1 : middle + 2]
        points, heights = self._along(start, coordinates, values)
        if heights.argmax() != 1:
            return start
        points[1, coordinates] = vertex(values, heights, 1)
        return points[1]

    def _along(self, start: Array, coordinates: slice, values: Array) -> tuple[Array, Array]:
        """``start`` with its ``coordinates`` at each of the ``values``, and the rough heights."""
        points = np.tile(start, (len(values), 1))
        points[:, coordinates] = values[:, None]
        heights = [self.concentrated(self._space.from_box(p), True).llf for p in points]
        return points, np.array(heights)

    def _to_original(self, weights: Array) -> Array:
        return weights if self._transform is None else self._transform @ weights

    def _weights(self, at: Estimate) -> tuple[Array, Array, Array]:
        """w without the basis, its Jacobian in (b, rho), and its second derivatives in rho."""
        k, n_mean = len(at.coefs), len(at.coefs) + len(at.outcome)
        jet = self._terms.outcome.coefficients(at.outcome).T
        table = np.zeros((k + len(jet), k + jet.shape[1]))
        table[:k, 0], table[k:, 0] = -at.coefs, jet[:, 0]
        table[:k, 1 : 1 + k], table[k:, 1 + k :] = -np.eye(k), jet[:, 1:]
        if self._transform is not None:
            rest = slice(self._n_basis, None)
            table = linalg.solve_triangular(self._transform[rest, rest], table)
        return table[:, 0], table[:, 1 : 1 + n_mean], table[:, 1 + n_mean :]

    def at(self, psi: Array) -> Estimate:
        """The estimate that ``psi`` describes, with the basis coefficients that suit it."""
        at = Estimate.from_psi(psi, self._parameters)
        sigma2, (gram, logdet) = at.sigma2, self._moments(at.theta)
        slopes, squares = _partial_out(gram, self._n_basis)
        weights = self._weights(at)[0]
        full = self._to_original(np.concatenate([-slopes @ weights, weights]))
        density = self._rank * math.log(2 * math.pi * sigma2) + weights @ squares @ weights / sigma2
        llf = float(self._terms.jacobian(at.outcome)[0] + logdet - density / 2)
        return replace(at, basis_coefs=-full[: self._n_basis], llf=llf)

    def derivatives(self, psi: Array) -> tuple[Array, Array]:
        """The score and the Hessian. Only those in theta are numerical."""
        at, span = Estimate.from_psi(psi, self._parameters), self._parameters.span
        theta, sigma2, (weights, moves, curvatures) = at.theta, at.sigma2, self._weights(at)

        def summary(point: Array) -> Array:
            """Half the sum of squares, the log-determinant, and the first's slopes in (b, rho)."""
            gram, logdet = self._moments(point)
            image = _partial_out(gram, self._n_basis)[1] @ weights
            return np.concatenate([[weights @ image / 2, logdet], image @ moves])

        squares = _partial_out(self._moments(theta)[0], self._n_basis)[1]
        half_ssr, slopes = weights @ squares @ weights / 2, weights @ squares @ moves
        first, second = gradient_and_hessian(summary, theta, *self._space.steps(theta))
        mean, error = span("regressors", "outcome"), span("errors", "effects")
        falls = np.concatenate([slopes, first[:, 0]])

        score = np.append(-falls / sigma2, half_ssr / sigma2**2 - self._rank / (2 * sigma2))
        score[error] += first[:, 1]
        hessian = np.zeros((len(psi), len(psi)))
        hessian[mean, mean] = -moves.T @ squares @ moves / sigma2
        hessian[error, mean] = -first[:, 2:] / sigma2
        hessian[error, error] = second[:, :, 1] - second[:, :, 0] / sigma2
        hessian[-1] = np.append(falls, self._rank / 2 - 2 * half_ssr / sigma2) / sigma2**2
        own, size, term = span("outcome"), len(at.outcome), self._terms.jacobian(at.outcome)
        score[own] += term[1 : 1 + size]
        hessian[own, own] += (term[1 + size :] - weights @ squares @ curvatures / sigma2).reshape(
            size, size
        )
        return score, np.tril(hessian) + np.tril(hessian, -1).T


def _partial_out(gram: Array, k: int) -> tuple[Array, Array]:
    """The other columns' coefficients on the first k, and their residual cross-products."""
    if k == 0:
        return gram[:0], gram
    _, slopes, failed = lapack.dposv(gram[:k, :k], gram[:k, k:])
    if failed:
        raise DegenerateFit("The regressors are collinear.")
    return slopes, gram[k:, k:] - gram[k:, :k] @ slopes


def _conditioner(gram: Array, k: int) -> Array | None:
    """A triangular change of columns that keeps cross-products accurate, if one is needed.

    It makes the k regressors orthonormal and the outcome columns orthogonal to them. Without
    it, a large mean or a near-perfect fit would cancel most digits of the residual sum.
    """
    norms = np.sqrt(np.diag(gram)[: k + 1])
    if not norms.all():
        raise DegenerateFit("A column is zero once the effects are removed.")
    root, failed = lapack.dpotrf(gram[: k + 1, : k + 1] / norms / norms[:, None])
    pivots = np.diag(root) ** 2
    if not failed and pivots.min() > 1e-3:
        return None
    if 0 < failed <= k or pivots[:k].min(initial=1) < 1e-14:
        raise DegenerateFit("The regressors are collinear.")
    transform = np.eye(len(gram))
    inverse = linalg.solve_triangular(root[:k, :k], np.eye(k)) / norms[:k, None]
    transform[:k, :k] = inverse
    transform[:k, k:] = -inverse @ (inverse.T @ gram[:k, k:])
    return transform

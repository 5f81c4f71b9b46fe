"""Spatial lags with several parameters: further matrices, and a rho that varies.

In each period A = I - diag(r) W - sum of rho_k W_k, where r is the weights' ``shapes`` times the
first parameters. A row's r belongs to the entity that receives the spillover.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from spatialpanel._checks import Array
from spatialpanel._random import sign_probes
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.numerics.eigenvalues import extreme_eigenvalue
from spatialpanel.numerics.factorisation import Factor, by_few_columns
from spatialpanel.numerics.newton import Maximum
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.parts.dense_lags import DenseLags
from spatialpanel.parts.lag_filter import LagFilter
from spatialpanel.parts.outcome import LowRank, OutcomeFilter, Term, jet

_STEP, _PROBES, _KEPT_JETS = 1e-6, 32, 8
_PRECISION, _FEWEST_TERMS = 1e-11, 40  # of a power series that replaces a solve
_SOFT_EDGE = 0.95  # beyond this share of its range, a curve is pushed back


class SeveralLags(OutcomeFilter):
    """The first ``n_varying`` parameters weigh the shapes. Without shapes there is one, rho.

    ``plain`` are the parameters at which A = I - W. A curve also has ``outline`` (points,
    n_varying), its shapes over its index's whole range.
    """

    key, title = "several lags", "spatial lag"
    takes_dynamics, is_costly = True, True
    _quadrature = np.polynomial.legendre.leggauss(8)
    without_peak = (
        "The data cannot support a curve of rho: the likelihood has no peak in its level and "
        "slope. Look for outliers in the outcome and in rho_by, or let rho differ by group."
    )

    def __init__(self, names: Sequence[str], plain: Array, outline: Array | None = None) -> None:
        self.names, self.plain, self.outline = tuple(names), plain, outline
        self.n_basis = 0 if outline is None else outline.shape[1]

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "names": self.names, "plain": self.plain, "outline": self.outline}

    def on(self, w: PanelOperator) -> Self:
        shapes = np.ones((1, w.shape[1], 1)) if w.shapes is None else w.shapes
        return self._with(
            w=w,
            shapes=shapes,
            n_varying=shapes.shape[2],
            _factors={},
            _stack={},
            _jets={},
        )

    shapes: Array
    n_varying: int
    _factors: dict[tuple[bytes, int], Factor]
    _stack: dict[bytes, DenseLags]
    _jets: dict[bytes, Array]

    @property
    def _is_dense(self) -> bool:
        is_small = self.w.shape[0] <= size_limits().exact_logdet_entities
        return is_small or any(w.period(0).is_dense for w in self.operators)

    @property
    def _is_stacked(self) -> bool:
        """Whether all the periods' inverses are held at once."""
        size, n_periods = self.w.shape
        return size**2 * n_periods <= size_limits().stacked_entries and self._is_dense

    @property
    def _is_narrow(self) -> bool:
        """Whether a loop over the periods would cost more than those inverses."""
        return self.w.shape[0] <= size_limits().narrow_entities and self._is_stacked

    @property
    def has_multipliers(self) -> bool:  # type: ignore[override]
        return self._is_stacked

    def _stacked(self, values: Array) -> DenseLags:
        if (key := values.tobytes()) not in self._stack:
            periods = self.w.kind_periods[0]
            self._stack = {
                key: DenseLags(self.operators, self.shapes, values, periods, self.w.kinds)
            }
        return self._stack[key]

    @property
    def units(self) -> Array:
        own = self.w.bound / np.abs(self.shapes).max(axis=(0, 1)).clip(1e-6)
        return np.append(own, [w.bound for w in self.w.extra])

    @property
    def limits(self) -> Array:
        limits = super().limits
        if self.w.shapes is not None and self.outline is None:  # each group has a rho
            limits[: self.n_varying] = self.w.bound
        return limits

    def lag_names(self, outcome: str) -> list[str]:
        names = super().lag_names(outcome)
        return [f"W.{outcome}", *names[self.n_basis :]] if self.n_basis else names

    def refuse_smoother(self, is_parametric: bool) -> None:
        if self.n_basis and not is_parametric:
            raise ValueError(
                "LocalLinear is not available beside a curve of rho. Use PenalizedSpline() or "
                "Spline()."
            )

    def _rhos(self, values: Array) -> Array:
        """Each value that the first matrix's rho takes, as a share of its range."""
        own = values[: self.n_varying]
        return (own if self.outline is None else self.outline @ own) / self.w.bound

    def contains(self, values: Array) -> bool:
        if not np.isfinite(values).all():
            return False
        if self.w.shapes is not None and np.abs(self._rhos(values)).max() >= 1:
            return False
        return not self.w.extra or all(
            _is_stable(self.spread(values, t)) for t in self.w.kind_periods[0]
        )

    def lags_of(self, values: Array, transpose: bool = False) -> list[Array]:
        """What each parameter multiplies in I - A, or its transpose, times ``values`` (N, T, m)."""
        shapes = np.moveaxis(self.shapes, 2, 0)[..., None]
        if transpose:
            own = [self.w.lag(shape * values, True) for shape in shapes]
        else:
            own = list(shapes * self.w.lag(values))
        return own + [w.lag(values, transpose) for w in self.w.extra]

    def columns(self, y: Array) -> Array:
        return np.concatenate([y[:, :, None], *self.lags_of(y[:, :, None])], axis=2)

    def spread(self, values: Array, t: int) -> Any:
        matrices = [w.period(t) for w in self.operators]
        is_dense = any(matrix.is_dense for matrix in matrices)
        own, *extra = (m.dense() if is_dense else m.sparse for m in matrices)
        rows = np.broadcast_to(self.shapes[:, t] @ values[: self.n_varying], own.shape[0])
        own = rows[:, None] * own if is_dense else sparse.diags_array(rows) @ own
        return sum((value * one for value, one in zip(values[self.n_varying :], extra)), own)

    def _factor(self, values: Array, t: int) -> Factor:
        spread = self.spread(values, t)
        identity = (sparse.eye_array if sparse.issparse(spread) else np.eye)(spread.shape[0])
        return Factor(identity - spread)

    def _kept_factor(self, values: Array, t: int) -> Factor:
        key = values.tobytes(), int(self.w.kinds[t])
        if key not in self._factors:
            same = {old: factor for old, factor in self._factors.items() if old[0] == key[0]}
            self._factors = {**same, key: self._factor(values, t)}
        return self._factors[key]

    def solve_period(self, values: Array, t: int, inputs: Array, transpose: bool = False) -> Array:
        if self._is_narrow:
            inverse = self._stacked(values).inverses[self.w.kinds[t]]
            return (inverse.T if transpose else inverse) @ inputs
        if (found := self._iterated(values, t, inputs, transpose)) is not None:
            return found
        return self._kept_factor(values, t).solve(inputs, transpose)

    def _iterated(self, values: Array, t: int, inputs: Array, transpose: bool) -> Array | None:
        """By a power series, if that is quicker. Links between far entities fill the factors."""
        if not self.w.extra or self._is_dense:
            return None
        links, kept = tuple(w.period(t).sparse.nnz for w in self.operators), self.w.period(t).kept
        if ("fill", links) not in kept:
            kept["fill", links] = self._factor(self.units / (2 * len(values)), t).entries
        if (most := 2 * kept["fill", links] / max(sum(links), 1)) < _FEWEST_TERMS:
            return None
        spread = self.spread(values, t)
        if (norm := max(abs(spread).sum(axis=1).max(), 1e-3)) >= _PRECISION ** (1 / most):
            return None
        spread = sparse.csr_array(spread.T) if transpose else spread

        def summed(first: Array) -> Array:
            found = first = np.ascontiguousarray(first)
            for _ in range(math.ceil(math.log(_PRECISION, norm))):
                found = spread @ found
                found += first
            return found

        return by_few_columns(summed, inputs)

    def invert(self, values: Array, inputs: Array, transpose: bool = False) -> Array:
        if self._is_stacked:
            return self._stacked(values).invert(inputs, transpose)
        periods = range(inputs.shape[1])
        return np.stack([self.solve_period(values, t, inputs[:, t], transpose) for t in periods], 1)

    def feedbacks(self, values: Array, errors: Array, transpose: bool = False) -> list[Array]:
        if self._is_stacked:
            return self._stacked(values).feedbacks(errors, transpose)
        if transpose:
            return [self.invert(values, part, True) for part in self.lags_of(errors, True)]
        return self.lags_of(self.invert(values, errors))

    def _traces(self, values: Array, t: int, left: Array, right: Array, twice: bool) -> Array:
        """The sums of left' G_k right, and if ``twice`` then those of left' G_k G_l right."""
        alone = self.on(self.w.periods(slice(t, t + 1)))
        solve = partial(self.solve_period, values, t)
        fed = np.array(alone.lags_of(solve(right)[:, None]))[:, :, 0]
        first = np.einsum("kim,im->k", fed, left)
        if not twice:
            return first
        back = np.array([solve(one[:, 0], True) for one in alone.lags_of(left[:, None], True)])
        return np.vstack([first, back.reshape(len(fed), -1) @ fed.reshape(len(fed), -1).T])

    def logdet(self, values: Array, rough: bool = False) -> Array:
        if self._is_stacked:
            return self._stacked(values).logdet()
        if (key := values.tobytes()) not in self._jets:
            periods, counts = self.w.kind_periods
            found = counts @ np.array([self._logdet(values, t) for t in periods])
            self._jets = dict([*self._jets.items(), (key, found)][-_KEPT_JETS:])
        return self._jets[key]

    def multipliers(self, values: Array, n_cells: int) -> Array:
        return self._stacked(values).multipliers(n_cells)

    def _logdet(self, values: Array, t: int) -> Array:
        """The value and the gradient are exact. A large matrix's Hessian comes from probes."""
        if self._is_dense:
            alone = np.array([t]), np.zeros(1, int)
            return DenseLags(self.operators, self.shapes, values, *alone).logdet()
        factor, size = self._kept_factor(values, t), self.w.shape[0]
        probes = sign_probes(size, _PROBES)
        hessian = self._traces(values, t, probes, probes, True)[1:]
        # A group or a stretch of the curve may not occur in this period, and then needs no step.
        gradient, steps = np.zeros(len(values)), _STEP * self.units * (hessian.diagonal() != 0)
        gradient[steps > 0] = first_derivatives(
            lambda at: self._factor(at, t).logdet, values, steps, factor.logdet
        )
        gradient += steps * hessian.diagonal() / 2  # which forward differences lack
        return jet(factor.logdet, gradient, -hessian)

    def traces(self, matrices: Sequence[LowRank], values: Array, twice: bool = False) -> Array:
        if self._is_narrow:
            return self._stacked(values).traces(matrices, twice)
        return np.sum([self._traces(values, c.period, c.left, c.right, twice) for c in matrices], 0)

    def traces_and_slopes(self, matrices: Sequence[LowRank], values: Array) -> Array:
        return self.traces(matrices, values, True)

    def maximise(
        self, squares: Array, rank: int, term: Term, start: Array, rough: bool, maxiter: int
    ) -> Maximum:
        def guarded(values: Array, rough: bool) -> Array:
            return term(values, rough) + self._barrier(values)

        return super().maximise(
            squares, rank, guarded if self.n_basis else term, start, rough, maxiter
        )

    def _barrier(self, values: Array) -> Array | float:
        """Zero for a curve well inside its range. Without it, a search would stick at the edge."""
        rhos = self._rhos(values)
        near = np.abs(rhos) > _SOFT_EDGE
        if self.outline is None or not near.any():
            return 0.0
        width = 1 - _SOFT_EDGE
        x = (np.abs(rhos[near]) - _SOFT_EDGE) / width
        rows = np.sign(rhos[near])[:, None] * self.outline[near] / (self.w.bound * width)
        rows = np.pad(rows, ((0, 0), (0, len(values) - self.n_varying)))
        # It is log(1 - x) without its first two powers, and so starts smoothly.
        height = np.log1p(-x) + x + x**2 / 2
        slope, curvature = 1 + x - 1 / (1 - x), 1 - 1 / (1 - x) ** 2
        return jet(height.sum(), slope @ rows, rows.T * curvature @ rows)

    def warnings(self, values: Array) -> list[str]:
        held = (
            "The curve of rho comes close to the edge of its stable range, and is held inside it. "
            "Its errors cannot be trusted there. A common trend often causes this: use time "
            "effects."
        )
        return [held] if self.n_basis and np.abs(self._rhos(values)).max() > _SOFT_EDGE else []

    def largest_root(self, values: Array, lags: Array) -> float:
        """As the plain filter's: the largest eigenvalue of the companion form in any one period."""
        dense_size = size_limits().dense_filter_eigenvalues

        def root(t: int) -> float:
            def step(past: Array) -> Array:
                past = past.reshape(len(lags), self.w.shape[0], -1)
                own, spread = np.tensordot(lags.T, past, 1)
                latest = self.solve_period(values, t, own + self.w.period(t).times(spread))
                return np.concatenate([latest, *past[:-1]])

            size = len(lags) * self.w.shape[0]
            operator = LinearOperator((size, size), step, matmat=step, dtype=float)
            return abs(extreme_eigenvalue(operator, "LM", dense_size, tol=1e-3))

        return max(map(root, self.w.kind_periods[0]))


def _is_stable(spread: Any) -> bool:
    """Whether every eigenvalue of I - S lies in the right half-plane. Small row sums prove it."""
    if abs(spread).sum(axis=1).max() < 1:
        return True
    dense_size = size_limits().dense_filter_eigenvalues
    return extreme_eigenvalue(spread, "LR", dense_size, tol=1e-5).real < 1


class LagByPeriod(SeveralLags):
    """A rho that depends on time alone. Each period is then the plain spatial lag model."""

    key, is_costly, has_multipliers = "lag by period", False, True

    def rhos(self, values: Array) -> Array:
        """Each period's."""
        return self.shapes[0] @ values

    def plain_rho(self, values: Array, t: int) -> float:
        return float(self.shapes[0, t] @ values)

    def _chained(self, jets: Array, shapes: Array) -> Array:
        """From some periods' jets in their own rho to their sum's in the parameters."""
        return jet(jets[:, 0].sum(), jets[:, 1] @ shapes, shapes.T * jets[:, 2] @ shapes)

    def solve_period(self, values: Array, t: int, inputs: Array, transpose: bool = False) -> Array:
        if self._is_narrow:
            return super().solve_period(values, t, inputs, transpose)
        return self.w.period(t).solve(self.plain_rho(values, t), inputs, transpose)

    def logdet(self, values: Array, rough: bool = False) -> Array:
        (periods, counts), rhos = self.w.kind_periods, self.rhos(values)
        jets = np.array([self.w.period(t).logdet(rhos[t], rough) for t in periods])
        return self._chained(counts[:, None] * jets, self.shapes[0, periods])

    def correction(self, matrices: Sequence[LowRank]) -> Term:
        terms: list[Term] = []
        plain = LagFilter().on(self.w)
        for k, part in enumerate(matrices):
            earlier = matrices[k - 1]
            same = (
                k
                and self.w.which[part.period] == self.w.which[earlier.period]
                and np.array_equal(part.left, earlier.left)
                and np.allclose(part.right, earlier.right, rtol=0, atol=1e-13)
            )
            terms.append(terms[-1] if same else plain.correction([part]))
        return partial(self._by_period, terms, self.shapes[0, [part.period for part in matrices]])

    def _by_period(self, terms: list[Term], shapes: Array, values: Array, rough: bool) -> Array:
        jets = [term(rho, rough) for term, rho in zip(terms, (shapes @ values)[:, None])]
        return self._chained(np.array(jets), shapes)

    def multipliers(self, values: Array, n_cells: int) -> Array:
        periods, counts = self.w.kind_periods
        rhos, matrices = self.rhos(values)[periods], map(self.w.period, periods)
        sums = [(-m.logdet(rho)[1], m.total_spillover(rho)) for m, rho in zip(matrices, rhos)]
        return np.column_stack([1 + (counts * rhos) @ sums / n_cells, counts @ sums / n_cells])

    def largest_root(self, values: Array, lags: Array) -> float:
        plain, rhos = LagFilter().on(self.w), self.rhos(values)
        return max(plain.largest_root(np.array([rho]), lags) for rho in (rhos.min(), rhos.max()))

"""Seeded simulators of the papers' designs.

Each takes the panel's size, the design's parameters, and ``rng``, a seed or a generator. ``w``
replaces the paper's weights and sets the number of entities.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, sparse

from spatialpanel._checks import Array, check_choice, check_count, check_size
from spatialpanel._limits import MOST_CELLS
from spatialpanel._progress import shown
from spatialpanel._types import Seed
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from spatialpanel.parts.dynamics import Recursion, System
from spatialpanel.parts.lag_filter import LagFilter
from spatialpanel.weights import Weights
from spatialpanel.weights.core import WeightsLike
from spatialpanel.weights.decay import Decay

Curve = Callable[[Array], Array]
_BURN_IN, _MOST_POINTS = 100, 5_000


@dataclass(frozen=True)
class Simulation:
    """A simulated panel. It unpacks to ``data, w``, like the bundled ones.

    Attributes
    ----------
    data : DataFrame
        One row for each ``entity`` and ``time``.
    w : Weights
        The weights.
    formula, options
        The true model is ``Model.from_formula(formula, data, **options)``.
    params : dict
        The true parameters, by their names in the results.
    curves : dict
        The true curves, as functions of ``by``.
    """

    data: pd.DataFrame
    w: Weights
    formula: str
    options: dict[str, Any]
    params: dict[str, float]
    curves: dict[str, Curve] = field(default_factory=dict)

    def __iter__(self) -> Any:
        return iter((self.data, self.w))


class _Panel:
    """The grid, the weights and the random stream of one simulation."""

    def __init__(self, n_entities: int, n_periods: int, w: Any, rng: Seed) -> None:
        check_count("n_entities", n_entities, 3)
        check_count("n_periods", n_periods, 2)
        size = int(n_entities) * int(n_periods)
        check_size("n_entities times n_periods", size, MOST_CELLS, 80.0 * size, "Ask for fewer.")
        if w is None:
            rows = max(k for k in range(1, math.isqrt(n_entities) + 1) if n_entities % k == 0)
            w = Weights.lattice(rows, n_entities // rows)
        self.w = Weights(w)
        self.shape = (len(self.w.ids), n_periods)
        self.matrix = SpatialMatrix(self.w.sparse)
        self.rng = np.random.default_rng(rng)

    def operator(self, n_periods: int) -> PanelOperator:
        return PanelOperator([self.matrix], np.zeros(n_periods, int))

    def solve(self, inputs: Array, rho: float, *lags: float, start: Array | None = None) -> Array:
        if not self.matrix.stable.contains(rho):
            raise ValueError(f"The spatial parameter {rho} is too large for these weights.")
        outcome = LagFilter().on(self.operator(inputs.shape[1]))
        system = (Recursion if lags else System)(outcome, np.array([rho]), np.array(lags))
        initial = None if start is None else np.column_stack([start, self.matrix.times(start)])
        return system.solve(inputs[:, :, None], initial)[:, :, 0]

    def noise(self, kind: str, shape: tuple[int, ...]) -> Array:
        """Mean zero and variance one. Skewed noise is a chi-squared with three df."""
        check_choice("The distribution", kind, ("normal", "skewed", "uniform"))
        if kind == "skewed":
            return (self.rng.chisquare(3, shape) - 3) / math.sqrt(6)
        if kind == "uniform":
            return self.rng.uniform(-math.sqrt(3), math.sqrt(3), shape)
        return self.rng.standard_normal(shape)

    def simulation(
        self,
        columns: dict[str, Array],
        formula: str,
        params: dict[str, float],
        curves: dict[str, Curve] | None = None,
        **options: Any,
    ) -> Simulation:
        n_entities, n_periods = columns["y"].shape
        first = 1 - (n_periods - self.shape[1])  # a dynamic design starts with period zero
        data = pd.DataFrame(
            {
                "entity": self.w.ids.repeat(n_periods),
                "time": np.tile(np.arange(first, first + n_periods), n_entities),
                **{
                    name: np.broadcast_to(v, (n_entities, n_periods)).ravel()
                    for name, v in columns.items()
                },
            }
        )
        options = {"w": self.w, "entity": "entity", "time": "time", **options}
        return Simulation(data, self.w, formula, options, params, curves or {})


def _wave(u: Array) -> Array:
    return 0.5 * u + np.sin(1.5 * u)


def _parabola(u: Array) -> Array:
    return u**2 + 0.5 * u


def _two_curves(
    panel: _Panel,
    outcome: Callable[[Array], Array],
    params: dict[str, float],
    curves: tuple[Curve, Curve] | None,
    errors: str,
    **options: Any,
) -> Simulation:
    """The regressors and effects that both papers of Li and Chen use.

    ``outcome`` turns their sum into y, adding the errors.
    """
    columns = {name: panel.rng.uniform(-2, 2, panel.shape) for name in ("x1", "x2", "z1", "z2")}
    u = columns["u"] = panel.rng.uniform(-3, 3, panel.shape)
    first, second = curves or (_wave, _parabola)
    mean = (
        columns["z1"] + 1.5 * columns["z2"] + first(u) * columns["x1"] + second(u) * columns["x2"]
    )
    y = outcome(mean + panel.noise(errors, (panel.shape[0], 1)))
    return panel.simulation(
        {"y": y, **columns},
        "y ~ 0 + z1 + z2",
        {"z1": 1.0, "z2": 1.5, **params, "sigma2": 0.5},
        {"x1": first, "x2": second},
        varying="0 + x1 + x2",
        by="u",
        **options,
    )


@shown
def simulate_random_effects_lag(
    n_entities: int = 100,
    n_periods: int = 10,
    *,
    rho: float = 0.5,
    errors: str = "normal",
    curves: tuple[Curve, Curve] | None = None,
    w: WeightsLike | None = None,
    rng: Seed = None,
) -> Simulation:
    """The design of Li, Chen and Chen (2021), for :class:`~spatialpanel.SpatialLag`.

    On a rook lattice, ``z1`` and ``z2`` have coefficients 1 and 1.5, and ``x1`` and ``x2`` the
    ``curves``, by default 0.5 u + sin(1.5 u) and u^2 + 0.5 u for u in (-3, 3). The effects have
    variance 1 and the errors 0.5. Both are ``"normal"``, ``"skewed"`` or ``"uniform"``.
    """
    panel = _Panel(n_entities, n_periods, w, rng)

    def outcome(mean: Array) -> Array:
        return panel.solve(mean + math.sqrt(0.5) * panel.noise(errors, panel.shape), rho)

    params = {"rho": rho, "sigma2_entity": 1.0}
    return _two_curves(panel, outcome, params, curves, errors, effects="random")


@shown
def simulate_matrix_exponential(
    n_entities: int = 100,
    n_periods: int = 10,
    *,
    alpha: float = -0.6,
    errors: str = "normal",
    w: WeightsLike | None = None,
    rng: Seed = None,
) -> Simulation:
    """The curves of :func:`simulate_random_effects_lag` in a :class:`~spatialpanel.MESS` model."""
    panel = _Panel(n_entities, n_periods, w, rng)

    def outcome(mean: Array) -> Array:
        noisy = mean + math.sqrt(0.5) * panel.noise(errors, panel.shape)
        return panel.operator(n_periods).exponential(-alpha, noisy)

    return _two_curves(panel, outcome, {"alpha": alpha}, None, errors, effects="fixed")


@shown
def simulate_space_time_error(
    n_entities: int = 49,
    n_periods: int = 10,
    *,
    lam: float = 0.4,
    phi: float = 0.4,
    errors: str = "normal",
    w: WeightsLike | None = None,
    rng: Seed = None,
) -> Simulation:
    """The design of Li, Chen and Li (2023), for :class:`~spatialpanel.SpatialError`.

    It has the same curves, and stationary errors with the parameters lambda (``lam``) and ``phi``.
    """
    panel = _Panel(n_entities, n_periods, w, rng)
    if abs(phi) >= 1 or not panel.matrix.stable.contains(lam, abs(phi)):
        raise ValueError(f"The errors are not stationary at lam={lam} and phi={phi}.")

    def outcome(mean: Array) -> Array:
        noise = math.sqrt(0.5) * panel.noise(errors, (panel.shape[0], _BURN_IN + n_periods))
        return mean + panel.solve(noise, lam, phi)[:, _BURN_IN:]

    params = {"lambda": lam, "phi": phi}
    return _two_curves(panel, outcome, params, None, errors, effects="fixed", serial=True)


@shown
def simulate_time_varying_lag(
    n_entities: int = 30,
    n_periods: int = 30,
    *,
    rho: float = 0.3,
    trend: str = "sine",
    coefficients: str = "varying",
    w: WeightsLike | None = None,
    rng: Seed = None,
) -> Simulation:
    """The design of Liang, Gao and Gong, for :class:`~spatialpanel.SpatialLag`.

    Entities stand in a ring, with two neighbours on each side. With s = t / T, the mean of ``x``
    is 0, 1 or 2 sin(pi s) for the ``trend`` ``"zero"``, ``"one"`` or ``"sine"``. The
    ``coefficients`` are both one (``"constant"``); 1 and 1 + 2 s + 2 s^2 (``"slope"``); or
    1 + 3 s and that slope (``"varying"``). The effects are correlated with ``x``.
    """
    check_choice("trend", trend, ("zero", "one", "sine"))
    check_choice("coefficients", coefficients, ("constant", "slope", "varying"))
    if w is None:
        check_count("n_entities", n_entities, 5)
        w = Weights({i: [(i + k) % n_entities for k in (-2, -1, 1, 2)] for i in range(n_entities)})
    panel = _Panel(n_entities, n_periods, w, rng)
    # An autoregression across entities, then one over time.
    shocks = panel.rng.standard_normal((panel.shape[0], _BURN_IN + n_periods))
    shocks[0] /= math.sqrt(0.75)
    across = signal.lfilter([math.sqrt(0.75)], [1, -0.5], shocks, axis=0)
    random_part = signal.lfilter([1], [1, -0.2], across, axis=1)[:, _BURN_IN:]
    time = np.arange(1, n_periods + 1)
    x = random_part + {"zero": 0, "one": 1, "sine": 2 * np.sin(np.pi * time / n_periods)}[trend]
    effects = random_part.mean(axis=1)
    effects[0] -= effects.sum()

    def intercept(t: Array) -> Array:
        return 1 + 3 * (coefficients == "varying") * t / n_periods

    def slope(t: Array) -> Array:
        return 1 + 2 * (coefficients != "constant") * (t / n_periods + (t / n_periods) ** 2)

    mean = intercept(time) + slope(time) * x + effects[:, None]
    y = panel.solve(mean + panel.noise("normal", panel.shape), rho)
    return panel.simulation(
        {"y": y, "x": x},
        "y ~ 1",
        {"rho": rho, "sigma2": 1.0},
        {"Intercept": intercept, "x": slope},
        varying="x",
        by="time",
        effects="fixed",
    )


@shown
def simulate_dynamic_lag(
    n_entities: int = 100,
    n_periods: int = 20,
    *,
    gamma: float = 0.4,
    rho: float = 0.3,
    delta: float = 0.0,
    w: WeightsLike | None = None,
    rng: Seed = None,
) -> Simulation:
    """A dynamic :class:`~spatialpanel.SpatialLag` with fixed effects, started long before.

    ``gamma`` and ``delta`` are the coefficients of ``L.y`` and ``W.L.y``. The regressor ``x``,
    the effects and the errors are standard normal. Period 0 holds the initial values.
    """
    panel = _Panel(n_entities, n_periods, w, rng)
    x, noise = panel.noise("normal", (2, panel.shape[0], _BURN_IN + n_periods + 1))
    y = panel.solve(x + noise + panel.noise("normal", (panel.shape[0], 1)), rho, gamma, delta)
    params = {
        "x": 1.0,
        "L.y": gamma,
        **({"W.L.y": delta} if delta else {}),
        "rho": rho,
        "sigma2": 1.0,
    }
    return panel.simulation(
        {"y": y[:, _BURN_IN:], "x": x[:, _BURN_IN:]},
        "y ~ x",
        params,
        effects="fixed",
        dynamic="spacetime" if delta else True,
    )


@shown
def simulate_dynamic_quantile(
    n_entities: int = 100,
    n_periods: int = 50,
    *,
    gamma: float = 0.5,
    rho: float = 0.5,
    effects: str = "normal",
    w: WeightsLike | None = None,
    rng: Seed = None,
) -> Simulation:
    """The design of Feng, Li and Zhu, for :class:`~spatialpanel.SpatialQuantile`.

    An entity's effect is 1 + x + (1 + abs(x)) eta, where x is uniform on (-1, 1) and eta is
    ``"normal"``, ``"uniform"`` or ``"skewed"`` with variance one. Period 0 holds the initial
    values, which are independent standard normal.
    """
    panel = _Panel(n_entities, n_periods, w, rng)
    x = panel.rng.uniform(-1, 1, (panel.shape[0], 1))
    effect = 1 + x + (1 + np.abs(x)) * panel.noise(effects, x.shape)
    z, noise = panel.noise("normal", (2, panel.shape[0], n_periods + 1))
    y = panel.solve((effect + z + noise)[:, 1:], rho, gamma, start=noise[:, 0])
    names = ("Intercept", "z", "x", "scale.Intercept", "scale.x", "sigma2")
    params = {**dict.fromkeys(names, 1.0), "L.y": gamma, "rho": rho}
    columns = {"y": np.column_stack([noise[:, 0], y]), "z": z, "x": x}
    return panel.simulation(columns, "y ~ z + x", params, scale="x")


@shown
def simulate_staggered_policy(
    n_entities: int = 100,
    n_periods: int = 14,
    *,
    rho: float = 0.3,
    w: WeightsLike | None = None,
    rng: Seed = None,
) -> Simulation:
    """A policy ``d`` that spills over, for :class:`~spatialpanel.SpatialLag` with ``event(d)``.

    Four random fifths of the entities adopt it one after another, and the last never does. Its
    coefficient is 0.3 for each period since adoption, that one included, and its Durbin coefficient
    is 0.4 of that. The errors are AR(0.5). ``params`` leaves out the event's dummies.
    """
    check_count("n_periods", n_periods, 6)
    panel = _Panel(n_entities, n_periods, w, rng)
    starts = np.append(np.linspace(n_periods / 4.5, n_periods / 1.15, 4).astype(int), n_periods)
    age = np.arange(n_periods) - panel.rng.permutation(np.resize(starts, panel.shape[0]))[:, None]
    effect, (x, errors) = 0.3 * np.maximum(age + 1, 0), panel.noise("normal", (2, *panel.shape))
    errors[:, 0] /= 0.75**0.5
    for t in range(1, n_periods):
        errors[:, t] += 0.5 * errors[:, t - 1]
    effects = panel.noise("normal", (panel.shape[0], 1)) + panel.noise("normal", (n_periods,))
    y = panel.solve(effect + 0.4 * panel.matrix.times(effect) + x + effects + errors, rho)
    columns, params = {"y": y, "x": x, "d": 1 * (age >= 0)}, {"x": 1.0, "W.x": 0.0, "rho": rho}
    return panel.simulation(columns, "y ~ x + event(d)", params, effects="twoway", durbin=True)


@shown
def simulate_counts(
    n_entities: int = 100,
    n_periods: int = 10,
    *,
    rho: float = 0.4,
    w: WeightsLike | None = None,
    rng: Seed = None,
) -> Simulation:
    """Overdispersed counts ``y`` among ``pop`` people, for :class:`~spatialpanel.SpatialGLM`.

    The log of their rate has two-way effects and the spillover of 0.3 times ``x``. Each mean is
    multiplied by a gamma variable of shape 4. About a third of the counts are zero.
    """
    panel = _Panel(n_entities, n_periods, w, rng)
    x, sizes = panel.noise("normal", panel.shape), panel.noise("normal", (panel.shape[0], 1))
    effects = panel.noise("normal", (panel.shape[0], 1)) + panel.noise("normal", (n_periods,))
    pop = np.round(15_000 * np.exp(sizes / 2)) * np.ones(panel.shape)
    mean = pop / 10_000 * np.exp(panel.solve(0.3 * x, rho) + 0.3 * effects)
    y = panel.rng.poisson(mean * panel.rng.gamma(4, 1 / 4, panel.shape))
    columns, params = {"y": y, "x": x, "pop": pop}, {"x": 0.3, "rho": rho}
    return panel.simulation(columns, "y ~ x", params, effects="twoway", exposure="pop")


@shown
def simulate_decay(
    n_entities: int = 100,
    n_periods: int = 10,
    *,
    rho: float = 0.5,
    decay: float = 2.0,
    rng: Seed = None,
) -> Simulation:
    """A spatial lag model whose weights fall with a power of the distance, for :class:`Decay`.

    The points, in the columns ``east`` and ``north``, are uniform on a square of side 100.
    """
    check_count("n_entities", n_entities, 3, _MOST_POINTS)
    rng = np.random.default_rng(rng)
    points = pd.DataFrame(100 * rng.random((n_entities, 2)), columns=["east", "north"])
    weights = Decay(points, ids=range(n_entities))
    panel = _Panel(n_entities, n_periods, weights.weights(decay), rng)
    x, errors = panel.noise("normal", (2, *panel.shape))
    effects = panel.noise("normal", (n_entities, 1)) + panel.noise("normal", (n_periods,))
    columns = {"y": panel.solve(x + effects + errors, rho), "x": x}
    columns |= {name: np.outer(one, np.ones(n_periods)) for name, one in points.items()}
    params = {"x": 1.0, "rho": rho, "decay": decay, "sigma2": 1.0}
    return panel.simulation(columns, "y ~ x", params, effects="twoway", w=weights)


@shown
def simulate_heterogeneous_lag(
    n_entities: int = 49, n_periods: int = 60, *, w: WeightsLike | None = None, rng: Seed = None
) -> Simulation:
    """A spatial lag model with two-way effects, in which each entity has its own parameters.

    They are uniform: rho on (0, 0.8), and the slope and the errors' variance on (0.5, 1.5). The
    columns ``rho`` and ``slope`` hold each entity's, and ``params`` their expected values.
    """
    panel = _Panel(n_entities, n_periods, w, rng)
    size, ones = panel.shape[0], np.ones(panel.shape)
    rho, slope, variance = panel.rng.uniform([0, 0.5, 0.5], [0.8, 1.5, 1.5], (size, 3)).T[..., None]
    x, errors = panel.noise("normal", (2, *panel.shape))
    effects = panel.noise("normal", (size, 1)) + panel.noise("normal", (n_periods,))
    spread = sparse.diags_array(rho[:, 0] * panel.matrix.stable.bound) @ panel.w.sparse
    y = Factor(sparse.eye_array(size) - spread).solve(slope * x + effects + variance**0.5 * errors)
    columns = {"y": y, "x": x, "rho": rho * ones * panel.matrix.stable.bound, "slope": slope * ones}
    params = {"x": 1.0, "rho": 0.4 * panel.matrix.stable.bound, "sigma2": 1.0}
    return panel.simulation(columns, "y ~ x", params, effects="twoway", heterogeneous=True)


@shown
def simulate_quantile_lag(
    n_entities: int = 100, n_periods: int = 20, *, w: WeightsLike | None = None, rng: Seed = None
) -> Simulation:
    """Random coefficients that rise with the rank, for :class:`~spatialpanel.SpatialQuantReg`.

    With z the standard normal's quantile at q, rho is 0.4 + 0.03 z and the slope of ``x`` is
    1 + 0.3 z. ``params`` are those of the median.
    """
    panel = _Panel(n_entities, n_periods, w, rng)
    effects, ranks = panel.noise("normal", (panel.shape[0], 1)), panel.noise("normal", panel.shape)
    x = panel.rng.uniform(0, 3, panel.shape) + 0.5 * (effects > 0)
    y = inputs = x * (1 + 0.3 * ranks) + effects + 0.5 * ranks
    for _ in range(_BURN_IN):  # the series of the inverse filter
        y = inputs + (0.4 + 0.03 * ranks) * panel.matrix.times(y)
    return panel.simulation({"y": y, "x": x}, "y ~ x", {"x": 1.0, "rho": 0.4}, effects="fixed")

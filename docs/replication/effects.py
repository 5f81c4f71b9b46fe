"""Coverage of marginal impacts, impulse responses and counterfactuals, and the size of tests."""

import numpy as np
from maps import frame, map_of
from monte_carlo import QML, Study, covers, decimals, percent, rejects

import spatialpanel as sp

RHO, GAMMA, DELTA, HORIZONS = 0.3, 0.4, 0.1, 8
FORMULA = "y ~ x + I(x ** 2) + x:z + lag(x) + a + b"
EFFECTS = ("direct", "indirect", "total")


def impacts_of(matrix):
    direct, total = np.trace(matrix) / len(matrix), matrix.sum() / len(matrix)
    return np.array([direct, total - direct, total])


def holds(table, truth):
    return covers(table["lower"].to_numpy(), truth, table["upper"].to_numpy())


def draw(rng, name, t):
    """A dynamic Durbin model with skewed errors, in which a and b have no effect."""
    w = map_of(name)[0]
    dense, start = w.sparse.toarray(), 30
    n, other = len(dense), dense @ dense - np.diag(np.diag(dense @ dense))
    other /= other.sum(axis=1, keepdims=True)
    x, z, a, b = rng.standard_normal((4, n, start + t + 1))
    effects, errors = rng.standard_normal((n, 1)), (rng.chisquare(8, x.shape) - 8) / 4

    def path(x, w, errors, first=1, y=None):
        inputs = (
            x + 0.2 * x**2 + 0.3 * x * z + 0.5 * np.roll(x, 1, 1) + 0.4 * w @ x + effects + errors
        )
        y, inverse = (
            np.zeros(x.shape) if y is None else y.copy(),
            np.linalg.inv(np.eye(n) - RHO * w),
        )
        for s in range(first, x.shape[1]):
            lagged = (dense if s == first else w) @ y[:, s - 1]
            y[:, s] = inverse @ (inputs[:, s] + GAMMA * y[:, s - 1] + DELTA * lagged)
        return y

    y = path(x, dense, errors)
    data = frame(**{k: v[:, start:] for k, v in {"y": y, "x": x, "z": z, "a": a, "b": b}.items()})
    model = sp.SpatialLag.from_formula(
        FORMULA, data, w=w, dynamic="spacetime", durbin="x + a + b", effects="fixed"
    )
    res = model.fit(**QML)

    now = np.diag((1 + 0.4 * x + 0.3 * z)[:, start + 1 :].mean(axis=1)) + 0.4 * dense
    inverse, memory = np.linalg.inv(np.eye(n) - RHO * dense), GAMMA * np.eye(n) + DELTA * dense
    responses = [inverse @ now]
    for horizon in range(HORIZONS):
        responses.append(inverse @ (memory @ responses[-1] + 0.5 * np.eye(n) * (horizon == 0)))
    steady = np.linalg.solve(np.eye(n) - RHO * dense - memory, now + 0.5 * np.eye(n))
    truth = np.array([impacts_of(one) for one in responses])
    bands = res.impulse_response("x", HORIZONS, band="simultaneous")
    found = {
        "marginal": holds(res.marginal_impacts("x"), truth[0]),
        "long run": holds(res.marginal_impacts("x", "long"), impacts_of(steady)),
        f"response at {HORIZONS}": holds(
            res.impulse_response("x", HORIZONS).loc[HORIZONS], truth[-1]
        ),
        "response at once": holds(bands, truth.ravel()).reshape(-1, 3).min(axis=0),
        "convergence": holds(res.convergence(), impacts_of(inverse @ memory - np.eye(n))),
    }
    row = {f"{key}, {effect}": ok for key, oks in found.items() for effect, ok in zip(EFFECTS, oks)}

    # In the last three periods, a third of the entities get more x, or all get other neighbours.
    first, more = x.shape[1] - 3, x.copy()
    more[: n // 3, first:] += 1
    late = data.assign(x=more[:, start:].ravel())[data.index.codes[1] > t - 3]
    base = path(x, dense, 0, first, y)
    change = (path(more, dense, 0, first, y) - base)[:, first:]
    row["counterfactual, mean"] = holds(res.counterfactual(late, "all"), change.mean())[0]
    row["counterfactual, rows"] = holds(res.counterfactual(late), change.ravel()).mean()
    change = (path(more, other, 0, first, y) - base)[:, first:]
    rewired = res.counterfactual(late, "entity", w=sp.Weights(other, w.ids))
    row["other weights, entities"] = holds(rewired, change.mean(axis=1)).mean()
    tests = {
        "total": {},
        "direct and indirect": {"effect": ["direct", "indirect"]},
        "long run, marginal": {"marginal": True, "horizon": "long"},
    }
    return row | {
        f"rejects, {k}": rejects(res.test_impacts(["a", "b"], **v).pvalue) for k, v in tests.items()
    }


def coverage(study):
    found = study.run(draw, 500, name="states", t=30).mean()
    study.report("effects", [{"effect": key, "%": percent(value)} for key, value in found.items()])


def draw_growth(rng):
    """Nine periods of an outcome with gamma = 0.6, as in a panel of five-year growth."""
    sim = sp.datasets.simulate_dynamic_lag(
        n_periods=8, gamma=0.6, rho=0.2, w=map_of("lattice 12")[0], rng=rng
    )
    dense, keys = sim.w.sparse.toarray(), {"w": sim.w, "entity": "entity", "time": "time"}
    truth = impacts_of(0.6 * np.linalg.inv(np.eye(len(dense)) - 0.2 * dense))[0] - 1
    growth = sp.SpatialLag.from_formula("diff(y) ~ lag(y) + x", sim.data, **keys, durbin="lag(y)")
    levels = sp.SpatialLag.from_formula("y ~ x", sim.data, **keys, dynamic="spacetime")
    tables = {
        "diff(y) ~ lag(y)": growth.fit().impacts().loc["lag(y)"],
        "convergence()": levels.fit().convergence(),
    }
    errors = {f"error {name}": table["coef"].iloc[0] - truth for name, table in tables.items()}
    return errors | {name: holds(table, truth)[0] for name, table in tables.items()}


def growth(study):
    found = study.run(draw_growth, 500).mean()
    rows = [
        {"call": name, "bias": decimals(found[f"error {name}"], 3), "%": percent(found[name])}
        for name in found.index
        if "error" not in name
    ]
    study.report("convergence", rows)


if __name__ == "__main__":
    Study(__doc__, [coverage, growth])

"""A fitted case as full matrices and plain NumPy terms, with responses found by differences."""

import numpy as np
import pandas as pd
from scipy import linalg

from spatialpanel.curves.tables.values import with_parameter_curves

DEPTH = 3  # no term of a case looks back further than two periods


def back(values, k=1):
    return np.pad(values, ((0, 0), (k, 0)), constant_values=np.nan)[:, :-k]


# The columns that a case's formula can make, from grids (N, T) by name.
COLUMNS = {
    "I(v ** 2)": lambda d: d["v"] ** 2,
    "np.log(v)": lambda d: np.log(d["v"]),
    "v:u": lambda d: d["v"] * d["u"],
    "v:flag": lambda d: d["v"] * d["flag"],
    "lag(u)": lambda d: back(d["u"]),
    "lag(v)": lambda d: back(d["v"]),
    "diff(np.log(v), 2)": lambda d: np.log(d["v"]) - back(np.log(d["v"]), 2),
    "flag:lag(flag)": lambda d: d["flag"] * back(d["flag"]),
}


class DenseSystem:
    def __init__(self, case, res):
        self.params, self._layout = res.params, res._state.layout
        self.grids = {
            name: case.data.assign(own=case.data[name])
            .pivot(index="id", columns="t", values="own")
            .to_numpy(float)
            for name in ("x", "z", "u", "v", "s", "flag", "t")
        }
        self._curves = with_parameter_curves(res._state) if self._layout.curves else None
        self.periods, self._options = self._layout.period_labels.tolist(), case.options
        if res.fitted_weights is not None:
            self._options = case.options | {"w": res.fitted_weights.sparse.toarray()}
        self.size, self._late = len(case.labels), case.data.groupby("t")["late"].first()

    def w(self, t, name=None, option="w"):
        w = self._options[option]
        return w[t if name is None else name] if isinstance(w, dict) else w

    def _lagged(self, values, lagged):
        option = "durbin_w" if "durbin_w" in self._options else "w"
        name = lagged if isinstance(lagged, str) else None
        own = [values[:, t] for t in self.periods]
        return np.array(
            [self.w(t, name, option) @ x if lagged else x for t, x in zip(self.periods, own)]
        ).T

    def _curve(self, k, at):
        return self._curves.values(k, at.ravel(), self._curves.coefs).reshape(at.shape)

    def inputs(self, grids):
        """What the terms that can move add to the equations (N, periods)."""
        total = np.zeros((self.size, len(self.periods)))
        for coef, (name, lagged) in zip(self.params, self._layout.exog):
            if name in COLUMNS or name in grids:
                column = COLUMNS[name](grids) if name in COLUMNS else grids[name]
                total += coef * self._lagged(column, lagged)
        for k, ((name, lagged), by) in enumerate(zip(self._layout.varying, self._layout.by)):
            x = grids.get(name, np.ones(grids["u"].shape))
            sites = self._layout.surfaces.get(by)
            at = 1.0 * sites.codes if sites else grids[by][:, self.periods]
            total += self._curve(k, at) * self._lagged(x, lagged)
        return total

    def filter(self, t):
        p, by = self.params, self._options.get("rho_by")
        far = self._options.get("extra_w", {}).get("far", 0 * self.w(t))
        if "alpha" in p:
            return linalg.expm(p["alpha"] * self.w(t) + p.get("alpha.far", 0) * far)
        if by in ("t", "s"):
            rho = self._curve(len(self._layout.varying), self.grids[by][:, [t]])
        elif by == "half":
            rho = np.where(np.arange(self.size)[:, None] % 2, p["rho[odd]"], p["rho[even]"])
        else:
            rho = p[f"rho[{self._late[t]}]"] if by else p.get("rho", 0)
        return np.eye(self.size) - rho * self.w(t) - p.get("rho.far", 0) * far

    def memory(self, t):
        """The matrices on the outcomes of one and of two periods before."""
        p, names = self.params, (("L.y", "W.L.y"), ("lag(y, 2)", "W.lag(y, 2)"))
        found = [
            p.get(own, 0) * np.eye(self.size) + p.get(lag, 0) * self.w(t) for own, lag in names
        ]
        found[1] += p.get("L2.y", 0) * np.eye(self.size) + p.get("W.L2.y", 0) * self.w(t)
        return found

    def jacobians(self, name, after, before, step, cycle=DEPTH):
        """The inputs' changes (lags, periods, N, N), when one entity's variable changes."""
        found, times = np.zeros((cycle, len(self.periods), self.size, self.size)), self.grids["t"]
        for entity, phase in np.ndindex(self.size, cycle):
            cells = (np.arange(self.size)[:, None] == entity) & (times % cycle == phase)
            one, other = (
                self.inputs({**self.grids, name: np.where(cells, values, self.grids[name])})
                for values in (after, before)
            )
            for place, t in enumerate(self.periods):
                found[(t - phase) % cycle, place, :, entity] = (one - other)[:, place] / step
        return found

    def _impacts(self, matrices):
        direct, total = np.trace(np.mean(matrices, 0)), np.mean(matrices, 0).sum()
        return np.array([direct, total - direct, total]) / self.size

    def impulse(self, jacobians, count):
        """The impacts (horizons, 3), with each period's weights held for good."""
        paths = []
        for place, t in enumerate(self.periods):
            (first, second), path = self.memory(t), [0 * self.w(t)] * 2
            for horizon in range(count):
                given = jacobians[horizon, place] if horizon < DEPTH else 0
                path.append(
                    np.linalg.solve(self.filter(t), first @ path[-1] + second @ path[-2] + given)
                )
            paths.append(path[2:])
        return np.array([self._impacts(one) for one in np.swapaxes(paths, 0, 1)])

    def steady_state(self, jacobians):
        pairs = zip(self.periods, jacobians.sum(axis=0))
        return self._impacts(
            [np.linalg.solve(self.filter(t) - sum(self.memory(t)), j) for t, j in pairs]
        )

    def counterfactual(self, **changed):
        """The outcome's change (N, periods). W y of an earlier period has that period's weights."""
        return self.caused(self.inputs(self.grids | changed) - self.inputs(self.grids))

    def event(self, data):
        """Each period's direct, indirect and total effect, treating one entity at a time."""
        treated = data.pivot(index="id", columns="t", values="d").to_numpy(bool)
        sums = np.zeros((2, len(self.periods)))
        for entity in np.flatnonzero(treated.any(axis=1)):
            start, moved = treated[entity].argmax(), 0
            for coef, (name, lagged) in zip(self.params, self._layout.exog):
                column = np.zeros(treated.shape)
                for t in range(start, treated.shape[1]):
                    column[entity, t] = name in (
                        f"event(d)[{start}, {t}]",
                        f"event(d)[{t - start}]",
                    )
                moved = moved + coef * self._lagged(column, lagged)
            change = self.caused(moved)
            sums += [change[entity], change.sum(axis=0)]
        direct, total = sums / np.maximum(treated[:, self.periods].sum(axis=0), 1)
        return pd.DataFrame(np.column_stack([direct, total - direct, total]), self.periods)

    def caused(self, moved):
        path, p = [np.zeros(self.size)] * 2, self.params
        for place, t in enumerate(self.periods):
            lags = p.get("L.y", 0) * path[-1] + p.get("W.L.y", 0) * self.w(max(t - 1, 0)) @ path[-1]
            earlier = p.get("W.L2.y", 0) * (self.w(max(t - 2, 0)) - self.w(t))
            given = moved[:, place] + lags + (self.memory(t)[1] + earlier) @ path[-2]
            path.append(np.linalg.solve(self.filter(t), given))
        return np.array(path[2:]).T

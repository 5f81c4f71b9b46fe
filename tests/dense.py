"""A slow, literal version of every model, with full NT x NT matrices.

It shares no code with the package, and stacks its rows by period where the package stacks them
by entity. It fits ``y ~ x + z``, or ``y ~ x`` with curves in an intercept and z along u.
"""

import numpy as np
from scipy import interpolate, linalg


def local_weights(x, u, at, width, kernel="epanechnikov"):
    """The weights (terms, rows) of the local linear coefficients at one point."""
    z = (u - at) / width
    weight = np.exp(-(z**2) / 2) if kernel == "gaussian" else np.maximum(1 - z**2, 0)
    design = np.hstack([x, x * z[:, None]])
    weighted = design.T * weight
    return np.linalg.solve(weighted @ design, weighted)[: x.shape[1]]


def smoother_matrix(x, u, width, kernel="epanechnikov"):
    return np.array([row @ local_weights(x, u, at, width, kernel) for row, at in zip(x, u)])


def spline_basis(u, df, at):
    knots = np.r_[[u.min()] * 3, np.linspace(u.min(), u.max(), df - 2), [u.max()] * 3]
    return interpolate.BSpline(knots, np.eye(df), 3)(at)


class Dense:
    def __init__(
        self,
        data,
        w,
        outcome="lag",
        effects="fixed",
        spatial=False,
        serial=False,
        lags=0,
        corrected=True,
        df=None,
        width=None,
        missing="unobserved",
        durbin=False,
        scale=False,
        order=1,
    ):
        self.__dict__.update(locals())
        n, t = data["id"].max() + 1, data["t"].max() + 1
        cells = data.set_index(["t", "id"]).reindex([(s, i) for s in range(t) for i in range(n)])
        seen = cells["y"].notna().to_numpy()
        cells = cells.fillna(0)
        matrices = [m.copy() for m in (w if isinstance(w, list) else [w] * t)]
        if missing == "absent":
            for matrix, present in zip(matrices, seen.reshape(t, n)):
                matrix *= np.outer(present, present)
                matrix /= np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)
        y, before = cells["y"].to_numpy(), []
        if lags:
            sides, start = [y, linalg.block_diag(*matrices) @ y][:lags], order * n
            before = [one[start - k * n : -k * n] for k in range(1, order + 1) for one in sides]
            cells, seen, y = cells[start:], seen[start:], y[start:]
            matrices, t = matrices[order:], t - order
        self.n, self.t, self.y, self.seen, self.matrices = n, t, y, seen, matrices
        self.big = linalg.block_diag(*matrices)
        self.entity = np.tile(np.eye(n), (t, 1))
        self.s = cells["s"].to_numpy()[:n]
        curved, self.random = bool(df or width), effects.startswith("random")
        columns = [cells[name].to_numpy() for name in ("x", "z")[: 2 - curved]]
        columns += [self.big @ column for column in columns] * durbin
        constant = [np.ones(n * t)] * (not curved and (self.random or effects == "pooled"))
        self.x = np.column_stack(constant + columns + before)[seen]
        self.varying, self.u = np.c_[np.ones(n * t), cells["z"]][seen], cells["u"].to_numpy()[seen]
        self.basis = np.zeros((seen.sum(), 0))
        if df:
            self.basis = np.hstack(
                [spline_basis(self.u, df, self.u) * v[:, None] for v in self.varying.T]
            )
        reached = self.big[:, ~seen & (missing == "unobserved") & bool(outcome or durbin)]
        entity = self.entity[:, : n * (effects in ("fixed", "twoway"))]
        time = np.repeat(np.eye(t), n, axis=0)[:, : t * (effects in ("time", "twoway"))]
        self.absorbed = np.hstack([entity, time, reached])[seen]
        self.counted = self.absorbed
        if not corrected:
            self.counted = np.hstack([entity[:, : n * serial], reached])[seen]
        self.rough = np.eye(seen.sum())
        if width:
            self.smoother = smoother_matrix(self.varying, self.u, width)
            rough = self.rough - self.smoother
            effects_of = np.linalg.pinv(rough @ self.absorbed, 1e-9) @ rough
            self.rough = rough @ (self.rough - self.absorbed @ effects_of)

    def split(self, params):
        k = self.x.shape[1]
        rho = params[k] if self.outcome else 0.0
        return params[:k], rho, params[k + bool(self.outcome) :]

    def root(self, variances, everywhere=False):
        """The matrix that turns independent innovations of variance one into the errors."""
        rest = list(variances)
        lam, phi = (rest.pop(0) if used else 0.0 for used in (self.spatial, self.serial))
        n, sigma = self.n, np.sqrt(rest.pop())
        filters = np.eye(n * self.t) - lam * self.big
        start = np.eye(n * self.t)
        step = phi * np.linalg.inv(filters[:n, :n])
        start[:n, :n] = linalg.sqrtm(linalg.solve_discrete_lyapunov(step, np.eye(n))).real
        own = sigma * np.linalg.solve(filters - phi * np.eye(n * self.t, k=-n), start)
        rows = self.seen | everywhere
        if not self.random:
            return own[rows]
        deviation = sigma * (rest[0] + rest[1] * self.s) if self.scale else np.sqrt(rest[0])
        effect = self.entity * deviation
        if self.effects == "random-spatial":
            effect = np.linalg.solve(filters, effect)
        return np.hstack([own, effect])[rows]

    def covariance(self, variances):
        return self.root(variances) @ self.root(variances).T

    def precision(self, variances, columns):
        free = linalg.null_space(columns.T) if columns.size else np.eye(len(columns))
        inner = free.T @ self.covariance(variances) @ free
        return free @ np.linalg.solve(inner, free.T), np.linalg.slogdet(2 * np.pi * inner)[1]

    def metric(self, variances):
        if self.width and len(variances) == 1:
            return np.eye(len(self.x)) / variances[0]
        return self.precision(variances, self.absorbed)[0]

    def filter(self, rho):
        if self.outcome == "exponential":
            return linalg.expm(rho * self.big)
        return np.eye(len(self.y)) - rho * self.big

    def feedback(self, rho, variances, power=1):
        """G on the seen cells. Their errors also predict those of the unseen ones."""
        lag = self.outcome == "lag"
        full = self.big @ np.linalg.inv(self.filter(rho)) if lag else -self.big
        reach = np.eye(len(self.y))[:, self.seen]
        if (self.spatial or self.serial) and not self.seen.all():
            reach = self.root(variances, True) @ np.linalg.pinv(self.root(variances))
        return np.linalg.matrix_power(full, power)[self.seen] @ reach

    def residual(self, params):
        """Before the effects and the curves are removed."""
        b, rho, _ = self.split(params)
        return (self.filter(rho) @ self.y)[self.seen] - self.x @ b

    def without_splines(self, residual, metric):
        weighted = self.basis.T @ metric
        return (
            residual
            - self.basis @ np.linalg.pinv(weighted @ self.basis, 1e-10) @ weighted @ residual
        )

    def loglike(self, params, anchor=None):
        """The term for the filter integrates tr(M G), with M at the parameters ``anchor``."""
        _, rho, variances = self.split(params)
        metric = self.metric(variances)
        left = self.without_splines(self.rough @ self.residual(params), metric)
        fixed = self.split(params if anchor is None else anchor)[2]
        purge = self.covariance(fixed) @ self.precision(fixed, self.counted)[0]
        nodes, weights = np.polynomial.legendre.leggauss(12)
        slopes = [np.trace(purge @ self.feedback(rho * (node + 1) / 2, fixed)) for node in nodes]
        value = -rho / 2 * weights @ slopes - self.precision(variances, self.counted)[1] / 2
        if self.serial and not self.corrected and self.effects in ("fixed", "twoway"):
            value -= np.log(self.entity[self.seen].sum(axis=0)).sum() / 2  # plain differences
        return value - left @ metric @ left / 2

    def linearised(self, params):
        """Each score's loadings and quadratic form in the innovations, and the information."""
        b, rho, variances = self.split(params)
        root, metric = self.root(variances), self.metric(variances)
        counted = self.precision(variances, self.counted)[0]
        cov = root @ root.T
        purge = cov @ counted
        left = self.without_splines(self.rough @ self.residual(params), metric)
        errors = cov @ metric @ left
        columns, forms = list(self.x.T), [np.zeros(cov.shape)] * len(b)
        extra = 0.0
        if self.outcome:
            feedback = self.feedback(rho, variances)
            outcome = self.y if self.outcome == "lag" else -self.filter(rho) @ self.y
            columns.append((self.big @ outcome)[self.seen] - feedback @ errors)
            forms.append(counted @ feedback @ purge)
            extra = np.trace(
                purge @ (self.feedback(rho, variances, 2) - feedback @ purge @ feedback)
            )
        if self.random and self.lags:
            n, size = self.n, len(self.y)
            shift = np.eye(size, k=-n)
            shifts = [np.linalg.matrix_power(shift, k + 1) for k in range(self.order)]
            operators = [one for s in shifts for one in [s, s @ self.big][: self.lags]]
            start = len(b) - len(operators)
            response = np.linalg.inv(self.filter(rho) - np.tensordot(b[start:], operators, 1))
            columns[-1] = self.big @ self.y
            for k, operator in enumerate([*operators, self.big], start):
                columns[k] = columns[k] - operator @ response @ errors
                forms[k] = counted @ operator @ response
        for move in 1e-5 * np.eye(len(variances)):
            change = (self.covariance(variances + move) - self.covariance(variances - move)) / 2e-5
            columns.append(np.zeros(len(cov)))
            forms.append(counted @ change @ counted / 2)
        columns = self.without_splines(self.rough @ np.column_stack(columns), metric)
        forms = np.array([root.T @ (form + form.T) @ root / 2 for form in forms])
        information = columns.T @ metric @ columns + 2 * np.einsum("aij,bij->ab", forms, forms)
        if self.outcome:
            information[len(b), len(b)] += extra
        if self.outcome and not self.seen.all():
            # Rho's equation subtracts tr(M G), which moves with the errors' parameters.
            for k, move in enumerate(1e-5 * np.eye(len(variances)), len(b) + 1):
                above, below = (
                    np.trace(
                        self.covariance(v)
                        @ self.precision(v, self.counted)[0]
                        @ self.feedback(rho, v)
                    )
                    for v in (variances + move, variances - move)
                )
                information[len(b), k] += (above - below) / 2e-5
        return root.T @ self.rough.T @ metric @ columns, forms, information, root.T @ metric @ left

    def sandwich(self, params, skew=0.0, kurtosis=0.0):
        loadings, forms, information, _ = self.linearised(params)
        diagonals = np.einsum("aii->ia", forms)
        third = loadings.T @ (diagonals * np.c_[skew])
        meat = loadings.T @ loadings + 2 * np.einsum("aij,bij->ab", forms, forms)
        meat += third + third.T + diagonals.T @ (diagonals * np.c_[kurtosis])
        bread = np.linalg.inv(information)
        return bread @ meat @ bread.T

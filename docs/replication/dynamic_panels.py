"""Several lags of the outcome, serial errors beside a spatial lag, and GMM."""

import numpy as np
from maps import errors_of, frame, map_of
from monte_carlo import FIXED, QML, Study, covers, decimals, percent, rejects

import spatialpanel as sp

RHO, BURN_IN = 0.3, 60


def simulate(rng, place, periods, lags=(), feedback=0.0, phi=0.0, lam=0.0, shocks=False):
    """``lags`` holds (gamma, delta) for each period back. x is AR(0.5), and answers past errors.

    The errors are skewed. x is independent of the effects, as the levels of system GMM need.
    """
    w = map_of(place)[0]
    matrix = w.sparse.toarray()
    n = len(matrix)
    spread, of_errors = (np.linalg.inv(np.eye(n) - value * matrix) for value in (RHO, lam))
    y, x = np.zeros((2, BURN_IN + periods, n))
    effects, errors = rng.standard_normal(n), np.zeros(n)
    for t in range(1, len(y)):
        x[t] = 0.5 * x[t - 1] + feedback * errors + rng.standard_normal(n)
        errors = of_errors @ (phi * errors + (rng.chisquare(8, n) - 8) / 4)
        past = sum(g * y[t - k] + d * matrix @ y[t - k] for k, (g, d) in enumerate(lags, 1))
        y[t] = spread @ (past + x[t] + effects + shocks * rng.standard_normal() + errors)
    return frame(y=y[BURN_IN:].T, x=x[BURN_IN:].T), w


def judged(res, truth, lags=()):
    """Each parameter's error, and whether its interval and those of the impacts cover."""
    found = errors_of(res, truth)
    matrix, (gamma, delta) = (
        res._state.operator.period(0).sparse.toarray(),
        np.sum([(0, 0), *lags], 0),
    )
    moves = np.linalg.inv((1 - gamma) * np.eye(len(matrix)) - (RHO + delta) * matrix)
    for effect, value in (("direct", np.diag(moves).mean()), ("total", moves.sum() / len(moves))):
        try:
            row = res.impacts("long" if lags else "short").loc[("x", effect)]
            found[f"covers {effect}"] = covers(row["lower"], value, row["upper"])
        except ValueError:  # an unstable fit, which counts as a miss
            found[f"covers {effect}"] = False
    return found


def summarised(draws):
    impacts = ["covers direct", "covers total"]
    shares = 100 * draws.filter(like="covers").drop(columns=impacts).mean()
    return {
        "largest bias": decimals(draws.filter(like="error").mean().abs().max(), 4),
        "% parameters": f"{shares.min():.1f} to {shares.max():.1f}",
        **{name.replace("covers", "%"): percent(draws[name]) for name in impacts},
    }


TWO_LAGS = ((0.3, 0.1), (0.15, -0.15))


def draw_lags(rng, estimator, place, periods, effects):
    data, w = simulate(rng, place, periods + 2, TWO_LAGS, shocks=effects == "twoway")
    model = sp.SpatialLag.from_formula(
        "y ~ x", data, w=w, dynamic="spacetime", lags=2, effects=effects
    )
    truth = dict(zip(("L.y", "W.L.y", "L2.y", "W.L2.y"), np.ravel(TWO_LAGS)))
    return judged(
        model.fit(
            estimator=estimator, cov_type="sandwich" if estimator in ("ml", "iv") else "cluster"
        ),
        {"x": 1, "rho": RHO, **truth},
        TWO_LAGS,
    )


def two_lags(study):
    cells = [
        ("ml", "towns 100", 25, "fixed"),
        ("ml", "states", 25, "twoway"),
        ("robust", "towns 100", 6, "fixed"),
        ("robust", "towns 300", 6, "fixed"),
        ("robust", "towns 100", 6, "twoway"),
        ("iv", "towns 100", 25, "fixed"),
    ]
    rows = []
    for cell in study.cells(cells):
        own = dict(zip(("estimator", "place", "periods", "effects"), cell))
        rows.append({**own, **summarised(study.run(draw_lags, 1000, **own))})
    study.report("two_lags", rows)


def draw_serial(rng, effects, spatial_error, curve):
    lam, phi = 0.3 * spatial_error, 0.5
    data, w = simulate(rng, "states", 10, phi=phi, lam=lam, shocks=effects == "twoway")
    options = {"effects": effects, "spatial_error": spatial_error, "serial": True}
    if curve:
        data = data.assign(u=rng.uniform(-1, 1, len(data)))
        spread = np.linalg.inv(np.eye(48) - RHO * w.sparse.toarray())
        data["y"] += (spread @ np.sin(3 * data["u"].to_numpy().reshape(48, 10))).ravel()
        options["smooth"] = "u"
    res = sp.SpatialLag.from_formula("y ~ x", data, w=w, **FIXED | options).fit(**QML)
    return judged(res, {"x": 1, "rho": RHO, "phi": phi, **({"lambda": lam} if lam else {})})


def serial(study):
    cells = [(effects, False, False) for effects in ("fixed", "twoway", "random")]
    rows = []
    for cell in study.cells([*cells, ("fixed", True, False), ("fixed", False, True)]):
        own = dict(zip(("effects", "spatial_error", "curve"), cell))
        rows.append({**own, **summarised(study.run(draw_serial, 500, **own))})
    study.report("serial_lag", rows)


def draw_gmm(rng, system, design):
    lags, twoway = ((0.4, 0.0),), design == "two-way, 3% gaps"
    data, w = simulate(rng, "towns 300", 8, lags, feedback=0.4, shocks=twoway)
    data = data[rng.random(len(data)) >= 0.03 * twoway]
    options = {"dynamic": True, "predetermined": "x", "effects": "twoway" if twoway else "fixed"}
    estimator = sp.GMM(system, collapse=design != "not collapsed")
    res = sp.SpatialLag.from_formula("y ~ x", data, w=w, **FIXED | options).fit(
        estimator=estimator, cov_type="cluster"
    )
    tests = {"Hansen": res.test_overidentification(), "AR(2)": res.test_serial_correlation(2)}
    if system:
        tests["levels"] = res.test_overidentification(levels=True)
    found = {f"% {name} rejects": rejects(test.pvalue) for name, test in tests.items()}
    checks = res.check_assumptions().loc[["spatial dependence", "common shocks"], "flagged"]
    found["% dependence flagged"] = checks.any()
    return found | judged(res, {"x": 1, "rho": RHO, "L.y": 0.4}, lags)


def gmm(study):
    designs, rows = ("default", "not collapsed", "two-way, 3% gaps"), []
    for system, design in study.cells([(s, name) for s in (True, False) for name in designs]):
        draws = study.run(draw_gmm, 500, system=system, design=design)
        kind, rates = "system" if system else "difference", draws.filter(like="%").apply(percent)
        rows.append({"GMM": kind, "design": design, **summarised(draws), **rates})
    study.report("gmm", rows)


# The map, the periods with equations, the lag's coefficient, and x's answer to the last error.
PANELS = {
    "long: 48 x 25": ("states", 25, 0.5, 0.0),
    "short: 150 x 5": ("towns 150", 5, 0.5, 0.0),
    "short, x predetermined": ("towns 150", 5, 0.5, 0.4),
}
ESTIMATORS = {
    "likelihood": "ml",
    "M-estimator": "robust",
    "2SLS": "iv",
    "difference GMM": sp.GMM(),
    "system GMM": sp.GMM(system=True),
}


def draw_estimators(rng, panel):
    place, periods, gamma, feedback = PANELS[panel]
    data, w = simulate(rng, place, periods + 1, ((gamma, 0.0),), feedback)
    found = {}
    for name, estimator in ESTIMATORS.items():
        own = {"predetermined": "x"} if feedback and "GMM" in name else {}
        model = sp.SpatialLag.from_formula("y ~ x", data, w=w, dynamic=True, **FIXED | own)
        errors = model.fit(
            estimator=estimator, cov_type="sandwich" if estimator in ("ml", "iv") else "cluster"
        ).params[["L.y", "rho", "x"]] - [gamma, RHO, 1]
        found |= errors.add_prefix(f"{name}: ").to_dict()
    return found


def estimators(study):
    rows = []
    for panel in study.cells(PANELS):
        draws = study.run(draw_estimators, 500, panel=panel)
        for name in ESTIMATORS:
            own = {term: draws[f"{name}: {term}"] for term in ("L.y", "rho", "x")}
            cells = {term: f"{e.mean():.3f} ({e.std():.3f})" for term, e in own.items()}
            rows.append({"panel": panel, "estimator": name, **cells})
    study.report("dynamic_estimators", rows)


if __name__ == "__main__":
    Study(__doc__, [two_lags, serial, gmm, estimators])

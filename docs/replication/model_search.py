"""Where the advice of next_step ends, and whether the model probabilities are calibrated."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from maps import errors_of, frame, map_of, parameters_of
from monte_carlo import FIXED, QML, Study, covers, percent, rejects
from real_panels import FOLDER, panel_of

import spatialpanel as sp
from spatialpanel.diagnostics.baltagi_song_koh import bsk_tests
from spatialpanel.models.specification_tests import _Candidates

FAULTS = (
    *("time effects", "dynamics", "serial errors", "unit root errors"),
    *("Durbin term", "spatial errors", "common factor", "unequal variances"),
)
# Each panel's weights and two formulas, which start as the lag model with entity effects.
FORMULAS = {
    "produc": (
        "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp",
        "unemp ~ np.log(pcap) + np.log(pc)",
    ),
    "cigar": (
        "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)",
        "np.log(price / cpi) ~ np.log(ndi / cpi) + np.log(pop)",
    ),
    "unemp_it": ("unrate ~ empgrowth + partrate + agri + cons + serv", "partrate ~ ind + serv"),
    "insurance": (
        "np.log(ppcd) ~ np.log(rgdp) + np.log(bank) + rirs + np.log(agen)",
        "np.log(bank) ~ np.log(rgdp) + rirs",
    ),
    "rice": (
        "np.log(goutput) ~ np.log(seed) + np.log(urea) + np.log(totlabor) + np.log(size)",
        "np.log(price) ~ np.log(wage) + np.log(size)",
    ),
    "ncovr": ("hr ~ rd + ps", "ue ~ rd + ma + dv"),
    "homicide_south": (
        "hrate ~ ln_population + ln_pdensity + gini",
        "gini ~ ln_population",
    ),
    "aqi": ("AQI ~ TEMweek + PREweek + WINweek", "np.log(AQI) ~ TEMweek + WINweek"),
    "banks": ("NPL ~ INEFF + CAR + SIZE + BUFFER + PROFIT", "PROFIT ~ SIZE + QUALITY + LIQUIDITY"),
    "indonesia": ("ln_pov ~ mys + gdpgr + unemp", "unemp ~ gdpgr + shr_ind"),
    "mpdta": ("lemp ~ I(1 * (first_treat > 0) * (year >= first_treat))", "lemp ~ lpop:year"),
}


def followed(res):
    """The last fit, the steps that led to it, and what it then says to report."""
    steps = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while (step := res.next_step()) is not None and len(steps) < 10:
            res, steps = res.refit(**step), [*steps, step]
    return res, steps, [str(w.message) for w in caught if "No further" in str(w.message)]


def described(step):
    return ", ".join("differences" if k == "formula" else f"{k}={v}" for k, v in step.items())


def real_panels(study):
    rows = []
    cells = [
        (name, text) for name, own in FORMULAS.items() for text in own if FOLDER or name == "produc"
    ]
    for name, formula in study.cells(cells):
        panel = panel_of(name, "nearest" if name in ("indonesia", "mpdta") else "own")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = sp.SpatialLag.from_formula(formula, panel.data, w=panel.w, effects="fixed").fit(
                **QML
            )
        res, steps, _ = followed(start)
        checks = res.check_assumptions()
        rows.append(
            {
                "outcome": f"{name}, {formula.partition(' ~')[0].replace('np.', '')}",
                "steps": "; ".join(map(described, steps)),
                "first rho": f"{start.params['rho']:.2f}",
                "last rho": f"{res.params['rho']:.2f} ({res.bse['rho']:.2f})",
                "still flagged": "; ".join(checks.index[checks["flagged"]]),
            }
        )
    study.report("advice_real", rows)


def faulty(rng, faults):
    """A lag model with entity effects and a persistent x, and its true short-run impacts."""
    w = map_of(rng.choice(["states", "lattice 8", "towns 80"]))[0]
    links, t = w.sparse.toarray(), int(rng.choice([16, 24]))
    n, has, length = len(links), lambda name: name in faults, t + 20
    spread = np.linalg.inv(np.eye(n) - rng.uniform(0.1, 0.5) * links)
    x, errors = rng.standard_normal((2, n, length))
    errors *= np.exp(0.5 * has("unequal variances") * rng.standard_normal((n, 1)))
    errors = np.linalg.solve(np.eye(n) - 0.5 * has("spatial errors") * links, errors)
    ar = 1.0 if has("unit root errors") else 0.6 * has("serial errors")
    for s in range(1, length):
        x[:, s] += 0.5 * x[:, s - 1]
        errors[:, s] += ar * errors[:, s - 1]
    shocks = has("time effects") * rng.standard_normal(length)
    shocks = shocks + has("common factor") * np.outer(
        rng.normal(0.5, 1, n), rng.standard_normal(length)
    )
    effects, theta = rng.standard_normal((n, 1)), 0.6 * has("Durbin term")
    x += 0.5 * shocks + effects
    inputs, y = x + theta * links @ x + effects + shocks + errors, np.zeros((n, length))
    for s in range(length):
        y[:, s] = spread @ (inputs[:, s] + 0.4 * has("dynamics") * y[:, s - 1])
    impacts = spread @ (np.eye(n) + theta * links)
    truth = {"direct": np.trace(impacts) / n, "total": impacts.sum() / n}
    return frame(y=y[:, -t:], x=x[:, -t:]), w, truth


def draw_advice(rng, count):
    faults = rng.choice(FAULTS, count, replace=False).tolist()
    data, w, truth = faulty(rng, faults)
    start = sp.SpatialLag.from_formula("y ~ x", data, w=w, effects="fixed").fit(**QML)
    res, steps, _ = followed(start)
    row = {"steps": len(steps), "path": "; ".join(map(described, steps))}
    for prefix, fit in (("first", start), ("last", res)):
        for (_, effect), own in fit.impacts().iterrows():
            if effect in truth:
                row[f"{prefix}, {effect}"] = covers(own["lower"], truth[effect], own["upper"])
    return row | {name: name in faults for name in FAULTS}


def advice(study):
    draws = {count: study.run(draw_advice, 500, count=count) for count in study.cells((0, 1, 2))}
    groups = {("no fault", "one fault", "two faults")[count]: own for count, own in draws.items()}
    every = pd.concat(draws.values())
    groups |= {f"with {name}": every[every[name]] for name in FAULTS if every[name].any()}
    rows = [
        {
            **{"panels": name, "draws": len(own), "% changed": percent(own["steps"] > 0)},
            "most steps": own["steps"].max(),
            **own.filter(regex="^(first|last)").add_prefix("% ").apply(percent),
        }
        for name, own in groups.items()
    ]
    study.report("advice", rows)


def draw_from_prior(rng, effects):
    """The model, the weights, the spatial parameter and the slopes all come from the prior."""
    points, (n, t) = np.random.default_rng(0).random((25, 2)), (25, 4)
    candidates = {k: sp.Weights.from_coordinates(points, k=k) for k in (2, 4, 7)}
    name, model = (
        rng.choice(list(candidates)),
        rng.choice(["ols", "slx", "sar", "sdm", "sem", "sdem"]),
    )
    w, x = candidates[name].sparse.toarray(), rng.standard_normal((n, t))
    spatial = np.eye(n) - rng.uniform(1 / np.linalg.eigvals(w).real.min(), 1) * w
    lag, error = (
        spatial if model in own else np.eye(n) for own in (("sar", "sdm"), ("sem", "sdem"))
    )
    columns = np.array([x, w @ x][: 1 + (model in ("slx", "sdm", "sdem"))])
    white, rank = error @ (columns - columns.mean(axis=2, keepdims=True)), n * (t - 1)
    if effects == "twoway":
        white, rank = white - white.mean(axis=1, keepdims=True), (n - 1) * (t - 1)
    white = white.reshape(len(columns), -1)
    slopes = rng.multivariate_normal(np.zeros(len(white)), rank * np.linalg.inv(white @ white.T))
    errors = np.linalg.solve(error, rng.standard_normal((n, t)))
    y = np.linalg.solve(
        lag, np.tensordot(slopes, columns, 1) + rng.standard_normal((n, 1)) + errors
    )
    options = {"effects": effects, "persistence": False}
    found = sp.model_probabilities("y ~ x", frame(y=y, x=x), candidates, **options)
    return {
        "probabilities": found["probability"].to_numpy(),
        "true": found.index.get_loc((name, model)),
    }


def calibration(study):
    rows = []
    for effects in study.cells(("fixed", "twoway")):
        draws = study.run(draw_from_prior, 500, effects=effects)
        found = np.stack(draws["probabilities"])
        table = pd.DataFrame(
            {"p": found.ravel(), "true": (np.arange(18) == draws[["true"]].to_numpy()).ravel()}
        )
        bins = pd.cut(table["p"], [0, 0.02, 0.1, 0.3, 0.6, 0.9, 1], include_lowest=True)
        for interval, own in table.groupby(bins, observed=True):
            rows.append(
                {
                    **{
                        "effects": effects,
                        "probability": f"{max(interval.left, 0):g} to {interval.right:g}",
                    },
                    **{
                        "rows": len(own),
                        "% expected": percent(own["p"]),
                        "% true": percent(own["true"]),
                    },
                }
            )
    study.report("model_probabilities", rows)


def draw_dependence(rng, name, t):
    """Each test under its own null, with unequal variances for the CD tests."""
    w = map_of(name)[0]
    n = len(w.ids)
    x, errors = rng.standard_normal((2, n, t))
    effects, sizes = rng.standard_normal((n, 1)), np.exp(0.3 * rng.standard_normal((n, 1)))
    row, data = {}, frame(y=x + effects + sizes * errors, x=x)
    for kind, method in (("fixed", "auto"), ("twoway", "auto"), ("twoway", "pesaran")):
        res = sp.SpatialError.from_formula("y ~ x", data, w=w, effects=kind, spatial=False).fit(
            **QML
        )
        for among in (None, w):
            label = f"CD{', neighbours' * (among is not None)}, {kind}"
            label += ", not adjusted" * (method != "auto")
            row[label] = rejects(sp.cd_test(res, w=among, method=method).pvalue)
    spatial = np.linalg.solve(np.eye(n) - 0.4 * w.sparse.toarray(), errors)
    for null, names in [
        (errors, ["joint", "random effects", "spatial error"]),
        (spatial, ["conditional random effects"]),
        (errors + effects, ["conditional spatial error"]),
    ]:
        plain = _Candidates(
            "y ~ x", frame(y=x + null, x=x), {"w": w}, "pooled", True, "sandwich", None
        )
        tests = bsk_tests(plain.plain, persistence=False)
        row |= {f"BSK {own}": rejects(tests[f"BSK {own}"][0]()[1]) for own in names}
    return row


def dependence(study):
    found = {
        f"{name}, T = {t}": study.run(draw_dependence, 500, name=name, t=t).apply(percent)
        for name, t in study.cells([("states", 17), ("towns 100", 8)])
    }
    study.report(
        "dependence_tests", pd.DataFrame(found).rename_axis("test").reset_index().to_dict("records")
    )


def draw_unit_root(rng, root):
    y = rng.standard_normal((25, 25))
    for t in range(1, 25):
        y[:, t] += root * y[:, t - 1]
    data = frame(y=y)[rng.random(y.size) >= 0.05]
    return {
        name: rejects(sp.unit_root_test("y", data, lags=1, method=name).pvalue)
        for name in ("w-tbar", "cips")
    }


def draw_factor_gaps(rng, dynamic):
    w, t = map_of("states")[0], 20
    links, (x, errors) = w.sparse.toarray(), rng.standard_normal((2, 48, t))
    loadings = np.linalg.solve(np.eye(48) - 0.6 * links, rng.standard_normal(48)) + 0.5
    shocks, y = np.outer(loadings, rng.standard_normal(t)), np.zeros((48, t))
    x, effects = x + 0.5 * shocks, rng.standard_normal(48)
    for s in range(t):
        inputs = x[:, s] + shocks[:, s] + effects + errors[:, s] + 0.3 * dynamic * y[:, s - 1]
        y[:, s] = np.linalg.solve(np.eye(48) - 0.3 * links, inputs)
    data = frame(y=y, x=x)[rng.random(y.size) >= 0.05]
    options = {"dynamic": True, "factors": 1} if dynamic else {"effects": "twoway", "factors": "ic"}
    res = sp.SpatialLag.from_formula("y ~ x", data, w=w, **FIXED | options).fit(**QML)
    truth = {"x": 1.0, "rho": 0.3} | ({"L.y": 0.3} if dynamic else {})
    return errors_of(res, truth) | {"found": res.n_factors == 1 and res.converged}


def gaps(study):
    rows = [
        {"root": root, **study.run(draw_unit_root, reps, root=root).add_prefix("% ").apply(percent)}
        for root, reps in study.cells([(1.0, 500), (0.8, 100)])
    ]
    study.report("unit_roots_gaps", rows)
    rows = []
    for dynamic in study.cells((False, True)):
        draws = study.run(draw_factor_gaps, 500, dynamic=dynamic)
        rows.append(
            {
                "model": "dynamic, one factor" if dynamic else "two-way, 'ic'",
                "% one factor": percent(draws["found"]),
                "bias of rho": f"{draws['error rho'].mean():.3f}",
                **{f"% {name}": percent(draws[f"covers {name}"]) for name in parameters_of(draws)},
            }
        )
    study.report("factors_gaps", rows)


def cigarettes(data, durbin):
    options = (
        {"effects": "twoway", "dynamic": "spacetime", "durbin": True}
        if durbin
        else {"dynamic": True}
    )
    return sp.SpatialLag.from_formula(
        "y ~ p + m", data, w=panel_of("cigar").w, **FIXED | options
    ).fit(**QML)


@cache
def cigarette_fit(durbin):
    data = panel_of("cigar").data
    data = np.log(
        pd.DataFrame(
            {"y": data["sales"], "p": data["price"] / data["cpi"], "m": data["ndi"] / data["cpi"]}
        )
    )
    return data, cigarettes(data, durbin)


def draw_cigarettes(rng, durbin, name, value):
    """The real regressors and first year, with our estimates as the truth but for one parameter."""
    (data, res), w = cigarette_fit(durbin), panel_of("cigar").w.sparse.toarray()
    truth = res.params.reindex(["p", "m", "W.p", "W.m", "L.y", "W.L.y", "rho"], fill_value=0)
    # The sum of the lags stays, so that the process stays as stable as it was.
    truth["W.L.y" if durbin else "rho"] -= value - truth[name]
    truth[name] = value
    y, p, m = (data[column].to_numpy().reshape(46, 30).copy() for column in "ypm")
    terms = np.tensordot(truth.iloc[:4], [p, m, w @ p, w @ m], 1)
    inputs = y[:, 1:] - truth["rho"] * w @ y[:, 1:] - terms[:, 1:]
    inputs -= truth["L.y"] * y[:, :-1] + truth["W.L.y"] * w @ y[:, :-1]
    effects = inputs.mean(axis=1, keepdims=True) + durbin * (inputs.mean(axis=0) - inputs.mean())
    inputs = terms[:, 1:] + effects + res.params["sigma2"] ** 0.5 * rng.standard_normal((46, 29))
    for t in range(1, 30):
        lags = truth["L.y"] * y[:, t - 1] + truth["W.L.y"] * w @ y[:, t - 1]
        y[:, t] = np.linalg.solve(np.eye(46) - truth["rho"] * w, inputs[:, t - 1] + lags)
    return {"estimate": cigarettes(data.assign(y=y.ravel()), durbin).params[name]}


def against_sdpdmod(study):
    rows = []
    cells = [
        (True, "rho", 0.076),
        (True, "rho", 0.162),
        (False, "L.y", 0.9046),
        (False, "L.y", 0.9209),
    ]
    for durbin, name, value in study.cells(cells if FOLDER else []):
        found = study.run(draw_cigarettes, 500, durbin=durbin, name=name, value=value)["estimate"]
        own = cigarette_fit(durbin)[1].params[name]
        rows.append(
            {
                "model": "two-way Durbin" if durbin else "without W y(t-1)",
                **{"truth": f"{name} = {value}", "our mean": f"{found.mean():.4f}"},
                **{
                    "our deviation": f"{found.std():.4f}",
                    "% below our real estimate": percent(found <= own),
                },
            }
        )
    study.report("sdpdmod", rows)


if __name__ == "__main__":
    Study(__doc__, [real_panels, advice, calibration, dependence, gaps, against_sdpdmod])

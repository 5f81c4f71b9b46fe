"""The work that run.py times. Each function prepares its data, and returns the call to time.

Run as a script, it measures some workloads in this process and prints the figures as JSON.
"""

import contextlib
import io
import json
import math
import os
import resource
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, sparse, spatial
from scipy.sparse.linalg import splu
from statsmodels.regression.linear_model import OLS

import spatialpanel as sp

ROOT = Path(__file__).resolve().parents[2]
SHARED = os.environ.get("SPATIALPANEL_DATA")  # the real panels that are not bundled
CLASSIC = {
    "lag, fixed": (sp.SpatialLag, "fixed", "Panel_FE_Lag", "ML_LagFE"),
    "error, fixed": (sp.SpatialError, "fixed", "Panel_FE_Error", "ML_ErrorFE"),
    "lag, random": (sp.SpatialLag, "random", "Panel_RE_Lag", "ML_LagRE"),
}
MODELS = {
    "lag, fixed": (sp.SpatialLag, {}),
    "lag, random": (sp.SpatialLag, {"effects": "random"}),
    "lag and error": (sp.SpatialLag, {"spatial_error": True}),
    "dynamic lag": (sp.SpatialLag, {"dynamic": True}),
    "MESS": (sp.MESS, {}),
    "error, fixed": (sp.SpatialError, {}),
    "error, random": (sp.SpatialError, {"effects": "random"}),
    "space-time error": (sp.SpatialError, {"serial": True}),
    "quantile": (sp.SpatialQuantile, {"scale": "s"}),
}
SMOOTHERS = {"default": None, "Spline": sp.Spline(), "LocalLinear": sp.LocalLinear()}
# The entities, periods and regressors of three panels that users have.
ORDINARY = {"cities": (300, 20, 10), "daily": (20, 2_000, 3), "counties": (3_085, 20, 5)}
DECILES = np.arange(1, 10) / 10
CURVES = {"varying": "0 + x1 + x2", "by": "u"}


def weights_of(kind, n):
    if kind == "lattice":
        rows = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
        return sp.Weights.lattice(rows, n // rows)
    points = np.random.default_rng(0).random((n, 2))
    if kind == "contiguity":
        triangles = spatial.Delaunay(points).simplices
        edges = np.c_[triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()]
        return sp.Weights.from_edges(np.unique(np.sort(edges), axis=0), symmetric=True)
    options = {"k": 6} if kind == "nearest" else {"decay": "inverse", "normalize": "row"}
    return sp.Weights.from_coordinates(points, **options)


def simulated(kind, n, t, flat=False):
    """The design of Li, Chen and Chen (2021), with or without its curves."""
    curves = (np.zeros_like,) * 2 if flat else None
    w = weights_of(kind, n)
    data = sp.datasets.simulate_random_effects_lag(n, t, curves=curves, w=w, rng=0).data
    return data.assign(s=data["entity"] % 5), w


def real(name):
    """Data, weights, outcome and regressors. A made-up map stands in for the counties."""
    if name == "produc":
        data, w = sp.datasets.munnell()
        data = data.rename(columns={"state": "entity", "year": "time"})
        return data, w, "np.log(gsp)", ["np.log(pcap)", "np.log(pc)", "np.log(emp)", "unemp"]
    if not SHARED:
        return *simulated("contiguity", 3_085, 4, flat=True), "y", ["z1", "z2"]
    data = pd.read_csv(Path(SHARED, "ncovr.csv")).rename(columns={"fips": "entity", "year": "time"})
    return data, sp.read_weights(Path(SHARED, "ncovr_queen.gal")), "hr", ["rd", "ps"]


def fitter(model, formula, data, w, estimator=None, fresh=True, cov_kwds=None, **options):
    """From the formula to standard errors, in new weights that have nothing cached.

    What the options leave open is plain: entity effects, QML and its sandwich.
    """
    is_instrumented = options.keys() & {"endogenous", "instruments", "predetermined"}
    estimator = estimator or (None if is_instrumented else "ml")
    is_clustered = estimator not in (None, "ml", "iv") or "predetermined" in options
    cov_type = options.pop("cov_type", "cluster" if is_clustered else "sandwich")
    how = {"estimator": estimator, "cov_type": cov_type, "cov_kwds": cov_kwds}
    if model is not sp.SpatialQuantile:
        options.setdefault("effects", "fixed")

    def fit():
        own = sp.Weights(w.sparse, ids=w.ids) if fresh else w
        built = model.from_formula(formula, data, w=own, entity="entity", time="time", **options)
        res = built.fit(**{name: value for name, value in how.items() if value})
        assert res.bse.notna().any()
        return res

    return fit


def with_defaults(name, is_plain=False):
    """The lag model of ncovr or of the cities, with no option or else as a plain fit."""
    if name == "cities":
        data, w, formula = ordinary_panel(name)
    else:
        data, w, y, x = real(name)
        formula = f"{y} ~ {' + '.join(x)}"
    if is_plain:
        return fitter(sp.SpatialLag, formula, data, w)
    keys = {"entity": "entity", "time": "time"}
    return lambda: sp.SpatialLag.from_formula(
        formula, data, w=sp.Weights(w.sparse, ids=w.ids), **keys
    ).fit()


def classic(name, kind, **options):
    data, w, y, x = real(name)
    model, effects, *_ = CLASSIC[kind]
    return fitter(model, f"{y} ~ {' + '.join(x)}", data, w, effects=effects, **options)


def general(
    kind="lag, fixed", n=None, t=4, weights="contiguity", gaps=0.0, impacts=True, **options
):
    """A fit and its impacts: on ncovr, or with ``n`` on a simulated panel."""
    summary = options.pop("summary", False)
    data, w, y, x = (
        (*simulated(weights, n, t, flat=True), "y", ["z1", "z2"]) if n else real("ncovr")
    )
    data = data[np.random.default_rng(0).random(len(data)) >= gaps]
    if options.get("rho_by") == "part":
        data = data.assign(part=pd.qcut(data["entity"].rank(), 4, labels=list("abcd")))
    if options.get("extra_w"):
        options["extra_w"] = {"second": w.higher_order(2)}
    if options.pop("shocks", False):
        shocks = sum((data["entity"] % k - 1) * (data["time"] % (k + 2) - 2) / 3 for k in (3, 5))
        data = data.assign(y=data["y"] + shocks, z1=data["z1"] + shocks)
    model, usual = MODELS[kind]
    fit = fitter(model, f"{y} ~ {' + '.join(x)}", data, w, **{**usual, **options})
    if summary:
        return lambda: ((res := fit()).summary(), res.impacts())
    return (lambda: fit().impacts()) if impacts else fit


def ordinary_panel(name, n=None, t=None):
    """One of ORDINARY, at its own or another size, from a lag model with entity effects."""
    entities, periods, k = ORDINARY[name]
    own_size, n, t, rng = n is None, n or entities, t or periods, np.random.default_rng(0)
    if name == "counties":
        w = real("ncovr")[1] if own_size else weights_of("contiguity", n)
    elif name == "daily":
        w = sp.Weights.from_coordinates(rng.random((n, 2)), k=4)
    else:
        w = weights_of("inverse distance", n)
    x = rng.standard_normal((n, t, k))
    inputs = x.sum(axis=2) / k**0.5 + rng.standard_normal((n, 1)) + rng.standard_normal((n, t))
    y = splu(sparse.csc_matrix(sparse.eye_array(n) - 0.4 * w.sparse)).solve(inputs)
    data = pd.DataFrame(x.reshape(n * t, k), columns=[f"x{j}" for j in range(k)])
    formula = f"y ~ {' + '.join(data.columns)}"
    index = {"entity": np.repeat(w.ids, t), "time": np.tile(np.arange(t), n)}
    return data.assign(y=y.ravel(), u=rng.random(n * t), **index), w, formula


def ordinary(name, gaps=False, model="SpatialLag", n=None, t=None, **options):
    """A fit with its summary and impacts. With ``gaps``, 2% of the rows are missing at random."""
    data, w, formula = ordinary_panel(name, n, t)
    data = data[np.random.default_rng(1).random(len(data)) >= 0.02 * gaps]
    second = w.higher_order(2) if options.pop("extra_w", False) else None

    def work():
        extra = {"extra_w": {"second": sp.Weights(second.sparse, second.ids)}} if second else {}
        res = fitter(getattr(sp, model), formula, data, w, **options, **extra)()
        return res, res.summary(), res.impacts()

    return work


def event_study(n, t, cohorts, cov_type):
    """A two-way Durbin model of a staggered policy, with its summary and its event study."""
    data, w = simulated("contiguity", n, t, flat=True)
    starts = np.append(np.linspace(3, t - 1, cohorts).round(), np.inf)
    own = np.random.default_rng(0).choice(starts, n)[data["entity"].factorize()[0]]
    data = data.assign(d=data["time"].rank(method="dense") > own)
    options = {"entity": "entity", "time": "time", "effects": "twoway", "durbin": True}

    def fit():
        model = sp.SpatialLag.from_formula(
            "y ~ z1 + z2 + event(d)", data, w=sp.Weights(w.sparse, ids=w.ids), **options
        )
        res = model.fit(estimator="ml", cov_type=cov_type)
        res.summary(), res.event_study(band="simultaneous")

    return fit


def bare(name, n, t):
    """The default fit of one kind of model, with its summary and impacts."""
    data, w, formula = ordinary_panel("counties", n, t)
    points, entity = np.random.default_rng(0).random((n, 2)), np.repeat(np.arange(n), t)
    rng, regions = np.random.default_rng(1), (5 * points).astype(int) @ [5, 1]
    data = data.assign(region=regions[entity], pop=rng.lognormal(size=n)[entity])
    if name in ("Poisson", "logit"):
        data["y"] = rng.poisson(np.exp(data["y"] / 2)) if name == "Poisson" else 1 * (data["y"] > 0)
    model, options = {
        "lag": (sp.SpatialLag, {}),
        "dynamic lag": (sp.SpatialLag, {"dynamic": True}),
        "regression": (sp.PanelRegression, {"w": None}),
        "region by year": (sp.SpatialLag, {"absorb": "region:time"}),
        "unit trends": (sp.SpatialLag, {"trends": "entity"}),
        "weights": (sp.SpatialLag, {"weights": "pop"}),
        "Poisson": (sp.SpatialGLM, {}),
        "logit": (sp.SpatialGLM, {"family": "logit"}),
        "quantile of the outcome": (sp.SpatialQuantReg, {}),
        "decay": (sp.SpatialLag, {}),
        "heterogeneous": (sp.SpatialLag, {"heterogeneous": True}),
    }[name]

    def work():
        fresh = sp.Weights(w.sparse, ids=w.ids)
        if name == "decay":  # with about 25 neighbours each
            fresh = sp.Decay(points, radius=(8 / n) ** 0.5)
        keys = {"w": fresh, "entity": "entity", "time": "time"}
        res = model.from_formula(formula, data, **keys | options).fit()
        return res.summary(), res.impacts()

    return work


def probabilities():
    """Six models under ten matrices: the counties' borders, and their nearest neighbours."""
    data, w, y, x = real("ncovr")
    points = np.random.default_rng(0).random((len(w.ids), 2))
    nearest = [sp.Weights.from_coordinates(points, k=k, ids=w.ids) for k in range(3, 12)]

    def compare():
        fresh = [sp.Weights(one.sparse, ids=one.ids) for one in (w, *nearest)]
        formula = f"{y} ~ {' + '.join(x)}"
        sp.model_probabilities(formula, data, dict(enumerate(fresh)), entity="entity", time="time")

    return compare


def counties_on_the_map():
    """ncovr with coordinates. Two counties that lack them take their neighbours' mean."""
    data, w, *_ = real("ncovr")
    points = pd.read_csv(Path(SHARED, "county_centres.csv"), index_col="fips")
    points = points.reindex(w.ids.astype(int))
    near = (w.sparse @ points.fillna(0)) / (w.sparse @ points.notna().to_numpy(float))
    return data.join(points.mask(points.isna(), near), on="entity"), w


def surfaces():
    data, w = counties_on_the_map()
    fit = fitter(sp.SpatialLag, "hr ~ 1", data, w, varying="0 + rd + ps + ue", by=("lon", "lat"))
    return lambda: ((res := fit()).surfaces(), res.surfaces(band="simultaneous"))


def in_mgwr():
    """The search for a bandwidth and the fit, on the same rows less their entities' means."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    data, columns = counties_on_the_map()[0], ["hr", "rd", "ps", "ue"]
    within = (data[columns] - data.groupby("entity")[columns].transform("mean")).to_numpy()
    given = data[["lon", "lat"]].to_numpy(), within[:, :1], within[:, 1:]
    options = {"constant": False, "spherical": True, "n_jobs": 1}
    return lambda: GWR(*given, Sel_BW(*given, **options).search(), **options).fit()


def simulated_surfaces(n, t):
    data, w = simulated("contiguity", n, t, flat=True)
    east, north = np.random.default_rng(0).random((n, 2))[data["entity"]].T
    data = data.assign(east=east, north=north)
    fit = fitter(sp.SpatialLag, "y ~ z1", data, w, varying="0 + z2", by=("east", "north"))
    return lambda: fit().surfaces(band="simultaneous")


def simulated_threshold(n, t):
    data, w = simulated("contiguity", n, t)
    fit = fitter(sp.SpatialLag, "y ~ z1 + z2", data, w, smoother=sp.Threshold(), **CURVES)
    return lambda: fit().test_thresholds(19, 0, 1)


def threshold(in_pyxthreg=False):
    """Hansen's investment panel: one threshold, and its test with 300 draws."""
    data = pd.read_csv(Path(SHARED, "invest.csv")).sort_values(["firm", "year"])
    columns = ["q", "debt", "cashflow"]
    data[columns] = data.groupby("firm")[columns].shift()
    data = data.dropna().eval("q2 = q**2 / 100\nq3 = q**3 / 1000\nq_debt = q * debt")
    data, x = data.assign(entity=data["firm"].factorize()[0]), ["q", "q2", "q3", "debt", "q_debt"]
    if in_pyxthreg:
        from pyxthreg import ThresholdPanel

        def theirs(draws=300):
            model = ThresholdPanel(data, "invest", ["cashflow"], "debt", x, "entity", "year")
            model.fit(thnum=1, trim=0.01, bs=draws, nobslog=True, n_jobs=1)

        theirs(2)  # which compiles its code
        return theirs
    steps = {"varying": "0 + cashflow", "by": "debt", "smoother": sp.Threshold(trim=0.01)}
    data, w = data.rename(columns={"year": "time"}), weights_of("lattice", 565)
    fit = fitter(sp.SpatialError, f"invest ~ {' + '.join(x)}", data, w, spatial=False, **steps)
    return lambda: ((res := fit()).thresholds, res.test_thresholds(300, 0, 1))


def conley(n, t):
    """With a cutoff that takes in about 50 entities."""
    data, w = simulated("contiguity", n, t, flat=True)
    data[["east", "north"]] = np.random.default_rng(0).random((n, 2))[data["entity"]]
    keywords = {"coordinates": ["east", "north"], "cutoff": 4 / n**0.5}
    return fitter(sp.SpatialLag, "y ~ z1 + z2", data, w, cov_type="conley", cov_kwds=keywords)


def responses(n, t):
    data, w = simulated("contiguity", n, t, flat=True)
    fit = fitter(sp.SpatialLag, "y ~ z1 * z2 + I(z1 ** 2)", data, w, dynamic=True)
    return lambda: ((res := fit()).marginal_impacts(), res.impulse_response("z1"))


def system_gmm(n, t=10, in_pydynpd=False):
    """With the default instruments. pydynpd gets the spatial lags ready made."""
    data, w = simulated("lattice", n, t, flat=True)
    if not in_pydynpd:
        return fitter(sp.SpatialLag, "y ~ z1 + z2", data, w, sp.GMM(system=True), dynamic=True)
    from pydynpd import regression

    panel = {"w": w, "entity": "entity", "time": "time"}
    data = data.assign(**{f"W{v}": sp.spatial_lag(v, data, **panel) for v in ("y", "z1", "z2")})
    command = "y L1.y Wy z1 z2 | gmm(y Wy, 2:4) iv(z1 z2 Wz1 Wz2) | collapse"
    return lambda: regression.abond(command, data, ["entity", "time"])


def second_fit(n, t):
    """Another formula on inverse distances that one fit has already used."""
    data, w = simulated("inverse distance", n, t, flat=True)
    fitter(sp.SpatialLag, "y ~ z1 + z2", data, w, fresh=False)()
    draws = np.random.default_rng(1)

    def fit():
        other = data.assign(z2=draws.random(len(data)))  # so that rho is new each time
        return fitter(sp.SpatialLag, "y ~ z1 + z2", other, w, fresh=False)().impacts()

    return fit


def arrays(name):
    """The outcome beside the regressors, stacked by period, and the weights in that order."""
    data, w, y, x = real(name)
    data = data.sort_values(["time", "entity"])
    columns = np.column_stack([eval(term, {"np": np}, data) for term in [y, *x]])
    return columns, w.subset(sorted(data["entity"].unique()))


def from_arrays(name, kind):
    """Our fit from what spreg is given."""
    (columns, w), (model, effects, *_) = arrays(name), CLASSIC[kind]
    time, entity = np.divmod(np.arange(len(columns)), len(w.ids))
    panel = {"entity": entity, "time": time, "effects": effects}
    return lambda: (
        model(columns[:, 0], columns[:, 1:], w=w.sparse, **panel)
        .fit(estimator="ml", cov_type="sandwich")
        .bse
    )


def in_spreg(name, kind, generation):
    """spreg has an older and a newer class for each model. It gets ready arrays."""
    import libpysal
    import spreg

    columns, w = arrays(name)

    def fit():
        fresh = libpysal.weights.WSP(sparse.csr_matrix(w.sparse)).to_W(silence_warnings=True)
        getattr(spreg, CLASSIC[kind][2 + generation])(columns[:, :1], columns[:, 1:], fresh)

    return fit


def least_squares(name):
    """The least that statsmodels does with a formula: no effects, no weights and no search."""
    data, _, y, x = real(name)
    return lambda: OLS.from_formula(f"{y} ~ {' + '.join(x)}", data).fit().bse


def bootstrap(name, reps, n_jobs):
    res = classic(name, "lag, fixed")()
    res.bootstrap(4, rng=0, n_jobs=n_jobs, progress=False)  # starts the workers
    return lambda: res.bootstrap(reps, rng=0, n_jobs=n_jobs, progress=False)


def bare_search(n):
    """One bounded search over rho, with a symmetric sparse LU for each log-determinant."""
    links = (weights_of("lattice", n).sparse > 0) * 1.0
    scale = sparse.diags_array(links.sum(axis=1) ** -0.5)
    symmetric, identity = scale @ links @ scale, sparse.eye_array(n)
    symmetric_mode = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}

    def loss(rho):
        lu = splu(sparse.csc_matrix(identity - rho * symmetric), "MMD_AT_PLUS_A", **symmetric_mode)
        return n / 2 * np.log(1 + (rho - 0.57) ** 2 * 2) - np.log(lu.U.diagonal()).sum()

    return lambda: optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), method="bounded")


def curved(kind, n, t, smoother, tables=False):
    model, options = MODELS[kind]
    data, w = simulated("lattice", n, t)
    fit = fitter(model, "y ~ z1 + z2", data, w, smoother=SMOOTHERS[smoother], **CURVES, **options)

    def with_tables():
        res = fit()
        return res.curves(), res.curves(band="simultaneous"), res.impacts(), res.impact_curves()

    return with_tables if tables else fit


def air_quality():
    sys.path.insert(0, str(ROOT / "docs" / "replication"))
    import air_quality

    if SHARED:
        data, w = air_quality.load(SHARED)
        return lambda: air_quality.fit(data, sp.Weights(w.sparse, w.ids)).quantile_coefs(DECILES)
    sim = sp.datasets.simulate_dynamic_quantile(143, 49, rng=0)
    fit = fitter(sp.SpatialQuantile, sim.formula, *sim, scale="x")
    return lambda: fit().quantile_coefs(DECILES)


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def measure(*jobs):
    """The median time of each job, and the process's peak memory.

    The jobs take turns, since a machine's speed drifts, until each has had three seconds.
    """
    idle, times = peak_megabytes(), [[] for _ in jobs]
    works = [globals()[name](**arguments) for name, arguments in jobs]
    while min(map(sum, times)) < 3 and max(map(sum, times)) < 8 and len(times[0]) < 100:
        for work, own in zip(works, times):
            turn = time.perf_counter()
            while (start := time.perf_counter()) - turn < 0.3:
                work()
                own.append(time.perf_counter() - start)
    seconds = [statistics.median(own) for own in times]
    return {"seconds": seconds[0], "others": seconds[1:], "peak": peak_megabytes(), "idle": idle}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with contextlib.redirect_stdout(io.StringIO()):
        figures = measure(*json.loads(sys.argv[1]))
    print(json.dumps(figures))

"""A user's program over the whole public interface of 0.1.0.

It uses public names only, so that it runs on every release. Each step yields named outputs.
``python -m tests.release.program``, run with commit c407e9c installed, wrote 0.1.0.json. Never
write that file with a later commit: its numbers are the promise.
"""

import io
import json
import pickle
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import spatialpanel as sp
from tests.panels import random_weights, simulate

RECORD = Path(__file__).with_name("0.1.0.json")
W = random_weights(16)
WHOLE = simulate(W, 13, rho=0.3, lam=0.2, gamma=0.2, shock=0.3).round(6)
DATA, FUTURE = WHOLE[WHOLE["t"] < 11], WHOLE[WHOLE["t"] >= 11]
GAPPY = DATA.drop([3, 40, 41, 77, 130])
CHANGING = [W] * 5 + [random_weights(16, seed=1, kind="asymmetric")] * 6
GRID = [-0.5, 0.0, 0.6]
CURVED = {"formula": "y ~ x", "varying": "z", "by": "u"}
QUIET = {"rng": 0, "progress": False}
LAG, ERROR, QUANTILE = sp.SpatialLag, sp.SpatialError, sp.SpatialQuantile
EFFECTS = ("fixed", "time", "twoway", "random", "pooled")

MODELS = {
    **{f"lag, {effects}": (LAG, {"effects": effects}) for effects in EFFECTS},
    **{f"error, {e}": (ERROR, {"effects": e}) for e in (*EFFECTS, "random-spatial")},
    **{f"MESS, {e}": (sp.MESS, {"effects": e}) for e in ("fixed", "twoway", "random")},
    **{
        f"dynamic, {effects}": (LAG, {"effects": effects, "dynamic": "spacetime"})
        for effects in ("fixed", "twoway", "random")
    },
    "dynamic, own lag": (LAG, {"dynamic": True, "durbin": "x"}),
    "Durbin": (LAG, {"durbin": True}),
    "Durbin error": (ERROR, {"durbin": "z"}),
    "lag and error": (LAG, {"spatial_error": True}),
    "lag and error, twoway": (LAG, {"spatial_error": True, "effects": "twoway"}),
    "space-time error": (ERROR, {"serial": True}),
    "serial error": (ERROR, {"serial": True, "spatial": False, "effects": "random"}),
    "quantile": (QUANTILE, {"formula": "y ~ x + z + s", "scale": "s"}),
    "unobserved": (LAG, {"data": GAPPY, "durbin": "x"}),
    "unobserved, error": (ERROR, {"data": GAPPY}),
    "absent": (sp.MESS, {"data": GAPPY, "missing": "absent"}),
    "changing weights": (LAG, {"w": CHANGING, "effects": "twoway"}),
    "raw weights": (LAG, {"w": random_weights(16, kind="raw")}),
    "spline": (LAG, {**CURVED, "smoother": sp.Spline(5)}),
    "spline by BIC": (LAG, {**CURVED, "smoother": sp.Spline(), "durbin": "z"}),
    "spline by AIC": (ERROR, {**CURVED, "smoother": sp.Spline("aic", 2, "quantile")}),
    "spline by GCV": (sp.MESS, {**CURVED, "smoother": sp.Spline("gcv"), "effects": "random"}),
    "spline, dynamic": (LAG, {**CURVED, "smoother": sp.Spline(4), "dynamic": True}),
    "spline, quantile": (QUANTILE, {**CURVED, "smoother": sp.Spline(4)}),
    "spline in time": (LAG, {**CURVED, "by": "t", "smoother": sp.Spline(4)}),
    "kernel": (LAG, {**CURVED, "smoother": sp.LocalLinear(0.7)}),
    "kernel by CV": (sp.MESS, {**CURVED, "smoother": sp.LocalLinear()}),
    "kernel by rule": (
        LAG,
        {**CURVED, "smoother": sp.LocalLinear("rot", "gaussian"), "effects": "random"},
    ),
    "kernel in time": (ERROR, {**CURVED, "by": "t", "smoother": sp.LocalLinear(4)}),
}


def build(cls, data, w, formula="y ~ x + z", **options):
    """Unlike the other tests' helper, it names no option that the program leaves out."""
    w = dict(enumerate(w)) if isinstance(w, list) else w
    return cls.from_formula(formula, data, w=w, entity="id", time="t", **options)


def model(name):
    cls, options = MODELS[name]
    return build(cls, **{"data": DATA, "w": W, **options})


def grid_of(name):
    return [2, 5, 8] if MODELS[name][1].get("by") == "t" else GRID


def fitted(name):
    """All that an ordinary script reads off one fit."""
    options, res = MODELS[name][1], model(name).fit()
    for member in ["params", "bse", "pvalues", "tvalues", "llf", "aic", "bic", "nobs", "df_model"]:
        yield member, getattr(res, member)
    for member in ["df_resid", "converged", "cov_type", "entity_effects", "time_effects"]:
        yield member, getattr(res, member)
    yield "conf_int", res.conf_int(0.1)
    yield "resid", res.resid.iloc[::17]
    yield "fittedvalues", res.fittedvalues.iloc[::17]
    yield "impacts", res.impacts()
    yield "predict", res.predict().iloc[::17]
    yield "predict new", res.predict(DATA[DATA["t"] == 10].assign(x=1.0)).iloc[::3]
    yield "summary", [[cell.data for cell in row] for row in res.summary().tables[0]]
    yield "uncorrected", model(name).fit(bias_correction=False, cov_type="nonrobust").conf_int()
    yield "cluster", model(name).fit(cov_type="cluster").conf_int()
    off = res.params * 0.97
    yield "likelihood", [res.model.loglike(off), res.model.score(off)]
    yield "hessian", np.diag(res.model.hessian(off))
    if "dynamic" in options:
        yield "long run", res.impacts("long")
        yield "one step", res.predict(dynamic=False).iloc[::17]
    if "dynamic" in options or "serial" in options:
        yield "forecast", res.forecast(FUTURE).iloc[::5]
    if "varying" in options:
        smoother, grid = res.smoother, grid_of(name)
        yield "smoother", [type(smoother).__name__, *(vars(smoother)[k] for k in _fields(smoother))]
        yield "curves", res.curves(grid)
        yield "default grid", res.curves()[["coef"]].iloc[::7]
        yield "band", res.curves(grid, 0.1, "simultaneous")
        yield "impact curves", res.impact_curves(grid)
    if MODELS[name][0] is QUANTILE:
        yield "quantile_coefs", res.quantile_coefs([0.3, 0.75])
        yield "effect_quantiles", res.effect_quantiles(0.3)
        for method in ("wqae", "pilot", "qmle"):
            yield f"scale_coefs {method}", res.scale_coefs(method)


def _fields(smoother):
    kernel = isinstance(smoother, sp.LocalLinear)
    return ("bandwidth", "kernel", "widen") if kernel else ("df", "degree", "knots")


def covariances():
    lag = model("lag, fixed")
    groups = DATA["id"] // 2
    yield "groups", lag.fit(cov_type="cluster", cov_kwds={"groups": groups}).cov_params()
    yield "dk", lag.fit(cov_type="driscoll-kraay", cov_kwds={"maxlags": 1}).conf_int()
    yield "by fit", lag.fit(cov_type="bootstrap", cov_kwds={"reps": 9, **QUIET}).bse
    yield "scores", model("quantile").fit(cov_kwds={"reps": 50, "rng": 1}).bse
    error = model("error, fixed")
    yield "start", error.fit(start_params=[1, 1, 0.5, 1], maxiter=50).params
    for name in ("spline", "kernel"):
        curves = model(name).fit(cov_type="cluster").curves(GRID)
        yield f"cluster, {name}: curves", curves[["coef"]]
        yield f"cluster, {name}: bands", curves


def bootstraps():
    for name, method in [
        ("lag, fixed", "residual"),
        ("error, random", "wild"),
        ("dynamic, fixed", "entity"),
        ("spline by BIC", "wild"),
        ("kernel", "residual"),
        ("quantile", "entity"),
    ]:
        res = model(name).fit().bootstrap(12, method, 0, 1, False)
        yield f"{name}: intervals", res.conf_int(0.2)
        yield f"{name}: draws", [res.bootstrap_params.iloc[:2], res.bootstrap_failures, res.bse]
        yield f"{name}: impacts", res.impacts()
        if res.smoother is not None:
            yield f"{name}: bands", res.curves(GRID, 0.2, "simultaneous")
        if name == "quantile":
            yield "second stage", [res.quantile_coefs(0.3), res.scale_coefs()]


def hypotheses():
    def parts(test):
        return [test.name, test.null, test.method, *test]

    fixed, random = model("lag, fixed").fit(), model("lag, random").fit()
    yield "hausman", parts(sp.hausman(fixed, random))
    yield "lr", parts(model("Durbin").fit().compare_lr_test(fixed))
    yield "lr, boundary", parts(random.compare_lr_test(model("lag, pooled").fit()))
    for name in ("spline", "spline by BIC", "kernel"):
        res = model(name).fit()
        yield f"constancy, {name}", parts(res.test_constancy(reps=9, **QUIET))
        yield f"constancy of z, {name}", parts(res.test_constancy("z", 9, **QUIET))
    yield "residuals", fixed.test_residuals(19, **QUIET)
    for effects in EFFECTS:
        found = sp.lm_tests("y ~ x + z", DATA, w=W, entity="id", time="t", effects=effects)
        yield f"lm, {effects}", found
    for options in ({}, {"lags": 1, "trend": "ct", "detrend": True}):
        found = sp.unit_root_test("y", DATA, entity="id", time="t", **options)
        yield f"unit root {options}", parts(found)
    yield "t_test", fixed.t_test("x = z").summary_frame().to_numpy()
    yield "wald_test", float(fixed.wald_test("rho = 0, x = 1", scalar=True).statistic)
    yield "f_test", float(fixed.f_test("rho = 0, x = 1").pvalue)
    yield "wald_test_terms", fixed.wald_test_terms().table.astype(float)


def real_panel():
    data, w = sp.datasets.munnell()
    panel = {"w": w, "entity": "state", "time": "year"}
    formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + unemp"
    yield "data", [data.iloc[::200], w.ids[:3], w.sparse.nnz]
    yield "subset", LAG.from_formula(formula, data, data["year"] > 1975, **panel).fit().params
    yield (
        "dummies",
        LAG.from_formula(formula + " + C(year)", data, **panel).fit().bse.to_numpy()[-2:],
    )
    shift = {"shift": 3.0}
    found = LAG.from_formula("np.log(gsp) ~ np.log(unemp + shift)", data, eval_env=shift, **panel)
    yield "eval_env", found.fit().params
    indexed = np.log(data.set_index(["state", "year"])[["gsp", "pc", "emp"]])
    yield "frames", LAG(indexed["gsp"], indexed[["pc", "emp"]], w=w, durbin=["pc"]).fit().params
    arrays = sp.MESS(
        indexed["gsp"].to_numpy(),
        indexed[["pc"]].to_numpy(),
        w=w.sparse,
        entity=data["state"].to_numpy(),
        time=data["year"].to_numpy(),
        exog_varying=indexed[["emp"]].to_numpy(),
        by=data["unemp"].to_numpy(),
        smoother=sp.Spline(4),
    ).fit()
    yield "arrays", [arrays.params, arrays.curves([5, 7]), arrays.model.endog_names]
    # Which smoother is the default is no promise, but this use of it is.
    default = LAG.from_formula(formula, data, **panel, varying="np.log(emp)", by="year").fit()
    size = default.smoother
    again = sp.Spline(size.df, size.degree, size.knots)
    yield "default smoother", [default.params.index, default.curves().index, again.degree]


def large_map():
    """Past 200 entities, sparse factors, interpolants and probes take over."""
    sim = sp.datasets.simulate_random_effects_lag(625, 4, rng=0)
    for name, cls, options in [
        ("lag", LAG, {"effects": "twoway"}),
        ("error", ERROR, {"effects": "random"}),
        ("MESS", sp.MESS, {"effects": "fixed"}),
    ]:
        options = {**sim.options, "smoother": sp.Spline(6), **options}
        res = cls.from_formula(sim.formula, sim.data, **options).fit()
        yield name, [res.params, res.bse, res.llf, res.impacts()]


def output():
    fits = {"lag": model("Durbin").fit(), "error": model("error, random").fit()}
    table = sp.compare(fits, digits=3)
    for form in ("as_text", "as_html", "as_latex", "as_csv", "to_frame"):
        yield form, getattr(table, form)()
    yield "unstarred", sp.compare(list(fits.values()), ["a", "b"], stars=False).to_frame()
    summary = fits["lag"].summary(0.1, "Title")
    yield "summary", [[cell.data for cell in row] for row in summary.tables[1]]
    forms = ("as_text", "as_html", "as_latex", "as_csv")
    yield "summary forms", ["Title" in getattr(summary, form)() for form in forms]
    res = model("spline").fit()
    for name, figure in [
        ("plot_curves", res.plot_curves(GRID, 0.1, "pointwise", terms=["z"], constant=False)),
        ("plot_impacts", res.plot_impacts(GRID, "short", 0.1)),
        ("plot_quantiles", model("quantile").fit().plot_quantiles([0.3, 0.5])),
    ]:
        first = figure.axes[0]
        yield name, [first.get_title(), first.get_xlabel(), first.lines[0].get_xydata()]
    with tempfile.TemporaryDirectory() as folder:
        table.to_excel(Path(folder) / "table.xlsx")
        yield "excel", pd.read_excel(Path(folder) / "table.xlsx").iloc[0, 1]
        res.save(Path(folder) / "fit.pickle", remove_data=True)
        yield "saved", sp.load(Path(folder) / "fit.pickle").curves(GRID)
    yield "pickled", sp.Results.load(io.BytesIO(pickle.dumps(res))).predict().iloc[::17]
    yield "pickled model", pickle.loads(pickle.dumps(model("kernel"))).fit().params
    res.remove_data()
    yield "removed", [res.resid, res.impacts()]


def weights():
    def parts(w):
        return [repr(w), w.ids, w.sparse.toarray(), w.islands, w.labelled, w.normalization]

    import libpysal
    import shapely

    links = {"a": ["b", "c"], "b": ["a"], "c": ["a"], "d": []}
    points = pd.DataFrame({"lon": [2.3, 4.4, 4.9, 13.4], "lat": [48.9, 50.8, 52.4, 52.5]})
    boxes = [shapely.box(i, j, i + 1, j + 1) for i in range(2) for j in range(2)]
    valued = sp.Weights.from_edges([("a", "b", 2.0), ("b", "c", 0.5)], symmetric=True)
    built = {
        "dict": sp.Weights(links),
        "sparse": sp.Weights(sparse.csr_array(W[:4, :4]), list("wxyz"), "spectral"),
        "frame": sp.Weights(
            pd.DataFrame([[0, 2], [1, 0]], ["p", "q"], ["p", "q"]), normalize="row"
        ),
        "libpysal": sp.Weights(libpysal.weights.W(links, silence_warnings=True)),
        "subset": sp.Weights(links).subset(["c", "a"]),
        "lattice": sp.Weights.lattice(2, 3, contiguity="queen", normalize=None),
        "edges": valued,
        "nearest": sp.Weights.from_coordinates(points, k=2, decay="inverse", power=2, ties="first"),
        "radius": sp.Weights.from_coordinates(
            points.to_numpy(), radius=5, decay="exponential", scale=2, lonlat=False
        ),
        "polygons": sp.Weights.from_polygons(boxes, contiguity="rook", ids=list("abcd")),
    }
    for name, w in built.items():
        yield name, parts(w)
    yield "summary", str(built["dict"].summary())
    numbered = sp.Weights(valued.sparse, [11, 12, 13])
    with tempfile.TemporaryDirectory() as folder:
        for ending in ("csv", "tsv", "xlsx", "dta", "gal", "gwt", "mtx", "txt"):
            path = Path(folder) / f"w.{ending}"
            (built["dict"] if ending == "gal" else numbered).to_file(path)
            options = {"values": "weights"} if ending == "gwt" else {}
            yield ending, parts(sp.read_weights(path, **options))
        valued.to_file(Path(folder) / "edges", format="csv", layout="edges")
        yield "edge list", parts(sp.read_weights(Path(folder) / "edges", format="csv"))


def datasets():
    for name in sp.datasets.__all__:
        if name.startswith("simulate"):
            sim = getattr(sp.datasets, name)(rng=0)
            yield name, [sim.data.iloc[::400], sim.formula, sorted(sim.params.items())]
    data, w = sp.datasets.us_income()
    yield "us_income", [data.iloc[::1000], repr(w)]


STEPS = {
    **{name: partial(fitted, name) for name in MODELS},
    **{
        step.__name__: step
        for step in (
            covariances,
            bootstraps,
            hypotheses,
            real_panel,
            large_map,
            output,
            weights,
            datasets,
        )
    },
}


def plain(value):
    """Nested lists of text and numbers, with the labels of pandas objects."""
    if isinstance(value, pd.DataFrame):
        return [plain(value.columns), plain(value.index), plain(value.to_numpy())]
    if isinstance(value, pd.Series):
        return [plain(value.index), plain(value.to_numpy())]
    if isinstance(value, (pd.Index, np.ndarray, np.generic)):
        return plain(value.tolist())
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return float(f"{value:.9g}") if isinstance(value, float) else value


def run(step):
    """A step's outputs by name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a later release may warn where this one did not
        return dict(step())


def record(steps, path):
    outputs = {name: {k: plain(v) for k, v in run(step).items()} for name, step in steps.items()}
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in outputs.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(STEPS, RECORD)

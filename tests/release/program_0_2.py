"""A user's program over all that 0.2.0 added to the public interface.

It uses public names only. ``python -m tests.release.program_0_2``, run with commit 769332c
installed, wrote 0.2.0.json. Never write that file with a later commit: its numbers are the promise.
"""

import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spatialpanel as sp
from tests.panels import PRODUC, random_weights
from tests.release import program
from tests.release.program import CHANGING, CURVED, ERROR, GRID, LAG, QUANTILE, QUIET, W, build

RECORD = Path(__file__).with_name("0.2.0.json")
OTHER = random_weights(16, seed=2)
NOISE = np.random.default_rng(5).standard_normal((2, len(program.WHOLE))).round(6)
WHOLE = program.WHOLE.assign(
    a=lambda d: d["x"] + NOISE[0],
    b=lambda d: d["x"] ** 2 / 4 + d["x"] / 2 + NOISE[1],
    half=lambda d: np.where(d["id"] < 8, "west", "east"),
    kind=lambda d: np.array(["p", "q", "r"])[(d["id"] + d["t"]) % 3],
)
DATA, FUTURE = WHOLE[WHOLE["t"] < 11], WHOLE[WHOLE["t"] >= 11]
GAPPY = DATA.drop([3, 40, 41, 77, 130])
PANEL = {"w": W, "entity": "id", "time": "t"}
ROBUST, IV = {"estimator": "robust"}, {"estimator": "iv"}
ENDOGENOUS = {"endogenous": "x", "instruments": "a + b"}

# Each model's class, its options, and those of fit.
MODELS = {
    "robust, lag": (LAG, {}, ROBUST),
    "robust, twoway Durbin": (LAG, {"effects": "twoway", "durbin": True}, ROBUST),
    "robust, error": (ERROR, {}, ROBUST),
    "robust, error, time": (ERROR, {"effects": "time"}, ROBUST),
    "robust, MESS": (sp.MESS, {}, {**ROBUST, "cov_type": "robust"}),
    "robust, dynamic": (LAG, {"dynamic": "spacetime"}, ROBUST),
    "robust, gaps": (LAG, {"data": GAPPY}, ROBUST),
    "robust, curves": (LAG, CURVED, ROBUST),
    "iv, lag": (LAG, {}, IV),
    "iv, endogenous": (LAG, {**ENDOGENOUS, "effects": "twoway"}, {}),
    "iv, two steps": (LAG, ENDOGENOUS, {"steps": 2, "spatial_lags": 1, "time_lags": 1}),
    "iv, random": (LAG, {"effects": "random"}, {**IV, "cov_type": "robust"}),
    "iv, error": (ERROR, ENDOGENOUS, {}),
    "iv, lag and error": (LAG, {"spatial_error": True}, IV),
    "iv, dynamic": (LAG, {"dynamic": True}, {**IV, "cov_type": "driscoll-kraay"}),
    "iv, curves": (LAG, {**CURVED, **ENDOGENOUS}, {}),
    "iv, factors": (LAG, {"factors": 1}, {**IV, "instrument_factors": 1}),
    "factors": (LAG, {"factors": 1}, {}),
    "factors by criterion": (ERROR, {"factors": "ic", "effects": "twoway"}, {}),
    "factors, dynamic": (LAG, {"factors": 1, "dynamic": True}, {}),
    "factors, MESS": (sp.MESS, {"factors": 2, **CURVED}, {}),
    "rho by group": (LAG, {"rho_by": "half"}, {}),
    "rho by time": (LAG, {"rho_by": "t", "effects": "twoway"}, {}),
    "rho by a number": (LAG, {"rho_by": "s", **CURVED}, {}),
    "rho by time, iv": (LAG, {"rho_by": "t"}, IV),
    "second matrix": (LAG, {"extra_w": {"far": OTHER}}, {}),
    "second matrix, MESS": (sp.MESS, {"extra_w": {"far": OTHER}}, {}),
    "Durbin matrix": (LAG, {"durbin_w": OTHER, "durbin": "x"}, {}),
    "Durbin matrices": (ERROR, {"durbin_w": {"near": W, "far": OTHER}}, {}),
    "error matrix": (LAG, {"spatial_error": True, "error_w": OTHER}, {}),
    "lags": (LAG, {"formula": "y ~ x + lag(x, 2) + diff(z)"}, {}),
    "lags, dynamic": (LAG, {"formula": "y ~ x + lag(z)", "dynamic": True}, {}),
    "dynamic, gaps": (LAG, {"dynamic": "spacetime", "data": GAPPY}, {}),
    "dynamic, changing": (LAG, {"dynamic": True, "w": CHANGING}, {}),
    "lag and error, gaps": (LAG, {"spatial_error": True, "data": GAPPY}, {}),
    "random, gaps": (LAG, {"effects": "random", "data": GAPPY}, {}),
    "quantile, gaps": (QUANTILE, {"formula": "y ~ x + s", "scale": "s", "data": GAPPY}, {}),
    "White": (LAG, {"durbin": "x"}, {"cov_type": "robust"}),
    "observed": (ERROR, {"effects": "random"}, {"cov_type": "oim", "use_t": True}),
    "penalised": (LAG, CURVED, {}),
    "penalised, clusters": (sp.MESS, {**CURVED, "durbin": "z"}, {"cov_type": "cluster"}),
    "penalised, Driscoll-Kraay": (ERROR, CURVED, {"cov_type": "driscoll-kraay"}),
    "penalised, selected": (LAG, {**CURVED, "smoother": sp.PenalizedSpline(8, select=True)}, {}),
    "penalised, given": (LAG, {**CURVED, "smoother": sp.PenalizedSpline(6, 2, "uniform", 3)}, {}),
    "two indices": (LAG, {"formula": "y ~ 1", "varying": {"u": "z", "t": "0 + x"}}, {}),
    "smooth": (LAG, {"smooth": "u", "effects": "random"}, {}),
    "sizes": (LAG, {**CURVED, "smoother": sp.Spline({"Intercept": 4, "z": 5})}, {}),
}
LATER_CHECKS = ["time effects", "weakly identified rho", "staggered treatment"]  # rows added since


def model(name):
    cls, options, _ = MODELS[name]
    return build(cls, **{"data": DATA, "w": W, **options})


def fit(name):
    return model(name).fit(**MODELS[name][2])


def parts(test):
    return [test.name, test.null, test.method, *test]


def fitted(name):
    """All that an ordinary script reads off one fit."""
    options, res = MODELS[name][1], fit(name)
    for member in ["params", "bse", "pvalues", "llf", "aic", "nobs", "df_model", "df_resid"]:
        yield member, getattr(res, member)
    for member in ["converged", "cov_type", "entity_effects", "time_effects", "n_factors"]:
        yield member, getattr(res, member)
    kinds = ("", "_adj", "_overall", "_within", "_between")
    yield "rsquared", [getattr(res, "rsquared" + kind) for kind in kinds]
    yield "exog_names", res.model.exog_names
    yield "conf_int", res.conf_int(0.1)
    yield "resid", res.resid.iloc[::29]
    yield "impacts", res.impacts()
    yield "predict", res.predict().iloc[::29]
    last = DATA[DATA["t"] == 10].assign(x=1.0)
    yield "predict new", res.predict(exog=last).iloc[::5]
    yield "get_prediction", res.get_prediction(last).summary_frame().iloc[::8]
    yield "summary", [[cell.data for cell in row] for row in res.summary().tables[0]]
    yield (
        "assumptions",
        res.check_assumptions().drop(LATER_CHECKS, errors="ignore")[
            ["statistic", "pvalue", "flagged"]
        ],
    )
    if "dynamic" in options:
        yield "long run", res.impacts("long")
        yield "forecast", res.forecast(FUTURE, w=W if "w" in options else None).iloc[::9]
    if res.n_factors:
        yield "factors", [res.factors.iloc[::3], res.loadings.iloc[::5]]
    if res.smoother is not None or options.get("rho_by") in ("t", "s"):
        yield "curves", res.curves().iloc[::9]
        yield "band", res.curves(band="simultaneous").iloc[::9]
        yield "curve_summary", res.curve_summary()
        yield "impact curves", res.impact_curves().iloc[::23]
        yield "mean impacts", res.impacts(varying=True)
    if name.startswith("iv"):
        yield "first stage", res.first_stage()
        yield "Hansen", parts(res.test_overidentification())
    if "endogenous" in options:
        yield "exogeneity", parts(res.test_exogeneity())


def impacts():
    yield "entity", fit("White").impacts(by="entity").iloc[::7]
    yield "order", fit("White").impacts(by="order", orders=2)
    yield "order, MESS", fit("robust, MESS").impacts(by="order", orders=1)[["coef"]]
    yield "group", fit("rho by group").impacts(by="group")
    yield "period", fit("rho by time").impacts(by="period").iloc[::5]
    yield "period, long", fit("dynamic, changing").impacts("long", by="period").iloc[::5]
    res = fit("penalised")
    yield "base", [res.curves(GRID, base=0.0), res.curves(GRID, base="mean")]
    yield "derivative", res.curves(GRID, derivative=1)
    yield "smoother", [res.smoother.df, res.smoother.degree, res.smoother.knots]
    for name in ("spline", "kernel"):
        yield f"cluster, {name}", program.model(name).fit(cov_type="cluster").curves(GRID)


def predictions():
    strangers = DATA[DATA["t"] == 10].assign(id=lambda d: d["id"] + 100)
    theirs = sp.Weights(OTHER, strangers["id"])
    for effects in ("pooled", "random"):
        res = build(LAG, DATA, W, effects=effects).fit()
        yield f"new entities, {effects}", res.predict(strangers, w=theirs).iloc[::5]
    lag = build(LAG, DATA, W, drop_cols="z")
    yield "unfitted names", lag.exog_names
    res = lag.fit(disp=False)
    off = res.params * 0.97
    yield "model", [lag.predict(off)[::29], lag.information(off), lag.score_obs(off)[::29]]
    yield "matrix", res.predict(lag.exog * 2, transform=False).iloc[::29]


def bootstraps():
    for name, method in [
        ("robust, lag", "wild"),
        ("iv, endogenous", "entity"),
        ("factors", "residual"),
        ("rho by time", "wild"),
        ("rho by group", "residual"),
        ("penalised", "wild"),
    ]:
        res = fit(name).bootstrap(8, method, **QUIET)
        yield f"{name}: intervals", [res.conf_int(0.2), res.bse]
        yield f"{name}: impacts", res.impacts()
        if name in ("rho by time", "penalised"):
            yield f"{name}: bands", res.curves(None, 0.2, "simultaneous").iloc[::9]


def hypotheses():
    def lag(**options):
        return build(LAG, DATA, W, **options).fit()

    durbin = lag(durbin=True)
    yield "lr, error", parts(durbin.compare_lr_test(build(ERROR, DATA, W).fit()))
    yield "lr, effects", parts(lag(effects="twoway").compare_lr_test(lag()))
    yield "hausman, twoway", parts(sp.hausman(lag(effects="twoway"), lag(effects="random")))
    clustered = build(LAG, DATA, W, effects="random").fit(cov_type="cluster")
    yield "hausman, cluster", parts(sp.hausman(lag(), clustered))
    yield "nonlinear t", durbin.t_test("x / (1 - rho)").summary_frame().to_numpy()
    yield "nonlinear Wald", float(durbin.wald_test("W.x + rho * x = 0").statistic)
    yield "pairwise", lag(formula="y ~ x + kind").t_test_pairwise("kind").result_frame
    for name in ("rho by group", "rho by time"):
        yield f"constancy, {name}", parts(fit(name).test_constancy("rho"))
    yield "constancy", parts(fit("penalised").test_constancy(reps=9, **QUIET))
    yield "table", sp.specification_tests("y ~ x + z", DATA, **PANEL)
    for method in ("randomization", "normal", "permutation"):
        yield f"moran, {method}", sp.moran("y", GAPPY, **PANEL, method=method, reps=49).iloc[::3]
    methods = ["w-tbar", "z-tbar", "cips"]
    yield "unit roots", sp.unit_root_test(["y", "x"], DATA, entity="id", time="t", method=methods)


def quantiles():
    res = program.model("quantile").fit()
    yield "scale_coefs", res.scale_coefs(q=4)
    yield "band", res.quantile_coefs([0.3, 0.5, 0.7], band="simultaneous")
    yield "equality", parts(res.test_equality(reps=19))


def real_panel():
    data, w = sp.datasets.munnell()
    panel = {"w": w, "entity": "state", "time": "year"}
    for name, cls, options, how in [
        ("robust", LAG, {"effects": "twoway"}, ROBUST),
        ("iv", LAG, {"durbin": "unemp"}, IV),
        ("factors", LAG, {"factors": 2}, {}),
        ("rho", LAG, {"rho_by": "year"}, {}),
        ("curves", ERROR, {"varying": "1", "by": "year"}, {}),
    ]:
        res = cls.from_formula(PRODUC, data, **panel, **options).fit(**how)
        yield name, [res.params, res.bse]
    for name, labels in {
        "dates": pd.to_datetime(data["year"].astype(str)),
        "periods": pd.PeriodIndex(data["year"].astype(str), freq="Y"),
        "every five": 5 * data["year"],
        "text": "Y" + data["year"].astype(str),
    }.items():
        lagged = LAG.from_formula("np.log(gsp) ~ lag(unemp)", data.assign(year=labels), **panel)
        res = lagged.fit(cov_type="driscoll-kraay")
        yield f"lags by {name}", [res.nobs, res.params, res.bse]
    import polars

    frame = polars.DataFrame({name: data[name].tolist() for name in data})
    yield "polars", LAG.from_formula(PRODUC, frame, **panel).fit().params


def output():
    fits = {"lag": fit("White"), "dynamic": fit("dynamic, gaps"), "curves": fit("penalised")}
    table = sp.compare(
        fits,
        digits=3,
        impacts=True,
        rsquared=True,
        statistic="t",
        exponents=False,
        rename={"x": "Price"},
        order=["rho"],
        drop="z",
        add_rows={"Controls": ["yes", "no", "no"]},
        notes="A note.",
    )
    yield "frame", table.to_frame()
    short = sp.table(fit("White").impacts(), digits=2, notes="A note.")
    for form in ("as_text", "as_html", "as_latex", "as_csv"):
        yield form, getattr(short, form)()
    yield "booktabs", short.as_latex(booktabs=True, caption="Impacts", label="tab:a")
    with tempfile.TemporaryDirectory() as folder:
        import docx

        short.to_latex(Path(folder) / "table.tex", longtable=True)
        yield "longtable", (Path(folder) / "table.tex").read_text()
        short.to_word(Path(folder) / "table.docx", caption="Impacts")
        rows = docx.Document(Path(folder) / "table.docx").tables[0].rows
        yield "word", [[cell.text for cell in row.cells] for row in rows]
    summary = fits["lag"].summary2(yname="Sales", xname=["a", "b", "c"])
    yield "summary2", summary.tables[1]
    for name, figure in [
        ("plot_factors", fit("factors").plot_factors()),
        ("plot_moran", sp.plot_moran("y", DATA, **PANEL, periods=[3])),
        ("plot_curves", fit("rho by time").plot_curves()),
    ]:
        first = figure.axes[0]
        yield name, [first.get_title(), first.get_xlabel(), first.lines[-1].get_xydata()[::5]]
    for name in ("rho by time", "iv, endogenous", "factors", "second matrix"):
        fit(name).save(file := io.BytesIO(), remove_data=True)
        yield f"saved, {name}", sp.load(io.BytesIO(file.getvalue())).impacts()


def weights():
    def shown(w):
        return [repr(w), w.ids, w.sparse.toarray(), w.normalization]

    names = list("abcd")
    points = pd.DataFrame({"lon": [2.3, 4.4, 4.9, 13.4], "lat": [48.9, 50.8, 52.4, 52.5]}, names)
    mass = pd.Series([1.0, 2.0, 4.0, 7.0], names)
    line, economic = sp.Weights.lattice(1, 4, ids=names), sp.Weights.from_variable(mass)
    edges = pd.DataFrame({"to": list("bab"), "from": list("abc"), "flow": [1.0, 2.0, 3.0]})
    columns = {"origin": "from", "target": "to", "weight": "flow"}
    for name, w in {
        "variable": economic,
        "gravity": sp.Weights.gravity(points, mass),
        "groups": sp.Weights.from_groups(pd.Series([1, 1, 2, 2], names)),
        "higher order": line.higher_order(2, cumulative=True),
        "product": line.product(economic),
        "matrix product": line.product(economic, kind="matrix"),
        "mix": line.mix(economic, share=0.3),
        "pysal": sp.Weights(line.to_pysal()),
        "edges": sp.Weights.from_edges(edges, **columns),
    }.items():
        yield name, shown(w)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "edges.csv"
        pd.concat([edges.assign(year=year) for year in (2001, 2002)]).to_csv(path, index=False)
        by_year = sp.read_weights(path, **columns, time="year")
        yield "by period", [[year, shown(w)] for year, w in by_year.items()]
        path = Path(folder) / "w.kwt"
        path.write_text("0 2 map id\n1 1 1.0\n1 2 0.5\n2 1 0.5\n2 2 1.0\n")
        yield "kwt", shown(sp.read_weights(path, drop_diagonal=True))


STEPS = {
    **{name: partial(fitted, name) for name in MODELS},
    **{
        step.__name__: step
        for step in (
            impacts,
            predictions,
            bootstraps,
            hypotheses,
            quantiles,
            real_panel,
            output,
            weights,
        )
    },
}

if __name__ == "__main__":
    program.record(STEPS, RECORD)

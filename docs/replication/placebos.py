"""How often standard errors find an effect of a made-up regressor on a real outcome."""

from functools import wraps
from itertools import product

import numpy as np
import pandas as pd
from monte_carlo import Study, percent, rejects
from real_panels import FOLDER, HELD_OUT, TUNED, panel_of

from spatialpanel.numerics.size_limits import override

from real_panels import mild, noise, policy, region, shift_share, slopes, trend  # isort: skip

import spatialpanel as sp

REGRESSORS = {
    one.__name__: one for one in (trend, policy, mild, noise, shift_share, region, slopes)
}
EFFECTS = ("direct", "indirect", "total")


def model_of(rng, panel, outcome, regressor, weights="own", gaps=0, model=sp.SpatialLag, **options):
    """The model of a real outcome on a made-up x, by default the Durbin model."""
    real = panel_of(panel, weights)
    data = real.data.assign(x=REGRESSORS[regressor](rng, real).ravel())
    data = data[rng.random(len(data)) >= gaps]
    options = options or {"durbin": True}
    formula = f"{outcome} ~ {'1' if 'varying' in options else 'x'}"
    return model.from_formula(formula, data, w=real.w, **options)


def rejections(model, **options):
    """Of the three impacts. A fit that is refused withholds them all."""
    try:
        pvalues = model.fit(**options).impacts().loc["x", "pvalue"]
    except ValueError:
        pvalues = np.full(3, np.nan)
    return dict(zip(EFFECTS, rejects(pvalues)))


def probed(draw):
    """The counties' exact traces would take most of the time. Probes move errors by about 0.1%."""

    @wraps(draw)
    def quicker(rng, **cell):
        with override(exact_trace_entries=10**6):
            return draw(rng, **cell)

    return quicker


@probed
def draw(rng, **cell):
    state, model = rng.bit_generator.state, model_of(rng, **cell)
    rng.bit_generator.state = state
    plain = model_of(rng, **cell, model=sp.SpatialError, spatial=False)
    return {
        **rejections(model),
        "no lag": rejects(plain.fit().pvalues["x"]),
        **{
            f"total, {name}": rejections(model, estimator="ml", cov_type=name)["total"]
            for name in ("cluster", "sandwich")
        },
    }


def real(cells):
    """Those whose panels are at hand."""
    return [cell for cell in cells if FOLDER or cell[0] == "produc"]


def label(outcome):
    return outcome.replace("np.", "")


def with_mean_and_worst(cells):
    """A row of percentages for each cell's labels and draws, and then their means and maxima."""
    shares = pd.DataFrame([draws.mean() for _, draws in cells])
    rows = [labels | {key: percent(draws[key]) for key in draws} for labels, draws in cells]
    return rows + [
        {"outcome": name, **figures.map(percent)}
        for name, figures in (("mean", shares.mean()), ("worst", shares.max()))
    ]


def main_cells(study):
    cells = [
        (
            {"outcome": f"{panel}, {label(outcome)}", "x": regressor},
            study.run(draw, 500, panel=panel, outcome=outcome, regressor=regressor),
        )
        for (panel, outcome), regressor in study.cells(product(real(TUNED), ("trend", "policy")))
    ]
    study.report("placebos", with_mean_and_worst(cells))


@probed
def draw_held_out(rng, **cell):
    return rejections(model_of(rng, **cell))


def held_out(study):
    """The three regressors that were not tuned on take turns."""
    cells = []
    for k, (panel, outcome, weights, gaps) in study.cells(enumerate(real(HELD_OUT))):
        regressor = ("shift_share", "region", "slopes")[k % 3]
        cell = {"panel": panel, "outcome": outcome, "weights": weights, "gaps": gaps}
        design = {
            "outcome": f"{panel}, {label(outcome)}",
            "weights": weights + ", gaps" * bool(gaps),
        }
        for name in (regressor, ("trend", "policy")[k % 2]):
            draws = study.run(draw_held_out, 500, regressor=name, **cell)
            cells.append((design | {"x": name}, draws))
    study.report("placebos_held_out", with_mean_and_worst(cells))


@probed
def draw_mild(rng, **cell):
    state, model = rng.bit_generator.state, model_of(rng, regressor="mild", **cell)
    rng.bit_generator.state = state
    curved = model_of(rng, regressor="mild", **cell, varying="0 + x", by="year")
    by_period = rejections(model, estimator="ml", cov_type="driscoll-kraay")
    return {
        **rejections(model),
        "direct, Driscoll-Kraay": by_period["direct"],
        "constant": rejects(curved.fit().curve_summary()["p_constant"]["x"]),
    }


def draw_constancy(rng, **cell):
    res = model_of(rng, regressor="trend", **cell, varying="0 + x", by="year").fit()
    return {"constant, trend": rejects(res.curve_summary()["p_constant"]["x"])}


def mild_cells(study):
    cells = []
    for panel, outcome in study.cells(real(TUNED[:3])):
        draws = [
            study.run(one, 500, panel=panel, outcome=outcome) for one in (draw_mild, draw_constancy)
        ]
        cells.append(({"outcome": f"{panel}, {label(outcome)}"}, pd.concat(draws, axis=1)))
    study.report("placebos_mild", with_mean_and_worst(cells)[:-1])


@probed
def draw_noise(rng, **cell):
    """Half the length of each interval, by default and with clusters, and the direct impact."""
    default, row = model_of(rng, regressor="noise", **cell).fit(), {}
    for name, res in (("cluster", default.refit(cov_type="cluster")), ("spatial", default)):
        table = res.impacts().loc["x"]
        halves = {"slope": res.conf_int().loc["x", 1] - res.params["x"]}
        halves |= dict(table["upper"] - table["coef"])
        row |= {f"{name} {effect}": half for effect, half in halves.items()}
    return row | {"estimate": table.loc["direct", "coef"]}


def cost(study):
    """Power is for a direct impact of 2.8 deviations, which known errors would find 80% of."""
    rows = []
    for panel, outcome in study.cells(real(TUNED)):
        draws = study.run(draw_noise, 500, panel=panel, outcome=outcome)
        row = {"outcome": f"{panel}, {label(outcome)}"}
        for effect in ("slope", *EFFECTS):
            row[f"length, {effect}"] = (
                draws[f"spatial {effect}"] / draws[f"cluster {effect}"]
            ).mean()
        moved = np.abs(draws["estimate"] + 2.8 * draws["estimate"].std())
        rows.append(
            row
            | {
                f"power, {n}": 100 * (moved > draws[f"{n} direct"]).mean()
                for n in ("cluster", "spatial")
            }
        )
    table = pd.DataFrame(rows)
    table.loc[len(table)] = {"outcome": "mean", **table.mean(numeric_only=True)}
    study.report(
        "spatial_cost",
        table.round({name: 2 * ("length" in name) for name in table}).to_dict("records"),
    )


if __name__ == "__main__":
    Study(__doc__, [main_cells, held_out, mild_cells, cost])

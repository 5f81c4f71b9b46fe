"""How often standard errors find an effect of a made-up regressor on a real outcome."""

from functools import wraps

import numpy as np
import pandas as pd
from monte_carlo import Study, percent
from real_panels import FOLDER, HELD_OUT, TUNED, panel_of

from spatialpanel.numerics.thresholds import override

from real_panels import mild, noise, policy, region, shift_share, slopes, trend  # isort: skip

import spatialpanel as sp

REGRESSORS = {
    one.__name__: one for one in (trend, policy, mild, noise, shift_share, region, slopes)
}
EFFECTS = ("direct", "indirect", "total")


def model_of(rng, panel, outcome, regressor, weights="own", gaps=0, model=sp.SpatialLag, **options):
    """The two-way model of a real outcome on a made-up x, by default the Durbin model."""
    real = panel_of(panel, weights)
    data = real.data.assign(x=REGRESSORS[regressor](rng, real).ravel())
    data = data[rng.random(len(data)) >= gaps]
    options = options or {"durbin": True}
    formula = f"{outcome} ~ {'1' if 'varying' in options else 'x'}"
    return model.from_formula(formula, data, w=real.w, effects="twoway", **options)


def rejections(res):
    return dict(zip(EFFECTS, res.impacts().loc["x", "pvalue"] < 0.05))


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
    default = model.fit()
    rng.bit_generator.state = state
    plain = model_of(rng, **cell, model=sp.SpatialError, spatial=False)
    return {
        "default": rejections(default)["total"],
        "cluster": rejections(model.fit(cov_type="cluster"))["total"],
        **rejections(model.fit(cov_type="spatial")),
        "no lag": plain.fit(cov_type="spatial").pvalues["x"] < 0.05,
        "warned": "times these" in str(default.summary()),
    }


def real(cells):
    """Those whose panels are at hand."""
    return [cell for cell in cells if FOLDER or cell[0] == "produc"]


def label(outcome):
    return outcome.replace("np.", "")


def with_mean_and_worst(rows):
    """Rows of shares as percentages, followed by their means and their maxima."""
    table = pd.DataFrame(rows)
    shares, first = table.select_dtypes("float"), table.columns[0]
    ends = [
        {first: name, **getattr(shares, how)()}
        for name, how in (("mean", "mean"), ("worst", "max"))
    ]
    return [
        {key: percent(value) if key in shares else value for key, value in row.items()}
        for row in [*rows, *ends]
    ]


def main_cells(study):
    rows, warned = [], []
    for (panel, outcome), regressor in study.cells(
        (cell, regressor) for cell in real(TUNED) for regressor in ("trend", "policy")
    ):
        draws = study.run(draw, 500, panel=panel, outcome=outcome, regressor=regressor)
        warned += draws.pop("warned")[draws["default"]].tolist()
        rows.append({"outcome": f"{panel}, {label(outcome)}", "x": regressor, **draws.mean()})
    study.report("placebos", with_mean_and_worst(rows))
    study.report(
        "placebo_warnings", [{"false rejections": len(warned), "% warned": percent(warned or 0)}]
    )


@probed
def draw_held_out(rng, **cell):
    return rejections(model_of(rng, **cell).fit(cov_type="spatial"))


def held_out(study):
    """The three regressors that were not tuned on take turns."""
    rows = []
    for k, (panel, outcome, weights, gaps) in study.cells(enumerate(real(HELD_OUT))):
        regressor = ("shift_share", "region", "slopes")[k % 3]
        cell = {"panel": panel, "outcome": outcome, "weights": weights, "gaps": gaps}
        design = {
            "outcome": f"{panel}, {label(outcome)}",
            "weights": weights + ", gaps" * bool(gaps),
        }
        for name in (regressor, ("trend", "policy")[k % 2]):
            draws = study.run(draw_held_out, 500, regressor=name, **cell)
            rows.append({**design, "x": name, **draws.mean()})
    study.report("placebos_held_out", with_mean_and_worst(rows))


def draw_mild(rng, **cell):
    state, model = rng.bit_generator.state, model_of(rng, regressor="mild", **cell)
    periods = model.fit(cov_type="driscoll-kraay")
    rng.bit_generator.state = state
    curved = model_of(rng, regressor="mild", **cell, varying="0 + x", by="year")
    return {
        "Driscoll-Kraay, direct": rejections(periods)["direct"],
        "its flag": periods.check_assumptions().loc["serial correlation", "flagged"],
        **{
            f"constant, {name}": curved.fit(cov_type=name).curve_summary()["p_constant"]["x"] < 0.05
            for name in ("sandwich", "spatial")
        },
    }


def draw_constancy(rng, **cell):
    res = model_of(rng, regressor="trend", **cell, varying="0 + x", by="year").fit(
        cov_type="spatial"
    )
    return {"constant, spatial, trend": res.curve_summary()["p_constant"]["x"] < 0.05}


def mild_cells(study):
    rows = []
    for panel, outcome in study.cells(real(TUNED[:3])):
        draws = [
            study.run(one, 500, panel=panel, outcome=outcome) for one in (draw_mild, draw_constancy)
        ]
        rows.append({"outcome": f"{panel}, {label(outcome)}", **pd.concat(draws, axis=1).mean()})
    study.report("placebos_mild", with_mean_and_worst(rows)[:-1])


@probed
def draw_noise(rng, **cell):
    """The length of each interval, and what it would take to exclude zero."""
    model, row = model_of(rng, regressor="noise", **cell), {}
    for name in ("cluster", "spatial"):
        table = model.fit(cov_type=name).impacts().loc["x"]
        row |= {
            f"{name} {effect}": half for effect, half in (table["upper"] - table["coef"]).items()
        }
    return row | {"estimate": table.loc["direct", "coef"]}


def cost(study):
    """Power is for a direct impact of 2.8 deviations, which known errors would find 80% of."""
    rows = []
    for panel, outcome in study.cells(real(TUNED)):
        draws = study.run(draw_noise, 500, panel=panel, outcome=outcome)
        row = {"outcome": f"{panel}, {label(outcome)}"}
        for effect in EFFECTS:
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

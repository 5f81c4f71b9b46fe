"""The size and the power of the tests that choose a model, when errors and regressors persist."""

import numpy as np
from maps import frame, map_of, multiplier
from monte_carlo import Study, percent, rejects

import spatialpanel as sp

# The map, the periods, the errors' AR(1) coefficient, and the deviation of their log scales.
DESIGNS = {
    "A": ("states", 12, 0.8, 0.0),
    "B": ("lattice 10", 5, 0.8, 0.5),
    "C": ("states", 12, 0.0, 0.0),
}
CLASSIC = {"cov_type": "sandwich"}


def autoregressive(rng, shape, phi):
    """Stationary, with a variance of one."""
    values = rng.standard_normal(shape)
    for t in range(1, shape[1]):
        values[:, t] = phi * values[:, t - 1] + (1 - phi**2) ** 0.5 * values[:, t]
    return values


def panel(rng, design, rho=0.0, lam=0.0, durbin=0.0, entity=1.0, time=0.0, sorting=0.0):
    """The data and the weights. x is AR(0.8) in every design, and smooth on the map."""
    name, n_periods, phi, unequal = DESIGNS[design]
    w = map_of(name)[0]
    shape = (len(w.ids), n_periods)
    x = multiplier(name, 0.6) @ autoregressive(rng, shape, 0.8)
    scales = np.exp(unequal * rng.standard_normal((shape[0], 1)) - unequal**2)
    errors = multiplier(name, lam) @ (scales * autoregressive(rng, shape, phi))
    effects = entity * rng.standard_normal((shape[0], 1)) + time * rng.standard_normal(n_periods)
    effects = effects + sorting * x.mean(axis=1, keepdims=True)
    y = multiplier(name, rho) @ (x + durbin * (w.sparse @ x) + effects + errors)
    return frame(y=y, x=x), w


def fitter(data, w, classic):
    def fit(model=sp.SpatialLag, **options):
        return model.from_formula("y ~ x", data, w=w, **options).fit(**CLASSIC if classic else {})

    return fit


def pvalues(**tests):
    """NaN for a test that is refused."""
    row = {}
    for name, test in tests.items():
        try:
            row[name] = float(test().pvalue)
        except ValueError:
            row[name] = np.nan
    return row


def spatial_terms(rng, design, holds, classic):
    """The LM tests, and a "p-value" of zero if a spatial model has the highest probability."""

    def run(**truth):
        data, w = panel(rng, design, **truth)
        table = sp.lm_tests("y ~ x", data, w=w, **CLASSIC if classic else {})
        return table["pvalue"].add_prefix("LM ").to_dict(), data, w

    row, data, w = run(rho=0.0 if holds else 0.25)
    if holds:
        row["LM robust lag, beside lambda = 0.4"] = run(lam=0.4)[0]["LM robust lag"]
        row["LM robust error, beside rho = 0.4"] = run(rho=0.4)[0]["LM robust error"]
    else:
        row |= {name: p for name, p in run(lam=0.35)[0].items() if name.endswith("error")}
    options = {"persistence": False} if classic else {}
    leader = sp.model_probabilities("y ~ x", data, w=w, **options)["probability"].idxmax()[1]
    return row | {"A spatial model leads": float(leader == "ols")}


def durbin_terms(rng, design, holds, classic):
    row, durbin = {}, 0.0 if holds else 0.5
    for name, model, truth, text in [
        ("lag", sp.SpatialLag, {"rho": 0.4}, "W.x = 0"),
        ("error", sp.SpatialError, {"lam": 0.4}, "W.x + rho * x = 0"),
    ]:
        fit = fitter(*panel(rng, design, durbin=durbin, **truth), classic)
        row |= _against(name, fit(durbin=True), fit(model), text)
    return row


def _against(name, durbin, nested, text):
    return pvalues(
        **{
            f"LR Durbin vs {name}": lambda: durbin.compare_lr_test(nested),
            f"Wald Durbin vs {name}": lambda: durbin.wald_test(text),
        }
    )


def effects(rng, design, holds, classic):
    def lag(**truth):
        return fitter(*panel(rng, design, rho=0.4, **truth), classic)

    levels, shocks = lag(entity=0.0 if holds else 1.5), lag(time=0.0 if holds else 0.15)
    sorted_by_x = lag(sorting=0.0 if holds else 0.7)
    tests = {
        "Hausman": lambda: sp.hausman(sorted_by_x(), sorted_by_x(effects="random")),
        "LR entity effects": lambda: levels().compare_lr_test(levels(effects="time")),
        "LR random effects": lambda: levels(effects="random").compare_lr_test(
            levels(effects="pooled")
        ),
        "LR time effects": lambda: shocks().compare_lr_test(shocks(effects="fixed")),
    }
    return pvalues(**tests)


def whole_table(rng, design):
    """With no spatial term and no effects, every null of ``specification_tests`` holds."""
    data, w = panel(rng, design, entity=0.0)
    return sp.specification_tests("y ~ x", data, w=w, bsk=True)["pvalue"].to_dict()


def single_tests(study):
    columns = {
        "% size, A": ("A", True, False),
        "% size, B": ("B", True, False),
        "% classic size, A": ("A", True, True),
        "% power, A": ("A", False, False),
        "% power, C": ("C", False, False),
        "% classic power, C": ("C", False, True),
    }
    rows = {}
    for draw in (spatial_terms, durbin_terms, effects):
        for column, (design, holds, classic) in study.cells(columns.items()):
            draws = study.run(draw, 500, design=design, holds=holds, classic=classic)
            for test, values in draws.items():
                rows.setdefault(test, {"test": test})[column] = percent(rejects(values))
    study.report("persistent_errors", list(rows.values()))


def table_of_tests(study):
    draws = study.run(whole_table, 500, design="A")
    rows = [{"test": test, "% size, A": percent(rejects(values))} for test, values in draws.items()]
    study.report("persistent_errors_table", rows)


if __name__ == "__main__":
    Study(__doc__, [single_tests, table_of_tests])

"""A rho that varies, and several matrices."""

from functools import cache

import numpy as np
from maps import errors_of, frame, map_of
from monte_carlo import FIXED, QML, Study, covers, decimals, percent, rejects
from scipy import linalg

import spatialpanel as sp

SHAPES = {
    "constant": lambda v: 0.3 + 0 * v,
    "trend": lambda v: 0.1 + 0.45 * v,
    "hump": lambda v: 0.15 + 0.4 * np.exp(-(((v - 0.5) / 0.2) ** 2)),
    "break": lambda v: 0.15 + 0.35 * (v > 0.6),
    "wave": lambda v: 0.3 + 0.2 * np.sin(9 * v),
}
# The shape, the map, T, the effects, and whether rho varies along a skewed covariate.
CURVES = [
    ("constant", "states", 16, "fixed", False),
    ("trend", "states", 16, "twoway", False),
    ("hump", "states", 16, "fixed", False),
    ("break", "states", 16, "fixed", False),
    ("wave", "groups 100", 12, "twoway", False),
    ("constant", "states", 6, "fixed", True),
    ("hump", "states", 6, "fixed", True),
]


def covered(table, truth):
    return covers(table["lower"], truth, table["upper"]).to_numpy()


def outcome(rng, spreads):
    """y, x and each period's inverse filter, from each period's matrix of spillovers."""
    inverses = np.linalg.inv(np.eye(spreads.shape[1]) - spreads)
    x, errors = rng.standard_normal((2, *spreads.shape[:2]))
    y = np.einsum("tij,tj->it", inverses, x + errors + rng.standard_normal(x.shape[1]))
    return y, x.T, inverses


def impacts_covered(res, inverses):
    direct, total = np.einsum("tii->ti", inverses).mean(), inverses.sum(axis=2).mean()
    return covered(res.impacts().loc["x"], np.array([direct, total - direct, total])).mean()


def draw_curve(rng, shape, name, t, effects, skewed):
    """The covariate is exp(3 v) for a uniform v. Its curve is judged where most rows lie."""
    w, links = map_of(name)
    v = rng.random((len(links), t)) if skewed else np.tile(np.linspace(0, 1, t), (len(links), 1))
    y, x, inverses = outcome(rng, SHAPES[shape](v).T[:, :, None] * w.sparse.toarray())
    data = frame(y=y, x=x, u=np.exp(3 * v) if skewed else np.round(v * (t - 1)).astype(int))
    res = sp.SpatialLag(data["y"], data[["x"]], w=w, effects=effects, rho_by=data["u"]).fit(**QML)
    at = np.linspace(0.05, 0.95, 19) if skewed else v[0]
    grid, truth = np.exp(3 * at) if skewed else None, SHAPES[shape](at)
    table = res.curves(grid)
    return {
        "error": np.abs(table["coef"] - truth).mean(),
        "width": (table["upper"] - table["lower"]).mean() / 2,
        "% pointwise": covered(table, truth).mean(),
        "% at once": covered(res.curves(grid, band="simultaneous"), truth).all(),
        "% x": errors_of(res, {"x": 1})["covers x"],
        "% impacts": impacts_covered(res, inverses),
        "% rejected": rejects(res.test_constancy("rho").pvalue),
    }


def curves(study):
    rows = []
    for cell in study.cells(CURVES):
        cell = dict(zip(("shape", "name", "t", "effects", "skewed"), cell))
        draws = study.run(draw_curve, 500, **cell)
        row = {"shape": cell["shape"], "along": "covariate" if cell["skewed"] else "time"}
        row |= {"map": cell["name"], "T": cell["t"], "effects": cell["effects"]}
        row |= {
            "mean error": decimals(draws["error"].mean(), 3),
            "half-width": decimals(draws["width"].mean(), 3),
        }
        rows.append(row | {name: percent(draws[name]) for name in draws if name[0] == "%"})
        study.report("rho_curves", rows)


@cache
def second_order(name):
    return map_of(name)[0].higher_order(2)


GROUPS = {"equal groups": [0.3, 0.3, 0.3], "unequal groups": [0.1, 0.3, 0.5]}


def draw_parameters(rng, design, t=8):
    """On the states, with the groups' members scattered, or with the neighbours' neighbours."""
    w, second = map_of("states")[0], second_order("states")
    model, first, other = sp.SpatialLag, w.sparse.toarray(), second.sparse.toarray()
    if design in GROUPS:
        group, rhos = np.arange(len(first)) % 3, np.array(GROUPS[design])
        truth, spread = dict(zip(("rho[a]", "rho[b]", "rho[c]"), rhos)), rhos[group, None] * first
        options = {"rho_by": np.repeat(np.array(list("abc"))[group], t)}
    else:
        truth, spread = {"rho": 0.3, "rho.second": 0.2}, 0.3 * first + 0.2 * other
        options = {"extra_w": {"second": second}}
    if "MESS" in design:
        model, truth = sp.MESS, {"alpha": -0.3, "alpha.second": -0.2}
        spread = np.eye(len(first)) - linalg.expm(-spread)
    y, x, inverses = outcome(rng, np.tile(spread, (t, 1, 1)))
    data = frame(y=y, x=x)
    res = model(data["y"], data[["x"]], w=w, **FIXED | options).fit(**QML)
    sent = inverses[0].sum(axis=0) - inverses[0].diagonal()
    return {
        **errors_of(res, {"x": 1, **truth}),
        "% impacts": impacts_covered(res, inverses),
        "% sent": covered(res.impacts(by="entity").loc["x"].loc["sent"], sent).mean(),
        **({"% rejected": rejects(res.test_constancy("rho").pvalue)} if design in GROUPS else {}),
    }


def parameters(study):
    rows = []
    for design in study.cells([*GROUPS, "two matrices", "two matrices, MESS"]):
        draws = study.run(draw_parameters, 500, design=design)
        shares = sorted(
            (percent(values) for _, values in draws.filter(like="covers").items()), key=float
        )
        row = {
            "design": design,
            "largest bias": decimals(draws.filter(like="error").mean().abs().max(), 3),
        }
        row["% parameters"] = f"{shares[0]} to {shares[-1]}"
        rows.append(row | {name: percent(draws[name]) for name in draws if name[0] == "%"})
        study.report("rho_parameters", rows)


if __name__ == "__main__":
    Study(__doc__, [curves, parameters])

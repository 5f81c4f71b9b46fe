"""Random points of the whole grid of options, each with a small panel that suits it.

A new feature joins ``draw``, and its methods join ``calls.py``.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import spatialpanel as sp
from tests.panels import random_weights, simulate

AHEAD = 2  # periods after the sample, for forecasts
MATRICES = ("w", "extra_w", "durbin_w", "error_w")

TERMS = (
    *("v", "I(v ** 2)", "np.log(v)", "v:u", "v:flag", "lag(v)", "diff(np.log(v), 2)"),
    "flag + flag:lag(flag)",
)


@dataclass(frozen=True)
class Case:
    """``options`` hold plain matrices, whose rows ``labels`` name."""

    model: type
    formula: str
    options: dict
    how: dict  # the arguments of fit
    data: pd.DataFrame
    future: pd.DataFrame
    labels: np.ndarray
    quirks: tuple

    def __repr__(self):
        options = {k: "..." if k in MATRICES else v for k, v in self.options.items()}
        panel = len(self.labels), self.data["t"].nunique(), *self.quirks
        return f"{self.model.__name__}({self.formula!r}, {options}).fit({self.how}) on {panel}"

    def labelled(self, w):
        if isinstance(w, dict):
            return {key: self.labelled(one) for key, one in w.items()}
        if isinstance(w, sp.Decay):
            return w._among(np.arange(len(self.labels)), pd.Index(self.labels))
        return sp.Weights(w, ids=self.labels, normalize=None if "raw" in self.quirks else "row")

    def build(self):
        options = {k: self.labelled(v) if k in MATRICES else v for k, v in self.options.items()}
        options |= {"w": None} if "no map" in self.quirks else {}
        return self.model.from_formula(self.formula, self.data, entity="id", time="t", **options)

    def fit(self):
        return self.build().fit(**self.how)

    @property
    def future_w(self):
        w = self.options["w"]
        return (
            self.labelled(w[max(w)])
            if isinstance(w, dict) and "no map" not in self.quirks
            else None
        )

    def has(self, *names):
        return any(self.options.get(name) is not None for name in names)

    def with_columns(self, **columns):
        return replace(self, data=self.data.assign(**columns))

    def renamed(self, rng):
        """The same panel with other names for the entities, and its rows shuffled."""
        labels = np.array([f"e{k}" for k in rng.permutation(len(self.labels))])
        data = self.data.assign(id=labels[self.data["id"]]).sample(frac=1, random_state=rng)
        return replace(self, data=data, labels=labels)


def _weights(kind, n, seed):
    if kind == "dense":
        points = np.random.default_rng(seed).random((n, 2))
        w = 1 / (np.linalg.norm(points[:, None] - points, axis=2) ** 2 + np.diag([np.inf] * n))
        return w / w.sum(axis=1, keepdims=True)
    w = random_weights(n, seed, {"directed": "asymmetric", "raw": "raw"}.get(kind, "symmetric"))
    if kind == "islands":
        w[:2] = w[:, :2] = 0
        w /= np.maximum(w.sum(axis=1, keepdims=True), 1e-12)
    return w


def draw(rng):
    """A case, which the package may refuse."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def chance(share):
        return rng.random() < share

    n, t, seed = int(rng.integers(14, 31)), int(rng.integers(6, 12)), int(rng.integers(1e9))
    kind = pick("symmetric", "symmetric", "directed", "islands", "raw", "dense", "changing")
    w, other = _weights(kind, n, seed), _weights("directed", n, seed + 1)
    matrices = [w] * (t + AHEAD)
    if kind == "changing":
        matrices[t // 2 :] = [_weights("symmetric", n, seed + 2)] * (t + AHEAD - t // 2)
    model = pick(
        *[sp.SpatialLag] * 4, sp.SpatialError, sp.SpatialError, sp.MESS, sp.SpatialQuantile
    )
    options = {"w": dict(enumerate(matrices[:t])) if kind == "changing" else w}
    effects = ["fixed", "fixed", "twoway", "twoway", "time", "random", "pooled"]
    if model is sp.SpatialQuantile:
        options |= {"dynamic": chance(0.7), "scale": pick(None, "s")}
    else:
        options["effects"] = pick(*effects, *["random-spatial"] * (model is sp.SpatialError))
        options["factors"] = pick(1, "ic") if chance(0.12) else None
    if model is sp.SpatialLag:
        options["dynamic"] = pick(False, False, False, True, "spacetime")
        options["spatial_error"] = chance(0.2)
        options["rho_by"] = pick("half", "late", "t", "s") if chance(0.25) else None
    if model is sp.SpatialError and chance(0.35):
        options |= {"serial": True, "spatial": chance(0.7)}
    spatial_errors = options.get("spatial_error", model is sp.SpatialError) and options.get(
        "spatial", True
    )
    if model in (sp.SpatialLag, sp.MESS) and chance(0.12):
        options["extra_w"] = {"far": other}
    if spatial_errors and chance(0.2):
        options["error_w"] = other
    if model in (sp.SpatialLag, sp.SpatialError) and chance(0.12):
        options |= {"endogenous": "x", "instruments": "a + b"}
    options["durbin"] = pick(False, False, "x", True)
    if options["durbin"] and chance(0.25):
        options["durbin_w"] = pick(other, {"near": w, "far": other})
        if isinstance(options["durbin_w"], dict) and chance(0.5):
            options["durbin"] = {"near": "x", "far": "z"}

    formula = "y ~ x + z"
    if chance(0.4):
        formula = "y ~ x"
        options |= pick(
            {"varying": pick("z", "0 + z"), "by": "u"},
            {"varying": pick("z", "0 + z"), "by": "t"},
            {"varying": {"u": "0 + z", "t": "0 + z"}},
            {"smooth": "z"},
        )
        options["smoother"] = pick(None, None, sp.Spline(4), sp.Spline(), sp.LocalLinear("rot"))
    formula += pick("", "", "", " + kind", " + lag(u)", " + lag(y, 2)")
    if chance(0.6):
        formula += " + " + " + ".join(rng.choice(TERMS, rng.integers(1, 4), replace=False))

    truth = {"gamma": 0.3 * bool(options.get("dynamic")), "phi": 0.3 * options.get("serial", 0)}
    whole = simulate(
        matrices,
        t + AHEAD,
        seed,
        rho=0.3 * (model is not sp.SpatialError),
        lam=0.3 * spatial_errors,
        effect=float(options.get("effects") not in ("pooled", "time")),
        shock=0.5 * (options.get("effects") in ("time", "twoway")),
        bend="varying" in options,
        **truth,
    )
    noise = rng.standard_normal((2, len(whole)))
    whole = whole.assign(
        a=whole["x"] + noise[0],
        b=whole["x"] / 2 + noise[1],
        half=np.where(whole["id"] % 2, "odd", "even"),
        late=whole["t"] >= t // 2 + 1,
        kind=rng.choice(["p", "q", "r"], len(whole)),
        region=whole["id"] // 2,
        v=rng.uniform(0.5, 3, len(whole)),
        flag=rng.integers(0, 2, len(whole)),
        east=rng.random(n)[whole["id"]],
        north=rng.random(n)[whole["id"]],
    )
    own = np.random.default_rng(seed + 3)
    whole["d"] = whole["t"] >= own.permutation(np.resize([t - 3, t - 2, 99, 99], n))[whole["id"]]
    if own.random() < 0.25:
        formula += f" + event(d{own.choice(['', ', leads=True', ', cohorts=False'])})"
    if "by" in options and own.random() < 0.5:
        options |= (
            {"smoother": sp.Threshold(trim=0.2)},
            {"smoother": sp.Threshold(at=t // 2), "by": "t"},
            {"smoother": None, "varying": "0 + z", "by": ("east", "north")},
            {"smoother": None, "varying": "0 + z", "by": ("east", "north", "t")},
        )[own.choice([0, 0, 1, 2, 2, 3])]
    data, quirks = whole[whole["t"] < t], [kind]
    if chance(0.3):
        options["missing"] = pick("unobserved", "unobserved", "absent")
        data = data.drop(rng.choice(data.index[data["t"] < t - 1], 4, replace=False))
        quirks.append("gaps")

    how = {"estimator": "iv" if "endogenous" in options else pick("ml", "ml", "ml", "robust", "iv")}
    how["cov_type"] = pick(
        *("sandwich", "sandwich", "nonrobust", "oim", "robust", "cluster", "cluster"),
        *("driscoll-kraay", "spatial", "spatial", "conley"),
    )
    place = {"coordinates": ["east", "north"]}
    if how["cov_type"] == "cluster" and chance(0.6):
        how["cov_kwds"] = {"groups": pick("region", ["id", "t"], ["region", "kind"])}
    if how["cov_type"] == "spatial" and chance(0.2):
        how["cov_kwds"] = place
    if how["cov_type"] == "conley":
        kernel, lags = pick("bartlett", "uniform"), pick(None, 2)
        how["cov_kwds"] = {**place, "cutoff": 0.25, "kernel": kernel, "maxlags": lags}
    if how["estimator"] == "iv" and chance(0.2):
        how |= {"steps": 2, "spatial_lags": 1}
    if how["estimator"] == "ml" and chance(0.1):
        how["bias_correction"] = False
    if model is sp.SpatialLag:
        if own.random() < 0.3:
            options |= {"lags": 2} if options["dynamic"] else {"serial": True}
        if own.random() < 0.2:
            gmm = sp.GMM(own.random() < 0.5, (2, 3), steps=int(own.integers(1, 3)))
            how, options["predetermined"] = {"estimator": gmm, "cov_type": "cluster"}, "x"
    bare = np.random.default_rng(seed + 4)
    if options.get("effects") == "twoway" and bare.random() < 0.7:
        del options["effects"]
    if bare.random() < 0.35 and how["estimator"] in ("ml", "robust"):
        how["estimator"] = None
    if bare.random() < 0.3:
        how = {name: value for name, value in how.items() if name != "cov_kwds"} | {
            "cov_type": None
        }
    if bare.random() < 0.12:
        formula += bare.choice([" + C(t)", " + C(half):C(t)"])
    rows = np.random.default_rng(seed + 5)
    sizes = rows.lognormal(0, 0.6, n)[whole["id"]] * rows.uniform(0.9, 1.1, len(whole))
    whole = whole.assign(pop=sizes, zone=whole["id"] % 3)
    data = whole.loc[data.index]
    if model is not sp.SpatialQuantile:
        options["weights"] = "pop" if rows.random() < 0.2 else None
        options["absorb"] = (None, "zone:t", "kind")[rows.choice(3, p=[0.8, 0.13, 0.07])]
        options["trends"] = (None, "id", "zone")[rows.choice(3, p=[0.88, 0.08, 0.04])]
    is_plain = not (spatial_errors or any(options.get(k) for k in ("rho_by", "extra_w", "serial")))
    if model is sp.SpatialLag and is_plain and rows.random() < 0.3:
        model, options["spatial_error"] = sp.PanelRegression, None
        options["dynamic"] = bool(options["dynamic"])
        if not options["durbin"] and rows.random() < 0.6:
            quirks.append("no map")
    options = {name: value for name, value in options.items() if value is not None}
    future = whole[whole["t"] >= t]
    return Case(model, formula, options, how, data, future, np.arange(n), tuple(quirks))

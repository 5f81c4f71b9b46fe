"""The memory that a fit is expected to need, over what it takes at its peak. For Linux.

    python docs/benchmarks/memory.py

Each kind of fit then runs again under caps on its address space, from a third of its peak upwards.
"""

import argparse
import json
import os
import re
import resource
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spatialpanel as sp
from spatialpanel.fitting import memory

RESULTS = Path(__file__).parent / "results" / "memory.csv"
CAPS = (0.33, 0.67, 0.95, 4.0)  # of the peak
MOST_SECONDS = 300
MANY = " + ".join(f"x{k}" for k in range(40))
EVENT = "y ~ x0 + event(d, leads=True)"
# The entities, the periods, the formula, the model's options and those of fit.
KINDS = {
    "Default": (10_000, 40, "y ~ x0 + x1", {}, {}),
    "40 regressors, Durbin": (3_000, 20, f"y ~ {MANY}", {"durbin": True}, {}),
    "Event with leads": (1_000, 16, EVENT, {"durbin": True}, {}),
    "Event, clusters": (2_000, 16, EVENT, {}, {"cov_type": "cluster"}),
    "Three curves": (3_000, 30, "y ~ x0", {"varying": "x1 + x2", "by": "x3"}, {}),
    "Dynamic, M-estimator": (8_000, 20, "y ~ x0 + x1", {"dynamic": True}, {"estimator": "robust"}),
    "Random effects, errors": (
        1_500,
        60,
        "y ~ x0",
        {"model": sp.SpatialError, "effects": "random"},
        {},
    ),
    "Gaps": (3_000, 20, "y ~ x0 + holed", {}, {}),
    "Instruments": (8_000, 30, "y ~ x0 + x1", {"endogenous": "x0", "instruments": "x2 + x3"}, {}),
    "System GMM": (10_000, 12, "y ~ x0", {"dynamic": True}, {"estimator": sp.GMM(system=True)}),
    "MESS": (8_000, 30, "y ~ x0 + x1", {"model": sp.MESS}, {}),
    "Factors": (4_000, 40, "y ~ x0 + x1", {"factors": 2}, {}),
    "Three periods": (40_000, 3, "y ~ x0", {}, {}),
    "Dense weights": (2_000, 10, "y ~ x0", {}, {}),
    "Surface": (2_000, 15, "y ~ x0", {"varying": "0 + x1", "by": ("east", "north")}, {}),
}


def held(name: str) -> float:
    """The bytes in one line of the process's status."""
    return 1024.0 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def panel(n: int, t: int, is_dense: bool) -> tuple[pd.DataFrame, sp.Weights]:
    rng = np.random.default_rng(0)
    points, entity = rng.random((n, 2)), np.tile(np.arange(n), t)
    data = pd.DataFrame(rng.normal(size=(n * t, 40))).add_prefix("x")
    data = data.assign(
        id=entity, t=np.repeat(range(t), n), east=points[entity, 0], north=points[entity, 1]
    )
    data["x0"] += data["x2"] + data["x3"]
    data["y"] = data["x0"] + rng.normal(size=n)[entity] + rng.normal(size=n * t)
    data["d"] = data["t"] >= rng.choice([*range(3, t - 2), *[t] * t], n)[entity]
    data["holed"] = data["x1"].mask(rng.random(n * t) < 0.02)
    links = {"decay": "inverse", "normalize": "row"} if is_dense else {"k": 5}
    return data, sp.Weights.from_coordinates(points, **links)


def measure(kind: str, cap: float, scale: float) -> dict:
    """One fit with its summary, in this process. ``cap`` is in bytes beyond those in use."""
    n, t, formula, options, how = KINDS[kind]
    options, (data, w), needs = dict(options), panel(round(scale * n), t, "Dense" in kind), []
    model, check = options.pop("model", sp.SpatialLag), memory.check_memory
    memory.check_memory = lambda what, size, advice: check(what, needs.append(size) or size, advice)
    np.linalg.inv(np.eye(500))  # BLAS claims its buffers at first use
    if cap:
        resource.setrlimit(resource.RLIMIT_AS, (round(held("VmSize") + cap),) * 2)
    Path("/proc/self/clear_refs").write_text("5")
    before = held("VmRSS")
    try:
        built = model.from_formula(formula, data, w=w, entity="id", time="t", **options)
        str(built.fit(**how).summary())
    except ValueError as error:
        return {"outcome": "refused" if "GB of memory" in str(error) else str(error)}
    return {"outcome": "ended", "estimate": max(needs), "peak": held("VmHWM") - before}


def apart(kind: str, cap: float = 0.0, scale: float = 1.0) -> dict:
    command = [sys.executable, __file__, "--one", kind, "--cap", str(cap), "--scale", str(scale)]
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    try:  # OpenBLAS waits for ever for memory that it cannot get
        done = subprocess.run(command, capture_output=True, env=env, timeout=MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return {"outcome": "ran out"}
    return json.loads(done.stdout) if done.returncode == 0 else {"outcome": "ran out"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", choices=KINDS)
    parser.add_argument("--cap", type=float, default=0.0)
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of entities")
    given = parser.parse_args()
    if given.one:
        warnings.simplefilter("ignore")
        return print(json.dumps(measure(given.one, given.cap, given.scale)))
    rows = {}
    for kind, (n, t, *_) in KINDS.items():
        free = apart(kind, scale=given.scale)
        outcomes = [apart(kind, cap * free["peak"], given.scale)["outcome"] for cap in CAPS]
        rows[kind] = {
            "Panel": f"{round(given.scale * n):,} x {t}",
            "Peak, MB": round(free["peak"] / 1e6),
            "Estimate over peak": f"{free['estimate'] / free['peak']:.1f}",
            **{name.capitalize(): outcomes.count(name) for name in ("refused", "ended", "ran out")},
        }
        print(kind, rows[kind], flush=True)
    pd.DataFrame(rows).T.rename_axis("Fit").to_csv(RESULTS)
    runpy.run_path(str(Path(__file__).parents[1] / "write_tables.py"), run_name="__main__")


if __name__ == "__main__":
    main()

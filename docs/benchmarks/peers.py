"""The default call beside the fastest peers, on one thread, each job in a process of its own.

It needs Linux. A peer that is not installed is left out: pyfixest and spreg come from pip, and
fixest and spatialreg are found through ``Rscript``. The rows on ncovr need the real panels.
"""

import argparse
import json
import os
import re
import runpy
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
KEYS = {"entity": "i", "time": "t"}
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "NUMBA", "RAYON")}
ROUNDS = 3
# The work, our job, and each peer's job. Those of R are in peers.R.
ROWS = [
    ("ncovr: default lag fit, with impacts", "lag", {"spreg": "spreg"}),
    ("ncovr: the same with entity effects alone", "one_way_lag", {"spatialreg": "lagsarlm"}),
    ("A million rows: two-way effects", "two_way", {"fixest": "two_way", "pyfixest": "pf_two_way"}),
    (
        "The same, with weights and region-by-year effects",
        "weighted",
        {"fixest": "weighted", "pyfixest": "pf_weighted"},
    ),
    ("The same, an event study of three cohorts with leads", "event_study", {"fixest": "sunab"}),
]
IN_R = {"fixest", "spatialreg"}


def million():
    """50,000 entities in 20 periods, 50 regions, and three cohorts beside the never treated."""
    rng, (n, periods) = np.random.default_rng(0), (50_000, 20)
    i, t = np.indices((n, periods)).reshape(2, -1)
    data = pd.DataFrame({"i": i, "t": t, **dict(zip("abc", rng.standard_normal((3, len(i)))))})
    data["region"], data["pop"] = i % 50, rng.lognormal(size=n)[i]
    data["start"] = rng.choice([5, 10, 15, 10_000], n)[i]
    effects = rng.standard_normal(n)[i] + rng.standard_normal(periods)[t]
    data["y"] = data["a"] - data["b"] + (t >= data["start"]) + effects + rng.standard_normal(len(i))
    return data


def regression(formula, then, **options):
    import spatialpanel as sp

    data = million()
    return lambda: then(sp.PanelRegression.from_formula(formula, data, **KEYS, **options).fit())


def two_way():
    return regression("y ~ a + b + c", lambda res: res.bse)


def weighted():
    return regression("y ~ a + b + c", lambda res: res.bse, weights="pop", absorb="region:t")


def event_study():
    return regression(
        "y ~ a + b + c + event(t >= start, leads=True)", lambda res: res.event_study()
    )


def in_pyfixest(effects, **options):
    import pyfixest

    data = million()
    return lambda: pyfixest.feols(f"y ~ a + b + c | {effects}", data, {"CRV1": "i"}, **options).se()


def pf_two_way():
    return in_pyfixest("i + t")


def pf_weighted():
    return in_pyfixest("i + region^t", weights="pop")


def lag(**options):
    import workloads

    data, w, *_ = workloads.real("ncovr")
    sp, given = workloads.sp, {"entity": "entity", "time": "time", **options}

    def work():
        fresh = sp.Weights(w.sparse, ids=w.ids)
        return sp.SpatialLag.from_formula("hr ~ rd + ps", data, w=fresh, **given).fit().impacts()

    return work


def one_way_lag():
    return lag(effects="fixed")


def spreg():
    """Each of its two classes."""
    import workloads

    return [workloads.in_spreg("ncovr", "lag, fixed", generation) for generation in (0, 1)]


def measure(job):
    """The process's peak with one run, and the median time of the runs after it."""
    warnings.simplefilter("ignore")
    works, medians = globals()[job](), []
    for work in works if isinstance(works, list) else [works]:
        work()
        peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        times = []
        while sum(times) < 2:
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
        medians.append(statistics.median(times))
    return min(medians), peak * 1024 / 1e9


def is_installed(peer):
    if peer not in IN_R:
        return bool(find_spec(peer))
    ask = ["Rscript", "-e", f"library({peer})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(ask, capture_output=True).returncode


def apart(who, job, panel):
    script = ["Rscript", HERE / "peers.R", job, panel]
    command = script if who in IN_R else [sys.executable, __file__, "--one", job]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | ONE_THREAD)
    return json.loads(done.stdout.splitlines()[-1])


def compared(work, jobs, panel):
    """The jobs take turns, since a machine's speed drifts."""
    runs = [[apart(who, job, panel) for who, job in jobs.items()] for _ in range(ROUNDS)]
    (seconds, peak), *others = np.median(runs, axis=0)
    for peer, theirs in zip(list(jobs)[1:], others):
        yield {
            "Work": work,
            "Seconds": f"{seconds:.3g}",
            "Peak GB": f"{peak:.2f}",
            "Peer": peer,
            "Its seconds": f"{theirs[0]:.3g}",
            "Its peak GB": f"{theirs[1]:.2f}",
            "Ratio": f"{seconds / theirs[0]:.2g}",
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", help="measure one job in this process")
    parser.add_argument("--only", nargs="+", choices=[job for _, job, _ in ROWS])
    parser.add_argument("--out", type=Path, help="a folder for the table")
    options, rows = parser.parse_args(), []
    if options.one:
        return print(json.dumps(measure(options.one)))
    with tempfile.NamedTemporaryFile() as panel:
        million().to_numpy().T.tofile(panel.name)
        for work, job, peers in ROWS:
            lacks_data = "ncovr" in work and not os.environ.get("SPATIALPANEL_DATA")
            if not lacks_data and job in (options.only or [job]):
                installed = {peer: theirs for peer, theirs in peers.items() if is_installed(peer)}
                rows += compared(work, {"spatialpanel": job, **installed}, panel.name)
    print((table := pd.DataFrame(rows)).to_string(index=False))
    if options.out:
        table.to_csv(options.out / "peers.csv", index=False)
        runpy.run_path(str(HERE.parent / "write_tables.py"), run_name="__main__")


if __name__ == "__main__":
    main()

"""Time the property test's random combinations on three ordinary panels, against the plain fit.

Run it from the root of a checkout, as ``python docs/benchmarks/cliffs.py FIRST LAST``, on Linux.
"""

import argparse
import multiprocessing
import resource
import runpy
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from workloads import ORDINARY, ROOT, ordinary, ordinary_panel

import spatialpanel as sp

sys.path.insert(0, str(ROOT))
from tests.combinations.calls import is_refusal
from tests.combinations.cases import MATRICES, draw


def enlarged(case, name, *size):
    """The case's model on one of the ordinary panels, whose weights take the place of its own."""
    (data, w, _), rng = ordinary_panel(name, *size), np.random.default_rng(0)
    n, t = size or ORDINARY[name][:2]
    place, period, noise = rng.random((n, 2)), data["time"], rng.standard_normal((2, n * t))
    entity = np.repeat(np.arange(n), t)
    starts = rng.permutation(np.resize([t - 3, t - 2, t, t], n))
    data = data.rename(columns={"x0": "x", "x1": "z"}).assign(
        id=entity,
        t=period,
        s=rng.uniform(0.5, 2, n)[entity],
        a=data["x0"] + noise[0],
        b=data["x0"] / 2 + noise[1],
        half=np.where(entity % 2, "odd", "even"),
        late=period > t // 2,
        kind=rng.choice(["p", "q", "r"], n * t),
        region=entity // 2,
        v=rng.uniform(0.5, 3, n * t),
        flag=rng.integers(0, 2, n * t),
        east=place[entity, 0],
        north=place[entity, 1],
        d=period >= starts[entity],
        pop=rng.lognormal(0, 0.6, n)[entity] * rng.uniform(0.9, 1.1, n * t),
        zone=entity % 3,
    )
    other = sp.Weights.from_coordinates(place, k=4).sparse

    def matrix(value):
        if isinstance(value, dict):
            return {key: matrix(one) for key, one in value.items()}
        return w.sparse if value is case.options["w"] else other

    options = {k: matrix(v) if k in MATRICES else v for k, v in case.options.items()}
    if "changing" in case.quirks:
        options["w"] = {k: w.sparse if k < t // 2 else other for k in range(t)}
        if isinstance(options.get("durbin_w"), dict):
            options["durbin_w"]["near"] = w.sparse
    if "gaps" in case.quirks:
        data = data[(rng.random(n * t) >= 0.02) | (period == t - 1)]
    return replace(case, options=options, data=data, labels=np.arange(n))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def fitted(case):
    known = {}

    def labelled(w):
        if isinstance(w, dict):
            return {key: labelled(one) for key, one in w.items()}
        if id(w) not in known:
            known[id(w)] = sp.Weights(w, ids=case.labels)
        return known[id(w)]

    options = {k: labelled(v) if k in MATRICES else v for k, v in case.options.items()}
    options |= {"w": None} if "no map" in case.quirks else {}
    model = case.model.from_formula(case.formula, case.data, entity="id", time="t", **options)
    return model.fit(**case.how)


def job(case):
    """A fit with its summary and impacts."""
    res = fitted(case)
    return res.summary(), res.impacts()


def _timed(case):
    try:
        return seconds(lambda: job(case)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    except ValueError as error:
        if not is_refusal(error):
            raise
        return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs=2)
    parser.add_argument("--panels", nargs="+", choices=ORDINARY, default=list(ORDINARY))
    parser.add_argument("--limit", type=float, default=60, help="seconds for each fit")
    parser.add_argument("--out", type=Path, help="a folder for the tables")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    sp.progress(False)
    for name in options.panels:
        plain = np.median([seconds(ordinary(name)) for _ in range(5)])
        for seed in range(*options.seeds):
            case = draw(np.random.default_rng(seed))
            with multiprocessing.get_context("fork").Pool(1) as pool:
                try:
                    found = pool.apply_async(_timed, [enlarged(case, name)]).get(options.limit)
                except multiprocessing.TimeoutError:
                    found = np.inf, np.nan
            if found:
                print(
                    f"{name} {seed}: {found[0] / plain:.0f}, {found[1]:.0f} MB, {case}", flush=True
                )
                rows.append({"Panel": name, "plain": plain, "ratio": found[0] / plain})
    table = pd.DataFrame(rows).groupby("Panel", sort=False).apply(summarised, options.limit)
    print(table.to_string())
    if options.out:
        table.to_csv(options.out / "cliffs.csv")
        runpy.run_path(str(Path(__file__).parents[1] / "write_tables.py"), run_name="__main__")


def summarised(fits, limit):
    ratios = fits["ratio"]
    shares = {"Median": 0.5, "Three in four": 0.75, "Nine in ten": 0.9}
    found = {name: ratios.quantile(share, "lower") for name, share in shares.items()}
    found = {"Fits": len(fits), **found, f"Over {limit:g} s": np.isinf(ratios).sum()}
    plain = {"Plain, seconds": f"{fits['plain'].iloc[0]:.2g}"}
    return pd.Series(plain | {name: f"{value:.0f}" for name, value in found.items()})


if __name__ == "__main__":
    main()

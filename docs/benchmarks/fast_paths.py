"""How far the large panels' approximations move the property test's random combinations.

Run it from the root of a checkout, as ``python docs/benchmarks/fast_paths.py FIRST LAST``. Each
model is fitted twice on 640 entities in 7 periods, the second time under ``sp.exact()``.
"""

import argparse
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from cliffs import draw, enlarged, fitted, is_refusal

import spatialpanel as sp

SIZE = 640, 7


def estimates(case):
    res = fitted(case)
    own = pd.DataFrame({"coef": res.params, "se": res.bse})
    return pd.concat([own, res.impacts()[["coef", "se"]]])


def moves(case):
    """The largest of an estimate and of a standard error, in percent of that error."""
    quick = estimates(case)
    with sp.exact():
        exact = estimates(case)
    return (100 * (quick - exact).abs().div(exact["se"], axis=0))[exact["se"] > 0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs=2)
    parser.add_argument("--out", type=Path, help="a folder for the table")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    sp.progress(False)
    for seed in range(*options.seeds):
        case = draw(np.random.default_rng(seed))
        if case.model is sp.SpatialQuantile and case.how["cov_type"] == "sandwich":
            continue  # whose errors are simulated
        try:
            found = moves(enlarged(case, "counties", *SIZE))
        except ValueError as error:
            if not is_refusal(error):
                raise
            continue
        rows.append(found.max())
        print(seed, *found.max().round(2), found["se"].idxmax(), case, flush=True)
    found = pd.DataFrame(rows).set_axis(["Estimate", "Standard error"], axis=1)
    table = pd.DataFrame(
        {
            "Fits": found.count(),
            "Median, %": found.median().round(2),
            "Nine in ten, %": found.quantile(0.9).round(2),
            "Worst, %": found.max().round(2),
            "Over 1%": (found > 1).sum(),
        }
    ).rename_axis("Largest move of a fit")
    print(table.to_string())
    if options.out:
        table.to_csv(options.out / "fast_paths.csv")
        runpy.run_path(str(Path(__file__).parents[1] / "write_tables.py"), run_name="__main__")


if __name__ == "__main__":
    main()

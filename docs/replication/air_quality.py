"""Table 5 of Feng, Li and Zhu, from the data in their R package QuantileDSAR."""

import argparse
import os
import runpy
from pathlib import Path

import pandas as pd

import spatialpanel as sp

FORMULA = "AQI ~ TEMweek + PREweek + WINweek + GRP + Industry2nd"
# Table 5: each estimate and its standard error.
PAPER = {
    "L.AQI": (0.178, 0.027),
    "rho": (0.648, 0.022),
    "TEMweek": (-0.096, 0.015),
    "PREweek": (-0.065, 0.006),
    "WINweek": (-0.078, 0.013),
    "Intercept": (0.171, 0.194),
    "GRP": (0.078, 0.088),
    "Industry2nd": (0.063, 0.036),
    "Intercept at 0.25": (-0.066, 0.103),
    "GRP at 0.25": (-0.016, 0.028),
    "Industry2nd at 0.25": (-0.046, 0.024),
    "Intercept at 0.75": (0.030, 0.216),
    "GRP at 0.75": (0.021, 0.058),
    "Industry2nd at 0.75": (0.014, 0.049),
}


def load(folder):
    """The panel, scaled as in the paper, and its weights."""
    data = pd.read_csv(Path(folder) / "aqi.csv")
    later = data["week"] > 1
    data["AQI"] /= data["AQI"].std()
    for name in ("TEMweek", "PREweek", "WINweek"):
        data[name] = (data[name] - data[name][later].mean()) / data[name][later].std()
    for name in ("GRP", "Industry2nd"):
        data[name] /= data[name][~later].std()
    return data, sp.read_weights(Path(folder) / "aqi_w.csv")


def fit(data, w):
    options = {"entity": "ID", "time": "week", "scale": "GRP + Industry2nd"}
    return sp.SpatialQuantile.from_formula(FORMULA, data, w=w, **options).fit(
        estimator="ml", cov_type="sandwich"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, nargs="?", help="the folder of aqi.csv (default: SPATIALPANEL_DATA)"
    )
    parser.add_argument("--out", type=Path, help="a folder for the table")
    options = parser.parse_args()
    if not (folder := options.data or os.environ.get("SPATIALPANEL_DATA")):
        parser.error("name the folder that holds aqi.csv and aqi_w.csv, or set SPATIALPANEL_DATA")
    res = fit(*load(folder))
    second = res.quantile_coefs([0.25, 0.75])
    second.index = [f"{term} at {q}" for q, term in second.index]
    ours = pd.concat([pd.DataFrame({"coef": res.params, "se": res.bse}), second])[["coef", "se"]]
    paper = pd.DataFrame(PAPER, index=["paper's coef", "paper's se"]).T
    table = paper.join(ours)[["coef", "paper's coef", "se", "paper's se"]].rename_axis("term")
    print(res.summary(), table.round(3), sep="\n")
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        table.to_csv(options.out / "air_quality.csv", float_format="%.3f")
        runpy.run_path(str(Path(__file__).parents[1] / "write_tables.py"), run_name="__main__")


if __name__ == "__main__":
    main()

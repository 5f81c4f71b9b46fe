"""Every figure of the papers' simulation tables, beside ours."""

import argparse
import runpy
from pathlib import Path

import numpy as np
import pandas as pd

PUBLISHED = Path(__file__).parent / "published"
LABELS = ["table", "estimate", "statistic", "paper"]
RESAMPLES = 200


def _robust_rmse(errors):
    """RMSE2 of Li, Chen and Chen, as they print it."""
    lower, middle, upper = np.quantile(errors, [0.25, 0.5, 0.75])
    return middle**2 + (upper - lower) / 1.35


def statistic(draws, estimate, name):
    """One figure, from arrays of draws: ``error X``, ``true X`` and ``se X`` for an estimate X."""
    errors = draws[f"error {estimate}"]
    errors = errors[np.isfinite(errors)]  # a ratio to a scale intercept of zero is infinite
    if name in ("mean", "median"):
        return draws[f"true {estimate}"][0] + getattr(np, name)(errors)
    if name == "ASD":
        se = draws[f"se {estimate}"]
        return se[np.isfinite(se)].mean()
    if name == "MR":  # the growth of the RMSE over that of the right model, in per cent
        right = "both:" + estimate.partition(":")[2]
        return 100 * (statistic(draws, estimate, "RMSE") / statistic(draws, right, "RMSE") - 1)
    measures = {
        "bias": np.mean,
        "SD": lambda values: values.std(ddof=1),
        "RMSE": lambda values: np.sqrt(np.mean(values**2)),
        "RMSE2": _robust_rmse,
    }
    return measures[name](errors)


def verdict(row, truth, paper_share):
    """Whether our figure is further from the ideal than the paper's, by three standard errors.

    The paper's own simulation error is taken to be ours, scaled to its number of draws.
    """
    if not row["paper"] or row["statistic"] in ("ASD", "MR"):
        return ""
    ideal = truth if row["statistic"] in ("mean", "median") else 0
    gap = abs(row["ours"] - ideal) - abs(float(row["paper"]) - ideal)
    if abs(gap) <= 3 * row["error"] * np.sqrt(1 + paper_share):
        return "same"
    return "worse" if gap > 0 else "better"


def beside_published(study, name, draw, paper_reps):
    """Run ``draw`` on each design of ``published/name.csv``, and write our figure in each row."""
    published = pd.read_csv(PUBLISHED / f"{name}.csv", dtype={"paper": str}).fillna("")
    design = [column for column in published if column not in LABELS]
    rows = {}
    for key, part in study.cells(published.groupby(design, sort=False)):
        cell = {k: v.item() if isinstance(v, np.generic) else v for k, v in zip(design, key)}
        table = study.run(draw, 100, **cell)
        draws = {column: table[column].to_numpy() for column in table}
        picks = np.random.default_rng(0).integers(len(table), size=(RESAMPLES, len(table)))
        resampled = [{column: v[pick] for column, v in draws.items()} for pick in picks]
        for place, row in part.to_dict("index").items():
            which = row["estimate"], row["statistic"]
            row["ours"] = statistic(draws, *which)
            row["error"] = np.nanstd([statistic(again, *which) for again in resampled])
            truth = draws[f"true {row['estimate']}"][0]
            row["verdict"] = verdict(row, truth, len(table) / paper_reps)
            row["draws"] = int(np.isfinite(draws[f"error {row['estimate']}"]).sum())
            rows[place] = row | {column: f"{row[column]:.4f}" for column in ("ours", "error")}
    study.report(f"{name}_full", [rows[place] for place in sorted(rows)])


def estimates(res, truths, prefix=""):
    """The columns that ``statistic`` reads, for each parameter that has a true value."""
    row = {}
    for name in res.params.index.intersection(list(truths)):
        row[f"true {prefix}{name}"], row[f"se {prefix}{name}"] = truths[name], res.bse[name]
        row[f"error {prefix}{name}"] = res.params[name] - truths[name]
    return row


def curve_losses(res, sim, grid):
    """The same columns for each curve's MADE and MSE, whose ideal is zero."""
    row, table = {}, res.curves(grid)["coef"]
    for term, curve in sim.curves.items():
        errors = table.loc[term].to_numpy() - curve(grid)
        for name, loss in (("MADE", np.abs), ("MSE", np.square)):
            row[f"true {name} {term}"], row[f"error {name} {term}"] = 0.0, loss(errors).mean()
    return row


def main():
    parser = argparse.ArgumentParser(description="Count the verdicts in the tables of --full.")
    parser.add_argument("folder", type=Path, help="where they are, and where the count goes")
    folder, rows = parser.parse_args().folder, []
    for path in sorted(folder.glob("*_full.csv")):
        table = pd.read_csv(path)
        counts = table["verdict"].value_counts()
        rows.append(
            {
                "tables": path.stem.removesuffix("_full"),
                "draws": table["draws"].max(),
                "figures": len(table),
                **{name: counts.get(name, 0) for name in ("better", "same", "worse")},
                "not judged": table["verdict"].isna().sum(),
            }
        )
    pd.DataFrame(rows).to_csv(folder / "every_cell.csv", index=False)
    runpy.run_path(str(Path(__file__).parents[1] / "write_tables.py"), run_name="__main__")


if __name__ == "__main__":
    main()

"""The command line and the bookkeeping that the simulation scripts share."""

import argparse
import re
import runpy
import warnings
import zlib
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

import spatialpanel as sp

# The 20 points at which the papers of Li and Chen judge their curves.
GRID = np.linspace(-2.7, 2.7, 20)
# The papers' estimator and their covariance.
QML = {"estimator": "ml", "cov_type": "sandwich"}
FIXED = {"effects": "fixed"}


class Study:
    """Runs the tables of one script. Each cell has its own seed, so any one can be run alone."""

    def __init__(self, description, tables, full=()):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--reps", type=int, help="draws in each cell (default: 500 or 1,000; with --full, 100)"
        )
        parser.add_argument("--jobs", type=int, default=1, help="worker processes")
        parser.add_argument("--quick", action="store_true", help="two draws of each first cell")
        parser.add_argument(
            "--full", action="store_true", help="every cell of the paper's tables, and only those"
        )
        names = [table.__name__ for table in (*tables, *full)]
        parser.add_argument("--only", nargs="+", choices=names)
        parser.add_argument("--out", type=Path, help="a folder for the tables and figures")
        self.options = parser.parse_args()
        self.quick = self.options.quick
        if self.options.full and not full:
            parser.error("no paper has a table for this script, so it takes no --full")
        if self.options.only or self.quick:
            tables = [*tables, *full]
        tables = full if self.options.full else tables
        if self.options.out:
            self.options.out.mkdir(parents=True, exist_ok=True)
        for table in tables:
            if table.__name__ in (self.options.only or [table.__name__]):
                table(self)

    def cells(self, cells):
        return list(cells)[: 1 if self.quick else None]

    def run(self, draw, reps, **cell):
        """One row for each draw of ``draw(rng, **cell)``."""
        reps = 2 if self.quick else self.options.reps or reps
        name = f"{draw.__name__} " + " ".join(str(value) for value in cell.values())
        # The cells with Spline() draw their seeds from the word "default".
        seed = zlib.crc32(re.sub(r"\bspline\b", "default", name).encode())
        work = (joblib.delayed(_quietly)(draw, [seed, k], cell) for k in range(reps))
        rows = joblib.Parallel(self.options.jobs, return_as="generator")(work)
        draws = pd.DataFrame(list(tqdm(rows, name, reps, leave=False, mininterval=2)))
        if (withheld := draws.isna().sum()).any():
            print(
                f"{name}: of {reps} draws, these were withheld:", withheld[withheld > 0].to_dict()
            )
        return draws

    def report(self, name, rows):
        table = pd.DataFrame(rows).fillna("")
        print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
        if self.options.out:
            table.to_csv(self.options.out / f"{name}.csv", index=False)
            write_pages()

    def plot_curves(self, name, draws, grid, curves, label):
        """The true curves, and the mean and central 95% of each estimator's draws."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(4.5 * len(curves), 3.2), layout="constrained")
        for ax, (term, truth) in zip(figure.subplots(1, len(curves)), curves.items()):
            for k, (estimator, table) in enumerate(draws.items()):
                values = np.stack(table[f"curve {term}"]) - truth(grid)
                ax.plot(grid, values.mean(axis=0), f"C{k}", label=estimator)
                ax.fill_between(
                    grid,
                    *np.quantile(values, [0.025, 0.975], axis=0),
                    color=f"C{k}",
                    alpha=0.2,
                    lw=0,
                )
            ax.axhline(0, color="k", lw=0.8)
            ax.set(title=term, xlabel=label, ylabel="estimate less true curve")
        ax.legend(frameon=False)
        if self.options.out:
            figure.savefig(self.options.out / f"{name}.png", dpi=80)


def write_pages():
    """Bring the manual's tables up to date with the saved ones."""
    runpy.run_path(
        str(Path(__file__).resolve().parents[1] / "write_tables.py"), run_name="__main__"
    )


def _quietly(draw, seed, cell):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an estimate on an edge is one of the outcomes
        return draw(np.random.default_rng(seed), **cell)


def fit(model, sim, fit_options=None, **options):
    """The simulation's true model by QML, with any options changed. Splines have one size."""
    if sim.curves and options.get("varying", True):
        options.setdefault("smoother", sp.Spline())
    built = model.from_formula(sim.formula, sim.data, **{**sim.options, **options})
    return built.fit(**QML | (fit_options or {}))


def measure(res, sim, grid=GRID):
    """Each parameter's error and whether its interval covers; the same for each curve."""
    row, intervals = {}, res.conf_int()
    for name in res.params.index.intersection(list(sim.params)):
        truth = sim.params[name]
        row[f"error {name}"], row[f"se {name}"] = res.params[name] - truth, res.bse[name]
        row[f"covers {name}"] = covers(intervals.loc[name, 0], truth, intervals.loc[name, 1])
    if res.smoother is not None:
        table = res.curves(grid)
        for term, curve in sim.curves.items():
            part, truth = table.loc[term], curve(grid)
            row[f"curve {term}"] = part["coef"].to_numpy()
            row[f"made {term}"] = np.abs(part["coef"] - truth).mean()
            row[f"mse {term}"] = np.square(part["coef"] - truth).mean()
            row[f"covers {term} curve"] = covers(part["lower"], truth, part["upper"]).mean()
    return row


def rejects(pvalues, level=0.05):
    """One or zero, and NaN for a p-value that was withheld."""
    return (pvalues <= level) + 0 * pvalues


def covers(lower, truth, upper):
    """One or zero, and NaN for an interval that was withheld."""
    return ((lower <= truth) & (truth <= upper)) + 0 * np.sign(upper - lower)


def percent(values):
    """The share of the results that were given. Those withheld or refused are counted apart."""
    values = np.atleast_1d(np.asarray(values, float))
    given = values[~np.isnan(values)]
    share = f"{100 * given.mean():.1f}" if given.size else "none"
    return share + (f" ({values.size - given.size} withheld)" if given.size < values.size else "")


def decimals(value, digits=4):
    return f"{value:.{digits}f}"


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def beside(ours, paper, digits=4):
    """Our figure, with the paper's in brackets where it prints one."""
    return decimals(ours, digits) + ("" if paper is None else f" [{paper:.{digits}f}]")


def curve_summary(draws, terms):
    """The median MADE and the mean coverage of each curve."""
    return {
        **{f"MADE {term}": decimals(draws[f"made {term}"].median()) for term in terms},
        **{f"% {term} curve": percent(draws[f"covers {term} curve"]) for term in terms},
    }


def coverage(draws, names):
    return {f"% {name}": percent(draws[f"covers {name}"]) for name in names}

"""What a release promises: its programs run, its files open, and its estimates can be had again.

Every expected value is what that release gave. Values are matched by their labels, so a table may
gain rows and columns or change their order. Wording is no promise.
"""

import json
import math
import re
from collections import Counter
from contextlib import nullcontext
from itertools import chain, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.release import program, program_0_2, program_0_3, program_0_4
from tests.release.saved.make import FOLDER, fingerprint
from tests.release.upgrade import upgraded

PROGRAMS = {"0.1.0": program, "0.2.0": program_0_2, "0.3.0": program_0_3, "0.4.0": program_0_4}
LATEST = "0.4.0"  # which needs no upgrade step, and has had no correction
RELEASED = {version: json.loads(p.RECORD.read_text()) for version, p in PROGRAMS.items()}
STEPS = [(version, step) for version, p in PROGRAMS.items() for step in p.STEPS]
SAVED = {k: v for file in FOLDER.glob("*.json") for k, v in json.loads(file.read_text()).items()}
UNLABELLED_CELLS = ("summary", "word", "excel")  # of printed tables, which are only run

# Results that were wrong, by version and step. Each is an output's name, or that and the labels of
# a column and a row, where ... stands for any. CHANGELOG.md lists each under "Corrected results",
# and other tests hold the right values.
FROM_FEW_PROBES = ["bse", "pvalues", "conf_int", "impacts", "get_prediction", "assumptions"]
CORRECTED = {
    ("0.1.0", "covariances"): ["cluster, spline: bands", "cluster, kernel: bands"],
    ("0.2.0", "robust, error, time"): FROM_FEW_PROBES,
    ("0.2.0", "robust, gaps"): [*FROM_FEW_PROBES, "entity_effects"],
    # Predictions lost the regressors of the row after a gap, and three R-squared rest on them.
    ("0.2.0", "dynamic, gaps"): ["predict", "rsquared"],
    ("0.2.0", "quantile, gaps"): ["predict", "rsquared"],
    # A curve's printed mean, too, was not the one that its t statistic belongs to.
    ("0.2.0", "output"): [
        *(("frame", "dynamic", f"R-squared, {kind}") for kind in ("within", "between", "overall")),
        ("frame", "curves", "Intercept"),
    ],
    # A smooth term's constancy was tested against zero, and not against a line.
    ("0.2.0", "smooth"): [("curve_summary", "p_constant")],
    # The draws are others, and ties count in both tails.
    ("0.3.0", "choices"): [("local Moran", "pvalue"), ("local Moran", "qvalue")],
}
ERRORS = ("se", "pvalue", "lower", "upper")
# Corrections that reach many steps, under a pattern of their versions and names.
CORRECTED_KINDS = {
    # The likelihood was that at a corrected estimate, or none, and is now its maximum.
    "dynamic|robust|penalised|two |smooth|rho by a number|factors, MESS|event|output|effects_of": [
        "llf",
        "aic",
        "bic",
        (..., ..., "Log-likelihood"),
        (..., ..., "AIC"),
    ],
    # Long-run impacts have Fieller's intervals and p-values, and so other stars.
    "dynamic|GMM|two lags|impacts|effects_of|output": [
        *product(("long run", "period, long", "marginal, long"), ERRORS[1:]),
        ("frame", "dynamic", "Long-run indirect: Price"),
        ("compare", "fit", "Long-run total: z"),
    ],
    # sigma2 counts the df of unpenalised curves, and all errors follow it.
    "spline|kernel|sizes|threshold|0.1.0 (bootstraps|real_panel|large_map|output)|0.2.0 impacts": [
        *product(("params", "saved", "pickled model"), ("sigma2", "sigma2_entity")),
        *product([...], [...], ("sigma2", "sigma2_entity", *ERRORS)),
        *product([...], (*ERRORS, "p_constant")),
        *product(("lag", "error", "MESS"), [1]),
        *("bse", "tvalues", "conf_int", "cluster", "likelihood", "hessian", "get_prediction"),
    ],
    # The spatial covariance's df follow the regressor, and Conley's counts all pairs of periods.
    "0.3.0 (spatial|Conley|real_panel)": ["bse", "pvalues", *product([...], ERRORS)],
    # Coming time effects and factors follow their own past. The scale's errors count both stages.
    "dynamic, twoway|iv, dynamic|factors, dynamic": ["forecast"],
    "quantile": [*product(("scale_coefs", "scale_coefs wqae"), ERRORS)],
    # Written lags of the outcome and period dummies get the bias correction.
    "written lag": [...],
    "0.1.0 real_panel": ["dummies"],
    "0.2.0 hypotheses": ["hausman, twoway"],
    # A curve's mean, and the impacts made of it, are the estimates that their intervals lie around.
    "0.2.0 (.*curves|factors, M|rho by (time|a n)|penalised|two ind|smooth|impacts|boot|output)": [
        *product(("curve_summary", "mean impacts", "impacts", "period"), ["coef"]),
        *product(("rho by time: impacts", "saved, rho by time"), ["coef"]),
    ],
    # All smoothers share one default grid.
    "0.1.0 (spline|kernel)": ["default grid"],
    "0.2.0 sizes": ["curves", "band", "impact curves"],
    # A seed's reassignments depended on the machine.
    "0.3.0 refits": ["placebo"],
}


def keys_of(labels):
    """For each label, itself and its count so far. A blank one repeats the label above it."""

    def rounded(label):
        if isinstance(label, list):
            return tuple(map(rounded, label))
        return float(f"{label:.6g}") if isinstance(label, float) else label

    keys, counts = [], Counter()
    for label in labels:
        label = keys[-1][0] if label == "" and keys else rounded(label)
        keys.append((label, counts[label]))
        counts[label] += 1
    return keys


def differences(today, released, path=()):
    """The path, today's value and the released one, for each released value that is not there."""
    if isinstance(today, pd.DataFrame):
        columns, rows, cells = released
        values = [[rows, [row[place] for row in cells]] for place in range(len(columns))]
        current = [column for _, column in today.items()]
        yield from labelled_differences(today.columns, current, columns, values, path)
    elif isinstance(today, pd.Series):
        yield from labelled_differences(today.index, today.tolist(), *released, path)
    elif isinstance(today, (pd.Index, np.ndarray, np.generic)):
        yield from differences(today.tolist(), released, path)
    elif isinstance(today, (list, tuple)) and len(today) == len(released):
        for place, pair in enumerate(zip(today, released)):
            yield from differences(*pair, (*path, place))
    elif isinstance(released, float) and isinstance(today, (int, float)):
        # Searches stop within about 1e-7, and some errors rest on numerical derivatives.
        close = math.isclose(today, released, rel_tol=5e-5, abs_tol=2e-6)
        if not (close or (math.isnan(today) and math.isnan(released))):
            yield path, today, released
    elif today != released and not is_wording(released):
        yield path, today, released


def labelled_differences(labels, values, released_labels, released_values, path):
    today = dict(zip(keys_of(program.plain(labels)), values))
    for key, released in zip(keys_of(released_labels), released_values):
        if key in today:
            yield from differences(today[key], released, (*path, key[0]))
        else:
            yield (*path, key[0]), "missing", released


def is_wording(value):
    """Whether it is a phrase, as opposed to a name or a printed number."""
    return isinstance(value, str) and len(value.split()) > 1


def is_corrected(path, version, step):
    kinds = [own for key, own in CORRECTED_KINDS.items() if re.search(key, f"{version} {step}")]
    listed = chain(CORRECTED.get((version, step), ()), *kinds)
    patterns = [one if isinstance(one, tuple) else (one,) for one in listed]
    return any(
        len(path) >= len(pattern) and all(a in (b, ...) for a, b in zip(pattern, path))
        for pattern in patterns
    )


@pytest.mark.parametrize(("version", "step"), STEPS)
def test_a_released_program_still_runs_as_written(version, step):
    outputs = program.run(PROGRAMS[version].STEPS[step])
    assert set(RELEASED[version][step]) <= set(outputs)
    assert np.isfinite(outputs.get("params", 0.0)).all()


@pytest.mark.parametrize(("version", "step"), STEPS)
def test_the_upgrade_step_restores_the_released_estimates(version, step):
    with nullcontext() if version == LATEST else upgraded():
        outputs = program.run(PROGRAMS[version].STEPS[step])
    changed = [
        difference
        for name, released in RELEASED[version][step].items()
        if name not in UNLABELLED_CELLS
        for difference in differences(outputs[name], released, (name,))
        if version == LATEST or not is_corrected(difference[0], version, step)
    ]
    assert changed == []


@pytest.mark.filterwarnings("ignore:Several terms hold")
@pytest.mark.parametrize("name", sorted(SAVED))
def test_a_saved_file_opens_with_its_numbers(name):
    res = sp.load(FOLDER / name)
    assert_allclose(fingerprint(res), SAVED[name], rtol=1e-5, atol=1e-8)
    assert type(res.model).__name__ in str(res.summary())


def test_tables_are_matched_by_label_and_not_by_position():
    old = pd.DataFrame({"coef": [1.0, 2.0], "se": [0.1, 0.2]}, ["x", "z"])
    released = program.plain(old)
    assert list(differences(old.iloc[::-1, ::-1].assign(df=9), released)) == []
    assert list(differences(old.replace(2.0, 2.1), released)) == [(("coef", "z"), 2.1, 2.0)]
    assert [path for path, *_ in differences(old[["coef"]], released)] == [("se",)]

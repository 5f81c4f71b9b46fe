"""Tests of the formula's terms: each as a whole, and a category's levels in pairs."""

import re
from itertools import combinations
from typing import Any

import numpy as np
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from spatialpanel._checks import Array, listing, suggestion
from spatialpanel.panel.layout import Layout, source_names


def term_restrictions(layout: Layout, skip_single: bool, combined: Any) -> list[tuple[str, Array]]:
    """Each term's name, and the rows that pick its coefficients."""
    term_of = {column: term for term, columns in layout.terms.items() for column in columns}
    terms = [source_names([(term_of.get(name, name), lagged)])[0] for name, lagged in layout.exog]
    terms += layout.coef_names[len(terms) :]
    rows = np.eye(len(terms), len(layout.param_names))
    tests = [(term, rows[np.equal(terms, term)]) for term in dict.fromkeys(terms)]
    tests = [test for test in tests if len(test[1]) > 1 or not skip_single]
    return tests + [(part, rows[[part in term for term in terms]]) for part in combined or []]


def refuse_curves(layout: Layout, restrictions: Any) -> None:
    """Say where the tests of a curve are, if restrictions in words name one."""
    if not isinstance(restrictions, str):
        return
    for name in sorted([*layout.param_names, *layout.varying_names], key=len, reverse=True):
        restrictions, count = re.subn(rf"(?<![\w.]){re.escape(name)}(?![\w.])", " ", restrictions)
        if count and name not in layout.param_names:
            raise ValueError(
                f"{name!r} is a curve, not a parameter. curve_summary() tests that it is zero or "
                "constant, and curves(base=...) that it differs between two points."
            )


def pairwise(
    results: Any, layout: Layout, term: str, method: Any, alpha: float, labels: Any
) -> MultiCompResult:
    """The differences between all the levels of a categorical term, as statsmodels reports them."""
    formula = layout.formulas.get("exog")
    if formula is None:
        raise ValueError(
            "t_test_pairwise needs a model from a formula, which knows each term's levels. With "
            "arrays, pass the contrasts to t_test."
        )
    if term not in formula.term_names:
        raise ValueError(
            f"{term!r} is not one of the formula's terms {listing(formula.term_names)}."
            + suggestion(term, formula.term_names)
        )
    columns = layout.terms[term]
    coding = formula.coding(term, len(columns))
    if coding is None:
        raise ValueError(f"{term!r} is not a single categorical term, so it has no levels to pair.")
    levels, codes = coding
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"factor_labels must have {len(levels)} labels, for {listing(levels)}.")
    if lost := [name for name in columns if name not in layout.coef_names]:
        raise ValueError(
            f"The effects absorb {listing(lost, 3)}, so the levels of {term!r} cannot all be "
            "compared. Pass the contrasts that remain to t_test."
        )
    pairs = list(combinations(range(len(levels)), 2))
    contrasts = np.zeros((len(pairs), len(layout.param_names)))
    places = [layout.coef_names.index(name) for name in columns]
    contrasts[:, places] = [codes[j] - codes[i] for i, j in pairs]
    shown = levels if labels is None else list(labels)
    names = [f"{shown[j]}-{shown[i]}" for i, j in pairs]
    frame = t_test_multi(results, contrasts, method, alpha, contrast_names=names)
    return MultiCompResult(frame, contrasts, term, names, codes)

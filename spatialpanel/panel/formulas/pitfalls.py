"""Formulas that are valid, but do not mean what their author is likely to have meant."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing
from spatialpanel.panel.formulas.engines import Engine
from spatialpanel.panel.formulas.formula import Formula
from spatialpanel.panel.formulas.syntax import TEXT, names_in, syntax_of

_NUMBER = re.compile(r"[\d.]+")
_ALONG_ROWS = re.compile(r"\.(shift|diff|pct_change|rolling|expanding|ewm)\(")


def _split(text: str, operators: str) -> list[str]:
    """The operands, with each operator between them, outside any brackets."""
    masked, parts, start = syntax_of(text), [], 0
    for match in re.finditer(operators, masked):
        if masked.count("(", 0, match.start()) == masked.count(")", 0, match.start()):
            parts += [text[start : match.start()].strip(), match[0]]
            start = match.end()
    return [*parts, text[start:].strip()]


def summands(text: str) -> list[str]:
    """The terms of a sum."""
    return _split(text, r"\+")[::2]


def _operations(text: str) -> Iterator[tuple[str, str, str]]:
    """Each operator of the formula's own syntax, between its two operands."""
    if text.isidentifier():
        return
    for operators in (r"[+-]", r"(?<!\*)\*(?!\*)|/", ":", r"\*\*|\^"):
        parts = _split(text, operators)
        if len(parts) > 1:
            yield from zip(parts[::2], parts[1::2], parts[2::2])
            for operand in parts[::2]:
                yield from _operations(operand)
            return
    if syntax_of(text.strip()).startswith("(") and text.strip().endswith(")"):
        yield from _operations(text.strip()[1:-1])


def _is_single(operand: str) -> bool:
    return bool(operand) and not any(_operations(operand))


def refuse_misread_syntax(text: str, is_outcome: bool = False) -> None:
    """Refuse arithmetic that formula syntax would silently turn into something else."""
    for left, operator, right in _operations(text):
        typed = f"{left}{operator}{right}"
        if operator in ("**", "^") and _is_single(left) and right != "1":
            raise ValueError(
                f"In a formula, {typed} is not a power: it crosses {left} with itself, which is "
                f"just {left}. Write I({left}**{right})."
            )
        if operator in ("*", ":") and left == right and _is_single(left):
            raise ValueError(
                f"In a formula, {typed} is not a square: it crosses {left} with itself, which is "
                f"just {left}. Write I({left}**2)."
            )
        if operator == "-" and is_outcome and left:
            raise ValueError(
                f"In a formula, a minus removes a term, so the outcome {text.strip()!r} is not a "
                f"difference. Write I({text.strip()})."
            )


def warnings_about_syntax(text: str, columns: pd.DataFrame) -> list[str]:
    """Warnings about operators that have a meaning, but probably not the intended one."""

    def is_numeric(operand: str) -> bool:
        used = [name for name in names_in(operand)[0] if name in columns]
        numbers = all(columns[name].dtype.kind in "iuf" for name in used)
        return bool(used) and numbers and _is_single(operand) and "C(" not in operand

    warnings = []
    for left, operator, right in _operations(text):
        if operator == "/" and is_numeric(left) and is_numeric(right):
            warnings.append(
                f"In a formula, {left}/{right} is not a ratio: it gives {left} and the product "
                f"{left}:{right}. For the ratio, write I({left} / {right})."
            )
    return warnings + _exclusive_ors(text, columns)


def refuse_idle_minus(text: str, engine: Engine) -> None:
    """Refuse a minus that removes no term, and so must be meant as a difference."""
    for left, operator, right in _operations(text):
        if operator != "-" or not names_in(right)[0]:
            continue
        rest = re.sub(rf"-\s*{re.escape(right)}(?![\w.(])", "", text, count=1)
        if rest != text and engine.terms(rest.strip() or "1") == engine.terms(text):
            raise ValueError(
                f"In a formula, a minus removes a term, so '- {right}' does nothing here. For a "
                f"difference, write I({left} - {right})."
            )


def _exclusive_ors(text: str, columns: pd.DataFrame) -> list[str]:
    """Inside a call, ^ is Python's exclusive or, which whole numbers accept without a word."""
    masked, warnings = syntax_of(text), []
    for match in re.finditer(
        r"(\w*)\s*\^\s*\(?\s*([\w.]*)", TEXT.sub(lambda m: "_" * len(m[0]), text)
    ):
        if "^" in masked[match.start() : match.end()]:
            continue
        advice = (
            f"In {text.strip()!r}, ^ is Python's exclusive or. For a power write **, as in I(x**2)."
        )
        if _NUMBER.fullmatch(match[2]) and match[2] not in ("0", "1"):
            raise ValueError(advice)
        sides = [columns[name] for name in match.groups() if name in columns]
        if any(side.dtype.kind in "iuf" and side.max() > 1 for side in sides):
            warnings.append(advice)
    return warnings


def explain_missing(name: str, entity: str, time: str) -> str:
    """Why a formula's column is likely to be NaN in a row whose inputs are there."""
    method = _ALONG_ROWS.search(name)
    if method is None:
        return (
            "The log or root of a negative number is the usual cause. To treat such rows as "
            "missing, compute the column in the data first."
        )
    cause = "leaves each entity's first rows empty"
    if "groupby" not in name:
        cause = "goes down the rows and ignores entities, so it hands one entity's value to another"
    return f"{method[1]}() {cause}. {_within_entities(entity, time)}"


def _within_entities(entity: str, time: str) -> str:
    return (
        "Compute the column in the data first, within entities, as in "
        f"data.sort_values({time!r}).groupby({entity!r})['x'].shift(), or write lag(x) or diff(x)."
    )


def warnings_about_row_order(formula: Formula, entity: pd.Series, time_name: str) -> list[str]:
    """Warn of columns that change when the entities are listed in another order.

    ``entity`` holds the entity of each row of the data. A term that stays within entities, or
    that treats all rows alike, cannot change in that way, whichever function computes it.
    """
    if not formula.unstable:
        return []
    codes: Array = entity.iloc[formula.frame.index].factorize()[0]
    ranks = np.random.default_rng(0).permutation(codes.max() + 2)
    changed = formula.changed_on(np.argsort(ranks[codes], kind="stable"))
    if not changed:
        return []
    return [
        f"{listing(changed)} depends on the order of the rows, and so may carry values from one "
        f"entity to another. {_within_entities(str(entity.name), time_name)}"
    ]


def warnings_about_index(text: str) -> list[str]:
    """Elsewhere a plus lists terms, but ``by`` is a single expression."""
    parts = _split(text, r"\+")[::2]
    if len(parts) < 2 or not all(names_in(part)[0] for part in parts):
        return []
    return [
        f"by={text!r} is the arithmetic sum, so the curves run along that one number. If that is "
        f"meant, write by='I({text})'. {SEVERAL_INDICES}"
    ]


SEVERAL_INDICES = "For several indices, map each to its terms: varying={'a': 'x1', 'b': '0 + x2'}."

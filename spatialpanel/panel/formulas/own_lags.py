"""The terms of a formula that hold the outcome's past, such as ``lag(y, 2)``."""

import ast
import re
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from spatialpanel._checks import Array
from spatialpanel.panel.formulas.lags import FUNCTIONS
from spatialpanel.panel.formulas.syntax import names_in
from spatialpanel.panel.layout import Layout, source_names


@dataclass(frozen=True)
class OwnLags:
    """How the outcome depends on its past, through ``dynamic=`` and through the formula.

    ``weights`` (periods back, 2, parameters) times the parameters gives the coefficients of y and
    of W y in each earlier period. They leave out the ``nonlinear`` terms, such as interactions.
    """

    weights: Array
    nonlinear: list[str]


def differenced(outcome: str) -> str | None:
    """The level y of an outcome that is written as diff(y)."""
    found = re.fullmatch(r"\s*diff\((.*)\)\s*", outcome)
    return found[1] if found else None


def dynamic_weights(layout: Layout, least: int = 0) -> Array:
    """The ``weights`` of ``dynamic=`` alone, for at least so many periods."""
    weights = np.zeros((max(1, least, layout.n_initial), 2, len(layout.parameters)))
    start = layout.parameters.span("dynamics").start
    for place, (back, side) in enumerate(layout.structure.dynamics.places, start):
        weights[back, side, place] = 1
    return weights


def own_lags(layout: Layout) -> OwnLags | None:
    """None unless the formula has such a term."""
    histories = [f.history for f in layout.formulas.values() if f.history is not None]
    variables = {name for name in names_in(layout.outcome)[0] if histories and name in histories[0]}

    def holds_past(term: str) -> bool:
        names, calls = names_in(term)
        return bool(variables) and variables <= set(names) and not set(FUNCTIONS).isdisjoint(calls)

    nonlinear = [
        shown
        for shown, (name, _), by in zip(layout.varying_names, layout.varying, layout.by)
        if holds_past(name) or holds_past(by)
    ]
    found: dict[tuple[int, int], Array] = {}
    lagged_by_w = not any(role.startswith("durbin") for role in layout.other_weights)
    for place, (name, lagged) in enumerate(layout.exog):
        if holds_past(name):
            polynomial = _polynomial_of(name, layout.outcome, variables)
            is_plain = (lagged_by_w or not lagged) and not layout.structure.response.has_link
            if polynomial is None or polynomial.coef[0] or not is_plain:
                nonlinear += source_names([(name, lagged)])
            else:
                spans = [layout.periods.steps_in(k) for k in range(1, len(polynomial.coef))]
                found[place, int(bool(lagged))] = np.bincount(spans, polynomial.coef[1:])[1:]
    if not (found or nonlinear):
        return None
    weights = dynamic_weights(layout, max([0, *map(len, found.values())]))
    for (place, side), coefs in found.items():
        weights[: len(coefs), side, place] = coefs
    return OwnLags(weights, nonlinear)


def _polynomial_of(term: str, outcome: str, variables: set[str]) -> Polynomial | None:
    """The polynomial in the lag operator that turns the outcome into ``term``, if one does."""

    def read(node: ast.expr) -> Polynomial:
        depths: set[int] = set()
        if _without_lags(node, 0, depths, variables) == wanted and len(depths) == 1:
            return Polynomial.basis(depths.pop())
        match node:
            case ast.Call(func=ast.Name(id="lag")):
                return read(node.args[0]) * Polynomial.basis(_order(node))
            case ast.Call(func=ast.Name(id="diff")):
                return read(node.args[0]) * (1 - Polynomial.basis(_order(node)))
            case ast.Call(func=ast.Name(id="I" | "center"), args=[inner]):
                return read(inner)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return read(node.left) + read(node.right) * (1 - 2 * isinstance(node.op, ast.Sub))
            case ast.BinOp(op=ast.Div()):
                return read(node.left) / ast.literal_eval(node.right)
            case ast.BinOp(op=ast.Mult(), left=ast.Constant()):
                return read(node.right) * ast.literal_eval(node.left)
            case ast.BinOp(op=ast.Mult()):
                return read(node.left) * ast.literal_eval(node.right)
        raise ValueError("not linear in the outcome")

    try:
        wanted = _without_lags(ast.parse(outcome, mode="eval").body, 0, set(), variables)
        return read(ast.parse(term, mode="eval").body)
    except (SyntaxError, ValueError, IndexError):
        return None


def _order(call: ast.Call) -> int:
    given = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    return int(ast.literal_eval(given[0])) if given else 1


def _without_lags(node: ast.AST, depth: int, depths: set[int], variables: set[str]) -> object:
    """An expression's tree without ``lag`` and ``I``. ``depths`` gains each variable's lag."""
    match node:
        case ast.Call(func=ast.Name(id="lag")):
            return _without_lags(node.args[0], depth + _order(node), depths, variables)
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _without_lags(inner, depth, depths, variables)
        case ast.Name(id=name) | ast.Constant(value=name):
            depths.update([depth] if name in variables else [])
            return name
    children = [_without_lags(one, depth, depths, variables) for one in ast.iter_child_nodes(node)]
    return type(node), getattr(node, "attr", None), children

"""Restrictions in words that are nonlinear or name impacts, as their tangents at the estimate."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from spatialpanel._checks import Array, as_spelt, listing, suggestion
from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.impacts.multipliers import EFFECTS
from spatialpanel.postestimation.impacts.tables import named_effect
from spatialpanel.results.contrasts import refuse_curves

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_PLACE = "_parameter_"
_STEP = 1e-30  # an imaginary step gives a derivative without a difference, so it can be tiny


@dataclass(frozen=True)
class Tangent:
    """The ``constraint`` (R, q) that agrees with the restrictions to first order.

    ``effects`` holds each left side less the right, or the left alone if the right is a number.
    """

    constraint: tuple[Array, Array]
    effects: Array


def read(state: FitState, restrictions: Any) -> tuple[Any, Tangent | None]:
    """The restrictions in a form that statsmodels takes, and their tangent if that stands in."""
    if isinstance(restrictions, (list, tuple)) and {type(r) for r in restrictions} == {str}:
        restrictions = ", ".join(restrictions)
    if not isinstance(restrictions, str):
        return restrictions, None
    layout, impacts = state.layout, {}
    text = as_spelt(restrictions, layout.param_names)
    refuse_curves(layout, text)
    terms = {name for name, _ in layout.exog} | ({layout.event.name} if layout.event else set())
    for name in (f"{term}: {effect}" for term in sorted(terms) for effect in EFFECTS):
        is_named = re.search(rf"(?<![\w.:]){re.escape(name)}\b", text)
        if is_named and (found := named_effect(state, name)):
            if found[1][:, ~layout.parameters.shown].any():
                raise ValueError("Beside a curve of rho, test impacts with test_impacts().")
            impacts[name] = found[0], found[1][:, layout.parameters.shown]
    tangent = linearised(text, layout.param_names, state.shown.params, impacts)
    return text if tangent is None else tangent.constraint, tangent


def linearised(
    restrictions: str,
    names: Sequence[str],
    params: Array,
    derived: Mapping[str, tuple[Array, Array]],
) -> Tangent | None:
    """The tangent, or None unless one of the restrictions is nonlinear.

    The text may name ``derived`` values, each of which comes with its gradient (1, parameters).
    """
    names = [*names, *derived]
    equations = _equations(restrictions, names)
    if not equations or not (
        derived or any(_is_nonlinear(side) for sides in equations for side in sides)
    ):
        return None
    # Column 0 is the estimate, and column k + 1 moves parameter k.
    points = params[:, None] + 1j * _STEP * np.eye(len(params), len(params) + 1, 1)
    points = np.vstack([points, *(at + 1j * row @ points.imag for at, row in derived.values())])
    with np.errstate(all="ignore"):
        left, right = np.array(
            [[_value(side, points, names) + 0 * points[0] for side in sides] for sides in equations]
        ).swapaxes(0, 1)
        gaps = left - right
    if not np.isfinite(gaps).all() or gaps[:, 0].imag.any():
        raise ValueError(
            f"{restrictions!r} has no value at the estimate: it divides by zero, overflows, or "
            "takes a root or a logarithm of a negative number."
        )
    slopes = gaps[:, 1:].imag / _STEP
    if not slopes.any(axis=1).all():
        raise ValueError(f"A restriction in {restrictions!r} does not depend on the parameters.")
    targets = right[:, 0].real * [not _varies(sides[1]) for sides in equations]
    return Tangent((slopes, slopes @ params - gaps[:, 0].real), gaps[:, 0].real + targets)


def _equations(text: str, names: Sequence[str]) -> list[tuple[ast.expr, ast.expr]]:
    """Each restriction's two sides; nothing if the text is not arithmetic."""
    # Names may hold any character, so they give way to identifiers before Python reads the text.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    text = re.sub(
        rf"(?<![\w.])(?:{known})(?![\w.])", lambda name: f"{_PLACE}{names.index(name[0])}", text
    )
    text = re.sub(r"\bnp\.(?=(?:exp|log|sqrt)\()", "", re.sub("=+", "==", text.replace("^", "**")))
    try:
        whole = ast.parse(" ".join(text.split()), mode="eval").body
    except (SyntaxError, ValueError):
        return []
    equations: list[tuple[ast.expr, ast.expr]] = []
    for part in whole.elts if isinstance(whole, ast.Tuple) else [whole]:
        if isinstance(part, ast.Compare) and all(isinstance(op, ast.Eq) for op in part.ops):
            equations += pairwise([part.left, *part.comparators])
        else:
            equations.append((part, ast.Constant(0)))
    return equations


def _varies(node: ast.AST) -> bool:
    return any(isinstance(n, ast.Name) and n.id not in _FUNCTIONS for n in ast.walk(node))


def _is_nonlinear(side: ast.expr) -> bool:
    for node in ast.walk(side):
        match node:
            case ast.BinOp(left, ast.Mult(), right) if _varies(left) and _varies(right):
                return True
            case ast.BinOp(_, ast.Div(), right) if _varies(right):
                return True
            case ast.BinOp(_, ast.Pow(), _):
                return True
            case ast.Call(ast.Name(name)) if name in _FUNCTIONS:
                return True
    return False


def _value(node: ast.expr, points: Array, names: Sequence[str]) -> Any:
    """The expression at each column of ``points``. Only arithmetic is ever evaluated."""
    match node:
        case ast.Constant(int() | float() as number):
            return np.complex128(number)
        case ast.Name(name) if re.fullmatch(rf"{_PLACE}\d+", name):
            return points[int(name.removeprefix(_PLACE))]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, points, names))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left, points, names), _value(right, points, names))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, points, names))
    text = re.sub(rf"{_PLACE}(\d+)", lambda place: names[int(place[1])], ast.unparse(node))
    raise ValueError(
        f"{text!r} is not one of the parameters {listing(names)}, nor made from them with + - * / "
        f"**, exp, log and sqrt.{suggestion(text, names)}"
    )

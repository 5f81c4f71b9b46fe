"""Effects on a logarithm, as ratios or as per cent."""

import ast

import numpy as np
import pandas as pd

from spatialpanel._checks import check_choice
from spatialpanel.panel.layout import Layout

RATIOS = ("ratio", "percent")
SCALES = ("index", "response", *RATIOS)


def _is_log(node: ast.expr) -> bool:
    match node:
        case ast.Call(ast.Name("log") | ast.Attribute(attr="log"), [_], []):
            return True
        case ast.Call(ast.Name("diff"), [inner, *_]):
            return _is_log(inner)
    return False


def has_log_index(layout: Layout) -> bool:
    """Whether the model is one of a log mean, of log odds, or of an outcome written as a log."""
    if layout.structure.response.has_link:
        return layout.structure.response.key in ("poisson", "logit")
    try:
        return _is_log(ast.parse(layout.outcome, mode="eval").body)
    except (SyntaxError, ValueError):  # a column's name
        return False


def base_scale(layout: Layout, scale: str) -> str:
    """The scale on which the effects are found, before ``as_ratios``."""
    check_choice("scale", scale, SCALES)
    if scale in RATIOS and not has_log_index(layout):
        raise ValueError(
            f"scale={scale!r} needs a model of a logarithm, but the outcome is {layout.outcome!r}. "
            "Write it as np.log(y) in the formula, or use SpatialGLM."
        )
    return "index" if scale in RATIOS else scale


def as_ratios(frame: pd.DataFrame, scale: str) -> pd.DataFrame:
    """A table of effects on a log, on this scale. Its p-values stay those of no effect."""
    if scale not in RATIOS:
        return frame
    factor, less = (100, 1) if scale == "percent" else (1, 0)
    with np.errstate(over="ignore"):
        ends = factor * (np.exp(frame[["coef", "lower", "upper"]]) - less)
        return frame.assign(**ends, se=factor * np.exp(frame["coef"]) * frame["se"])

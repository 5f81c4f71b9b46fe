"""Effects on a logarithm, as ratios or as per cent."""

import ast
from numbers import Real

import numpy as np
import pandas as pd

from spatialpanel._checks import check_choice
from spatialpanel.panel.layout import Layout

RATIOS = ("ratio", "percent")
SCALES = ("index", "response", *RATIOS)


def is_log(text: str, inside: tuple[str, ...] = ("diff", "lag", "lead")) -> bool:
    """Whether a term is written as a logarithm, perhaps ``inside`` some of these functions."""
    try:
        node = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError):  # a column's name
        return False
    match node:
        case ast.Call(ast.Name("log") | ast.Attribute(attr="log"), [_], []):
            return True
        case ast.Call(ast.Name(name), [inner, *_]) if name in inside:
            return is_log(ast.unparse(inner), inside)
    return False


def has_log_index(layout: Layout) -> bool:
    """Whether the model is one of a log mean, of log odds, or of an outcome written as a log."""
    response = layout.structure.response
    return response.key in ("poisson", "logit") if response.has_link else is_log(layout.outcome)


def base_scale(layout: Layout, scale: str, log: bool = False) -> str:
    """The scale on which the effects are found, before ``as_ratios``."""
    check_choice("scale", scale, SCALES)
    if scale in RATIOS and not has_log_index(layout):
        raise ValueError(
            f"scale={scale!r} needs a model of a logarithm, but the outcome is {layout.outcome!r}. "
            "Write it as np.log(y) in the formula, or use SpatialGLM."
        )
    if scale in RATIOS and log:
        raise ValueError("With log=True these impacts are elasticities already. Leave out scale=.")
    if scale == "response" and is_log(layout.outcome) and not layout.structure.response.has_link:
        raise ValueError(
            f"The impacts on {layout.outcome} have no scale='response'. For a change in the "
            "outcome's own units, use counterfactual(scale='response')."
        )
    return "index" if scale in RATIOS else scale


def as_ratios(frame: pd.DataFrame, scale: str, step: float = 1) -> pd.DataFrame:
    """A table of effects on a log, on this scale. Its p-values stay those of no effect.

    A term rises by ``step`` units. A log rises by so many per cent, since its unit is 172%.
    """
    if not isinstance(step, Real) or not 0 < step < np.inf:
        raise ValueError(f"step must be a positive number, not {step!r}.")
    if scale not in RATIOS:
        if step != 1:
            raise ValueError("step= needs scale='percent' or 'ratio'.")
        return frame
    steps = np.full(len(frame), float(step))
    if frame.index.names[0] == "term":
        terms = frame.index.get_level_values(0)
        steps[terms.isin([one for one in terms.unique() if is_log(one)])] = np.log1p(step / 100)
    factor, less = (100, 1) if scale == "percent" else (1, 0)
    with np.errstate(over="ignore"):
        ratios = np.exp(frame[["coef", "lower", "upper"]].mul(steps, axis=0))
    errors = factor * ratios["coef"] * steps * frame["se"]
    return frame.assign(**factor * (ratios - less), se=errors)

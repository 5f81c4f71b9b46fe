"""Bring the states of older formats up to the current one, as plain values."""

from __future__ import annotations

from typing import Any

State = dict[str, Any]


def upgraded(state: State, current: int) -> State:
    """The state in the ``current`` format."""
    if state["format"] > current:
        raise ValueError(
            f"This file has format {state['format']}, from a newer spatialpanel "
            f"({state.get('version')}). This version reads formats up to {current}: upgrade it."
        )
    for older in range(state["format"], current):
        state = _UPGRADES[older](state)
    return state


def _from_format_1(state: State) -> State:
    """Format 1 described a model by flags, where format 2 has the state of each part."""
    flags, smoother = state["layout"]["structure"], state["smoother"]
    errors = ("independent", "spatial", "serial", "space-time")
    keys = {
        "outcome": flags["outcome"] or "none",
        "effects": flags["effects"],
        "dynamics": ("static", "own lag", "space-time lags")[flags["n_lags"]],
        "errors": errors[flags["spatial_error"] + 2 * flags["serial_error"]],
    }
    structure = {family: {"key": key} for family, key in keys.items()}
    layout = {**state["layout"], "structure": structure, "row_order": None, "dummies": ()}
    if smoother is not None:
        key = {"Spline": "spline", "LocalLinear": "local linear"}[smoother["class"]]
        smoother = {"key": key, **smoother["options"]}
    return {
        **state,
        "format": 2,
        "layout": layout,
        "smoother": smoother,
        "record": state.get("record"),
    }


_UPGRADES = {1: _from_format_1}

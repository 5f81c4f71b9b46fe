"""Bring the states of older formats up to the current one, as plain values."""

from typing import Any

import numpy as np

State = dict[str, Any]


def upgraded(state: State, current: int) -> State:
    """The state in the ``current`` format."""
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
    layout = {**state["layout"], "structure": structure, "row_order": None}
    if smoother is not None:
        key = {"Spline": "spline", "LocalLinear": "local linear"}[smoother["class"]]
        smoother = {"key": key, **smoother["options"]}
    state = {**state, "layout": layout, "smoother": smoother, "record": state.get("record")}
    return {**_with_an_index_for_each_curve(state), "format": 2}


def _with_an_index_for_each_curve(state: State) -> State:
    """In format 1 all the curves shared one index and one basis."""
    layout, sample, record = (
        state[key] and dict(state[key]) for key in ("layout", "sample", "record")
    )
    count = len(layout["varying"])
    layout.update(by=[layout["by"]] * count, by_is_time=[layout["by_is_time"]] * count)
    if sample:
        sample.update(
            by=np.repeat(sample["by"][:, :, None], count, axis=2), centred=np.zeros(count, bool)
        )
    if record:
        record.update(curve_df=None, curve_means=None)
        if by := record["by"]:
            record["by"] = [{**by, "ends": by["grid"][[0, -1]], "blanks": np.zeros((0, 2))}] * count
        for name in ("curves", "band_curves"):
            if table := record[name]:
                record[name] = {
                    **table,
                    "bases": [table["basis"]] * count,
                    "bias": None,
                    "reliability": None,
                }
        if sample:
            record["constant_curves"] = None  # they held all the curves constant at once
    return {**state, "layout": layout, "sample": sample, "record": record}


# The keys that format 3 added to each section, with the values that older models have.
_NEW_IN_3: dict[str, State] = {
    "layout": {"endogenous": (), "instruments": (), "other_weights": {}, "rho": None},
    "sample": dict.fromkeys(["unknown_lag", "instruments", "before"]),
    "record": {
        **{"estimator": "ml", "estimator_options": {}, "is_small": False},
        **dict.fromkeys(["assumptions", "rsquared", "first_stage", "factors", "loadings"]),
        "rho_curve": None,
    },
}


def _from_format_2(state: State) -> State:
    added = {name: state[name] and {**keys, **state[name]} for name, keys in _NEW_IN_3.items()}
    layout = added["layout"]
    layout["structure"] = {**layout["structure"], "factors": 0}
    layout["formulas"] = {
        role: {**one, "history": None} for role, one in layout["formulas"].items()
    }
    return {**state, **added, "format": 3}


def _from_format_3(state: State) -> State:
    """Format 3 did not record which Python had compiled a formula's functions."""
    formulas = {
        role: {**one, "namespace": {"packed": one["namespace"], "python": None}}
        for role, one in state["layout"]["formulas"].items()
    }
    return {
        **state,
        "layout": {**state["layout"], "formulas": formulas},
        "sample": state["sample"] and {**state["sample"], "unused": None},
        "record": state["record"] and _with_one_parameter_vector(state["record"]),
        "format": 4,
    }


def _with_one_parameter_vector(record: State) -> State:
    """Format 3 kept a second vector, which also held the coefficients of rho's curve."""
    whole = record["rho_curve"]
    record = {**record, "unfiltered_effects": None, "undersmoothed": whole}
    if whole is None:
        return record
    # Those coefficients stand where the two vectors first differ, and are never on an edge.
    start = np.argmax(whole["params"][: len(record["params"])] != record["params"])
    on_edge = np.insert(record["on_edge"], [start] * len(whole["rough"]), False)
    draws = record["draws"] | ({} if whole["draws"] is None else {"params": whole["draws"]})
    return record | {
        "params": whole["params"],
        "cov": whole["cov"],
        "on_edge": on_edge,
        "draws": draws,
    }


def _from_format_4(state: State) -> State:
    record = state["record"] and {**state["record"], "working_cov": None}
    if state["sample"] and record:
        record["constant_curves"] = None  # they held a smooth term at zero, and not at a line
    return {**state, "record": record, "raw": None, "format": 5}


def _from_format_5(state: State) -> State:
    new: dict[str, State] = {
        "layout": {"event": None, "surfaces": {}, "predetermined": ()},
        "sample": {"event_places": (), "prehistory": None},
        "record": {
            "entity_cov": None,
            "event_raise": None,
            "event_errors": {},
            "threshold_profiles": None,
            "facts": {},
        },
    }
    added = {name: state[name] and {**state[name], **keys} for name, keys in new.items()}
    return {**state, **added, "call": None, "format": 6}


_DERIVED_IN_6 = ("assumptions", "rsquared", "threshold_profiles", "constant_curves", "curve_means")


def _from_format_6(state: State) -> State:
    """In format 6 all the estimates of a fit had the same degrees of freedom."""
    record = state["record"] and {**state["record"], "precise_cov": None, "absorbed_effects": None}
    for name in ("curves", "band_curves") if record else ():
        record[name] = record[name] and {**record[name], "precise_cov": None}
    if record:
        derived = {name.replace("_", " "): record[name] for name in _DERIVED_IN_6}
        derived |= {f"event errors {key}": one for key, one in record["event_errors"].items()}
        record["derived"] = {name: value for name, value in derived.items() if value is not None}
        record["location"] = _location_of(record)
    layout: State = {**state["layout"], "order_doubt": "", "absorbed": (), "weighted_by": None}
    layout["structure"] = {**layout["structure"], "response": {"key": "gaussian"}}
    sample = state["sample"] and {**state["sample"], "absorbed": (), "weights": None, "aside": None}
    if layout["row_order"] is not None:
        layout["order_doubt"] = "the categories of the entities have another order"
    new = {"levels": None, "unstable": (), "is_excerpt": state["sample"] is None}
    layout["formulas"] = {role: {**one, **new} for role, one in layout["formulas"].items()}
    layout["rho"] = layout["rho"] and {**layout["rho"], "is_stand_in": False}
    periods = layout["periods"]
    steps = () if periods["numeric"] else np.diff(periods["positions"])
    layout["periods"] = {**periods, "spacing": float(round(min(steps, default=1)))}
    call = state["call"] and {**state["call"], "is_excerpt": ("plain", False)}
    return {
        **state,
        "layout": layout,
        "sample": sample,
        "record": record,
        "call": call,
        "format": 7,
    }


def _location_of(record: State) -> Any:
    """A constant and the fitted location stand for the regressors, which format 6 did not keep."""
    if record["mean_residuals"] is None:
        return None
    fitted = record["entity_effects"] - record["mean_residuals"]
    return np.column_stack([np.ones(len(fitted)), fitted])


def _from_format_7(state: State) -> State:
    """Format 7 had only the Gaussian response, and no decay."""
    new: dict[str, State] = {
        "layout": {"offset": None, "separated": {}, "decay": None},
        "sample": {
            "offset": None,
            "separated": None,
            "has_stand_ins": False,
            "lag_sources": {},
            "decay_column": None,
        },
        "record": {"other_quantiles": {}, "entities": {}},
    }
    added = {name: state[name] and {**state[name], **keys} for name, keys in new.items()}
    return {**state, **added, "format": 8}


_UPGRADES = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
    5: _from_format_5,
    6: _from_format_6,
    7: _from_format_7,
}

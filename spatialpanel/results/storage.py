"""The saved form of models and results.

A pickle holds one call, ``spatialpanel._restore(state)``, whose state is made of dicts, arrays,
labels and public class names. Its keys are the fields of the dataclasses that it mirrors, so
renaming or adding one of those is a new format: raise FORMAT, and upgrade old states in _restore.
"""

from __future__ import annotations

import importlib
import pickle
from dataclasses import asdict, fields, replace
from typing import Any

from spatialpanel._files import replacing
from spatialpanel.inference.curve_table import CurveTable
from spatialpanel.panel.alignment import PanelWeights
from spatialpanel.panel.design import Design
from spatialpanel.panel.formula import Formula
from spatialpanel.panel.layout import Layout, Rows
from spatialpanel.panel.periods import Periods
from spatialpanel.panel.sample import Sample, Structure
from spatialpanel.results import curves
from spatialpanel.results.engine import Engine
from spatialpanel.results.plain import (
    PackedScope,
    pack_frame,
    pack_labels,
    unpack_frame,
    unpack_labels,
)
from spatialpanel.results.record import ByValues, Record
from spatialpanel.results.state import FitState
from spatialpanel.smoothing.spline import Basis
from spatialpanel.weights import Weights

FORMAT = 1
_TABLES = ("curves", "band_curves")


def load(fname: Any) -> Any:
    """Read results that ``save`` or ``pickle`` wrote, from a path or an open binary file.

    Loading a pickle can run any code. Open only files that you trust.
    """
    try:
        if hasattr(fname, "read"):
            return pickle.load(fname)
        with open(fname, "rb") as file:
            return pickle.load(file)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{fname} is damaged, or holds no saved results: {error}") from error


def write(results: Any, fname: Any) -> None:
    """Pickle to an open file, or to a path that changes only on success."""
    payload = pickle.dumps(results, protocol=4)
    if hasattr(fname, "write"):
        fname.write(payload)
        return
    with replacing(fname) as temporary:
        temporary.write_bytes(payload)


def without_data(state: FitState) -> FitState:
    """The state with all that needs the rows worked out, and the rows gone."""
    if state.engine is None:
        return state
    if state.record.by is not None:
        curves.stored_table(state)
        curves.band_table(state)
        curves.constant_estimates(state)
    formulas = {role: formula.compact() for role, formula in state.layout.formulas.items()}
    return FitState(
        replace(state.layout, formulas=formulas), replace(state.record, resid=None), None
    )


def reduce_results(model_class: type, state: FitState) -> tuple[Any, ...]:
    """What pickle stores for results."""
    design = None if state.engine is None else state.engine.design
    packed = _pack_model(model_class, state.layout, design, state.record.smoother)
    return _restore, ({**packed, "record": _pack_record(state.record)},)


def reduce_model(
    model_class: type, layout: Layout, design: Design | None, smoother: Any
) -> tuple[Any, ...]:
    """What pickle stores for a model."""
    return _restore, (_pack_model(model_class, layout, design, smoother),)


def _restore(state: dict[str, Any]) -> Any:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This file has format {state['format']}, from a newer spatialpanel "
            f"({state.get('version')}). This version reads formats up to {FORMAT}: upgrade it."
        )
    model_class = _public(state["model"])
    layout = _unpack_layout(state["layout"])
    design = None
    if state["sample"] is not None:
        sample = Sample(**state["sample"], w=layout.sample_operator())
        rows = Rows(**{**state["rows"], "labels": unpack_labels(state["rows"]["labels"])})
        design = Design(layout, sample, rows)
    smoother = _unpack_smoother(state["smoother"])
    if "record" not in state:
        return model_class._from_design(layout, design, smoother)
    record = _unpack_record(state["record"], smoother)
    settings = (record.corrected, record.cov_type, record.cov_options, record.params)
    engine = None if design is None else Engine(design, smoother, *settings)
    return model_class._results_from(FitState(layout, record, engine))


_restore.__module__ = "spatialpanel"  # the one name that saved files depend on


def _public(name: str) -> Any:
    return getattr(importlib.import_module("spatialpanel"), name)


def _shallow(instance: Any, *skipped: str) -> dict[str, Any]:
    return {f.name: getattr(instance, f.name) for f in fields(instance) if f.name not in skipped}


def _pack_model(
    model_class: type, layout: Layout, design: Design | None, smoother: Any
) -> dict[str, Any]:
    public = next(c for c in model_class.__mro__ if c.__name__ in _public("__all__"))
    return {
        "format": FORMAT,
        "version": _public("__version__"),
        "model": public.__name__,
        "layout": _pack_layout(layout),
        "sample": design and _shallow(design.sample, "w"),
        "rows": design and {**_shallow(design.rows), "labels": pack_labels(design.rows.labels)},
        "smoother": smoother and {"class": type(smoother).__name__, "options": asdict(smoother)},
    }


def _unpack_smoother(packed: dict[str, Any] | None) -> Any:
    return packed and _public(packed["class"])(**packed["options"])


def _pack_layout(layout: Layout) -> dict[str, Any]:
    periods = layout.periods
    categories = None if periods.categories is None else pack_labels(periods.categories)
    return {
        **_shallow(layout),
        "structure": asdict(layout.structure),
        "entities": pack_labels(layout.entities),
        "periods": {
            **_shallow(periods),
            "labels": pack_labels(periods.labels),
            "categories": categories,
        },
        "weights": {
            **_shallow(layout.weights),
            "weights": [w._state() for w in layout.weights.weights],
        },
        "formulas": {
            role: {
                **_shallow(formula),
                "frame": pack_frame(formula.frame),
                "namespace": PackedScope.of(formula.namespace).packed,
            }
            for role, formula in layout.formulas.items()
        },
    }


def _unpack_layout(packed: dict[str, Any]) -> Layout:
    periods, weights = dict(packed["periods"]), dict(packed["weights"])
    periods["labels"] = unpack_labels(periods["labels"])
    periods["categories"] = periods["categories"] and unpack_labels(periods["categories"])
    weights["weights"] = tuple(Weights._from_state(state) for state in weights["weights"])
    formulas = {
        role: Formula(f["text"], f["engine"], unpack_frame(f["frame"]), PackedScope(f["namespace"]))
        for role, f in packed["formulas"].items()
    }
    return Layout(
        **{
            **packed,
            "structure": Structure(**packed["structure"]),
            "entities": unpack_labels(packed["entities"]),
            "periods": Periods(**periods),
            "weights": PanelWeights(**weights),
            "formulas": formulas,
        }
    )


def _pack_record(record: Record) -> dict[str, Any]:
    packed = _shallow(record, "smoother")
    for name in ("by", *_TABLES):
        packed[name] = packed[name] and asdict(packed[name])
    return packed


def _unpack_record(packed: dict[str, Any], smoother: Any) -> Record:
    values = {**packed, "smoother": smoother, "by": packed["by"] and ByValues(**packed["by"])}
    for name in _TABLES:
        table = packed[name]
        values[name] = table and CurveTable(**{**table, "basis": Basis(**table["basis"])})
    return Record(**values)

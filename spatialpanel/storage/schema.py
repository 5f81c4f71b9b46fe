"""The saved form of a model and of its fit: every key that a file holds.

A pickle holds one call, ``spatialpanel._restore(state)``, in which the state is sealed with its
checksum. The state is made of dicts, lists, arrays and plain values, under the keys below. A key
never changes within a format, whatever the attribute behind it is called. To add or change one,
raise FORMAT and write an upgrade.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from spatialpanel._version import __version__
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.bases.surface import SurfaceBasis
from spatialpanel.curves.smoothers.curve_table import CurveTable
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.fitting.record import ByValues, Record, Undersmoothed
from spatialpanel.panel.absorbed import AbsorbedTerm, TermLevels
from spatialpanel.panel.alignment import PanelWeights
from spatialpanel.panel.call import Call
from spatialpanel.panel.design import Design
from spatialpanel.panel.event import EventTerm
from spatialpanel.panel.formulas.formula import Formula
from spatialpanel.panel.formulas.scope import is_trusted
from spatialpanel.panel.layout import Layout, Rows
from spatialpanel.panel.offset import Offset
from spatialpanel.panel.raw_data import RawData
from spatialpanel.panel.rho_index import RhoIndex
from spatialpanel.panel.time.periods import Periods
from spatialpanel.parts import (  # noqa: F401
    exponential_filter,
    lag_filter,
    random_effects,
    several_exponentials,
    several_lags,
)
from spatialpanel.parts.absorbed import Groups
from spatialpanel.parts.dynamics import Dynamics
from spatialpanel.parts.effects import Effects
from spatialpanel.parts.error_structure import ErrorStructure
from spatialpanel.parts.factors import factors_of
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.part import Part
from spatialpanel.parts.response import Response
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.sites import Sites
from spatialpanel.parts.structure import Structure
from spatialpanel.storage.calls import pack_call, unpack_call
from spatialpanel.storage.pickles import sealed, unsealed
from spatialpanel.storage.scopes import PackedScope
from spatialpanel.storage.upgrades import upgraded
from spatialpanel.storage.values import (
    pack_frame,
    pack_labels,
    unpack_frame,
    unpack_labels,
)
from spatialpanel.weights import Weights
from spatialpanel.weights.decay import Decay

FORMAT = 8


@dataclass(frozen=True)
class Codec:
    """A way to write a value, and to read it back. None stays None."""

    pack: Callable[[Any], Any]
    unpack: Callable[[Any], Any]

    def write(self, value: Any) -> Any:
        return None if value is None else self.pack(value)

    def read(self, packed: Any) -> Any:
        return None if packed is None else self.unpack(packed)


AS_IS = Codec(lambda value: value, lambda packed: packed)
LABELS = Codec(pack_labels, unpack_labels)
FRAME = Codec(pack_frame, unpack_frame)


def _object(build: Callable[..., Any], *plain: str, **coded: Codec | tuple[str, Codec]) -> Codec:
    """An object under fixed keys, each of which is also the name of its attribute by default.

    If an attribute is renamed, its key stays, and is given as ``key=("new_name", codec)``.
    """
    entries = {**dict.fromkeys(plain, AS_IS), **coded}
    keys = {
        key: entry if isinstance(entry, tuple) else (key, entry) for key, entry in entries.items()
    }
    return Codec(
        lambda value: {
            key: codec.write(getattr(value, name)) for key, (name, codec) in keys.items()
        },
        lambda packed: build(
            **{name: codec.read(packed[key]) for key, (name, codec) in keys.items()}
        ),
    )


def _each(codec: Codec) -> Codec:
    return Codec(
        lambda values: [codec.write(value) for value in values],
        lambda packed: tuple(map(codec.read, packed)),
    )


def _by_name(codec: Codec) -> Codec:
    return Codec(
        lambda values: {name: codec.write(value) for name, value in values.items()},
        lambda packed: {name: codec.read(value) for name, value in packed.items()},
    )


def _part(family: type[Part]) -> Codec:
    """A part writes and reads its own state. Importing its module makes it known to its family."""
    return Codec(lambda part: part.state(), family.from_state)


SMOOTHER = _part(Smoother)  # type: ignore[type-abstract]
BASIS = _object(Basis, "knots", "degree")
SITES = _object(Sites, "columns", "points", "codes", "time_axis", "metric", "across")
SURFACE = _object(SurfaceBasis, "scale", "knots", "loadings", sites=SITES)
ANY_BASIS = Codec(
    lambda basis: (BASIS if basis.n_slopes else SURFACE).pack(basis),
    lambda packed: (SURFACE if "sites" in packed else BASIS).unpack(packed),
)
SCOPE = _object(PackedScope, "packed", "python")
PANEL_WEIGHTS = _object(
    PanelWeights,
    "which",
    "n_entities",
    "description",
    weights=_each(Codec(Weights._state, Weights._from_state)),
)
LAYOUT = _object(
    Layout,
    *("outcome", "exog", "varying", "scale", "intercept", "by", "by_is_time"),
    *("entity_name", "time_name", "absent", "missing", "nobs", "n_gaps", "notes"),
    *("formula", "terms", "order_doubt", "endogenous", "instruments", "predetermined"),
    *("weighted_by", "separated"),
    decay=Codec(Decay._state, Decay._from_state),
    offset=_object(Offset, "role", "name", "is_column"),
    structure=_object(
        Structure,
        factors=Codec(lambda factors: factors.asked, factors_of),
        outcome=_part(OutcomeFilter),
        effects=_part(Effects),
        dynamics=_part(Dynamics),
        errors=_part(ErrorStructure),
        response=_part(Response),
    ),
    entities=LABELS,
    periods=_object(Periods, "positions", "numeric", "spacing", labels=LABELS, categories=LABELS),
    weights=PANEL_WEIGHTS,
    other_weights=_by_name(PANEL_WEIGHTS),
    rho=_object(
        RhoIndex, "name", "is_time", "values", "mapping", "is_stand_in", levels=LABELS, basis=BASIS
    ),
    event=_object(
        EventTerm,
        *("variable", "leads", "by_cohort", "starts", "cells", "dummies", "reported", "observed"),
        cohorts=LABELS,
    ),
    surfaces=_by_name(SITES),
    absorbed=_each(_object(TermLevels, term=_part(AbsorbedTerm), levels=FRAME)),
    formulas=_by_name(
        _object(
            Formula,
            "text",
            "engine",
            "unstable",
            "is_excerpt",
            frame=FRAME,
            history=FRAME,
            namespace=SCOPE,
            levels=_by_name(LABELS),
        )
    ),
)
# The sample's weights are built again from the layout's, and the record's smoother is the model's.
SAMPLE = _object(
    dict,
    *("y", "exog", "varying", "by", "centred", "observed", "unknown", "absent"),
    *("has_durbin", "initial", "scale", "unknown_lag", "instruments", "before", "unused"),
    *("event_places", "prehistory", "weights", "aside", "offset", "separated", "has_stand_ins"),
    *("lag_sources", "decay_column"),
    absorbed=_each(_object(Groups, "name", "codes", "count", "slopes")),
)
ROWS = _object(Rows, "cells", "positions", "n_given", labels=LABELS)
CURVES = _object(
    CurveTable,
    "coefs",
    "centre",
    "cov",
    "draws",
    "bias",
    "reliability",
    "precise_cov",
    bases=_each(ANY_BASIS),
)
RECORD: Codec = _object(
    dict,
    *("params", "cov", "on_edge", "corrected", "converged", "llf", "llf_max", "likelihood_basis"),
    *("df_curves", "df_resid", "cov_type", "cov_options", "cov_text", "cov_df", "rule", "notes"),
    *("entity_effects", "time_effects", "resid", "largest_root", "last_outcome"),
    *("mean_residuals", "scale", "location", "draws", "n_failed", "curve_df", "is_small"),
    *("estimator", "estimator_options", "first_stage", "factors", "loadings", "unfiltered_effects"),
    *("working_cov", "precise_cov", "entity_cov", "event_raise", "absorbed_effects", "derived"),
    "entities",
    facts=("summary_rows", AS_IS),
    by=_each(_object(ByValues, "grid", "quantiles", "ends", "blanks")),
    undersmoothed=_object(Undersmoothed, "centre", "bias", "df", "rough", "lift"),
    curves=CURVES,
    band_curves=CURVES,
    other_quantiles=_by_name(
        Codec(
            lambda one: (RECORD.pack(one), SMOOTHER.write(one.smoother)),
            lambda packed: Record(**RECORD.unpack(packed[0]), smoother=SMOOTHER.read(packed[1])),
        )
    ),
)


@dataclass(frozen=True)
class Saved:
    """What a file holds. ``design`` is None without data, and ``record`` before any fit."""

    model: str  # the name of the public class
    layout: Layout
    design: Design | None
    smoother: Smoother | None
    record: Record | None = None
    call: Call | None = None

    def pack(self) -> dict[str, Any]:
        n_rows = self.layout.nobs if self.design is None else math.inf
        layout = _with_scopes(self.layout, lambda scope: PackedScope.of(scope, n_rows))
        state = {
            "model": self.model,
            "layout": LAYOUT.write(layout),
            "sample": SAMPLE.write(self.design and self.design.sample),
            "rows": ROWS.write(self.design and self.design.rows),
            "raw": FRAME.write(
                self.design and self.design.raw and self.design.raw.table(self.layout)
            ),
            "smoother": SMOOTHER.write(self.smoother),
            "record": RECORD.write(self.record),
            "call": self.call and pack_call(self.call, self.layout),
        }
        # Passing through pickle, as to a worker, must not win an untrusted fit any trust.
        trust = all(is_trusted(formula.namespace) for formula in layout.formulas.values())
        return {**sealed(state, FORMAT, __version__), "trust": trust}

    @classmethod
    def unpack(cls, state: dict[str, Any], trust: bool | None) -> Saved:
        """``trust`` is None for a plain ``pickle.load``, whose caller has trusted the file."""
        state, trust = (
            upgraded(unsealed(state, FORMAT, trust is not False), FORMAT),
            state.get("trust", True) if trust is None else trust,
        )
        layout, smoother = LAYOUT.read(state["layout"]), SMOOTHER.read(state["smoother"])
        layout = _with_scopes(layout, lambda one: PackedScope(one.packed, one.python, trust))
        sample, record = SAMPLE.read(state["sample"]), RECORD.read(state["record"])
        rows, table = ROWS.read(state["rows"]), FRAME.read(state["raw"])
        raw = None if table is None else RawData({name: c.array for name, c in table.items()})
        design = sample and Design(
            layout, Sample(**sample, w=layout.sample_operator(), sites=layout.sites), rows, raw
        )
        call = state["call"] and unpack_call(state["call"], trust).with_weights_of(layout)
        record = record and Record(**record, smoother=smoother)
        return cls(state["model"], layout, design, smoother, record, call)


def _with_scopes(layout: Layout, change: Callable[[Any], PackedScope]) -> Layout:
    formulas = {
        role: replace(one, namespace=change(one.namespace)) for role, one in layout.formulas.items()
    }
    return replace(layout, formulas=formulas)

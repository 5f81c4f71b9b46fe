"""Match weights to the panel's entities and periods."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, listing, plain
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from spatialpanel.panel.roster import Roster
from spatialpanel.panel.time.periods import Periods
from spatialpanel.weights import Weights
from spatialpanel.weights.decay import Decay
from spatialpanel.weights.labels import match_labels
from spatialpanel.weights.sources import check_distinct


@dataclass(frozen=True)
class PanelWeights:
    """Period t uses ``weights[which[t]]``, whose ids are positions among the entities."""

    weights: tuple[Weights, ...]
    which: Array
    n_entities: int
    description: str

    @classmethod
    def without_links(cls, n_entities: int, n_periods: int) -> "PanelWeights":
        """Those of a model that has no map."""
        empty = Weights(sparse.csr_array((n_entities, n_entities)), ids=np.arange(n_entities))
        return cls((empty,), np.zeros(n_periods, int), n_entities, "")

    @property
    def has_links(self) -> bool:
        return any(one._matrix.nnz for one in self.weights)

    def covered(self) -> Array:
        """Which cells (N, T) the weights of their period know of."""
        masks = np.zeros((len(self.weights), self.n_entities), bool)
        for mask, weights in zip(masks, self.weights):
            mask[weights.ids] = True
        return masks[self.which].T

    def operator(self, exists: Array) -> PanelOperator:
        """The operator among the cells that exist, each period normalised on its own."""
        keys = [(position, present.tobytes()) for position, present in zip(self.which, exists.T)]
        which, distinct = pd.Series(keys).factorize()
        matrices = [self._embedded(self.weights[k], np.frombuffer(at, bool)) for k, at in distinct]
        return PanelOperator(matrices, which)

    def _embedded(self, weights: Weights, present: Array) -> SpatialMatrix:
        if len(weights.ids) == self.n_entities and present.all():
            if "matrix" not in weights._kept:
                weights._kept["matrix"] = SpatialMatrix(weights._matrix)
            return weights._kept["matrix"]
        weights = weights._take(np.flatnonzero(present[weights.ids]))
        links, places = weights.sparse.tocoo(), np.asarray(weights.ids)
        entries = (links.data, (places[links.row], places[links.col]))
        return SpatialMatrix(sparse.csr_array(entries, (self.n_entities,) * 2))


def operator_of(
    weights: PanelWeights, others: Mapping[str, PanelWeights], exists: Array
) -> PanelOperator:
    """The operator among the cells that exist, with the model's other weights."""
    return weights.operator(exists).carrying(
        {role: w.operator(exists) for role, w in others.items()}, None
    )


def changes_over_time(w: Any) -> bool:
    """Whether ``w`` maps periods to weights, rather than entities to their neighbours."""
    return isinstance(w, Mapping) and any(map(_holds_weights, w.values()))


def _holds_weights(value: Any) -> bool:
    inner = value.values() if isinstance(value, Mapping) else value
    items = inner if hasattr(inner, "__iter__") and not _is_matrix(value) else ()
    return _is_matrix(value) or any(isinstance(item, list | set | Mapping) for item in items)


def align(
    w: Any,
    entities: pd.Index,
    periods: pd.Index,
    sources: list[Any],
    has_row: Array,
    roster: Roster,
) -> tuple[PanelWeights, list[str]]:
    """The weights of each period in the order of ``entities``, and warnings about them.

    ``sources`` holds each period's weights as the user gave them.
    """
    aligned: list[Weights] = []
    which = np.zeros(len(periods), int)
    surplus: dict[Any, None] = {}
    labelled = True
    for source in {id(source): source for source in sources}.values():
        mine = np.array([other is source for other in sources])
        given, needed = as_weights(source), has_row[:, mine].sum(axis=1) > 0
        try:
            fewer = [entities, entities[needed]]
            labels = roster.labels_for(given._names, len(given.ids), fewer, "weights")
            check_distinct(labels)
            rows, places = _match(labels, entities, needed)
        except ValueError as error:
            if not changes_over_time(w):
                raise
            raise ValueError(f"In period {plain(periods[mine][0])!r}: {error}") from None
        surplus.update(dict.fromkeys(labels.delete(rows)) if len(rows) < len(labels) else {})
        labelled &= given._names.holds(labels)
        ordered = _in_order(given, rows, places)
        same = [_equal(ordered, earlier) for earlier in aligned]
        which[mine] = same.index(True) if any(same) else len(aligned)
        aligned += [] if any(same) else [ordered]
    notes = []
    if surplus:
        again = "" if aligned[0].normalization == "as given" else " and re-normalised"
        notes.append(
            f"The weights cover {len(surplus):,} entities that have no data ({listing(surplus, 5)})"
            f". They were cut down to the rest{again}."
        )
    description = _describe(aligned, labelled, entities)
    return PanelWeights(tuple(aligned), which, len(entities), description), notes


def beside(roster: Roster, w: Any) -> Roster:
    """The roster for further rows without labels, which may follow those of the weights ``w``."""
    if roster.doubt or changes_over_time(w) or not getattr(w, "labelled", False):
        return roster
    places = w.ids.get_indexer(roster.entities)
    if (np.diff(places[places >= 0]) < 0).any():
        return replace(roster, doubt="the model's own weights have another order")
    return roster


def _in_order(weights: Weights, rows: Array, places: Array) -> Weights:
    """The same object for each model of the same entities, so that its by-products are shared."""
    key = (rows.tobytes(), places.tobytes())
    if weights._kept.get("order") != key:
        weights._kept.update(order=key, ordered=weights._take(rows)._relabelled(pd.Index(places)))
    return weights._kept["ordered"]


def as_weights(source: Any) -> Weights:
    """One period's weights, from whatever the user gave for them."""
    if isinstance(source, Decay):
        raise ValueError(
            "Decay serves only as the w= of a model, which estimates its rate. Here use a fit's "
            "fitted_weights, or Decay.weights(rate)."
        )
    if isinstance(source, (list, tuple)) and any(map(_is_matrix, source)):
        raise ValueError(
            f"w is a list of {len(source)} matrices, but a model takes one matrix. For weights "
            "that change over time, pass a mapping from each period to its matrix."
        )
    return source if isinstance(source, Weights) else Weights(source)


def _is_matrix(value: Any) -> bool:
    has_own_matrix = hasattr(type(value), "sparse") and not isinstance(value, pd.Series)
    return has_own_matrix or len(getattr(value, "shape", ())) == 2


def _match(labels: pd.Index, entities: pd.Index, needed: Array) -> tuple[Array, Array]:
    """The rows of the weights that the panel uses, and their positions among the entities."""
    rows = np.full(len(entities), -1)
    rows[needed] = match_labels(entities if needed.all() else entities[needed], labels)
    for place in np.flatnonzero(~needed):
        with suppress(ValueError):  # weights may leave out an entity that has no row in their time
            row = match_labels(entities[[place]], labels)[0]
            rows[place] = -1 if row in rows else row
    return rows[rows >= 0], np.flatnonzero(rows >= 0)


def _equal(one: Weights, other: Weights) -> bool:
    return one.ids.equals(other.ids) and (one.sparse != other.sparse).nnz == 0


def _describe(aligned: list[Weights], labelled: bool, entities: pd.Index) -> str:
    matrices = [weights._matrix for weights in aligned]
    if not any(matrix.nnz for matrix in matrices):
        raise ValueError("The weights link no two of the entities: every entity is an island.")
    neighbours = np.mean([matrix.nnz / matrix.shape[0] for matrix in matrices])
    islands = max(len(weights.islands) for weights in aligned)
    parts = [
        *([f"{len(aligned)} matrices that change over time"] if len(aligned) > 1 else []),
        " or ".join(dict.fromkeys(weights.normalization for weights in aligned)),
        f"{neighbours:.1f} neighbours on average",
        *([f"{islands:,} island{'s' if islands > 1 else ''}"] if islands else []),
        "matched by label"
        if labelled
        else f"unlabelled, so taken to follow the sorted entities {listing(entities, 3)}",
    ]
    return "; ".join(parts)


def weights_by_period(w: Any, periods: Periods, positions: Array, labels: Any) -> list[Any]:
    """The user's weights for the periods at ``positions`` on the scale of ``periods``."""
    if not changes_over_time(w):
        return [w] * len(positions)
    try:
        given = periods.locate(list(w))
    except ValueError as error:
        raise ValueError(
            f"The keys of w, such as {listing(w, 3)}, must be periods like {listing(labels, 3)}."
        ) from error
    matches = np.abs(positions[:, None] - given) < 1e-6 * periods.step
    if (matches.sum(axis=1) != 1).any():
        raise ValueError(
            "w must hold one set of weights for each period, but does not for "
            f"{listing(labels[matches.sum(axis=1) != 1])}."
        )
    return [list(w.values())[position] for position in matches.argmax(axis=1)]

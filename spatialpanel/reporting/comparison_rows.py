"""The rows of a regression table, and the user's choice of their names and order."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spatialpanel._checks import as_spelt, listing, suggestion

_LEVEL = re.compile(r"\[[^\]]*\]")

Cell = tuple[str, ...]  # one text for each line of the row


@dataclass(frozen=True)
class Label:
    """A row's name, around the variable that it is about: ``W.`` and ``x``, say."""

    variable: str
    before: str = ""
    after: str = ""

    def __str__(self) -> str:
        return self.before + self.variable + self.after

    @property
    def names(self) -> set[str]:
        """What users may call the row: its text, its variable, or the formula's term."""
        return {str(self), self.variable, _LEVEL.sub("", self.variable)}


Block = dict[Label, list[Cell | None]]  # rows between two rules, with a cell for each fit


def block_of(columns: Sequence[Mapping[Label, Cell]]) -> Block:
    """The rows of all the fits, in order of appearance. Rows with the same text are one."""
    labels: dict[str, Label] = {}
    block: Block = {}
    for position, column in enumerate(columns):
        for label, cell in column.items():
            row = block.setdefault(labels.setdefault(str(label), label), [None] * len(columns))
            row[position] = cell
    return block


class RowChoice:
    """Renames, orders, keeps and drops rows. A name that no row has is an error."""

    def __init__(
        self,
        blocks: Sequence[Block],
        others: Collection[str],
        rename: Any,
        order: Any,
        drop: Any,
        keep: Any,
    ) -> None:
        if not isinstance(rename, Mapping | None):
            raise TypeError("rename must map each present name to its new one, as a dict does.")
        known = {name for block in blocks for label in block for name in label.names} | {*others}
        self._rename = {as_spelt(str(old), known): str(new) for old, new in (rename or {}).items()}
        self._order, self._drop = _as_names(order, known), _as_names(drop, known)
        self._keep, self._last = None if keep is None else _as_names(keep, known), blocks[-1]
        known = {name for block in blocks for label in block for name in self._names(label)}
        for option, names, allowed in (
            ("rename", self._rename, known | set(others)),
            ("order", self._order, known),
            ("drop", self._drop, known),
            ("keep", self._keep or (), known),
        ):
            for name in set(names) - allowed:
                shown = [str(label) for block in blocks for label in block]
                raise ValueError(
                    f"{option} names {name!r}, which is not one of the rows {listing(shown)}."
                    + suggestion(name, allowed)
                )

    def renamed(self, label: Label) -> str:
        if str(label) in self._rename:
            return self._rename[str(label)]
        term, bracket, level = label.variable.partition("[")
        own = self._rename.get(label.variable, self._rename.get(term, term) + bracket + level)
        return label.before + own + label.after

    def _names(self, label: Label) -> set[str]:
        return label.names | {self.renamed(label), self.renamed(Label(label.variable))}

    def keeps(self, label: Label) -> bool:
        names, is_free = self._names(label), self._keep is None or label in self._last
        return names.isdisjoint(self._drop) and (is_free or not names.isdisjoint(self._keep or ()))

    def _rank(self, label: Label) -> tuple[bool, int]:
        """The rows that ``order`` names come first. A variable's lags follow only if named too."""
        is_lag = label.before.endswith(".")
        names = {str(label), self.renamed(label)} if is_lag else self._names(label)
        places = [k for k, name in enumerate(self._order) if name in names]
        return not places, min(places, default=0)

    def lines(self, block: Block) -> list[list[str]]:
        """The block as lines of text. Rows that get one name are merged."""
        rows: dict[str, list[Cell | None]] = {}
        for label in sorted(block, key=self._rank):
            if self.keeps(label):
                name = self.renamed(label)
                earlier = rows.get(name, [None] * len(block[label]))
                if any(one and other for one, other in zip(earlier, block[label])):
                    raise ValueError(f"rename gives two rows of one fit the name {name!r}.")
                rows[name] = [one or other for one, other in zip(earlier, block[label])]
        return [
            ["" if line else name, *(cell[line] if cell else "" for cell in cells)]
            for name, cells in rows.items()
            for line in range(max(len(cell or ()) for cell in cells))
        ]


def _as_names(names: Any, known: set[str]) -> list[str]:
    given = [] if names is None else [names] if isinstance(names, str) else names
    return [as_spelt(str(name), known) for name in given]

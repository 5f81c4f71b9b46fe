"""A model's labels, its data on the grid, and the way back to the user's rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.panel.layout import Layout, Rows
from spatialpanel.panel.raw_data import RawData
from spatialpanel.parts.sample import Sample


@dataclass(frozen=True)
class Design:
    """What an estimator starts from."""

    layout: Layout
    sample: Sample
    rows: Rows
    raw: RawData | None = None  # which files of the formats up to 4 lack
    start: Array | None = None  # (N, T): an index near the estimate's, which only saves steps

    def keeping(self, regressors: Array) -> Design:
        """The design with only the constant regressors that the mask marks."""
        return self.taking(np.flatnonzero(regressors))

    def taking(self, places: Array) -> Design:
        """The design with the constant regressors at these places, in this order."""
        layout = replace(self.layout, exog=[self.layout.exog[place] for place in places])
        sample = replace(self.sample.taking(places), has_durbin=layout.has_durbin)
        events = tuple(np.flatnonzero(layout.event_columns).tolist())
        return replace(self, layout=layout, sample=replace(sample, event_places=events))

    def without_separated(self, cells: Array) -> Design:
        """The design in which these cells (N, T) have no equation, but stay neighbours."""
        old, rows = self.sample, self.rows
        observed, separated, aside = (
            old.observed & ~cells,
            *(cells if one is None else one | cells for one in (old.separated, old.aside)),
        )
        sample = replace(old, observed=observed, separated=separated, aside=aside)
        kept = observed.ravel()[rows.cells]
        rows = Rows(rows.cells[kept], rows.positions[kept], rows.labels[kept], rows.n_given)
        event = self.layout.event and replace(self.layout.event, observed=observed)
        layout = replace(self.layout, nobs=sample.nobs, event=event)
        return replace(
            self, layout=layout, sample=sample.holding(*old.known_regressors()[:3]), rows=rows
        )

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

    def keeping(self, regressors: Array) -> Design:
        """The design with only the constant regressors that the mask marks."""
        return self.taking(np.flatnonzero(regressors))

    def taking(self, places: Array) -> Design:
        """The design with the constant regressors at these places, in this order."""
        layout = replace(self.layout, exog=[self.layout.exog[place] for place in places])
        sample = replace(self.sample.taking(places), has_durbin=layout.has_durbin)
        events = tuple(np.flatnonzero(layout.event_columns).tolist())
        return replace(self, layout=layout, sample=replace(sample, event_places=events))

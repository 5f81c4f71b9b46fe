"""A few draws of the simulations in docs/replication."""

import importlib
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from tests.panels import quietly

FOLDER = Path(__file__).parents[1] / "docs" / "replication"


def means_of(script, function, reps, **cell):
    """The mean of each figure of a script's draw, which is NaN if any draw withheld it."""
    with mock.patch.object(sys, "path", [str(FOLDER), *sys.path]):
        draw = getattr(importlib.import_module(script), function)
    rows = [quietly(draw, np.random.default_rng(seed), **cell) for seed in range(reps)]
    return pd.DataFrame(rows, dtype=float).mean(skipna=False)

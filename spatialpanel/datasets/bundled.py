"""Real panels of the 48 contiguous US states."""

from importlib import resources

import pandas as pd

from spatialpanel.weights import Weights


def _read(name: str) -> pd.DataFrame:
    with (resources.files("spatialpanel.datasets") / "data" / name).open("rb") as file:
        return pd.read_csv(file)


def _contiguity() -> Weights:
    borders = _read("state_borders.csv")
    return Weights.from_edges(borders, ids=sorted(set(borders.to_numpy().ravel())), symmetric=True)


def munnell() -> tuple[pd.DataFrame, Weights]:
    """Output and public capital of 48 US states, 1970-1986, and their contiguity.

    The columns are ``state``, ``code``, ``year``, public capital ``pcap`` with its parts ``hwy``,
    ``water`` and ``util``, private capital ``pc``, gross state product ``gsp``, employment
    ``emp`` and the unemployment rate ``unemp``.

    The data are those of Munnell (1990), as the linearmodels package distributes them. The
    row-normalised weights come from libpysal.
    """
    return _read("munnell.csv"), _contiguity()


def us_income() -> tuple[pd.DataFrame, Weights]:
    """Per-capita income of 48 US states, 1929-2009, and their contiguity.

    The columns are ``state``, ``fips``, ``year`` and ``income`` in current dollars. The data come
    from the US Bureau of Economic Analysis, as libpysal distributes them with the weights.
    """
    long = _read("us_income.csv").melt(["state", "fips"], var_name="year", value_name="income")
    long = long.astype({"year": int}).sort_values(["state", "year"], ignore_index=True)
    return long, _contiguity()


def state_centres() -> pd.DataFrame:
    """The ``lon`` and ``lat`` of the 48 states' centroids, by ``state``, from libpysal's map."""
    return _read("state_centres.csv").set_index("state")

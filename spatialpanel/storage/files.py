"""Read and write the pickles that hold saved results."""

from __future__ import annotations

import pickle
from typing import Any

from spatialpanel._files import replacing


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

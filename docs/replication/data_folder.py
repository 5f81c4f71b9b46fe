"""Where the real panels are that the package does not bundle."""

import os
from pathlib import Path


def data_folder():
    """The folder that SPATIALPANEL_DATA names, or None if that is not set."""
    name = os.environ.get("SPATIALPANEL_DATA")
    if name and not Path(name).is_dir():
        raise FileNotFoundError(f"SPATIALPANEL_DATA is {name!r}, which is not a folder.")
    return Path(name).resolve() if name else None

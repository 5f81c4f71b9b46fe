"""The build backend of setuptools, with an sdist that pip cannot mistake for a zip file."""

import gzip
import tarfile
import zipfile
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403

# Whole records of zeros, which may follow any tar archive. A zip's end mark is sought in 64 KiB.
PADDING = bytes(7 * tarfile.RECORDSIZE)


def build_sdist(sdist_directory: str, config_settings: dict[str, Any] | None = None) -> str:
    """Build the sdist, and return its file name.

    pip unzips any archive that has the four bytes of a zip's end mark near its end. Compression
    can yield them by chance, and differently in each build, as it depends on the files' times.
    Uncompressed padding then moves them out of reach.
    """
    name = build_meta.build_sdist(sdist_directory, config_settings)
    path = Path(sdist_directory, name)
    if zipfile.is_zipfile(path):
        with gzip.open(path, "ab", compresslevel=0) as archive:
            archive.write(PADDING)
    return name

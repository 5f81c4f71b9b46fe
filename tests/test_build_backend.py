"""The sdist is never taken for a zip file."""

import random
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

TOOLS = Path(__file__).parents[1] / "tools"


def sdist_by(backend, project):
    code = f"import sys; sys.path.append(sys.argv[1]); import {backend} as b; b.build_sdist('dist')"
    subprocess.run([sys.executable, "-c", code, TOOLS], cwd=project, check=True)
    (path,) = (project / "dist").glob("*.tar.gz")
    return path


def test_an_sdist_with_the_end_mark_of_a_zip_is_not_taken_for_one(tmp_path):
    # Noise is stored as it is, so the mark (section 4.3.16 of the zip format) survives compression.
    noise = random.Random(0).randbytes
    content = noise(100_000) + b"PK\x05\x06" + noise(40_000)
    (tmp_path / "noise.bin").write_bytes(content)
    (tmp_path / "MANIFEST.in").write_text("include noise.bin\n")
    (tmp_path / "pyproject.toml").write_text('[project]\nname = "sample"\nversion = "1"\n')
    assert zipfile.is_zipfile(sdist_by("setuptools.build_meta", tmp_path))

    path = sdist_by("build_backend", tmp_path)
    assert not zipfile.is_zipfile(path)
    with tarfile.open(path) as archive:
        assert archive.extractfile("sample-1/noise.bin").read() == content

import pytest

from spatialpanel.weights import read_weights


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read weights from it."""

    def read(content, name="w.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_weights(tmp_path / name, **options)

    return read

"""Damaged files give the right weights or a ValueError, and nothing else."""

import io
import warnings
import zipfile

import numpy as np
import pytest

from spatialpanel.weights import Weights, read_weights

FORMS = [
    ("csv", "matrix"),
    ("csv", "edges"),
    ("tsv", "matrix"),
    ("dta", "matrix"),
    ("dta", "edges"),
]
FORMS += [("xlsx", "matrix"), ("gal", None), ("gwt", None), ("txt", None), ("mtx", None)]
# Every format but a text edge list fixes its own size, so a lost line can be noticed.
COUNTED = [form for form in FORMS if form[0] not in ("dta", "xlsx") and form[1] != "edges"]
SCRAPS = [b"\x00", b"\xff", b'"', b",", b";", b"\n", b" ", b"-", b".", b"e9999", b"9" * 30, b"nan"]
W = Weights.lattice(2, 3, ids=[11, 22, 33, 44, 55, 66])


def outcome(path, raw):
    """The weights, or None for a ValueError. Any other exception fails the test."""
    path.write_bytes(raw)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            return read_weights(path)
        except ValueError:
            return None


def is_right(w):
    return w.ids.equals(W.ids) and (w.sparse != W.sparse).nnz == 0


def damaged(raw, rng):
    for _ in range(rng.integers(1, 4)):
        at, length = rng.integers(len(raw) + 1), rng.integers(1, 12)
        raw = [
            raw[:at],
            raw[:at] + raw[at + length :],
            raw[:at] + rng.bytes(1) + raw[at + 1 :],
            raw[:at] + SCRAPS[rng.integers(len(SCRAPS))] + raw[at:],
            raw[: at + length] + raw[at:],
        ][rng.integers(5)]
    return raw


@pytest.mark.parametrize(("end", "layout"), FORMS)
def test_random_damage_raises_nothing_but_value_error(tmp_path, end, layout):
    path = tmp_path / f"w.{end}"
    W.to_file(path, layout=layout)
    raw, rng = path.read_bytes(), np.random.default_rng(1)
    for _ in range(150):
        w = outcome(path, damaged(raw, rng))
        # A changed digit is another valid file; only a workbook has checksums to show it.
        assert w is None or end != "xlsx" or is_right(w)


@pytest.mark.parametrize(("end", "layout"), COUNTED)
def test_a_lost_or_repeated_line_is_never_other_weights(tmp_path, end, layout):
    path = tmp_path / f"w.{end}"
    W.to_file(path, layout=layout)
    lines = path.read_bytes().splitlines(keepends=True)
    for at in range(len(lines)):
        for kept in (lines[:at], lines[:at] + lines[at + 1 :], lines[: at + 1] + lines[at:]):
            w = outcome(path, b"".join(kept))
            assert w is None or is_right(w), kept


@pytest.mark.parametrize("end", ["csv", "gal", "txt", "dta"])
def test_a_file_cut_at_any_byte_is_never_other_weights(tmp_path, end):
    path = tmp_path / f"w.{end}"
    W.to_file(path)
    raw = path.read_bytes()
    for at in range(0, len(raw), 17 if end == "dta" else 1):
        w = outcome(path, raw[:at])
        assert w is None or is_right(w), raw[:at]


def test_random_tables_raise_nothing_but_value_error(tmp_path):
    rng = np.random.default_rng(2)
    cells = ["", "", "0", "0", "1", "2", "0.5", "a", "b", "from", "to", "id", "v1", "v2", "# x"]
    for _ in range(600):
        width = rng.integers(1, 5)
        rows = [rng.choice(cells, width + (rng.random() < 0.1)) for _ in range(rng.integers(1, 6))]
        outcome(tmp_path / "w.csv", "\n".join(map(",".join, rows)).encode())


def rewritten(raw, change):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "sheet1" in name else old.read(name))
    return buffer.getvalue()


def test_damage_inside_a_workbook_raises_nothing_but_value_error(tmp_path):
    path, rng = tmp_path / "w.xlsx", np.random.default_rng(3)
    W.to_file(path)
    raw = path.read_bytes()
    for _ in range(40):
        outcome(path, rewritten(raw, lambda xml: damaged(xml, rng)))


def test_absurd_sizes_in_binary_files_are_refused(tmp_path):
    book, data = tmp_path / "w.xlsx", tmp_path / "w.dta"
    W.to_file(book)
    far = rewritten(book.read_bytes(), lambda xml: xml.replace(b'r="7"', b'r="99999999999"'))
    book.write_bytes(far)
    W.to_file(data)
    data.write_bytes(data.read_bytes().replace(b"<N>\x06\0\0\0\0", b"<N>\x06\0\0\0\x7f"))
    for path in (book, data):
        with pytest.raises(ValueError, match="past the limit"):
            read_weights(path)

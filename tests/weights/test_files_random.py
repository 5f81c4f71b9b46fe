"""Random weights in every layout read back equal, or the reader says what is in doubt.

The expected weights are those that were written. To try more seeds than the tests do, run
``python -m tests.weights.test_files_random 20000``.
"""

import re
import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from openpyxl.utils import get_column_letter
from scipy import sparse

from spatialpanel import read_weights
from tests.weights.writers import lines, swm_bytes, write_table

ENDS = [("from", "to"), ("i", "j"), ("IN_FID", "NEAR_FID"), ("src_FID", "nbr_FID"), ("MYID", "NID")]
ENDS += [("county1", "county2"), ("district", "neighbour"), ("iso_o", "iso_d"), ("row", "col")]
PLACES = ["Ohio", "Köln", "北京", "New York", "to", "from", "I", "J", "w", "id", "d", "weight"]


@dataclass
class Case:
    path: Path
    values: np.ndarray  # (periods, N, N)
    ids: list | None
    needs: dict = field(default_factory=dict)  # Options for what the file cannot say.
    settles: dict = field(default_factory=dict)  # Options that leave no doubt.


def pick(rng, items):
    return items[rng.integers(len(items))]


def word(rng):
    return "q" + "".join(rng.choice(list("abefghjnopqsuz"), rng.integers(2, 7)))


def random_links(rng, size):
    """A 0/1 matrix with at least one link: a disc, nearest neighbours, a ring, a star or noise."""
    points = rng.random((size, 2))
    far = np.linalg.norm(points[:, None] - points, axis=2) + 9 * np.eye(size)
    ring, star = np.roll(np.eye(size), 1, axis=1), np.zeros((size, size))
    star[rng.integers(size)] = 1
    k = rng.integers(min(size - 1, 4))
    links = pick(
        rng,
        [
            far <= max(rng.uniform(0.2, 1), far.min()),
            far <= max(rng.uniform(0.2, 1), far.min()),
            far <= np.sort(far)[:, [k]],
            ring + ring.T * rng.integers(2),
            star + star.T,
            (rng.random((size, size)) < 0.3) + ring,
        ],
    )
    return (links > 0) * (1 - np.eye(size))


def random_values(rng, links):
    shape = links.shape
    shares = 1 / np.maximum(links.sum(axis=1, keepdims=True), 1)
    return links * pick(rng, [1, shares, rng.uniform(0.01, 3, shape), rng.integers(1, 9, shape)])


def random_ids(rng, size, kinds=range(6)):
    names = [*PLACES, *(f"{word(rng)}{at}x" for at in range(size))]
    ids = [
        np.arange(size) + rng.integers(2),
        np.arange(1, size + 1),
        rng.choice(np.arange(1, 3 * size), size, replace=False),
        rng.choice(np.arange(1001, 56000), size, replace=False),
        np.array([f"{word(rng)}{at}x" for at in range(size)]),
        rng.choice(names, size, replace=False),
    ][pick(rng, kinds)]
    return (rng.permutation(ids) if rng.random() < 0.5 else ids).tolist()


def table_file(rng, folder, rows, named):
    """Write the rows in a random format; ``named`` allows those that must name their columns."""
    ends = ["csv"] * 6 + ["xlsx", "xls", "wk1"]
    if named and all(re.fullmatch(r"[A-Za-z]\w{0,9}", str(x), re.ASCII) for x in rows[0]):
        ends += ["dta", "dta", "dbf"]
    how = pick(rng, [{}, {}, {"sep": "\t"}, {"sep": ";", "decimal": ","}])
    return write_table(folder / f"w.{pick(rng, ends)}", rows, **how)


def edge_list(rng, folder, size):
    links = random_links(rng, size)
    periods = rng.integers(2, 4) if rng.random() < 0.2 else 1
    values = np.array([links, *(random_links(rng, size) for _ in range(periods - 1))])
    weighted = rng.random() < 0.6
    if weighted:
        values = np.array([random_values(rng, each) for each in values])
    ids, needs = random_ids(rng, size), {}
    half = (values == values.transpose(0, 2, 1)).all() and rng.random() < 0.3
    when, starts, stops = (np.triu(values) if half else values).nonzero()
    order = rng.permutation(len(when)) if rng.random() < 0.5 else np.arange(len(when))
    when, starts, stops = when[order], starts[order], stops[order]
    header = periods > 1 or rng.random() < 0.8
    ends = pick(rng, [*ENDS, *[(word(rng) + "a", word(rng) + "b")] * 3])
    table = {ends[0]: [ids[at] for at in starts], ends[1]: [ids[at] for at in stops]}
    roles = {"origin": ends[0], "target": ends[1], "weight": False}
    if weighted:
        roles["weight"] = pick(rng, ["weight", "W", word(rng) + "c"])
        table[roles["weight"]] = values[when, starts, stops].tolist()
    if periods > 1:
        roles["time"] = needs["time"] = pick(rng, ["year", word(rng) + "e"])
        table[roles["time"]] = (2001 + when).tolist()
    counter = np.arange(len(when)) + rng.integers(2)
    extras = {
        pick(rng, ["OBJECTID", "index", word(rng) + "f"]): pick(
            rng, [counter, rng.permutation(counter)]
        ),
        "OID": np.cumsum(rng.integers(1, 4, len(when))),
        "kind": rng.choice(["road", "rail"], len(when)),
    }
    if weighted:  # With no weights, a lone column of other numbers is rightly taken for them.
        extras[word(rng) + "g"] = rng.uniform(0, 99, len(when))
    if not header:
        extras = dict(list(extras.items())[:1])
    table |= {name: cells.tolist() for name, cells in extras.items() if rng.random() < 0.3}
    names = rng.permutation(list(table)).tolist() if rng.random() < 0.5 else list(table)
    # Where names cannot show which way the links run, the origin stands first.
    at = sorted(map(names.index, ends))
    if not header or ends not in ENDS[:4]:
        names[at[0]], names[at[1]] = ends
    rows = [list(row) for row in zip(*(table[name] for name in names))]
    if header and rng.random() < 0.1:
        # R's write.table numbers the rows, and leaves their column out of the header.
        numbered = ([at, *row] for at, row in enumerate(rows, 1))
        path = write_table(folder / "w.csv", [names, *numbered])
    elif header:
        path = table_file(rng, folder, [names, *rows], named=True)
    else:
        path = table_file(rng, folder, rows, named=False)
        roles = {key: name and names.index(name) for key, name in roles.items()}
    if half:
        needs["symmetric"] = True
    seen = np.union1d(starts, stops)
    settles = {"symmetric": False, "header": header, **roles}
    return Case(path, values[:, seen][:, :, seen], [ids[at] for at in seen], needs, settles)


def square_table(rng, folder, size):
    values, ids = random_values(rng, random_links(rng, size)), random_ids(rng, size)
    stem = pick(rng, ["v", "Wmat", "s", None])
    counted = [f"{stem}{at}" if stem else get_column_letter(at) for at in range(1, size + 1)]
    order, body = rng.permutation(size), values.tolist()
    corner = pick(rng, [None, "region", "fips"])
    layout, labels, rows = pick(
        rng,
        [
            ("labelled", ids, [[corner, *ids], *([x, *row] for x, row in zip(ids, body))]),
            (
                "labelled",
                ids,
                [[corner, *(ids[at] for at in order)]]
                + [[x, *row] for x, row in zip(ids, values[:, order].tolist())],
            ),
            ("row-labels", ids, [[x, *row] for x, row in zip(ids, body)]),
            ("row-labels", ids, [["code", *counted], *([x, *row] for x, row in zip(ids, body))]),
            ("labelled", ids, [[*ids, "code"], *([*row, x] for x, row in zip(ids, body))]),
            ("column-labels", ids, [ids, *body]),
            ("unlabelled", None, body),
            ("dta", None, [counted, *body]),
        ],
    )
    if layout == "dta":
        path, layout = write_table(folder / "w.dta", rows), "unlabelled"
    else:
        path = table_file(rng, folder, rows, named=rows[0][0] == "code")
    return Case(path, values[None], labels, {}, {"layout": layout, "values": "weights"})


def special_format(rng, folder, size):
    links = random_links(rng, size)
    values, ids = random_values(rng, links), random_ids(rng, size, range(4))
    first, order = rng.integers(2), rng.permutation(size)
    near = [np.flatnonzero(row) for row in links]
    named = [[ids[at] for at in each] for each in near]
    triples = [[ids[i], ids[j], values[i, j]] for i, j in rng.permutation(np.argwhere(links))]
    own = [[label, label, 1.0] for label in ids]
    head = [0, size, word(rng), "ID"]
    format = pick(
        rng, ["gal", "gwt", "kwt", "inla", "nlist", "spmatrix", "geobugs", "mtx", "mat", "swm"]
    )
    path, needs = folder / f"w.{format}", {}
    if format == "gal":
        records = (row for at in order for row in ([ids[at], len(near[at])], named[at]))
        values, text = links, lines([head, *records])
    elif format == "gwt":
        text, needs = lines([head, *triples]), {"values": "weights", "ids": ids}
    elif format == "kwt":
        text, needs = lines([head, *own, *triples]), {"drop_diagonal": True}
    elif format == "inla":
        records = ([at + first, len(near[at]), *(near[at] + first)] for at in order)
        path, values, ids = path.with_suffix(pick(rng, [".txt", ".adj", ".graph"])), links, None
        text = lines([[size], *records])
    elif format == "nlist":
        path, format, values = path.with_suffix(".txt"), "spmatrix", links
        text = lines([[size], *([ids[at], *named[at]] for at in order)])
    elif format == "spmatrix":
        path = path.with_suffix(".txt")
        text = lines([[size], *([x, *(f"{v:.17g}" for v in row)] for x, row in zip(ids, values))])
    elif format == "geobugs":
        parts = {"adj": np.concatenate(near) + 1, "weights": values[links > 0], "num": links.sum(1)}
        vectors = (f"{name} = c({', '.join(map(str, x.tolist()))})" for name, x in parts.items())
        ids, text = None, "list(" + ",\n".join(vectors) + ")"
    elif format == "swm":
        text = None
        path.write_bytes(swm_bytes(values, ids))
    else:
        ids, text, stored = None, None, pick(rng, [values, sparse.csc_array(values)])
        if format == "mtx":
            scipy.io.mmwrite(path, stored, precision=17)
        else:
            scipy.io.savemat(path, {word(rng): stored, "n": size})
    if text:
        path.write_text(text)
    settles = {"format": format, "values": "weights"}
    return Case(
        path, values[None], ids, needs, settles | ({"symmetric": False} if "wt" in format else {})
    )


def random_case(seed, folder):
    rng = np.random.default_rng(seed)
    write = pick(rng, [edge_list, edge_list, square_table, special_format])
    return write(rng, folder, int(pick(rng, [3, 4, 5, 6, 8, 10, 12, 16, 24, 30])))


def is_equal(found, case):
    found = list(found.values()) if isinstance(found, dict) else [found]
    for w, values in zip(found, case.values):
        ids = list(range(len(values))) if case.ids is None else case.ids
        if set(w.ids) != set(ids) or (w.labelled and case.ids is None):
            return False
        rows = w.ids.get_indexer(ids)
        if not np.allclose(w.sparse.toarray()[np.ix_(rows, rows)], values, rtol=1e-14, atol=0):
            return False
    return len(found) == len(case.values)


def attempt(case, options):
    """Whether the weights come back equal (None if refused), and all that the reader said."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The weights matrix is not fully")  # from libpysal
        try:
            equal = is_equal(read_weights(case.path, normalize=None, **options), case)
        except ValueError as error:
            return None, str(error)
    return equal, " ".join(str(x.message) for x in seen if x.category is UserWarning)


def verdict(case):
    equal, said = attempt(case, case.needs)
    if equal and not said:
        return "equal"
    # A remark on one-way links is no word about the columns.
    if equal is False and not re.search("(origin|weight|header|format|layout|values)=", said):
        return "MISREAD"
    if not re.search(r"\w=", said):
        return "NO WAY OUT"
    if attempt(case, case.settles | case.needs) != (True, ""):
        return "NOT SETTLED"
    return {None: "refused", True: "equal, with a query", False: "other, with a query"}[equal]


@pytest.mark.parametrize("start", range(0, 600, 100))
def test_no_random_file_is_misread_and_each_doubt_has_its_option(tmp_path, start):
    verdicts = {seed: verdict(random_case(seed, tmp_path)) for seed in range(start, start + 100)}
    assert {seed: said for seed, said in verdicts.items() if said.isupper()} == {}
    # A reader that queried everything would pass the first check.
    assert Counter(verdicts.values())["equal"] >= 60


@pytest.mark.parametrize("seed", [10190, 11304])
def test_an_entity_called_to_and_a_ring_beside_a_counter_are_not_misread(tmp_path, seed):
    assert not verdict(random_case(seed, tmp_path)).isupper()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(Counter(verdict(random_case(seed, Path(name))) for seed in range(int(sys.argv[1]))))

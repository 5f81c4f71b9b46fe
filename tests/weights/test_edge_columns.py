"""Which column of an edge list is which. The expected weights are those that each test writes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spatialpanel as sp
from spatialpanel.weights import Weights, read_weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

IDS = [3, 1, 8, 2, 5, 4]
LINKS = Weights.lattice(2, 3, normalize=None).sparse.toarray()
VALUES = LINKS * np.arange(1, 37).reshape(6, 6) / 64
STARTS, STOPS = LINKS.nonzero()
PARTS = {
    "a": np.take(IDS, STARTS),
    "b": np.take(IDS, STOPS),
    "w": VALUES[STARTS, STOPS],
    "k": np.arange(1, 15),  # Counts the rows, and shares numbers with the labels.
    "g": np.arange(14) * 3 + 2,  # Counts them with gaps, as after a selection.
    "d": 10.5 * (STARTS + STOPS),
    "i": 10 * (STARTS + STOPS),
    "t": ["road"] * 14,
}


def table(names, parts):
    return pd.DataFrame({name: PARTS[part] for name, part in zip(names.split(","), parts)})


def text(names, parts, **how):
    return table(names, parts).to_csv(index=False, **how)


def dense(w, ids=IDS):
    assert set(w.ids) == set(ids)
    return Weights(w, normalize=None).subset(ids).sparse.toarray()


@pytest.mark.parametrize(
    ("names", "parts", "expected"),
    [
        ("rec,here,there", "kab", LINKS),
        ("FID,here,there", "gab", LINKS),
        ("row,county,neighbor", "kab", LINKS),
        ("index,from,to", "kab", LINKS),
        ("from,to,OBJECTID", "abg", LINKS),
        ("here,share,there", "awb", VALUES),
        ("share,here,there", "wab", VALUES),
        ("district,adjoining,share", "abw", VALUES),
        ("neighbour,county,share", "baw", VALUES),
        ("NEAR_FID,IN_FID,share", "baw", VALUES),
        ("OID,GEOID,NID,WEIGHT,kind", "kabwt", VALUES),
        ("rec,here,there,share,remarks", "kabwt", VALUES),
        ("kind,here,length,there,weight", "tadbw", VALUES),
    ],
)
def test_the_content_shows_the_ends_in_files_and_frames(read, names, parts, expected):
    assert_array_equal(dense(read(text(names, parts), normalize=None)), expected)
    assert_array_equal(dense(Weights.from_edges(table(names, parts), normalize=None)), expected)


@pytest.mark.parametrize("names", ["from,to,weight", "here,there,share", "here,there"])
def test_row_names_that_r_leaves_out_of_the_header_are_not_an_end(read, names):
    edges = table(names, "abw").set_axis(PARTS["k"])
    w = read(edges.to_csv(sep=" ", index_label=False), "w.txt", normalize=None)
    assert_array_equal(dense(w), VALUES if edges.shape[1] == 3 else LINKS)


def test_an_origin_that_counts_the_rows_is_still_the_origin(read):
    w = read("FID,NEAR_FID,share\n1,2,0.5\n2,1,0.25\n3,2,0.75\n4,3,0.5\n")
    assert_array_equal(w.sparse.toarray()[2], [0, 0.75, 0, 0])


@pytest.mark.parametrize("name", ["n", "index", "obs"])
def test_counts_that_all_differ_are_weights_and_not_row_numbers(read, name):
    assert_array_equal(read(f"from,to,{name}\na,b,7\nb,a,30\n").sparse.data, [7, 30])


def test_columns_are_chosen_by_name_or_by_position(read):
    content = text("from,to,weight,share,kind", "badwt")
    by_name = read(f"Links in 2020\n{content}", origin="to", target="from", weight="share")
    assert_array_equal(dense(by_name), VALUES)
    bare = text("kind,b,k,a,w", "tbkaw", header=False)
    assert_array_equal(dense(read(bare, origin=3, target=1, weight=4)), VALUES)
    assert_array_equal(dense(read(content, weight=False, normalize=None)), LINKS)
    assert_array_equal(dense(read(text("p,q,w", "baw"), origin="q")), VALUES)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text("p,q,r,s", "abwd"), {}, "which of the columns 'r', 's'.*weight="),
        (text("from,to,rec", "abk"), {}, "number the rows.*weight=False"),
        (text("from,to,kind", "abt"), {}, "'road'.*weight=False"),
        (text("id,name", "kt"), {"header": True}, "origin= and target="),
        (text("id,income", "kw"), {}, "origin= and target="),
        ("from,to,year\na,b,2001\nb,a,2002\n", {}, "periods, not weights.*time='year'"),
        ("from,to,w,year\na,b,1,2001\na,b,2,2002\n", {}, "two values.*time="),
        (text("p,q,share", "abw"), {"weight": "shares"}, "Did you mean 'share'"),
        (text("p,q,share", "abw"), {"origin": 3}, "origin=3 is not one of the columns"),
        (text("p,q,share", "abw"), {"origin": "p", "target": 0}, "different columns"),
        (text("p,q,share", "abw"), {"time": True}, "time must be a column's name"),
        (text("p,q,share", "abw"), {"origin": "p", "layout": "matrix"}, "do not go with"),
        ("p,p,q\n1,2,3\n", {"origin": "p"}, "names 2 columns"),
        ("from,to,t\na,b,1\nb,a,\n", {"time": "t"}, "Line 3 has no period"),
        ("from,to,t\na,b,1\nb,a,NA\n", {"time": "t"}, "Line 3 has no period"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unclear_or_impossible_choice_is_refused_by_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "option", "answer"),
    [
        ("1,2,7\n2,7,1\n7,1,2\n", "origin", {"origin": 0, "target": 1}),
        ("c2,c1,w\n1,2,0.5\n2,1,0.25\n", "origin", {"origin": "c2"}),
        ("p,q,r\na,b,1\nb,a,2\na,c,3\nc,a,4\n", "weight", {"weight": "r"}),
        ("p,q,r\na,b,2001\nb,a,2010\n", "time", {"weight": "r"}),
        ("0,1,2\n1,0,0.5\n1,2,0.5\n2,1,0.5\n", "header", {"header": False}),
        ("from,to,w,year\na,b,1,1\nb,a,1,1\na,b,1,2\na,c,1,2\n", "time", {"time": False}),
    ],
)
def test_a_reading_in_doubt_is_kept_aloud_and_confirmed_by_its_option(
    read, content, option, answer
):
    with pytest.warns(UserWarning, match=f"{option}="):
        guessed = read(content, symmetric=False)
    confirmed = read(content, symmetric=False, **answer)
    assert guessed.ids.equals(confirmed.ids)
    assert_array_equal(guessed.sparse.toarray(), confirmed.sparse.toarray())


@pytest.mark.parametrize("name", ["roadDist", "GC distance (km)", "miles_apart", "kilometres"])
@pytest.mark.parametrize("parts", ["abd", "aib"])
def test_a_distance_is_known_by_any_word_of_its_name(read, name, parts):
    names = ",".join({"a": "p", "b": "q"}.get(part, name) for part in parts)
    with pytest.warns(UserWarning, match="seems to hold distances"):
        assert_array_equal(dense(read(text(names, parts), normalize=None)), LINKS)
    with pytest.warns(UserWarning, match="seems to hold distances"):
        assert Weights.from_edges(table(names, parts), normalize=None).sparse.max() == 1
    assert read(text(names, parts), weight=name).sparse.max() >= 90


@pytest.mark.parametrize("name", ["inv_dist", "invDistance", "w_dist", "geodist_decay", "per_km"])
def test_what_is_made_from_a_distance_is_a_weight(read, name):
    assert_array_equal(dense(read(text(f"p,q,{name}", "abw"))), VALUES)


def test_shares_are_weights_whatever_made_them(read):
    w = read("p,q,geodist\na,b,0.25\na,c,0.75\nb,a,1\nc,a,1\n")
    assert_array_equal(w.sparse.data, [0.25, 0.75, 1, 1])


def test_numbers_that_behave_as_distances_are_kept_aloud(read):
    points = np.random.default_rng(0).random((12, 2))
    far = np.linalg.norm(points[:, None] - points, axis=2)
    matrix = pd.DataFrame(far).to_csv(index=False, header=False)
    for content in (matrix, text("p,q,r", "abd")):
        with pytest.warns(UserWarning, match="resemble distances.*values='inverse'"):
            guessed = read(content)
        assert (guessed.sparse != read(content, values="weights").sparse).nnz == 0
    inverse = 1 / (far + np.diag(np.full(12, np.inf)))
    w = read(pd.DataFrame(inverse).to_csv(index=False, header=False))
    assert_array_equal(w.sparse.toarray(), inverse)


@pytest.mark.parametrize("names", [list("ABCDEFGHIJKL"), ["from", "to", "w", *"pqrstuvxy"]])
def test_entities_that_are_called_like_ends_leave_a_matrix_a_matrix(read, names):
    values = Weights.lattice(3, 4, normalize=None).sparse.toarray()
    w = read(pd.DataFrame(values, columns=names).to_csv(index=False), normalize=None)
    assert w.ids.tolist() == names
    assert_array_equal(w.sparse.toarray(), values)


def test_ids_name_the_numbers_of_a_list_with_islands(read):
    assert read("from,to\n0,2\n2,0\n", ids=list("abcd")).islands == ["b", "d"]
    assert read("from,to\n4,2\n2,4\n", ids=[11, 12, 13, 14]).islands == [11, 13]
    with pytest.raises(ValueError, match=r"where the file starts to count.*ids=range\(1, 5\)"):
        read("0 4 map ID\n1 2 1\n2 1 1\n", "w.gwt", ids=list("abcd"))
    with pytest.raises(ValueError, match="missing from ids"):
        read("from,to\n1,9\n9,1\n", ids=list("abcd"))


def test_periods_share_their_entities_and_their_normalisation(read):
    content = "when,from,to,w\n2002,a,b,1\n2002,a,c,1\n2002,b,a,1\n2001,b,a,3\n2001,c,,\n"
    with pytest.warns(UserWarning, match="islands: 'c'"):
        found = read(content, time="when", ids=list("abcd"))
    assert list(found) == [2001, 2002]
    assert [w.islands for w in found.values()] == [["a", "c", "d"], ["c", "d"]]
    # 2002 alone is 0/1, and would be row-normalised.
    assert_array_equal(found[2002].sparse.toarray()[0], [0, 1, 1, 0])


def test_periods_that_differ_only_as_text_stay_apart(read):
    content = "from,to,t\na,b,2001.1\nb,a,2001.1\na,b,2001.{0}\nb,a,2001.{0}\n"
    assert list(read(content.format(10), time="t")) == ["2001.1", "2001.10"]
    assert list(read(content.format(5), time="t")) == [2001.1, 2001.5]


@pytest.mark.parametrize("end", ["csv", "xlsx", "dta", "frame"])
@pytest.mark.parametrize("dated", [False, True])
def test_one_file_of_periods_fits_as_a_dict_of_matrices_does(tmp_path, end, dated):
    rng = np.random.default_rng(0)
    periods = pd.date_range("2001", periods=4, freq="QS") if dated else range(2001, 2005)
    by_hand = {t: Weights(LINKS * rng.random((6, 6)), IDS, "row") for t in periods}
    edges = pd.concat(
        table("here,there", "ab").assign(share=w.sparse.toarray()[STARTS, STOPS], when=t)
        for t, w in by_hand.items()
    ).sample(frac=1, random_state=0)
    if end == "frame":
        found = Weights.from_edges(edges, time="when")
    else:
        path = tmp_path / f"w.{end}"
        if end == "dta":
            edges.to_stata(path, write_index=False, convert_dates={"when": "tq"} if dated else None)
        else:
            (edges.to_csv if end == "csv" else edges.to_excel)(path, index=False)
        found = read_weights(path, time="when")
    data = pd.MultiIndex.from_product([IDS, periods], names=["id", "t"]).to_frame(index=False)
    data[["y", "x"]] = rng.normal(size=(24, 2))
    fits = [
        sp.SpatialLag.from_formula("y ~ x", data, w=w, entity="id", time="t").fit().params
        for w in (found, by_hand)
    ]
    assert_allclose(*fits, rtol=1e-6)

"""Each messy table reads as its clean twin, which is VALUES with the labels named in the test."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatialpanel.weights import Weights, read_weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.array([[0, 0.5, 2, 0], [1.25, 0, 0, 0], [3, 0.75, 0, 0], [0, 0, 0, 0]])
NAMES = ["Köln", "São Paulo", "New York", "Oslo"]
CHINESE = ["北京", "天津", "河北", "海南"]
CODES = [1001, 1003, 2005, 100000]


def frame(labels=NAMES):
    return pd.DataFrame(VALUES, labels, labels)


def links(labels=NAMES):
    rows = [(labels[i], labels[j], VALUES[i, j]) for i, j in zip(*VALUES.nonzero())]
    return pd.DataFrame([*rows, (labels[3], labels[3], 0)], columns=["from", "to", "weight"])


def assert_twin(w, labels=NAMES):
    assert (w.ids.tolist() if w.labelled else None) == labels
    assert_array_equal(w.sparse.toarray(), VALUES)


LAYOUTS = {
    "labelled": lambda ids, **how: frame(ids).to_csv(**how),
    "corner": lambda ids, **how: frame(ids).to_csv(index_label="region", **how),
    "no corner": lambda ids, **how: frame(ids).to_csv(index_label=False, **how),
    "columns reversed": lambda ids, **how: frame(ids).iloc[:, ::-1].to_csv(**how),
    "labels last": lambda ids, **how: frame(ids).assign(id=ids).to_csv(index=False, **how),
    "blank zeros": lambda ids, **how: frame(ids).replace(0, np.nan).to_csv(**how),
    "row labels": lambda ids, **how: frame(ids).to_csv(header=False, **how),
    "column labels": lambda ids, **how: frame(ids).to_csv(index=False, **how),
    "numbered rows": lambda ids, **how: frame(ids).reset_index(drop=True).to_csv(**how),
    "unlabelled": lambda ids, **how: frame(ids).to_csv(index=False, header=False, **how),
    "edges": lambda ids, **how: links(ids).to_csv(index=False, **how),
    "numbered edges": lambda ids, **how: links(ids).to_csv(**how),
    "edges reversed": lambda ids, **how: links(ids).iloc[:, ::-1].to_csv(index=False, **how),
    "edges, other names": lambda ids, **how: links(ids).to_csv(
        index=False, header=list("pqr"), **how
    ),
    "edges, no header": lambda ids, **how: links(ids).to_csv(index=False, header=False, **how),
}
MESS = {
    "none": lambda text: text,
    "title": lambda text: f"Contiguity of regions\n\n{text}",
    "comment": lambda text: f"# made in 2020, by hand\n{text}",
    "note": lambda text: f"{text}\nSource: an atlas\n",
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "carriage returns": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("labels", [NAMES, CODES], ids=["names", "codes"])
def test_every_layout_reads_through_every_dialect_and_margin(read, layout, labels):
    for dialect in ({}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"sep": "|", "quoting": 1}):
        for mess in MESS.values():
            text = mess(LAYOUTS[layout](labels, lineterminator="\n", **dialect))
            assert_twin(read(text), None if layout == "unlabelled" else labels)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "sep=,\n" + text,
        lambda text: "Weights, 2020\n" + text,
        lambda text: "Weights, rook, raw, all regions, 2020\n" + text,
        lambda text: "Table 1,,,,\n" + text.replace(",0.0", ","),
        lambda text: "Table 1,,,,\n,,,,\n" + text + ",,,,\n",
        lambda text: text.replace("\n", ",,\n"),
        lambda text: "," + text.replace("\n", "\n,"),
        lambda text: text.replace(",", " , "),
        lambda text: text.replace("Köln,0.0", "Köln,-"),
        lambda text: text.replace("ö", "o\u0308").replace("New York", "New\xa0York"),
        lambda text: text.replace("São Paulo,New York", "São.Paulo,New.York"),
        lambda text: text.replace(",Köln,São Paulo,New York,Oslo", ",V1,V2,V3,V4"),
        lambda text: text.replace("0.75", "７.５e−1"),
        lambda text: text + "\x1a",
    ],
)
def test_what_spreadsheets_and_typists_add_is_ignored(read, change):
    assert_twin(read(change(frame().to_csv(lineterminator="\n"))))


def test_counters_that_programs_add_are_not_labels(read):
    assert_twin(read(pd.DataFrame(VALUES).to_csv()), None)
    assert_twin(read(pd.DataFrame(VALUES).to_csv(index=False)), None)
    as_r = pd.DataFrame(VALUES, [1, 2, 3, 4], ["V1", "V2", "V3", "V4"])
    assert_twin(read(as_r.to_csv()), None)
    assert_twin(read(as_r.to_csv(index=False)), None)


def test_columns_that_r_renamed_still_match_by_label(read):
    table = frame(CODES).iloc[:, ::-1].add_prefix("X")
    assert_twin(read(table.to_csv().replace("\n100000", "\n1e+05")), CODES)


def test_numpy_text_reads_with_no_options(read):
    buffer = io.StringIO()
    np.savetxt(buffer, VALUES)
    assert_twin(read(buffer.getvalue(), "w.txt"), None)


def test_a_blank_diagonal_does_not_make_labels(read):
    assert_twin(read(",0.5,2,0\n1.25,,0,0\n3,0.75,,0\n0,0,0,\n"), None)
    assert read(",1.5,2.5\n1.5,,3\n2.5,3,\n").sparse.shape == (3, 3)


def test_an_empty_row_of_an_unlabelled_matrix_is_an_island(read):
    text = frame().replace(0, np.nan).to_csv(index=False, header=False)
    with pytest.warns(UserWarning, match="layout='unlabelled'"):
        assert_twin(read(text), None)
    assert_twin(read(text, layout="unlabelled"), None)


def test_blanks_beside_zeros_may_be_missing_values(read):
    with pytest.warns(UserWarning, match="1 blank cells, first on line 2"):
        assert_twin(read(frame().to_csv().replace("2.0,0.0", "2.0,")))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_unicode_needs_no_option(read, encoding, mark):
    assert_twin(read((mark + frame(CHINESE).to_csv()).encode(encoding)), CHINESE)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", NAMES),
        ("cp1252", ["Conceição", "Münster", "Évora", "Åre"]),  # also valid as GBK
        ("cp1252", ["Doña Ana", "Köln", "Otero", "Luna"]),  # and so is this
        ("gbk", CHINESE),
    ],
)
def test_a_code_page_is_inferred_aloud(read, encoding, labels):
    raw = frame(labels).to_csv().encode(encoding)
    with pytest.warns(UserWarning, match=f"encoding='{encoding}'"):
        assert_twin(read(raw), labels)
    assert_twin(read(raw, encoding=encoding), labels)


CYRILLIC = frame(["Тверь", "Омск", "Уфа", "Сочи"]).to_csv().encode("cp1251")


@pytest.mark.parametrize(
    ("content", "option", "answer", "expected"),
    [
        (CYRILLIC, "encoding", "cp1251", VALUES),
        ("0,7,8\n7,0,2\n8,2,0\n", "layout", "labelled", [[0, 2], [2, 0]]),
        (",8,7\n8,,2\n7,2,\n", "layout", "unlabelled", [[0, 8, 7], [8, 0, 2], [7, 2, 0]]),
        ("0,1,2\n1,0,3\n", "layout", "edges", [[0, 2], [3, 0]]),
        (",p,q\na,0,2\nb,3,0\n", "layout", "row-labels", [[0, 2], [3, 0]]),
        ("0\t1,250\n2\t0\n", "decimal", ",", [[0, 1.25], [2, 0]]),
        ("0;1.250\n2;0\n", "decimal", ",", [[0, 1250], [2, 0]]),
        ("p,q\na,b\nb,a\n", "header", True, [[0, 1], [1, 0]]),
        ("0:2\n3:0\n", "delimiter", ":", [[0, 2], [3, 0]]),
        (",a,b,c\na,0\nb,2,0\nc,3,0,0\n", "symmetric", True, [[0, 2, 3], [2, 0, 0], [3, 0, 0]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    read, content, option, answer, expected
):
    with pytest.raises(ValueError, match=f"{option}="):
        read(content)
    assert_array_equal(read(content, **{option: answer}).sparse.toarray(), expected)


def test_thousands_are_known_by_a_decimal_beside_them(read):
    for text in ('0,"1,250"\n0.5,0\n', "0;1.250\n0,5;0\n", "0;1 250\n0,5;0\n"):
        assert_array_equal(read(text).sparse.toarray(), [[0, 1250], [0.5, 0]])


def test_pairs_listed_once_need_a_word_on_their_direction(read):
    with pytest.raises(ValueError, match="symmetric=True"):
        read("from,to\na,b\nb,c\n")
    assert read("from,to\na,b\nb,c\n", symmetric=False).islands == ["c"]
    assert read("from,to\na,b\nb,c\n", symmetric=True).sparse.nnz == 4


def test_a_lone_label_in_an_edge_list_is_an_island(read):
    with pytest.warns(UserWarning, match="islands: 'c'"):
        assert read("from,to\na,b\nb,a\nc,\n").islands == ["c"]


def test_a_column_named_as_distances_is_not_taken_for_weights(read):
    with pytest.warns(UserWarning, match="'distance_km' seems to hold distances"):
        w = read("from,to,distance_km\na,b,4\nb,a,4\n")
    assert_array_equal(w.sparse.toarray(), [[0, 1], [1, 0]])


def test_ids_reorder_the_same_labels_and_replace_others(read):
    assert_twin(read(frame().iloc[::-1].to_csv(), ids=NAMES))
    assert_twin(read(frame().to_csv(), ids=CODES), CODES)
    assert_twin(read(pd.DataFrame(VALUES).to_csv(), ids=NAMES))
    assert_twin(read(links()[:-1].to_csv(), ids=NAMES))
    with pytest.raises(ValueError, match="missing from ids"):
        read(frame().to_csv(), ids=["Olso", *NAMES[:3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (frame().to_csv().replace("0.75", "NA"), "Line 4 has 'NA'"),
        (frame().to_csv().replace("0.75", "1e999"), "finite"),
        (frame().to_csv().replace("0.75,", ""), "Line 4 has 3 weights, not 4"),
        (frame().to_csv().replace("0.75", "0,75"), "Line 4 has more values"),
        (frame().to_csv().replace("Oslo", "Köln"), "duplicate labels"),
        (frame().to_csv().replace("Oslo", "Olso", 1), "nearest: 'Olso'"),
        (frame().to_csv().replace("Oslo", '"Oslo', 1), "quotation marks"),
        (frame()[:3].to_csv(), "no row for 'Oslo'"),
        (frame().to_csv() + "Total,4.25,1.25,2,0\n", "no column for 'Total'"),
        ((frame() + np.eye(4)).to_csv(), "diagonal"),
        ("0;0,5\n0.5;0\n", "two decimal marks"),
        ("from,to\n1,2\n2,NA\n", "'NA' in place of a label"),
        ("from,to,weight\na,b,\nb,a,1\n", "Line 2 has nothing"),
        ("from_id,to_id,weight\na,b,1\n", "every entity starts a line, but not 'b'"),
        ("from,to\nOhio,Iowa\nOHIO,Utah\n", "one entity or several"),
        ("0," * 20_000, "limit of 10,000"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_faulty_table_is_refused_by_cause(read, text, message):
    with pytest.raises(ValueError, match=f"(?s)'w.csv'.*{message}"):
        read(text)


@pytest.mark.parametrize(
    "options",
    [{"encoding": "klingon"}, {"delimiter": "ab"}, {"layout": "wide"}, {"sheet": 0}, {"values": 1}],
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read(frame().to_csv(), **options)


def test_a_missing_file_is_not_found(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_weights(tmp_path / "w.csv")


def test_a_sheet_reads_past_its_title_margins_and_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "w.xlsx") as book:
        pd.Series(["About these weights"]).to_excel(
            book, sheet_name="notes", index=False, header=False
        )
        frame().iloc[:, ::-1].replace(0, np.nan).to_excel(
            book, sheet_name="w", startrow=2, startcol=1
        )
        book.sheets["w"]["A1"] = "Contiguity"
    assert_twin(read_weights(tmp_path / "w.xlsx"))


def test_two_tables_in_a_workbook_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "w.xlsx") as book:
        frame().to_excel(book, sheet_name="matrix")
        links(CODES).to_excel(book, sheet_name="links", index=False)
    with pytest.raises(ValueError, match="'matrix', 'links'.*sheet="):
        read_weights(tmp_path / "w.xlsx")
    with pytest.raises(ValueError, match="Did you mean 'links'"):
        read_weights(tmp_path / "w.xlsx", sheet="link")
    assert_twin(read_weights(tmp_path / "w.xlsx", sheet=0))
    assert_twin(read_weights(tmp_path / "w.xlsx", sheet="links"), CODES)


def test_a_formula_that_was_never_computed_is_not_a_zero(tmp_path):
    frame().map(lambda cell: "=1/2" if cell == 0.5 else cell).to_excel(tmp_path / "w.xlsx")
    with pytest.raises(ValueError, match="Row 2 has a formula"):
        read_weights(tmp_path / "w.xlsx")


def test_a_damaged_old_workbook_is_refused_by_name(read):
    with pytest.raises(ValueError, match="old .xls"):
        read(b"\xd0\xcf\x11\xe0" + bytes(100), "w.xls")


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_data_sets_read_in_each_layout(tmp_path, version):
    bare = pd.DataFrame(VALUES, columns=["m1", "m2", "m3", "m4"])
    named = frame(CODES).iloc[:, ::-1].add_prefix("_").rename_axis("fips").reset_index()
    letters = list("abcd")
    tables = [
        (bare, None),
        (bare.assign(name=letters), letters),
        (named, CODES),
        (links(CODES), CODES),
    ]
    for table, labels in tables:
        table.to_stata(tmp_path / "w.dta", write_index=False, version=version)
        assert_twin(read_weights(tmp_path / "w.dta"), labels)


def test_an_old_stata_data_set_may_be_in_a_code_page(tmp_path):
    as_bytes = [name.encode("gbk").decode("latin-1") for name in CHINESE]
    links(as_bytes).to_stata(tmp_path / "w.dta", write_index=False, version=114)
    with pytest.warns(UserWarning, match="gbk"):
        assert_twin(read_weights(tmp_path / "w.dta"), CHINESE)


@pytest.mark.parametrize("name", ["aqi", "cigar", "insurance", "produc", "rice", "unemp_it"])
def test_published_matrices_read_as_pandas_reads_them(shared, name):
    expected = Weights(pd.read_csv(shared / f"{name}_w.csv", index_col=0))
    w = read_weights(shared / f"{name}_w.csv")
    assert w.ids.equals(expected.ids)
    assert_allclose(w.sparse.toarray(), expected.sparse.toarray(), rtol=1e-12)


def test_the_county_map_reads_as_libpysal_reads_it(shared):
    file = pytest.importorskip("libpysal").io.open(str(shared / "ncovr_queen.gal"))
    expected = Weights(file.read())
    file.close()
    w = read_weights(shared / "ncovr_queen.gal")
    assert (w.sparse != expected.subset(w.ids).sparse).nnz == 0
    assert len(w.ids) == 3085  # the file's header

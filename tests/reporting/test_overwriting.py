"""No export destroys what the package did not write, and a script can be run twice."""

import pickle

import docx
import openpyxl
import pandas as pd
import pytest

import spatialpanel as sp
from tests.panels import small_fit

TABLE = sp.table(pd.DataFrame({"coef": [1.0]}, ["x"]))
W = sp.Weights.from_edges([("a", "b"), ("b", "c")], symmetric=True)
WRITERS = {
    "table.xlsx": TABLE.to_excel,
    "table.docx": TABLE.to_word,
    "table.tex": TABLE.to_latex,
    "fit.pickle": lambda path, **how: small_fit()[0].save(path, **how),
    **{f"w.{kind}": W.to_file for kind in ("csv", "xlsx", "dta", "gal", "gwt", "mtx")},
}


def edit(path):
    """As a user would, in the file's own program."""
    if path.suffix == ".xlsx":
        book = openpyxl.load_workbook(path)
        book.create_sheet("notes")["A1"] = "mine"
        book.save(path)
    elif path.suffix == ".docx":
        document = docx.Document(path)
        document.add_paragraph("mine")
        document.save(path)
    elif path.suffix == ".dta":
        pd.read_stata(path).assign(mine=1).to_stata(path, write_index=False)
    elif path.suffix == ".pickle":
        path.write_bytes(pickle.dumps({"fit": sp.load(path), "mine": 1}))
    else:
        path.write_text(path.read_text() + "% mine\n")


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_written_again_until_someone_edits_it(name, tmp_path):
    write, path = WRITERS[name], tmp_path / name
    write(path)
    write(path)
    edit(path)
    edited = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path)
    assert path.read_bytes() == edited
    write(path, overwrite=True)
    assert path.read_bytes() != edited
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", WRITERS)
def test_the_users_data_under_the_same_name_are_kept(name, tmp_path):
    (path := tmp_path / name).write_text("state,year,gsp\nOhio,1970,1\n")
    with pytest.raises(FileExistsError):
        WRITERS[name](path)
    assert "Ohio" in path.read_text()


def test_appending_to_a_manuscript_does_not_make_it_ours(tmp_path):
    document, path = docx.Document(), tmp_path / "paper.docx"
    document.add_paragraph("Introduction")
    document.save(path)
    TABLE.to_word(path, append=True)
    with pytest.raises(FileExistsError, match="append=True"):
        TABLE.to_word(path)
    assert docx.Document(path).paragraphs[0].text == "Introduction"
    for _ in range(2):
        TABLE.to_word(tmp_path / "tables.docx")
        TABLE.to_word(tmp_path / "tables.docx", append=True)
    assert len(docx.Document(tmp_path / "tables.docx").tables) == 2

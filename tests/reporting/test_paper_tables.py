"""The options of compare(), and the files that a table is written to."""

import shutil
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import spatialpanel as sp
from tests.panels import CURVED, build, quietly, random_weights, simulate

W = random_weights(20)
DATA = simulate(W, 8, rho=0.3, gamma=0.3).assign(g=lambda d: (d["id"] + d["t"]) % 3)
AWKWARD = ["=1+1", "*a_b & 5% $c$", "[x] <b>ρ</b> -- \\input{y}", '#1 ^~ "q"']


@cache
def fits():
    return {
        "lag": build(sp.SpatialLag, DATA, W, "y ~ x + z + C(g)", durbin="x").fit(),
        "dynamic": build(sp.SpatialLag, DATA, W, dynamic=True).fit(),
        "error": build(sp.SpatialError, DATA, W).fit(),
        "ols": smf.ols("y ~ x + z + C(g)", DATA).fit(),
    }


def cells(table, label):
    """The row of that name, and the line below it."""
    frame = table.to_frame()
    place = frame.index.tolist().index(label)
    return frame.iloc[place : place + 2]


def test_impacts_stand_under_the_coefficients_for_each_horizon():
    table = sp.compare(fits(), impacts=True, stars=False)
    for name, horizon in (("lag", "short"), ("dynamic", "short"), ("dynamic", "long")):
        for (term, effect), row in fits()[name].impacts(horizon).loc[["x", "z"]].iterrows():
            found = cells(table, f"{horizon.title()}-run {effect}: {term}")[name].tolist()
            assert found == [f"{row.coef:.4f}", f"({row.se:.4f})"]
    assert cells(table, "Short-run indirect: x")["error"].tolist() == ["0.0000", ""]
    assert cells(table, "Long-run total: x").iloc[0].drop("dynamic").tolist() == [""] * 3
    assert "Short-run" not in str(sp.compare(fits(), impacts="long")).partition("Outcome")[0]
    curved = build(sp.SpatialLag, DATA, W, **CURVED).fit()
    mean = curved.impacts(varying=True).loc[("z", "total"), ["lower", "upper"]].mean()
    assert cells(sp.compare(curved, impacts=True), "Total: z").iloc[0, 0] == f"{mean:.4f}***"


def test_an_unstable_fit_has_no_long_run_rows():
    exploding = simulate(W, 8, rho=0.3, gamma=0.75, effect=0)
    res = quietly(build(sp.SpatialLag, exploding, W, dynamic=True, effects="pooled").fit)
    text = str(sp.compare({"wild": res}, impacts=True))
    assert "Long-run" not in text and "without long-run impacts: wild" in text


def test_rows_are_renamed_ordered_and_dropped():
    table = sp.compare(
        fits(),
        impacts="short",
        rename={"x": "Price", "y": "Sales", "rho": "Spillover", "Observations": "N"},
        order=["z", "Price", "N"],
        drop=["C(g)", "sigma2", "Intercept", "Model", "AIC", "Log-likelihood"],
    )
    labels = [label for label in table.to_frame().index if label]
    assert labels[:6] == ["z", "Price", "W.Price", "L.Sales", "Spillover", "lambda"]
    assert labels[6:8] == ["Short-run direct: z", "Short-run direct: Price"]
    assert labels[12:14] == ["N", "Outcome"] and set(table.to_frame().loc["Outcome"]) == {"Sales"}
    assert "C(g)" not in str(table) and "Likelihoods" not in str(table)
    merged = sp.compare(fits(), rename={"rho": "space", "lambda": "space"})
    assert [bool(cell) for cell in cells(merged, "space").iloc[0]] == [True, True, True, False]


def test_the_statistic_the_fit_and_rows_of_ones_own():
    lag, test = fits()["lag"], fits()["lag"].compare_lr_test(build(sp.SpatialLag, DATA, W).fit())
    rows = {"A": "all", "B": [1, 0.5, None, True], "LR": {"lag": test}, "Weights": "queen"}
    table = sp.compare(fits(), digits=2, statistic="t", rsquared=True, add_rows=rows, notes="Mine")
    frame = table.to_frame()
    assert cells(table, "x")["lag"].iloc[1] == f"({lag.tvalues['x']:.2f})"
    assert cells(sp.compare(lag, statistic="p"), "W.x").iloc[1, 0] == f"({lag.pvalues['W.x']:.3f})"
    assert frame.loc["R-squared, within", "lag"] == f"{lag.rsquared_within:.3f}"
    assert frame.loc["R-squared", "ols"] == f"{fits()['ols'].rsquared:.3f}"
    assert frame.iloc[-4:].to_numpy().tolist() == [
        ["all"] * 4,
        ["1", "0.50", "", "yes"],
        [f"{test.statistic:.2f} [{test.pvalue:.2f}]", "", "", ""],
        ["queen"] * 4,
    ]
    tiny = [sp.compare(lag, digits=0, exponents=flag).to_frame().loc["sigma2"] for flag in (1, 0)]
    assert ["e" in row.item() for row in tiny] == [True, False]
    assert "t values in parentheses" in str(table) and str(table).endswith("\nMine")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": "sigma"}, "drop names 'sigma'.*Did you mean 'sigma2'"),
        ({"order": ["nothing"]}, "order names 'nothing'"),
        ({"rename": {"x": "z"}}, "two rows of one fit the name 'z'"),
        ({"add_rows": {"A": [1, 2]}}, "2 values for 4 fits"),
        ({"add_rows": {"A": {"Lag": 1}}}, "the columns are"),
        ({"statistic": "z"}, "not one of"),
    ],
)
def test_a_choice_that_cannot_be_met_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sp.compare(fits(), **options)


def awkward_table():
    names = dict(zip(["x", "z"], AWKWARD[1:]))
    return sp.compare(fits(), AWKWARD, impacts=True, rename=names, add_rows={"=A1": AWKWARD})


def grid_of(table):
    frame = table.to_frame()
    return [["", *frame.columns], *frame.reset_index().to_numpy().tolist()]


def test_a_word_file_holds_the_cells_and_takes_further_tables(tmp_path):
    docx, table, path = pytest.importorskip("docx"), awkward_table(), tmp_path / "paper.docx"
    table.to_word(path, caption="Table <1>")
    sp.table(pd.DataFrame({"df": [2.0]}, ["LR"])).to_word(path, append=True)
    document = docx.Document(path)
    first, second = ([[c.text for c in row.cells] for row in t.rows] for t in document.tables)
    assert first == grid_of(table) and second == [["", "df"], ["LR", "2"]]
    caption, notes, _ = (paragraph.text for paragraph in document.paragraphs)
    assert caption == "Table <1>" and notes.startswith("Standard errors in parentheses.")
    (tmp_path / "text.docx").write_text("mine")
    with pytest.raises(ValueError, match="not a Word document"):
        table.to_word(tmp_path / "text.docx", append=True)
    with pytest.raises(ValueError, match="control character"):
        sp.table(pd.DataFrame({"a\x00": [1]})).to_word(path)
    assert (tmp_path / "text.docx").read_text() == "mine" and len(docx.Document(path).tables) == 2


def test_a_workbook_holds_the_cells_as_text(tmp_path):
    openpyxl, table = pytest.importorskip("openpyxl"), awkward_table()
    table.to_excel(tmp_path / "paper.xlsx")
    rows, expected = list(openpyxl.load_workbook(tmp_path / "paper.xlsx").active), grid_of(table)
    assert [[cell.value or "" for cell in row] for row in rows[: len(expected)]] == expected
    assert {cell.data_type for row in rows for cell in row if cell.value} == {"s"}


def test_word_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match=r"pip install python-docx`.*spatialpanel\[word\]"):
        sp.compare(fits()).to_word(tmp_path / "paper.docx")


def test_booktabs_has_its_rules_and_keeps_names_as_text():
    table = awkward_table()
    latex = table.as_latex(booktabs=True, caption="50%", label="tab:a_b")
    for part in (r"\toprule", r"\caption{50\%}\label{tab:a_b}", r"{}*a\_b \& 5\% \$c\$", r"$\rho$"):
        assert part in latex
    assert r"\input" not in latex and r"\hline" not in latex and r"\toprule" not in table.as_latex()
    for options, message in [
        ({"caption": "A"}, "need booktabs=True"),
        ({"booktabs": True, "caption": "A", "label": "a}"}, "only letters"),
    ]:
        with pytest.raises(ValueError, match=message):
            table.as_latex(**options)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles(tmp_path):
    awkward_table().to_latex(tmp_path / "a.tex", caption=AWKWARD[2], label="a", longtable=True)
    sp.compare(fits(), AWKWARD).to_latex(tmp_path / "b.tex", caption=AWKWARD[1])
    sp.table(fits()["lag"].impacts()).to_latex(tmp_path / "c.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,longtable}"
        r"\begin{document}\input{a}\input{b}\input{c}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "paper"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout


def test_any_frame_becomes_a_table():
    index = pd.MultiIndex.from_product([["a", "b"], [0.25, 0.5]], names=["term", "q"])
    columns = {"coef": [1.5, -2, np.nan, 0], "df": [1, 2, np.nan, 4], "pvalue": [1e-9, 1, 0.5, 0]}
    assert sp.table(pd.DataFrame(columns, index), digits=2).as_csv().splitlines() == [
        "term,q,coef,df,pvalue",
        "a,0.25,1.50,1,0.00",
        ",0.5,-2.00,2,1.00",
        "b,0.25,,,0.50",
        ",0.5,0.00,4,0.00",
    ]
    with pytest.raises(TypeError, match="For fits, use compare"):
        sp.table(fits()["lag"])

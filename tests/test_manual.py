"""The manual reads whole where files cannot be included, as on GitHub, and is up to date."""

import doctest
import re
import runpy
from functools import cache
from pathlib import Path

import pytest
from docutils import nodes
from docutils.core import publish_doctree

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
TABLES = runpy.run_path(str(DOCS / "write_tables.py"))
PAGES = [ROOT / "README.rst", *(page for page in TABLES["pages"]() if page.stem != "api")]
GUIDE = [page for page in PAGES if page.parent.name != "evidence" and page.stem != "architecture"]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def text_of(page):
    return page.read_text(encoding="utf-8")


@cache
def rendered(page):
    """Any role or directive that only Sphinx knows raises here."""
    settings = {"file_insertion_enabled": False, "halt_level": 2, "doctitle_xform": False}
    return publish_doctree(
        text_of(page), settings_overrides=settings | {"syntax_highlight": "none"}
    )


def targets(page):
    """Each link's or image's file, and its anchor."""
    uris = [node.get("refuri") or node.get("uri") for node in rendered(page).findall(nodes.Element)]
    parts = [uri.partition("#") for uri in uris if uri]
    return [((page.parent / path).resolve(), anchor) for path, _, anchor in parts]


def anchors(page):
    """Those on which docutils and GitHub, which slugs a title by its own rule, agree."""
    return {
        section["ids"][0]
        for section in rendered(page).findall(nodes.section)
        if section["ids"][0]
        == re.sub(r"[^\w -]", "", section[0].astext().lower()).replace(" ", "-")
    }


@each_page
def test_a_page_needs_no_sphinx_and_its_links_lead_somewhere(page):
    assert not list(
        rendered(page).findall(lambda node: isinstance(node, nodes.math | nodes.math_block))
    )
    for path, anchor in targets(page):
        assert path.is_file()
        assert not anchor or anchor in anchors(path)


@each_page
def test_no_table_is_stale(page):
    assert TABLES["current"](text_of(page)) == text_of(page), "Run docs/write_tables.py."


def test_a_changed_figure_makes_its_page_stale():
    text = text_of(DOCS / "grid.rst")
    edited = text.replace("MESS,both", "MESS,no")
    assert edited != text == TABLES["current"](edited)


def test_each_measured_table_stands_once():
    shown = [name for page in PAGES for name in TABLES["TABLE"].findall(text_of(page))]
    files = [path for path in DOCS.glob("*/results/*.csv") if not path.stem.endswith("_full")]
    assert sorted(DOCS / name for name in shown) == sorted([*files, DOCS / "grid.csv"])


def test_the_two_index_pages_lead_to_every_page():
    linked = {path for index in DOCS.glob("**/index.rst") for path, _ in targets(index)}
    assert {page.resolve() for page in PAGES[1:]} <= linked


def test_the_guide_stays_short():
    assert sum(len(text_of(page).split()) for page in GUIDE) <= 17_000
    assert [page.name for page in GUIDE if text_of(page).count("\n") > 200] == []


def test_the_readmes_example_gives_its_output():
    flags = doctest.NORMALIZE_WHITESPACE
    result = doctest.testfile(str(PAGES[0]), module_relative=False, optionflags=flags)
    assert result.attempted and not result.failed

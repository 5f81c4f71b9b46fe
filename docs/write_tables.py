"""Write the measured tables into the manual's pages, so that they show wherever a page is read.

A page asks for one with the comment ``.. Table from NAME.csv``, where the name starts from this
folder. The scripts that measure call ``update``, and a test fails if a page is stale.
"""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parent
TABLE = re.compile(r"^\.\. Table from (\S+)\n(?:\n\.\. csv-table::\n(?:\n?   .*\n)+)?", re.M)
_HEAD = "\n.. csv-table::\n   :header-rows: 1\n   :class: figures\n\n"


def current(text):
    """A page's text with the tables as their files now have them."""

    def written(match):
        rows = (DOCS / match[1]).read_text(encoding="utf-8").splitlines()
        return f".. Table from {match[1]}\n{_HEAD}" + "".join(f"   {row}\n" for row in rows)

    return TABLE.sub(written, text)


def pages():
    return [*sorted(DOCS.glob("*.rst")), *sorted(DOCS.glob("evidence/*.rst"))]


def update():
    for page in pages():
        if (new := current(text := page.read_text(encoding="utf-8"))) != text:
            page.write_text(new, encoding="utf-8")


if __name__ == "__main__":
    update()

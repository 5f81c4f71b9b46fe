import doctest
import re
import shutil
from pathlib import Path

from docutils import nodes

import spatialpanel

project = "spatialpanel"
release = spatialpanel.__version__
copyright = "The spatialpanel developers"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc"]
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_static_path = ["static"]
html_theme_options = {"page_width": "1150px", "description": "Semiparametric spatial panels"}

doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = """
import os, tempfile
import matplotlib, numpy as np, pandas as pd, spatialpanel as sp
matplotlib.use("Agg")
_home, _folder = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(_folder.name)
data, w = sp.datasets.munnell()
panel = {"w": w, "entity": "state", "time": "year"}
formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
"""
doctest_global_cleanup = "os.chdir(_home); _folder.cleanup()"


# The pages hold only what plain docutils renders, so that they read whole in a code host's viewer.
# These two hooks give Sphinx its tables of contents and its links.


def add_contents(app, name, source):
    """An index page's links to the pages in its folder become its table of contents."""
    if name.endswith("index"):
        pages = dict.fromkeys(re.findall(r"<(\w+|\w+/index)\.rst>`", source[0]))
        source[0] += "\n.. toctree::\n   :hidden:\n\n" + "".join(f"   {page}\n" for page in pages)


def follow_links(app, tree, name):
    """Links to pages lead to their HTML, and other linked files are copied beside it."""
    for link in tree.findall(nodes.reference):
        path, mark, anchor = link.get("refuri", "").partition("#")
        if path.endswith(".rst"):
            link["refuri"] = f"{path.removesuffix('.rst')}.html{mark}{anchor}"
        elif path.endswith((".csv", ".py", ".ipynb")):
            source, copy = (Path(top, Path(name).parent, path) for top in (app.srcdir, app.outdir))
            copy.resolve().parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, copy.resolve())


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("doctree-resolved", follow_links)

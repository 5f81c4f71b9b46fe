import doctest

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

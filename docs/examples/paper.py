"""Does public capital raise the output of a US state, or of its neighbours?"""

import numpy as np

import spatialpanel as sp

data, w = sp.datasets.munnell()  # or pd.read_csv("panel.csv"), sp.read_weights("weights.csv")
data = data.assign(output=np.log(data.gsp), public=np.log(data.pcap), labour=np.log(data.emp))
formula, keys = "output ~ public + np.log(pc) + labour", {"entity": "state", "time": "year"}

# Describe the dependence, test for unit roots, and choose a model.
moran = sp.moran("output", data, w=w, **keys)
sp.plot_moran("output", data, w=w, **keys).savefig("moran.png")
variables = ["output", "public", "np.log(pc)", "labour"]
roots = sp.unit_root_test(variables, data, **keys, lags=1, trend="ct", method=["w-tbar", "cips"])
choice = sp.specification_tests(formula, data, w=w, **keys)


def fit(model=sp.SpatialLag, w=w, **options):
    return model.from_formula(formula, data, w=w, **keys, **options).fit()


fits = {
    "Error": fit(sp.SpatialError),
    "Durbin": fit(durbin=True),
    "Wider W": fit(durbin=True, w=w.higher_order(2, cumulative=True)),
    "Dynamic": fit(durbin=True, dynamic="spacetime"),
}
names = {"public": "Public capital", "np.log(pc)": "Private capital", "labour": "Labour"}
rows = {"Neighbours": ["first", "first", "first and second", "first"]}
results = sp.compare(fits, impacts=True, rsquared=True, rename=names, drop="sigma2", add_rows=rows)

tables = {"moran": sp.table(moran), "roots": sp.table(roots), "choice": sp.table(choice)}
for number, (name, table) in enumerate({**tables, "results": results}.items()):
    print(table)
    table.to_latex(f"{name}.tex", caption=name.title(), label=f"tab:{name}", longtable=True)
    table.to_word("tables.docx", caption=name.title(), append=number > 0)

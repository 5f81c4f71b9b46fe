"""Has the output elasticity of labour in the US states changed over time?"""

import numpy as np

import spatialpanel as sp

data, w = sp.datasets.munnell()
data[["output", "capital", "labour"]] = np.log(data[["gsp", "pc", "emp"]])
res = sp.SpatialLag.from_formula(
    "diff(output) ~ diff(capital) + diff(unemp)",
    data,
    w=w,
    entity="state",
    time="year",
    effects="twoway",
    factors="ic",
    varying="0 + diff(labour)",
    by="year",
).fit(cov_type="spatial")
print(res.summary())
res.plot_curves().savefig("curves.png")
print("Saved the curves to curves.png")

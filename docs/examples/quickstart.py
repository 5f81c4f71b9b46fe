"""Has the output elasticity of labour in the US states changed over time?"""

import numpy as np  # noqa: F401  (the formula uses it)

import spatialpanel as sp

data, w = sp.datasets.munnell()
res = sp.SpatialLag.from_formula(
    "np.log(gsp) ~ np.log(pcap) + np.log(pc) + unemp",
    data,
    w=w,
    entity="state",
    time="year",
    effects="fixed",
    varying="np.log(emp)",
    by="year",
).fit()
print(res.summary())
res.plot_curves().savefig("curves.png")
print("Saved the curves to curves.png")

"""Do a US state's capital and labour raise its own output, and its neighbours'?"""

import numpy as np  # noqa: F401, since the formula uses it

import spatialpanel as sp

data, w = sp.datasets.munnell()
res = sp.SpatialLag.from_formula(
    "np.log(gsp) ~ np.log(pc) + np.log(emp)", data, w=w, entity="state", time="year", durbin=True
).fit()
print(res.summary())
print(res.impacts())

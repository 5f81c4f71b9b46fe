"""Quantile regressions against quantreg 6.1 and McSpatial 2.0, on real panels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp

FORMULA = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
# rq's sum of check losses and its slopes, with a dummy for each state.
RQ = {
    0.25: (7.800432, [-0.012098, 0.168203, 0.878089, -0.002955]),
    0.5: (10.869729, [-0.001857, 0.227956, 0.806906, -0.003254]),
    0.75: (9.277106, [-0.064708, 0.345885, 0.749752, -0.004641]),
}
# qregspiv's coefficients and their errors in 1990: the intercept, rd, ps, ue and rho.
IVQR = {
    0.25: ([2.470592, 2.239775, 1.485117, -0.143929, 0.255], [0.278, 0.150, 0.079, 0.031, 0.030]),
    0.5: ([3.784418, 3.025006, 1.452624, -0.112967, 0.355], [0.351, 0.179, 0.082, 0.039, 0.035]),
    0.75: ([6.904016, 4.426362, 1.328590, -0.090004, 0.31], [0.645, 0.249, 0.127, 0.058, 0.048]),
}


@pytest.mark.parametrize(("bandwidth", "tolerance"), [(0, 1e-6), (1e-5, 1e-3)])
@pytest.mark.parametrize("q", RQ)
def test_less_smoothing_reaches_the_check_loss_of_rq(munnell, q, bandwidth, tolerance):
    keys = {"entity": "state", "time": "year", "effects": "fixed"}
    model = sp.SpatialQuantReg.from_formula(FORMULA, munnell[0], **keys)
    res = model.fit(q, bandwidth=bandwidth, bias_correction=False)
    assert_allclose((res.resid * (q - (res.resid < 0))).sum(), RQ[q][0], atol=tolerance)
    assert_allclose(res.params, RQ[q][1], atol=3 * tolerance)


@pytest.mark.parametrize("q", IVQR)
def test_a_cross_section_is_within_half_an_error_of_qregspiv(shared, q):
    rows = pd.read_csv(shared / "ncovr.csv").query("year == 1990")
    twice = pd.concat([rows, rows.assign(year=1991)])  # since a panel needs two periods
    keys = {"entity": "fips", "time": "year", "w": sp.read_weights(shared / "ncovr_queen.gal")}
    model = sp.SpatialQuantReg.from_formula("hr ~ rd + ps + ue", twice, **keys, effects="pooled")
    coefs, errors = IVQR[q]
    assert np.abs((model.fit(q, spatial_lags=1).params - coefs) / errors).max() < 0.5

"""Programs written against each release keep working. Every expected value is what it gave."""

import json
import math
from functools import cache

import pytest

from tests.release import program, program_0_2

PROGRAMS = {"0.1.0": program, "0.2.0": program_0_2}
RELEASED = {version: json.loads(p.RECORD.read_text()) for version, p in PROGRAMS.items()}
# Outputs that were wrong, by version and step: a name, or a path into its nested lists.
# CHANGELOG.md lists each under "Corrected results", and other tests hold the right values.
FROM_FEW_PROBES = ["bse", "pvalues", "conf_int", "impacts", "get_prediction", "assumptions"]
CORRECTED = {
    ("0.1.0", "covariances"): ["cluster, spline: bands", "cluster, kernel: bands"],
    ("0.2.0", "robust, error, time"): FROM_FEW_PROBES,
    ("0.2.0", "robust, gaps"): [*FROM_FEW_PROBES, "entity_effects"],
    # Predictions lost the regressors of the row after a gap, and three R-squared rest on them.
    ("0.2.0", "dynamic, gaps"): ["predict", "rsquared"],
    ("0.2.0", "quantile, gaps"): ["predict", "rsquared"],
    # A curve's printed mean, too, was not the one that its t statistic belongs to.
    ("0.2.0", "output"): [("frame", 2, row, 1) for row in (37, 38, 39)]
    + [("frame", 2, row, 2) for row in (10, 11)],
    # A smooth term's constancy was tested against zero, and not against a line.
    ("0.2.0", "smooth"): [("curve_summary", 2, 0, 7)],
}


def differences(found, released, path=()):
    if isinstance(released, list) and isinstance(found, list) and len(found) == len(released):
        for position, pair in enumerate(zip(found, released)):
            yield from differences(*pair, (*path, position))
    elif isinstance(released, float) and isinstance(found, (int, float)):
        # Searches stop within about 1e-7, and some errors rest on numerical derivatives.
        close = math.isclose(found, released, rel_tol=5e-5, abs_tol=2e-6)
        if not (close or (math.isnan(found) and math.isnan(released))):
            yield path, found, released
    elif found != released:
        yield path, found, released


@pytest.mark.parametrize(
    ("version", "step"), [(version, step) for version, p in PROGRAMS.items() for step in p.STEPS]
)
def test_the_released_numbers_and_labels_hold(version, step):
    found, released = program.run(PROGRAMS[version].STEPS[step]), RELEASED[version][step]
    assert [name for name in found if name in released] == list(released)  # others are new
    changed = [d for name in released for d in differences(found[name], released[name], (name,))]
    for exempt in CORRECTED.get((version, step), ()):
        path = (exempt,) if isinstance(exempt, str) else exempt
        changed = [one for one in changed if one[0][: len(path)] != path]
    assert changed == []


@cache
def signatures(version):
    return PROGRAMS[version].signatures()


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in PROGRAMS for name in RELEASED[v]["signatures"]]
)
def test_every_released_call_still_binds_as_it_did(version, name):
    now, released = signatures(version)[name], RELEASED[version]["signatures"][name]
    named = [row for row in released if not row[1].startswith("VAR")]
    positional = [row for row in named if row[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    defaults = {row[0]: row[2] for row in now if not row[1].startswith("VAR")}
    assert [defaults.pop(row[0]) for row in named] == [row[2] for row in named]
    if named == released:  # otherwise the call took anything, and only to refuse it
        assert "required" not in defaults.values()

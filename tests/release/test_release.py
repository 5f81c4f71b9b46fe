"""A program written against 0.1.0 keeps working. Every expected value is what c407e9c gave."""

import json
import math

import pytest

from tests.release import program

RELEASED = json.loads(program.RECORD.read_text())
# Outputs that were wrong in 0.1.0. CHANGELOG.md lists each, and other tests hold the right values.
CORRECTED = {("covariances", f"cluster, {name}: bands") for name in ("spline", "kernel")}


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


@pytest.mark.parametrize("step", program.STEPS)
def test_the_released_numbers_and_labels_hold(step):
    found = program.run(step)
    assert list(found) == list(RELEASED[step])
    changed = [
        difference
        for name, released in RELEASED[step].items()
        if (step, name) not in CORRECTED
        for difference in differences(found[name], released, (name,))
    ]
    assert changed == []


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_released_call_still_binds_as_it_did(name):
    now, released = program.signatures()[name], RELEASED["signatures"][name]
    named = [row for row in released if not row[1].startswith("VAR")]
    positional = [row for row in named if row[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    defaults = {row[0]: row[2] for row in now if not row[1].startswith("VAR")}
    assert [defaults.pop(row[0]) for row in named] == [row[2] for row in named]
    if named == released:  # otherwise the call took anything, and only to refuse it
        assert "required" not in defaults.values()

"""Random numbers that the package draws for itself."""

import numpy as np

from spatialpanel._checks import Array

_ENTROPY = 0x9B1D_64F3_C7A2_58E0_3D4F_A6C1


def probe_rng(stream: int = 0) -> np.random.Generator:
    """A fixed stream for vectors over the entities or the rows, which no user's seed gives.

    With a plain seed such as 0, a probe could repeat the coordinates or the regressors of a panel
    that was simulated from the same seed, and would then not be random with respect to them.
    """
    return np.random.default_rng([_ENTROPY, stream])


def sign_probes(size: int, count: int) -> Array:
    """Probes Z (size, count) with E Z Z' = I, so that tr(Z'X Z) estimates the trace of X."""
    return random_signs(size, count) / count**0.5


def random_signs(*shape: int, stream: int = 0) -> Array:
    """Rademacher variables, of which all of Hutchinson's trace estimates here are made."""
    return probe_rng(stream).choice([-1.0, 1.0], shape)

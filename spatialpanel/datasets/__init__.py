"""Two bundled panels, and seeded simulators of the papers' designs."""

from spatialpanel.datasets.bundled import munnell, state_centres, us_income
from spatialpanel.datasets.simulators import (
    Simulation,
    simulate_counts,
    simulate_decay,
    simulate_dynamic_lag,
    simulate_dynamic_quantile,
    simulate_heterogeneous_lag,
    simulate_matrix_exponential,
    simulate_quantile_lag,
    simulate_random_effects_lag,
    simulate_space_time_error,
    simulate_staggered_policy,
    simulate_time_varying_lag,
)

__all__ = [
    "Simulation",
    "munnell",
    "simulate_counts",
    "simulate_decay",
    "simulate_dynamic_lag",
    "simulate_dynamic_quantile",
    "simulate_heterogeneous_lag",
    "simulate_matrix_exponential",
    "simulate_quantile_lag",
    "simulate_random_effects_lag",
    "simulate_space_time_error",
    "simulate_staggered_policy",
    "simulate_time_varying_lag",
    "state_centres",
    "us_income",
]

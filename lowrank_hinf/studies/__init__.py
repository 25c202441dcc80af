"""Many solves in one call: comparisons of backends, and sweeps."""

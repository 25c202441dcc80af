"""Tools that run or examine energy functions: comparisons, sweeps, simulation, plots."""

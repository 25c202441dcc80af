"""Solvers for k-way Kronecker sums, one for each tensor format."""

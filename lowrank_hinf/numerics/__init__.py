"""Numerical tools that know nothing of control: linear algebra, symmetric tensors and Kronecker sums."""

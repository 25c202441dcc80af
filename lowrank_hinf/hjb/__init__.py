"""The Hamilton–Jacobi–Bellman equation: its quadratic part, the recursion, and the check by trajectories."""

"""The Hamilton–Jacobi–Bellman equation: its quadratic part, the recursion for the higher terms, and their cost."""

"""Optimal trajectories, expanded in the initial state: the terms of an energy without any tensor."""

"""A plant under feedback: simulation, optimal trajectories, the three kinds of controller, and their C code."""

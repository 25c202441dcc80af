"""A feedback that is fitted to optimal trajectories, and so holds where the series does not."""

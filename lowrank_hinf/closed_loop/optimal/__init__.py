"""The energy itself at a state, from its optimal trajectory, and the error of the series against it."""

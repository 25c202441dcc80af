"""The series of an energy or a regulator: its equation, the recursion that solves it, and the measured error."""

"""The two searches that the references for H∞ control share."""

import numpy as np
from scipy.optimize import minimize_scalar


def least_gamma(is_feasible):
    """By bisection, for a plant whose numbers are near 1."""
    low, high = 1e-6, 1e8
    while high > (1 + 1e-8) * low:
        middle = np.sqrt(low * high)
        low, high = (low, middle) if is_feasible(middle) else (middle, high)
    return high


def peak(gain, grid):
    """The largest gain on a grid of frequencies, and about its highest points."""
    gains = np.array([gain(frequency) for frequency in grid])
    around = ((grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]) for k in np.argsort(-gains)[:4])
    peaks = (minimize_scalar(lambda f: -gain(f), bounds=b, options={"xatol": 1e-6 * b[1]}).fun for b in around)
    return max(gains.max(), -min(peaks))

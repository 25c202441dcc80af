"""Where an input jumps, bends sharply or peaks: the times at which an integrator must end a step.

Fourth differences show them whatever smooth signal they ride on. Halving a cell divides its fourth difference by 16
where the signal is smooth, by 2 at a kink, and not at all at a jump.
"""

from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import Array

CELLS = 1024  # of five samples each, at first
_ROUGH, _FAINTEST_PEAK = 1e-6, 1e-10  # of the signal's size; the first lies above the rounding of single precision
_SMOOTH_GAIN = 10  # a cell whose halves are this much smoother is resolved
_CHANCE_LEVELS = 2  # a smooth cell may look rough for that many halvings, as its own difference can vanish by chance
_PURE_STEP = 1e3  # one change that is this much larger than the others in its cell is a jump, and is bisected
_PEAK_RADIUS = 4  # samples
_MOST_CELLS, _MOST_HALVINGS = 2**17, 60
_FOURTH = np.array([1.0, -4, 6, -4, 1])


def find_breaks(signal: Callable[[Array], Array], grid: Array, samples: Array) -> Array:
    """Sorted rows (the last time before, the first time after), which differ only at a jump.

    `signal` gives a column for each time, with entries up to about 1, and `samples` are those on the `grid`.
    """
    cells = 4 * np.arange(CELLS)[:, None] + np.arange(5)
    edges = _edges(signal, grid[cells], samples[:, cells])
    peaks = _peaks(grid, samples)
    reach, times = _PEAK_RADIUS * (grid[1] - grid[0]), np.sort(edges[:, 1])
    lone = peaks[np.searchsorted(times, peaks - reach) == np.searchsorted(times, peaks + reach)]
    breaks = np.vstack([edges, np.column_stack([lone, lone])])
    return breaks[np.argsort(breaks[:, 1], kind="stable")]


def _peaks(grid: Array, samples: Array) -> Array:
    """A step that ends on a narrow feature cannot miss it."""
    roughness = np.abs(np.diff(samples, 4)).max(axis=0)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(roughness, _PEAK_RADIUS), 2 * _PEAK_RADIUS + 1)
    return grid[2:-2][(around.argmax(axis=1) == _PEAK_RADIUS) & (roughness > _FAINTEST_PEAK)]


def _edges(signal: Callable[[Array], Array], times: Array, values: Array) -> Array:
    """`times` is by cell and sample, and `values` by input, cell and sample."""
    found, roughness = [np.zeros((0, 2))], _roughness(values)
    rough = roughness > _ROUGH
    for level in range(_MOST_HALVINGS):
        times, values, roughness = times[rough], values[:, rough], roughness[rough]
        if len(times) > _MOST_CELLS:
            raise InputError(
                f"inputs(t) jumps or turns at more than {_MOST_CELLS} times, as it does if it draws random numbers; "
                "interpolate samples that are drawn beforehand, or shorten t_span"
            )
        changes = np.abs(np.diff(values)).max(axis=0, initial=0)
        ordered = np.sort(changes)
        jumps = ordered[:, -1] > _PURE_STEP * ordered[:, -2]
        cell, pair = np.flatnonzero(jumps)[:, None], changes[jumps].argmax(axis=1)[:, None] + np.arange(2)
        found.append(_bisected(signal, times[cell, pair], values[:, cell, pair]))
        times, values, roughness = times[~jumps], values[:, ~jumps], roughness[~jumps]
        if not len(times):
            break
        middles, between = times[:, 2], (times[:, 1:] + times[:, :-1]) / 2
        times, values = _halves(times, between), _halves(values, signal(between.ravel()).reshape(-1, *between.shape))
        limit, roughness = np.tile(np.maximum(roughness / _SMOOTH_GAIN, _ROUGH), 2), _roughness(values)
        rough = roughness > limit
        if level >= _CHANCE_LEVELS:
            found.append(np.repeat(middles[~rough.reshape(2, -1).any(axis=0), None], 2, axis=1))
    return np.vstack(found)


def _roughness(values: Array) -> Array:
    return np.abs(values @ _FOURTH).max(axis=0)


def _halves(old: Array, new: Array) -> Array:
    """From five samples of each cell and the four between them, the cells' left halves and then their right ones."""
    merged = np.empty((*old.shape[:-1], 9))
    merged[..., ::2], merged[..., 1::2] = old, new
    return np.concatenate([merged[..., :5], merged[..., 4:]], axis=-2)


def _bisected(signal: Callable[[Array], Array], times: Array, values: Array) -> Array:
    """Each pair of times, narrowed about the jump between them as far as float64 allows."""
    for _ in range(_MOST_HALVINGS):
        middles = times.mean(axis=1)
        (wide,) = np.nonzero((times[:, 0] < middles) & (middles < times[:, 1]))
        if not len(wide):
            break
        found = signal(middles[wide])
        side = np.abs(values[:, wide] - found[:, :, None]).max(axis=0).argmin(axis=1)
        times[wide, side], values[:, wide, side] = middles[wide], found
    return times

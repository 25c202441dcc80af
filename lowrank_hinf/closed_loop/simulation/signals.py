"""Spans of time, and inputs that are functions of time."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import EPS, Array, real_array
from .breaks import CELLS, find_breaks

Signal: TypeAlias = Callable[[float], ArrayLike]


def checked_span(t_span: ArrayLike) -> Array:
    span = real_array("t_span", t_span)
    if span.shape != (2,) or span[0] == span[1]:
        raise InputError(f"t_span must be two different times (start, end), not {t_span!r}; t_eval takes a grid")
    return span


class Stretch(NamedTuple):
    """The input is smooth from `start` to `end`, if it is read only at times from `earliest` to `latest`."""

    start: float
    end: float
    earliest: float
    latest: float


class ScannedSignal:
    """An input with its `samples` on a fine grid, as columns, and the `stretches` between its jumps and peaks."""

    def __init__(self, signal: Signal, span: Array, m: int) -> None:
        if not callable(signal):
            raise InputError(
                f"inputs must be a function from time to {m} number(s), not a {type(signal).__name__}; "
                "interpolate a table"
            )
        self.signal, self.m = signal, m
        grid = np.linspace(span.min(), span.max(), 4 * CELLS + 1)
        self.samples = self(grid)
        self.peaks = np.abs(self.samples).max(axis=1)
        scales = np.where(self.peaks > 0, self.peaks, 1.0)[:, None]
        breaks = find_breaks(lambda times: self(times) / scales, grid, self.samples / scales)
        self.jumps = breaks[breaks[:, 0] < breaks[:, 1], 1]
        self.stretches = _stretches(breaks, span)

    def __call__(self, times: Array) -> Array:
        """One column for each time. Each value is copied, as a function may fill and return the same array."""
        values = [value if isinstance(value := self.signal(t), float) else _copied(value) for t in times.tolist()]
        try:
            table = np.array(values)
        except ValueError:  # such as a number at one time, and an array of one at another
            table = np.zeros(0)
        if table.shape[1:] not in ((self.m,), ()) or table.size != len(times) * self.m or table.dtype != float:
            table = np.array([self._checked(value) for value in values])
        if not np.isfinite(table).all():
            bad = times[~np.isfinite(table.reshape(len(times), self.m)).all(axis=1)][0]
            raise InputError(f"what inputs(t) returns contains NaN or infinite entries, at t = {bad:.6g}")
        return table.reshape(len(times), self.m).T

    def _checked(self, value: ArrayLike) -> Array:
        array = real_array("what inputs(t) returns", value)
        if array.size != self.m or array.squeeze().ndim > 1:
            raise InputError(f"inputs(t) must have shape ({self.m},), one number for each input, not {array.shape}")
        return array.ravel()


def _copied(value: ArrayLike) -> Array:
    try:
        array = np.array(value)
    except ValueError:
        array = None
    if array is None or array.dtype.kind not in "biuf" or np.ma.is_masked(value):
        return real_array("what inputs(t) returns", value)
    return array.astype(float, copy=False)


def _stretches(breaks: Array, span: Array) -> list[Stretch]:
    """In the order of `span`. One that is no longer than rounding joins its neighbour."""
    low, high = sorted(span.tolist())
    rounding, found = 4 * EPS * max(-low, high), []
    start = earliest = low
    for before, after in [*breaks.tolist(), [high, high]]:
        if after - start > rounding:
            found.append(Stretch(start, after, earliest, before))
            start = after
        earliest = after
    found = [*found[:-1], found[-1]._replace(end=high)] if found else [Stretch(low, high, low, high)]
    return found if span[0] < span[1] else [part._replace(start=part.end, end=part.start) for part in found[::-1]]

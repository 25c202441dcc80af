"""Spans of time, and inputs that are functions of time."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..runtime.checks import Array, real_array

Signal: TypeAlias = Callable[[float], ArrayLike]
_SAMPLES = 1001


def checked_span(t_span: ArrayLike) -> Array:
    span = real_array("t_span", t_span)
    if span.shape != (2,) or span[0] == span[1]:
        raise InputError(f"t_span must be two different times (start, end), not {t_span!r}; t_eval takes a grid")
    return span


def signal_at(signal: Signal, times: Array, m: int) -> Array:
    """One column for each time."""
    values = [_checked(signal(t)) for t in times.tolist()]
    for value in values:
        if value.size != m or value.squeeze().ndim > 1:
            raise InputError(f"inputs(t) must have shape ({m},), one number for each input, not {value.shape}")
    return np.array([value.ravel() for value in values]).reshape(len(values), m).T


def _checked(value: ArrayLike) -> Array:
    """The usual case takes a short cut, as this runs at every stage of every step."""
    array = np.asarray(value) if isinstance(value, float | np.ndarray) else None
    if array is not None and array.dtype == np.float64 and math.isfinite(array.sum()):
        return array
    return real_array("what inputs(t) returns", value, copy=False)


def sampled_signal(signal: Signal, span: Array, m: int) -> Array:
    if not callable(signal):
        raise InputError(
            f"inputs must be a function from time to {m} number(s), not a {type(signal).__name__}; interpolate a table"
        )
    return signal_at(signal, np.linspace(span[0], span[1], _SAMPLES), m)


def shortest_feature(samples: Array, span: Array) -> float:
    """The time in which the signal crosses its whole range at its steepest, and at least the samples' spacing."""
    ranges, jumps = np.ptp(samples, axis=1), np.abs(np.diff(samples)).max(axis=1)
    spacing = abs(span[1] - span[0]) / (samples.shape[1] - 1)
    return float(spacing * min((ranges[jumps > 0] / jumps[jumps > 0]).tolist(), default=np.inf))

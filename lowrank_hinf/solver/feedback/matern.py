"""The Matérn kernel of smoothness 5/2, and compiled sums of it. NumPy takes ten times as long for one state."""

from typing import TypeVar

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.jit import inlined, kernel

Number = TypeVar("Number", float, Array)

_ZERO_FROM, _HALVINGS = 40.0, 8  # the kernel is rounding beyond that distance; the second make it small for a series


def matern(d: Array, decay: Array) -> Array:
    """At the distance d, whose exp(-d) is `decay`."""
    return (1 + d * (1 + d * (1 / 3))) * decay


def envelope(squares: Number) -> Number:
    """It vanishes to second order at the origin, and is 1/2 at unit distance."""
    return squares / (1 + squares)


_matern, _envelope = inlined(matern), inlined(envelope)


@inlined
def _distances(centres: Array, y: Array, d: Array, decay: Array) -> None:
    """From y to each column, with exp(-d) by a series and squaring, which vector units can do and libm cannot."""
    d[:] = 0.0
    for i in range(len(y)):
        entry = y[i]
        for j in range(len(d)):
            d[j] += (entry - centres[i, j]) ** 2
    for j in range(len(d)):
        d[j] = np.sqrt(min(d[j], _ZERO_FROM**2))
        a = d[j] * -(0.5**_HALVINGS)
        high = 1 / 120 + a * (1 / 720 + a * (1 / 5040 + a * (1 / 40320 + a * (1 / 362880))))
        decay[j] = a * (1 + a * (1 / 2 + a * (1 / 6 + a * (1 / 24 + a * high))))
    for _ in range(_HALVINGS // 2):  # of exp(a) - 1, which keeps its digits
        for j in range(len(d)):
            twice = decay[j] * (2 + decay[j])
            decay[j] = twice * (2 + twice)
    for j in range(len(d)):
        decay[j] = 1 + decay[j] if d[j] < _ZERO_FROM else 0.0


@kernel
def kernel_matrix(centres: Array, Y: Array) -> Array:
    """Between the rows of Y and the columns of `centres`."""
    found, decay = np.empty((len(Y), centres.shape[1])), np.empty(centres.shape[1])
    for s in range(len(Y)):
        row = found[s]
        _distances(centres, Y[s], row, decay)
        for j in range(len(row)):
            row[j] = _matern(row[j], decay[j])
    return found


@kernel
def faded_sums(centres: Array, weights: Array, Y: Array, radius: float, gradients: Array) -> Array:
    """`weights` times the transpose of that matrix, times the envelope of this radius.

    Unless `gradients` is empty, it is filled in, as (row of Y, sum, coordinate).
    """
    count = centres.shape[1]
    sums, d, decay, slopes = np.empty((len(weights), len(Y))), np.empty(count), np.empty(count), np.empty(count)
    for s in range(len(Y)):
        _distances(centres, Y[s], d, decay)
        squares = 0.0
        for entry in Y[s]:
            squares += (entry / radius) ** 2
        share = _envelope(min(squares, 1e300))
        for k in range(len(weights)):
            value = 0.0
            for j in range(count):
                value += weights[k, j] * _matern(d[j], decay[j])
            sums[k, s] = share * value
            if len(gradients):
                for j in range(count):
                    slopes[j] = weights[k, j] * (1 + d[j]) * decay[j]
                for i in range(len(centres)):
                    total, entry = 0.0, Y[s, i]
                    for j in range(count):
                        total += slopes[j] * (centres[i, j] - entry)
                    gradients[s, k, i] = share * total / 3 + value * 2 * (1 - share) ** 2 * entry / radius**2
    return sums

"""A sparse factored map at many states, point by point in a compiled kernel, with no array of values at the points."""

import numpy as np

from ..runtime.checks import Array, Matrix
from ..runtime.jit import inlined, kernel


def add_piece(
    by_point: Matrix, factors: Matrix, powers: tuple[int, ...], X: Array, weights: Array | None, out: Array
) -> None:
    """Add the values at the columns of X to `out` or, with `weights`, the transposed derivatives times those."""
    L, P, pulled = by_point, factors, weights is not None
    X, W = np.ascontiguousarray(X), np.ascontiguousarray(X if weights is None else weights)
    _run(L.indptr, L.indices, L.data, P.indptr, P.indices, P.data, np.array(powers), X, W, pulled, out)


@kernel
def _run(
    L_starts: Array, L_indices: Array, L_values: Array, P_starts: Array, P_indices: Array, P_values: Array,
    powers: Array, X: Array, W: Array, pulled: bool, out: Array,
) -> None:  # fmt: skip
    points, width, count = len(L_starts) - 1, np.uint64(X.shape[1]), len(powers)
    registers, product = np.empty((count + 1, X.shape[1])), np.uint64(count)
    for point in range(points):
        for f in range(count):
            load(
                registers, f, P_indices, P_values, P_starts[f * points + point], P_starts[f * points + point + 1], X, 0
            )
        for lowered in range(count if pulled else 1):
            if pulled:
                load(registers, count, L_indices, L_values, L_starts[point], L_starts[point + 1], W, 0)
            else:
                for s in range(width):
                    registers[product, s] = 1.0
            for f in range(count):
                for _ in range(powers[f] - (pulled and f == lowered)):
                    for s in range(width):
                        registers[product, s] *= registers[np.uint64(f), s]
            if pulled:
                start, stop = P_starts[lowered * points + point], P_starts[lowered * points + point + 1]
                spread(out, float(powers[lowered]), P_indices, P_values, start, stop, registers, count)
            else:
                spread(out, 1.0, L_indices, L_values, L_starts[point], L_starts[point + 1], registers, count)


@inlined
def load(
    registers: Array, register: int, indices: Array, values: Array, start: int, stop: int, x: Array, offset: int
) -> None:
    """Set a register to the sum of values[e] * x[offset + indices[e]], two entries a pass."""
    width, target = np.uint64(x.shape[1]), np.uint64(register)
    if start == stop:
        registers[target] = 0.0
    for e in range(start, stop, 2):
        second = min(e + 1, stop - 1)
        a, b = values[e], values[second] * (second > e)
        i, j = np.uint64(offset + indices[e]), np.uint64(offset + indices[second])
        if e == start:
            for s in range(width):
                registers[target, s] = a * x[i, s] + b * x[j, s]
        else:
            for s in range(width):
                registers[target, s] += a * x[i, s] + b * x[j, s]


@inlined
def spread(
    out: Array, weight: float, indices: Array, values: Array, start: int, stop: int, registers: Array, register: int
) -> None:
    """Add weight * values[e] times a register to out[indices[e]]. A negative number stands for a zero register."""
    if register >= 0:
        for e in range(start, stop):
            a, i, source = weight * values[e], np.uint64(indices[e]), np.uint64(register)
            for s in range(np.uint64(out.shape[1])):
                out[i, s] += a * registers[source, s]

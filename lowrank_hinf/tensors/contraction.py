"""Compiled contraction of a packed tensor with one vector, or with two at once.

Offsets are unsigned so that numba drops its check for negative indices and the loops vectorise.
"""

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import kernel


@kernel
def add_multiple(out: Array, to: int, weight: float, data: Array, source: int, length: int) -> None:
    t, s = np.uint64(to), np.uint64(source)
    for i in range(np.uint64(length)):
        out[t + i] += weight * data[s + i]


@kernel
def _matrix_one(out: Array, to: int, weight: float, data: Array, source: int, size: int, V: Array, row: int) -> None:
    t, s, r = np.uint64(to), np.uint64(source), np.uint64(row)
    for j in range(np.uint64(size)):
        scale, total = weight * V[r, j], data[s + j] * V[r, j]
        for i in range(j):
            entry = data[s + i]
            out[t + i] += scale * entry
            total += V[r, i] * entry
        out[t + j] += weight * total
        s += j + np.uint64(1)


@kernel
def _matrix_two(
    out: Array, to: int, gap: int, w0: float, w1: float, data: Array, source: int, size: int, V: Array, row: int
) -> None:
    t0, t1, s, r0, r1 = np.uint64(to), np.uint64(to + gap), np.uint64(source), np.uint64(row), np.uint64(row + 1)
    for j in range(np.uint64(size)):
        scale0, total0 = w0 * V[r0, j], data[s + j] * V[r0, j]
        scale1, total1 = w1 * V[r1, j], data[s + j] * V[r1, j]
        for i in range(j):
            entry = data[s + i]
            out[t0 + i] += scale0 * entry
            out[t1 + i] += scale1 * entry
            total0 += V[r0, i] * entry
            total1 += V[r1, i] * entry
        out[t0 + j] += w0 * total0
        out[t1 + j] += w1 * total1
        s += j + np.uint64(1)


@kernel
def add_contraction(
    out: Array, to: int, gap: int, w0: float, w1: float,
    data: Array, source: int, order: int, size: int, V: Array, row: int, counts: Array, stack: Array,
) -> None:  # fmt: skip
    """Add w0 times the contraction with V[row] at out[to:], and w1 times that with V[row + 1] at out[to + gap:].

    The tensor of `order` on `size` coordinates starts at data[source]. With w1 = 0 the second vector is not read.
    `stack` is integer scratch space of shape (order + 1, 4).
    """
    if order == 1:
        for second in range(1 if w1 == 0 else 2):
            total, s = 0.0, np.uint64(source)
            for i in range(np.uint64(size)):
                total += V[row + second, i] * data[s + i]
            out[to + second * gap] += (w1 if second else w0) * total
        return
    # Slab j meets the vector in its own index j (an axpy) and in its other indices (the same problem, one order less).
    level = order
    stack[level, 0], stack[level, 1], stack[level, 2], stack[level, 3] = to, source, size, 0
    while level <= order:
        to, source, size, j = stack[level, 0], stack[level, 1], stack[level, 2], stack[level, 3]
        if level == 2:
            if w1 == 0:
                _matrix_one(out, to, w0, data, source, size, V, row)
            else:
                _matrix_two(out, to, gap, w0, w1, data, source, size, V, row)
            level += 1
        elif j == size:
            level += 1
        else:
            slab, length = source + counts[level, j], counts[level - 1, j]
            add_multiple(out, to, w0 * V[row, j], data, slab, length)
            if w1 != 0:
                add_multiple(out, to + gap, w1 * V[row + 1, j], data, slab, length)
            stack[level, 3] = j + 1
            level -= 1
            stack[level, 0], stack[level, 1], stack[level, 2], stack[level, 3] = to + length, slab, j + 1, 0


@kernel
def monomials(states: Array, indices: Array, weights: Array) -> Array:
    """out[c, s] = weights[c] * prod_j states[indices[c, j], s]. States are columns here."""
    out = np.empty((indices.shape[0], states.shape[1]))
    for c in range(indices.shape[0]):
        for s in range(states.shape[1]):
            out[c, s] = weights[c]
        for j in range(indices.shape[1]):
            i = indices[c, j]
            for s in range(states.shape[1]):
                out[c, s] *= states[i, s]
    return out


@kernel
def all_monomials(z: Array, counts: Array, weights: Array) -> Array:
    """weights times every monomial of z of the degree of `counts`, in packed order: one product for each."""
    out = np.empty(len(weights))
    out[0] = 1.0
    for order in range(1, len(counts)):
        for i in range(len(z) - 1, -1, -1):  # slab i is z[i] times a prefix of the degree before, so go downwards
            start = np.uint64(counts[order, i])
            for j in range(counts[order - 1, i + 1] - 1, -1, -1):
                out[start + np.uint64(j)] = z[i] * out[np.uint64(j)]
    for j in range(len(out)):
        out[j] *= weights[j]
    return out

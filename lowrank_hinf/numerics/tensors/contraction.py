"""Compiled contraction of a packed tensor with one vector, or with two at once.

Offsets are unsigned so that numba drops its check for negative indices and the loops vectorise.
"""

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import helper, kernel, lean_kernel
from ..runtime.simd import WIDTH, load, plus_product, store, total, zeros


@helper
def add_multiple(out: Array, to: int, weight: float, data: Array, source: int, length: int) -> None:
    while length > 0:
        store(out, to, length, plus_product(load(out, to, length), weight, load(data, source, length)))
        to, source, length = to + WIDTH, source + WIDTH, length - WIDTH


@helper
def dot(first: Array, start: int, second: Array, source: int, length: int) -> float:
    sums = zeros()
    while length > 0:
        sums = plus_product(sums, load(first, start, length), load(second, source, length))
        start, source, length = start + WIDTH, source + WIDTH, length - WIDTH
    return total(sums)


@helper
def _add_rows(
    out: Array, to: int, weight: float, data: Array, source: int, end: int, rows: int, V: Array, row: int
) -> None:
    """What the last `rows`, at most four, of a packed matrix of size `end` add to its product with V[row]."""
    v, r, s3 = row * V.shape[1], np.uint64(row), source + end * (end - 1) // 2
    s2, s1, s0 = s3 - end + 1, s3 - 2 * end + 3, s3 - 3 * end + 6
    n2, n1, n0 = (end - 1) * (rows > 1), (end - 2) * (rows > 2), (end - 3) * (rows > 3)  # their lengths
    c3, c2 = weight * V[r, np.uint64(end - 1)], weight * V[r, np.uint64(n2 - (n2 > 0))]
    c1, c0 = weight * V[r, np.uint64(n1 - (n1 > 0))], weight * V[r, np.uint64(n0 - (n0 > 0))]
    sum0, sum1, sum2, sum3, i = zeros(), zeros(), zeros(), zeros(), 0
    while i + WIDTH < n0:
        e0, e1, vector = load(data, s0 + i, WIDTH), load(data, s1 + i, WIDTH), load(V, v + i, WIDTH)
        e2, e3 = load(data, s2 + i, WIDTH), load(data, s3 + i, WIDTH)
        as_columns = plus_product(plus_product(load(out, to + i, WIDTH), c0, e0), c1, e1)
        store(out, to + i, WIDTH, plus_product(plus_product(as_columns, c2, e2), c3, e3))
        sum0, sum1 = plus_product(sum0, e0, vector), plus_product(sum1, e1, vector)
        sum2, sum3 = plus_product(sum2, e2, vector), plus_product(sum3, e3, vector)
        i += WIDTH
    while i < end:  # the same under masks: as rows they end before the diagonal
        e0, e1 = load(data, s0 + i, n0 - i), load(data, s1 + i, n1 - i)
        e2, e3 = load(data, s2 + i, n2 - i), load(data, s3 + i, end - i)
        as_columns = plus_product(plus_product(load(out, to + i, end - i), c0, e0), c1, e1)
        store(out, to + i, end - i, plus_product(plus_product(as_columns, c2, e2), c3, e3))
        sum0 = plus_product(sum0, e0, load(V, v + i, n0 - i - 1))
        sum1 = plus_product(sum1, e1, load(V, v + i, n1 - i - 1))
        sum2 = plus_product(sum2, e2, load(V, v + i, n2 - i - 1))
        sum3 = plus_product(sum3, e3, load(V, v + i, end - i - 1))
        i += WIDTH
    out[np.uint64(to + end - 1)] += weight * total(sum3)
    if n2:
        out[np.uint64(to + end - 2)] += weight * total(sum2)
    if n1:
        out[np.uint64(to + end - 3)] += weight * total(sum1)
    if n0:
        out[np.uint64(to + end - 4)] += weight * total(sum0)


@lean_kernel
def add_contraction(
    out: Array, to: int, gap: int, w0: float, w1: float,
    data: Array, source: int, order: int, low: int, size: int, V: Array, row: int, counts: Array, stack: Array,
) -> None:  # fmt: skip
    """Add w0 times the contraction with V[row] at out[to:], and w1 times that with V[row + 1] at out[to + gap:].

    The tensor of `order` on `size` coordinates starts at data[source]. From the order 2 on, its slabs below `low`
    are left out. With w1 = 0 the second vector is not read. `stack` is integer scratch space of shape (order + 1, 4).
    """
    if order == 1:
        out[to] += w0 * dot(V, row * V.shape[1], data, source, size)
        if w1 != 0:
            out[to + gap] += w1 * dot(V, (row + 1) * V.shape[1], data, source, size)
        return
    # Slab j meets the vector in its own index j (an axpy) and in its other indices (the same problem, one order less).
    level = order
    stack[level, 0], stack[level, 1], stack[level, 2], stack[level, 3] = to, source, size, low
    while level <= order:
        to, source, size, j = stack[level, 0], stack[level, 1], stack[level, 2], stack[level, 3]
        if level == 2:
            while j < size:
                rows = (size - j - 1) % 4 + 1
                j += rows
                for second in range(1 + (w1 != 0)):
                    _add_rows(out, to + second * gap, w1 if second else w0, data, source, j, rows, V, row + second)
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

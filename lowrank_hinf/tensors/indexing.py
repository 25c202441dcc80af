"""The packed layout of a symmetric tensor.

An entry is stored once, under its sorted index i_1 <= ... <= i_k, at position sum_j counts[j, i_j], where
counts[j, i] = C(i + j - 1, j) is the number of such indices of length j below i. So the tensor on the first i
coordinates is a prefix, and the entries whose largest index is i, the *slab* i, form a packed tensor of order k - 1.
"""

from functools import lru_cache
from math import comb

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import kernel


def packed_size(n: int, order: int) -> int:
    return comb(n + order - 1, order) if order else 1


@lru_cache(maxsize=64)
def count_table(n: int, order: int) -> Array:
    counts = np.zeros((order + 1, n + 1), np.int64)
    counts[0] = 1
    for j in range(1, order + 1):
        counts[j, 1:] = np.cumsum(counts[j - 1, 1:])
    return counts


def sorted_indices(n: int, order: int, start: int = 0, stop: int | None = None) -> Array:
    """The sorted indices at positions start..stop, one a row."""
    indices = np.empty(((packed_size(n, order) if stop is None else stop) - start, order), np.int64)
    if indices.size:
        _enumerate(count_table(n, order), start, indices)
    return indices


def positions(indices: Array, n: int) -> Array:
    """Where each sorted index is stored."""
    order = indices.shape[1]
    return count_table(n, order)[np.arange(1, order + 1), indices].sum(axis=1)


def kron_positions(n: int, order: int, start: int, stop: int) -> Array:
    """Where the entries start..stop of the full tensor, in `numpy.kron` order, are stored."""
    indices = np.stack(np.unravel_index(np.arange(start, stop), (n,) * order), axis=1)
    return positions(np.sort(indices, axis=1), n)


@kernel
def _enumerate(counts: Array, start: int, out: Array) -> None:
    order = out.shape[1]
    for j in range(order, 0, -1):
        i = 0
        while counts[j, i + 1] <= start:
            i += 1
        out[0, j - 1] = i
        start -= counts[j, i]
    for row in range(1, out.shape[0]):
        j = 0
        while j < order - 1 and out[row - 1, j] == out[row - 1, j + 1]:
            out[row, j] = 0
            j += 1
        out[row, j] = out[row - 1, j] + 1
        for later in range(j + 1, order):
            out[row, later] = out[row - 1, later]


@kernel
def multiplicities(indices: Array) -> Array:
    """How many entries of the full tensor each sorted index stands for."""
    out = np.empty(indices.shape[0])
    for row in range(indices.shape[0]):
        orderings, run = 1.0, 1.0
        for j in range(1, indices.shape[1]):
            run = run + 1 if indices[row, j] == indices[row, j - 1] else 1.0
            orderings = orderings * (j + 1) / run
        out[row] = orderings
    return out


@kernel
def unfold(data: Array, counts: Array, indices: Array, n: int) -> Array:
    """out[b, c, i] is the entry (indices[c], i) of the packed tensor data[b], for i < n."""
    order = indices.shape[1]
    out = np.empty((data.shape[0], indices.shape[0], n))
    for b in range(data.shape[0]):
        for c in range(indices.shape[0]):
            base = 0
            for j in range(order):
                base += counts[j + 2, indices[c, j]]
            first = 0
            for place in range(order + 1):  # i is inserted before indices[c, place]
                last = min(n, indices[c, place]) if place < order else n
                for i in range(np.uint64(first), np.uint64(last)):
                    out[b, c, i] = data[b, np.uint64(base + counts[place + 1, i])]
                if place < order:
                    base += counts[place + 1, indices[c, place]] - counts[place + 2, indices[c, place]]
                first = last
    return out

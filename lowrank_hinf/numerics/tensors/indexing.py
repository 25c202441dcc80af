"""The packed layout of a symmetric tensor.

An entry is stored once, under its sorted index i_1 <= ... <= i_k, at position sum_j counts[j, i_j], where
counts[j, i] = C(i + j - 1, j) is the number of such indices of length j below i. So the tensor on the first i
coordinates is a prefix, and the entries whose largest index is i, the *slab* i, form a packed tensor of order k - 1.
"""

from functools import lru_cache
from math import comb

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import lean_kernel
from ..runtime.simd import WIDTH, load, store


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


def indices_at(places: Array, n: int, order: int) -> Array:
    """The inverse of `positions`."""
    counts, indices = count_table(n, order), np.empty((len(places), order), np.int64)
    for j in range(order, 0, -1):
        indices[:, j - 1] = np.searchsorted(counts[j], places, side="right") - 1
        places = places - counts[j, indices[:, j - 1]]
    return indices


def kron_positions(n: int, order: int, start: int, stop: int) -> Array:
    """Where the entries start..stop of the full tensor, in `numpy.kron` order, are stored."""
    indices = np.stack(np.unravel_index(np.arange(start, stop), (n,) * order), axis=1)
    return positions(np.sort(indices, axis=1), n)


def multiplicities(indices: Array) -> Array:
    """How many entries of the full tensor each sorted index stands for."""
    out = np.empty(len(indices))
    _count_orderings(np.ascontiguousarray(indices), out)
    return out


def unfold(data: Array, counts: Array, indices: Array, n: int) -> Array:
    """out[b, c, i] is the entry (indices[c], i) of the packed tensor data[b], for i < n."""
    out = np.empty((len(data), len(indices), n))
    _unfold(np.ascontiguousarray(data), counts, np.ascontiguousarray(indices), out)
    return out


@lean_kernel
def _enumerate(counts: Array, start: int, out: Array) -> None:
    order, one = np.uint64(out.shape[1]), np.uint64(1)
    for j in range(out.shape[1], 0, -1):
        i = 0
        while counts[j, i + 1] <= start:
            i += 1
        out[0, j - 1] = i
        start -= counts[j, i]
    for row in range(one, np.uint64(out.shape[0])):
        carry = True
        for place in range(order):
            last = out[row - one, place]
            wraps = bool(carry and place + one < order and last == out[row - one, place + one])
            out[row, place], carry = 0 if wraps else last + carry, wraps


@lean_kernel
def _count_orderings(indices: Array, out: Array) -> None:
    factorial, one = 1.0, np.uint64(1)
    for j in range(indices.shape[1]):
        factorial *= j + 1
    for row in range(np.uint64(len(out))):
        repeats, run = 1.0, 1.0
        for place in range(one, np.uint64(indices.shape[1])):
            run = run + 1 if indices[row, place] == indices[row, place - one] else 1.0
            repeats *= run
        out[row] = factorial / repeats


@lean_kernel
def _unfold(data: Array, counts: Array, indices: Array, out: Array) -> None:
    order, n = indices.shape[1], out.shape[2]
    for row in range(len(data) * len(indices)):
        b, c = row // len(indices), row % len(indices)
        base, first = 0, 0
        for j in range(order):
            base += counts[j + 2, indices[c, j]]
        for place in range(order + 1):  # i is inserted before indices[c, place]
            last = indices[c, place] if place < order and indices[c, place] < n else n
            while first < last and not place:  # these lie side by side
                store(out, row * n + first, last - first, load(data, b * data.shape[1] + base + first, last - first))
                first += WIDTH
            while first < last:
                i = np.uint64(first)
                out[b, c, i] = data[b, np.uint64(base + counts[place + 1, i])]
                first += 1
            if last == n:
                break
            base, first = base + counts[place + 1, last] - counts[place + 2, last], last

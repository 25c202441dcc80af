"""Sums of inner products of polynomial vectors, accumulated straight into packed form.

A *field* is a vector of homogeneous polynomials of one degree. For two fields, one matrix product gives the
coefficient of every pair of monomials, and a kernel adds each to the monomial that the pair multiplies out to.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import lean_kernel
from ..runtime.progress import progress
from ..runtime.threads import Team, map_in_order
from .algebra import Product
from .contraction import add_multiple
from .einsum import contract
from .indexing import count_table, multiplicities, packed_size, sorted_indices
from .packed import PackedCore, divide_by_multiplicities, spans
from .projected import ProjectedMap

_TILE = 2**19
_LOW_TILE = 2048
_THREADED = 2**17  # entries


@dataclass(frozen=True, eq=False)
class StoredField:
    """entries[:, t] is the packed tensor of component t."""

    entries: Array
    degree: int

    def block(self, start: int, indices: Array) -> Array:
        return self.entries[start : start + len(indices)]


@dataclass(frozen=True, eq=False)
class GradientField:
    """z -> mixᵀ ∇core(z), read from the core when needed."""

    core: PackedCore
    mix: Array | None = None

    @property
    def degree(self) -> int:
        return self.core.degree - 1

    def block(self, start: int, indices: Array) -> Array:
        fibres = self.core.unfolded(indices)
        return self.core.degree * (fibres if self.mix is None else contract("cs,sm->cm", fibres, self.mix))


class IdentityField:
    """z -> z. A product with it needs no matrix multiplication."""

    degree = 1


Field: TypeAlias = StoredField | GradientField | IdentityField | ProjectedMap


class _Block(NamedTuple):
    """`read` gives its indices and entries. If they follow each other in packed order, they end before `stop`."""

    read: Callable[[], tuple[Array, Array]]
    stop: int = 0


def sum_of_products(products: Sequence[Product[Field]], size: int) -> PackedCore:
    """The core of z -> sum of weight * first(z) · second(z)."""
    degree = products[0][1].degree + products[0][2].degree
    data = np.empty(packed_size(size, degree))
    # The first touch of a page is slow, so it is kept out of the sums, which only one thread adds to at a time.
    Team(data.size > _THREADED).run(lambda span: data[slice(*span)].fill(0.0), spans(data.size, _TILE))
    # Products of the same degrees share one pass over the output, which costs more than their arithmetic.
    groups: dict[object, list[Product[Field]]] = defaultdict(list)
    for weight, first, second in products:
        low, high = sorted((first, second), key=lambda field: (field.degree, not isinstance(field, IdentityField)))
        alone = isinstance(low, IdentityField) or isinstance(high, ProjectedMap)
        groups[("alone", len(groups)) if alone else low.degree].append((weight, low, high))
    for group in groups.values():
        _add_group(data, size, group)
    divide_by_multiplicities(data, size, degree)
    return PackedCore(data, size, degree)


def _entries(field: Field, start: int, indices: Array) -> Array:
    """Of the linear field and of a projected map, only the whole can be asked for."""
    if isinstance(field, IdentityField):
        return np.eye(len(indices))
    return field.matrix() if isinstance(field, ProjectedMap) else field.block(start, indices)


def _add_group(data: Array, size: int, group: list[Product[Field]]) -> None:
    """Where both degrees are equal, a pair and its mirror image have one place, so they are added up beforehand."""
    weight, low, high = group[0]
    counts = count_table(size, low.degree + high.degree)
    lazy = any(isinstance(field, ProjectedMap) for _, *fields in group for field in fields)
    mirrored = low.degree == high.degree > 1 and not lazy
    if mirrored:
        group = [(2 * w if f is g else w, f, g) for w, f, g in group] + [(w, g, f) for w, f, g in group if f is not g]
    low_indices = sorted_indices(size, low.degree)
    low_entries = None
    if not isinstance(low, IdentityField):
        low_entries = np.hstack([w * _entries(field, 0, low_indices) for w, field, _ in group])
        low_entries *= multiplicities(low_indices)[:, None]
        weight = 1.0
    width = size if low.degree == 1 else min(len(low_indices), _LOW_TILE)
    blocks = _blocks([field for _, _, field in group], size, width)
    jobs = [(block, span) for block in blocks for span in spans(block.stop if mirrored else len(low_indices), width)]

    def compute(job: tuple[_Block, tuple[int, int]]) -> tuple[Array, ...]:
        block, (start, stop) = job
        indices, entries = block.read()
        pairs = entries if low_entries is None else contract("cm,am->ca", entries, low_entries[start:stop])
        if mirrored:
            first = block.stop - len(indices)
            ahead = np.arange(max(first, start), stop) - np.arange(first, block.stop)[:, None]
            pairs[:, max(0, first - start) :] *= (1 - np.sign(ahead)) / 2
        return np.ascontiguousarray(pairs), weight * multiplicities(indices), indices, low_indices[start:stop]

    with progress(f"degree {low.degree + high.degree}: right side", len(jobs)) as advance:

        def commit(result: tuple[Array, ...]) -> None:
            (_scatter_linear if low.degree == 1 else _scatter)(data, counts, *result)
            advance(1)

        map_in_order(compute, commit, jobs, data.size > _THREADED)


def _blocks(fields: list[Field], size: int, width: int) -> list[_Block]:
    """Of the fields of higher degree, each to be paired with `width` monomials at a time."""
    if isinstance(fields[0], ProjectedMap):
        fields[0].prepare()
        return [_Block(partial(fields[0].block, block)) for block in fields[0].blocks()]
    degree = fields[0].degree

    def read(span: tuple[int, int]) -> tuple[Array, Array]:
        indices = sorted_indices(size, degree, *span)
        return indices, np.hstack([_entries(field, span[0], indices) for field in fields])

    return [_Block(partial(read, span), span[1]) for span in spans(packed_size(size, degree), _TILE // width)]


@lean_kernel
def _scatter_linear(data: Array, counts: Array, pairs: Array, weights: Array, high: Array, low: Array) -> None:
    """`_scatter` where `low` is 0, 1, ..., n - 1: the position is then linear between the indices of `high`."""
    order = high.shape[1]
    for c in range(high.shape[0]):
        base, weight = 0, weights[c]
        for j in range(order):
            base += counts[j + 2, high[c, j]]
        first = 0
        for place in range(order + 1):
            last = high[c, place] if place < order else low.shape[0]
            if not place:  # these lie side by side
                add_multiple(data, base, weight, pairs, c * pairs.shape[1], last)
            for i in range(np.uint64(first if place else last), np.uint64(last)):
                data[np.uint64(base + counts[place + 1, i])] += weight * pairs[c, i]
            if place < order:
                base += counts[place + 1, last] - counts[place + 2, last]
            first = last


def _scatter(data: Array, counts: Array, pairs: Array, weights: Array, high: Array, low: Array) -> None:
    """data[merged index of high[c] and low[a]] += weights[c] * pairs[c, a]."""
    heads = np.append(True, low[1:, 0] == 0)
    runs, tails = np.cumsum(heads, dtype=np.uint32) - 1, low[heads].astype(np.uint32)
    table, starts = np.empty((low.shape[1], low[-1, -1] + 1), np.int64), np.empty(len(tails), np.int64)
    _scatter_runs(data, counts, pairs, weights, high, runs, low[:, 0].astype(np.uint32), tails, table, starts)


@lean_kernel
def _scatter_runs(
    data: Array, counts: Array, pairs: Array, weights: Array, high: Array,
    runs: Array, firsts: Array, tails: Array, table: Array, starts: Array,
) -> None:  # fmt: skip
    """The low index a has the first entry firsts[a], and shares the others with tails[runs[a]].

    For a fixed high index the position is base + sum_j table[j, entry j of the low index]: that entry takes its own
    place, and moves every larger entry of the high index up by one. Runs are short and of changing length, so a loop
    over each would be slower than looking up its start.
    """
    q, (p, reach) = high.shape[1], table.shape
    for c in range(high.shape[0]):
        base, weight = 0, weights[c]
        for place in range(q):
            base += counts[place + 1, high[c, place]]
        for j in range(p):
            moved, below = 0, q
            for i in range(reach - 1, -1, -1):
                while below and high[c, below - 1] >= i:
                    below -= 1
                    moved += counts[below + j + 2, high[c, below]] - counts[below + j + 1, high[c, below]]
                table[j, i] = moved + counts[below + j + 1, i]
        for run in range(len(tails)):
            start = base
            for j in range(1, p):
                start += table[j, tails[run, j]]
            starts[run] = start
        for a in range(len(runs)):
            data[np.uint64(starts[runs[a]] + table[0, firsts[a]])] += weight * pairs[c, a]

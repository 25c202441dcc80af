"""A factored map in a basis, z -> leftᵀ f(basis z), computed straight into packed form in blocks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array, is_sparse
from ..runtime.jit import lean_kernel
from ..runtime.memory import require
from ..runtime.progress import progress
from ..runtime.simd import WIDTH, gathered, load, plus_product, store, zeros
from ..runtime.threads import THREADED_WORK, Team, map_in_order
from .einsum import contract
from .factored import FactoredMap
from .indexing import packed_size, positions, sorted_indices
from .packed import divide_by_multiplicities, spans, transform_rows

_TAILS, _TOPS = 64, 16  # a block is this many indices of order p - 1, times this many values of the largest index
_ROWS = 256
_PASS = 4 * WIDTH  # entries that a kernel holds in registers; the tails are padded to a multiple of it
_SLICE = 2**14  # rows of the map whose points are held in the basis at one time

Block = tuple[int, int, int, int]


@dataclass(frozen=True)
class _Piece:
    """Some rows of the map: their part of L as CSR arrays, their points in the basis, and their part of `left`."""

    L: tuple[Array, Array, Array]
    points: Array
    left: Array


class ProjectedMap:
    """Row t is a symmetric tensor; a block of packed entries is a matrix with one column for each t."""

    def __init__(self, source: FactoredMap, basis: Array, left: Array) -> None:
        self.source, self.basis, self.left = source, basis, left
        self.degree, self.size, self.rows = source.degree, basis.shape[1], left.shape[1]
        self._steps, self._finals = _product_schedule(source.powers)
        self._all_pieces: list[_Piece] | None = None

    def blocks(self) -> list[Block]:
        blocks = []
        for start, stop in spans(packed_size(self.size, self.degree - 1), _TAILS):
            lowest = int(sorted_indices(self.size, self.degree - 1, start, start + 1).max(initial=0))
            blocks += [(start, stop, top, min(self.size, top + _TOPS)) for top in range(lowest, self.size, _TOPS)]
        return blocks

    def prepare(self) -> None:
        """Hold all points in the basis, for `block`."""
        self._all_pieces = [piece for pieces in self._slices() for piece in pieces]

    def block(self, block: Block) -> tuple[Array, Array]:
        """The sorted indices of a block, and its entries."""
        assert self._all_pieces is not None
        return self._block(block, self._all_pieces)

    def matrix(self) -> Array:
        """All entries, of shape (packed size, rows)."""
        count = packed_size(self.size, self.degree)
        require(16 * count * self.rows, f"a term of degree {self.degree} in a basis of {self.size}", "lower the rank")
        if self.source.complete:
            rows = np.ascontiguousarray(self.left.T @ self.source.L)
            divide_by_multiplicities(rows, len(self.basis), self.degree)
            return np.ascontiguousarray(transform_rows(rows, self.degree, self.basis).T)
        blocks = self.blocks()

        def placed(block: Block, pieces: list[_Piece]) -> tuple[Array, Array]:
            indices, entries = self._block(block, pieces)
            return positions(indices, self.size), entries

        return self._summed(count, blocks, placed)

    def at(self, indices: Array) -> Array:
        """The entries at some sorted indices, one a row, in the order of the packed layout.

        With any index they must hold those whose smallest variable is lower. Each such run shares its other
        variables, and here plays the part of a tail.
        """
        require(16 * len(indices) * self.rows, f"a term on {len(indices):,} monomials", "lower the rank")
        firsts = np.flatnonzero(indices[:, 0] == 0)
        runs = np.diff(firsts, append=len(indices))
        order = np.argsort(-runs, kind="stable")
        firsts, runs = firsts[order], runs[order]
        blocks = [(*some, *lows) for some in spans(len(firsts), _TAILS) for lows in spans(int(runs[some[0]]), _TOPS)]

        def placed(block: Block, pieces: list[_Piece]) -> tuple[Array, Array]:
            start, stop, low, high = block
            keep = runs[start:stop] > np.arange(low, high)[:, None]
            smallest, tail = np.nonzero(keep)
            entries = self._entries(indices[firsts[start:stop], 1:], low, keep.sum(axis=1), pieces)
            return firsts[start + tail] + low + smallest, entries

        return self._summed(len(indices), blocks, placed)

    def _summed(
        self, count: int, blocks: list[Block], placed: Callable[[Block, list[_Piece]], tuple[Array, Array]]
    ) -> Array:
        """So many entries, over all slices of the map. `placed` gives the rows of a block, and its part of them."""
        out = np.zeros((count, self.rows))
        with progress("projecting a term", len(blocks) * len(spans(len(self.left), _SLICE))) as advance:
            for pieces in self._slices():

                def add(block: Block, pieces: list[_Piece] = pieces) -> None:
                    rows, entries = placed(block, pieces)
                    out[rows] += entries
                    advance(1)

                Team(count * len(self.left) > 2**20).run(add, blocks)
        return out

    def _slices(self) -> Iterator[list[_Piece]]:
        L, left = self.source.L, self.left
        if not is_sparse(L):  # every row touches every point, so fold L into the left factor
            L, left = sp.eye_array(L.shape[1], format="csr"), L.T @ left
        elif 2 * len(used := np.flatnonzero(np.diff(L.indptr))) < len(left):
            L, left = L[used], left[used]

        def piece(rows: tuple[int, int]) -> _Piece:
            part = L[slice(*rows)]
            used, renumbered = np.unique(part.indices, return_inverse=True)
            points = [factor[used] @ self.basis for factor in self.source.factors]
            local = (part.indptr.astype(np.int64), renumbered.astype(np.int64), part.data)
            return _Piece(local, points[0][None] if len(points) == 1 else np.array(points), left[slice(*rows)])

        for first, last in spans(L.shape[0], _SLICE):
            pieces: list[_Piece] = []
            rows = [(first + start, first + stop) for start, stop in spans(last - first, _ROWS)]
            map_in_order(piece, pieces.append, rows, L.nnz * self.size > THREADED_WORK)
            yield pieces

    def _block(self, block: Block, pieces: list[_Piece]) -> tuple[Array, Array]:
        start, stop, low, high = block
        tails = sorted_indices(self.size, self.degree - 1, start, stop)
        keep = tails.max(axis=1, initial=0) <= np.arange(low, high)[:, None]
        top, tail = np.nonzero(keep)
        return np.column_stack([tails[tail], top + low]), self._entries(tails, low, keep.sum(axis=1), pieces)

    def _entries(self, tails: Array, low: int, lengths: Array, pieces: list[_Piece]) -> Array:
        """For each further variable from `low` on, the entries with as many of the first tails as `lengths` says."""
        count = int(lengths.sum())
        by_place = np.zeros((tails.shape[1], _PASS * -(-len(tails) // _PASS)), tails.dtype)
        by_place[:, : len(tails)] = tails.T
        weights = np.array(self.source.powers) / self.degree
        table, entries = np.ones((self._steps[:, 0].max(initial=0) + 1, by_place.shape[1])), None
        for piece in pieces:
            partial = np.empty((piece.points.shape[1] * len(weights), by_place.shape[1]))
            room = np.empty(len(piece.left) * count + _PASS)
            _tail_products(piece.points, by_place, self._steps, self._finals, table, partial)
            _apply_rows(*piece.L, piece.points, partial, weights, low, lengths, room)
            rows = room[:-_PASS].reshape(len(piece.left), count)
            part = contract("rc,rt->ct", rows, piece.left)
            entries = part if entries is None else np.add(entries, part, out=entries)
        assert entries is not None
        return entries


def _product_schedule(powers: tuple[int, ...]) -> tuple[Array, Array]:
    """Steps that build symmetrised products of the factors, one factor more at a time.

    A state counts how often each factor has been used, and
    sym(state)[indices, i] = sum_f state[f] / |state| * factor_f[i] * sym(state - f)[indices].
    A step is (state, earlier state, f, |state|, state[f]); finals[f] is the state that lacks just one factor f.
    """
    states = sorted(product(*(range(power + 1) for power in powers)), key=sum)
    number = {state: position for position, state in enumerate(states)}

    def without(state: tuple[int, ...], f: int) -> int:
        return number[(*state[:f], state[f] - 1, *state[f + 1 :])]

    steps = [(number[s], without(s, f), f, sum(s), s[f]) for s in states[1:-1] for f in range(len(powers)) if s[f]]
    finals = [without(powers, f) for f in range(len(powers))]
    return np.array(steps, np.int64).reshape(-1, 5), np.array(finals, np.int64)


@lean_kernel
def _tail_products(points: Array, tails: Array, steps: Array, finals: Array, table: Array, out: Array) -> None:
    """out[e * factors + f, t]: at point e, the entry tails[:, t] of the symmetrised product that lacks factor f.

    `table` has a row for each state of the schedule, and ones in the first.
    """
    factors, width = points.shape[0], tails.shape[1]
    for e in range(points.shape[1]):
        for step in range(len(steps)):
            state, earlier, f, place = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3] - 1
            weight, added = steps[step, 4] / steps[step, 3], step > 0 and steps[step - 1, 0] == state
            for t in range(0, width, WIDTH):
                factor = gathered(points, (f * points.shape[1] + e) * points.shape[2], tails, place * width + t, WIDTH)
                product = plus_product(zeros(), weight, load(table, earlier * width + t, WIDTH))
                before = load(table, state * width + t, WIDTH) if added else zeros()
                store(table, state * width + t, WIDTH, plus_product(before, factor, product))
        for f in range(factors):
            for t in range(0, width, WIDTH):
                store(out, (e * factors + f) * width + t, WIDTH, load(table, finals[f] * width + t, WIDTH))


@lean_kernel
def _apply_rows(
    indptr: Array, columns: Array, values: Array,
    points: Array, partial: Array, weights: Array, low: int, lengths: Array, out: Array,
) -> None:  # fmt: skip
    """Multiply in the last factor, at the largest index, and sum the points of each row of L.

    Parts of vectors are slow to store, so each pass writes whole ones. What it writes beyond its end, the next one
    overwrites, and `out` has room for that of the last.
    """
    factors, width = np.uint64(points.shape[0]), partial.shape[1]
    to = 0
    for row in range(len(indptr) - 1):
        for top in range(len(lengths)):
            for t in range(0, lengths[top], _PASS):
                a, b, c, d = zeros(), zeros(), zeros(), zeros()
                for f in range(factors):
                    weight = weights[f]
                    for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                        point = np.uint64(columns[entry])
                        scale = values[entry] * weight * points[f, point, np.uint64(low + top)]
                        at = np.int64(point * factors + f) * width + t
                        a = plus_product(a, scale, load(partial, at, WIDTH))
                        b = plus_product(b, scale, load(partial, at + WIDTH, WIDTH))
                        c = plus_product(c, scale, load(partial, at + 2 * WIDTH, WIDTH))
                        d = plus_product(d, scale, load(partial, at + 3 * WIDTH, WIDTH))
                store(out, to + t, WIDTH, a)
                store(out, to + t + WIDTH, WIDTH, b)
                store(out, to + t + 2 * WIDTH, WIDTH, c)
                store(out, to + t + 3 * WIDTH, WIDTH, d)
            to += lengths[top]

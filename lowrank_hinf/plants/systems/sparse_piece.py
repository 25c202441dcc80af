"""A piece of a sparse polynomial term, point by point in a compiled kernel.

No array of values at the points is formed, which makes it several times faster than sparse products and NumPy.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ...numerics.runtime.checks import Array, Sparse
from ...numerics.runtime.jit import inlined, lean_kernel
from ...numerics.runtime.simd import WIDTH, load, plus_product, store, zeros
from ...numerics.tensors.factored import FactoredMap
from ...numerics.tensors.packed import spans
from .point_series import Monomial, Series

_POINTS = 2**13  # in a piece: the states that they touch stay in the cache
_NONE = -1  # no register


@dataclass(frozen=True, eq=False)
class SparsePiece:
    """Some points: the rows that they add to, the states that they read, and the matrices on those.

    `by_point` is Lᵀ, and `factors` has the factors one below the other.
    """

    rows: slice | Array
    columns: slice | Array
    by_point: Sparse
    factors: Sparse
    powers: tuple[int, ...]

    def at_order(self, x: Series, weights: Series, order: int) -> tuple[Array, Array]:
        """As `PolynomialTerm.at_order`, on its own rows and columns."""
        L, P, count = self.by_point, self.factors, x[1].shape[1]
        width = WIDTH * -(-count // WIDTH)
        value, adjoint = (np.zeros((matrix.shape[1], width)) for matrix in (L, P))
        program = _program(self.powers, tuple(x), tuple(weights), order)
        matrices = L.indptr, L.indices, L.data, P.indptr, P.indices, P.data, np.array(self.powers, float)
        arguments = _stacked(x, width), _stacked(weights, width) if weights else value[None][:0]
        registers = np.empty((program.registers, width))
        _run(*matrices, program.steps, program.results, registers, *arguments, value, adjoint)
        return value[:, :count], adjoint[:, :count]


def sparse_pieces(term: FactoredMap) -> list[SparsePiece]:
    by_point, pieces = sp.csr_array(term.L.T), []
    for start, stop in spans(term.L.shape[1], _POINTS):
        rows, L = _compacted(by_point[start:stop])
        parts = [_rows(factor, start, stop) for factor in term.factors]
        columns, factors = _compacted(parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr"))
        pieces.append(SparsePiece(rows, columns, L, factors, term.powers))
    return pieces


def _rows(matrix: Sparse, start: int, stop: int) -> Sparse:
    """Of a CSR matrix, whose entries they share."""
    pointers = matrix.indptr[start : stop + 1]
    entries = slice(pointers[0], pointers[-1])
    rows = sp.csr_array((stop - start, matrix.shape[1]))
    rows.data = matrix.data[entries]  # the constructor would copy so small a part of an array
    rows.indices = matrix.indices[entries]
    rows.indptr = pointers - pointers[0]
    return rows


def _compacted(matrix: Sparse) -> tuple[slice | Array, Sparse]:
    """The columns that a CSR matrix uses, as a slice if they lie close together, and the matrix on those alone."""
    used, renumbered = np.unique(matrix.indices, return_inverse=True)
    low, high = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)
    close = high - low <= 2 * len(used)
    indices, width = (matrix.indices - low, high - low) if close else (renumbered, len(used))
    compact = sp.csr_array((matrix.shape[0], width))
    compact.data = matrix.data
    compact.indices = indices.astype(np.int32)
    compact.indptr = matrix.indptr.astype(np.int32)
    return slice(low, high) if close else used, compact


class _Program(NamedTuple):
    """The registers start with each factor's orders, and then the weight's.

    A step is (target, first, second, whether the product adds to the target). `results` are the registers of the
    value and of each factor's part of the Jacobian.
    """

    registers: int
    steps: Array
    results: Array


class _Register:
    """Records the products that it takes part in."""

    def __init__(self, steps: list[list[int]], number: int, first_free: int) -> None:
        self.steps, self.number, self.first_free = steps, number, first_free

    def __mul__(self, other: Self) -> Self:
        target = max((step[0] + 1 for step in self.steps), default=self.first_free)
        self.steps.append([target, self.number, other.number, False])
        return type(self)(self.steps, target, self.first_free)

    def __iadd__(self, latest_product: Self) -> Self:
        self.steps[-1][0], self.steps[-1][3] = self.number, True
        return self


@cache
def _program(powers: tuple[int, ...], states: tuple[int, ...], costates: tuple[int, ...], order: int) -> _Program:
    steps: list[list[int]] = []
    loaded = len(powers) * len(states) + len(costates)
    registers = (_Register(steps, number, loaded) for number in range(loaded))
    monomial = Monomial([{j: next(registers) for j in states} for _ in powers], powers, order)
    weights = {j: next(registers) for j in costates}
    parts = [monomial.value([order]), *(monomial.replacing(f, weights, [order]) for f in range(len(powers)))]
    results = [part[order].number if part else _NONE for part in parts]
    count = max((step[0] + 1 for step in steps), default=loaded)
    return _Program(count, np.array(steps, np.int64).reshape(-1, 4), np.array(results))


def _stacked(series: Series, width: int) -> Array:
    """As (order, row, column), with zeros in any further columns up to this width."""
    parts = list(series.values())
    stacked = np.ascontiguousarray(parts[0][None] if len(parts) == 1 else parts)
    return stacked if stacked.shape[2] == width else np.pad(stacked, ((0, 0), (0, 0), (0, width - stacked.shape[2])))


@lean_kernel
def _run(
    L_starts: Array, L_indices: Array, L_values: Array, P_starts: Array, P_indices: Array, P_values: Array,
    powers: Array, steps: Array, results: Array, registers: Array, x: Array, mu: Array, r: Array, q: Array,
) -> None:  # fmt: skip
    """L is by point, and P holds the factors one below the other. The columns come in whole vectors."""
    points, width, factors = len(L_starts) - 1, x.shape[2], len(powers)
    for point in range(points):
        for f in range(factors):
            start, stop = P_starts[f * points + point], P_starts[f * points + point + 1]
            for j in range(len(x)):
                _load(registers, f * len(x) + j, P_indices, P_values, start, stop, x, j * x.shape[1])
        start, stop = L_starts[point], L_starts[point + 1]
        for j in range(len(mu)):
            _load(registers, factors * len(x) + j, L_indices, L_values, start, stop, mu, j * mu.shape[1])
        for step in range(len(steps)):
            target, a, b, adds = steps[step, 0] * width, steps[step, 1] * width, steps[step, 2] * width, steps[step, 3]
            for s in range(0, width, WIDTH):
                before = load(registers, target + s, WIDTH) if adds else zeros()
                product = plus_product(before, load(registers, a + s, WIDTH), load(registers, b + s, WIDTH))
                store(registers, target + s, WIDTH, product)
        _spread(r, 1.0, L_indices, L_values, start, stop, registers, results[0])
        for f in range(factors):
            start, stop = P_starts[f * points + point], P_starts[f * points + point + 1]
            _spread(q, powers[f], P_indices, P_values, start, stop, registers, results[f + 1])


@inlined
def _load(
    registers: Array, register: int, indices: Array, values: Array, start: int, stop: int, x: Array, offset: int
) -> None:
    """Set a register to the sum of values[e] times the row offset + indices[e] of x, two vectors a pass."""
    width = registers.shape[1]
    for s in range(0, width, 2 * WIDTH):
        first, second, next_one = zeros(), zeros(), min(WIDTH, width - WIDTH - s)
        for e in range(np.uint64(start), np.uint64(stop)):
            at = (offset + indices[e]) * width + s
            first = plus_product(first, values[e], load(x, at, WIDTH))
            second = plus_product(second, values[e], load(x, at + next_one, WIDTH))
        store(registers, register * width + s, WIDTH, first)
        store(registers, register * width + s + next_one, WIDTH, second)


@inlined
def _spread(
    out: Array, weight: float, indices: Array, values: Array, start: int, stop: int, registers: Array, register: int
) -> None:
    """Add weight * values[e] times a register to out[indices[e]]. A negative number stands for a zero register."""
    width = registers.shape[1]
    for s in range(0, width if register >= 0 else 0, 2 * WIDTH):
        next_one = min(WIDTH, width - WIDTH - s)  # an odd vector at the end is taken twice, to the same effect
        first = load(registers, register * width + s, WIDTH)
        second = load(registers, register * width + s + next_one, WIDTH)
        for e in range(np.uint64(start), np.uint64(stop)):
            at, scale = indices[e] * width + s, weight * values[e]
            one = plus_product(load(out, at, WIDTH), scale, first)
            other = plus_product(load(out, at + next_one, WIDTH), scale, second)
            store(out, at, WIDTH, one)
            store(out, at + next_one, WIDTH, other)

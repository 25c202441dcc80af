"""One order of a sparse drift term and of its transposed Jacobian, point by point in a compiled kernel.

No array of values at the points is formed, which makes it several times faster than sparse products and NumPy.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import kernel
from ..runtime.threads import THREADED_WORK, map_in_order
from ..tensors.factored import FactoredMap, Piece
from ..tensors.pointwise import load, spread
from .point_series import Monomial

_NONE = -1  # no register, which `spread` passes over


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


def add_sparse_drift(
    term: FactoredMap, x: dict[int, Array], mu: dict[int, Array], order: int, r: Array, q: Array
) -> None:
    """Add this order of term(x) to r, and that of its transposed Jacobian times μ to q."""

    def compute(piece: Piece) -> tuple[Piece, Array, Array]:
        states, costates = {j: x[j][piece.columns] for j in x}, {j: mu[j][piece.rows] for j in mu}
        return piece, *drift_of_piece(term, piece, states, costates, order)

    def commit(result: tuple[Piece, Array, Array]) -> None:
        piece, value, pullback = result
        r[piece.rows] += value
        q[piece.columns] += pullback

    map_in_order(compute, commit, term.pieces, 8 * term.L.nnz * r.shape[1] > THREADED_WORK)


def drift_of_piece(
    term: FactoredMap, piece: Piece, x: dict[int, Array], mu: dict[int, Array], order: int
) -> tuple[Array, Array]:
    """Its parts of r and q. Like x, the second is on the columns of the piece; like μ, the first is on its rows."""
    program, powers = _program(term.powers, tuple(x), tuple(mu), order), np.array(term.powers, float)
    states, costates = _stacked(x), _stacked(mu)
    value, pullback = np.zeros(costates.shape[1:]), np.zeros(states.shape[1:])
    L, P = piece.by_point, piece.factors
    _run(L.indptr, L.indices, L.data, P.indptr, P.indices, P.data, powers, *program, states, costates, value, pullback)
    return value, pullback


def _stacked(series: dict[int, Array]) -> Array:
    parts = list(series.values())
    return np.ascontiguousarray(parts[0][None] if len(parts) == 1 else parts)


@kernel
def _run(
    L_starts: Array, L_indices: Array, L_values: Array, P_starts: Array, P_indices: Array, P_values: Array,
    powers: Array, count: int, steps: Array, results: Array, x: Array, mu: Array, r: Array, q: Array,
) -> None:  # fmt: skip
    """L is by point, and P holds the factors one below the other."""
    points, width, factors = len(L_starts) - 1, np.uint64(x.shape[2]), len(powers)
    states, costates = x.reshape(-1, x.shape[2]), mu.reshape(-1, x.shape[2])
    registers = np.empty((count, x.shape[2]))
    for point in range(points):
        for f in range(factors):
            start, stop = P_starts[f * points + point], P_starts[f * points + point + 1]
            for j in range(len(x)):
                load(registers, f * len(x) + j, P_indices, P_values, start, stop, states, j * x.shape[1])
        start, stop = L_starts[point], L_starts[point + 1]
        for j in range(len(mu)):
            load(registers, factors * len(x) + j, L_indices, L_values, start, stop, costates, j * mu.shape[1])
        for step in range(len(steps)):
            target, a, b = np.uint64(steps[step, 0]), np.uint64(steps[step, 1]), np.uint64(steps[step, 2])
            if steps[step, 3]:
                for s in range(width):
                    registers[target, s] += registers[a, s] * registers[b, s]
            else:
                for s in range(width):
                    registers[target, s] = registers[a, s] * registers[b, s]
        spread(r, 1.0, L_indices, L_values, start, stop, registers, results[0])
        for f in range(factors):
            start, stop = P_starts[f * points + point], P_starts[f * points + point + 1]
            spread(q, powers[f], P_indices, P_values, start, stop, registers, results[f + 1])

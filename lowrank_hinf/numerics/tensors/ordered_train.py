"""A packed core as a tensor train, at a cost that follows its significant monomials.

Each monomial goes to the one entry whose indices fall from the least important variable to the most. What is left of
a monomial after a few modes then lies in a few variables, so the ranks stay far below those of the symmetric tensor.
"""

import numpy as np

from ..runtime.checks import Array
from ..runtime.memory import require
from ..runtime.threads import Team
from .indexing import count_table, indices_at, multiplicities, positions, sorted_indices
from .packed import PackedCore, spans
from .train import ADVICE, Train
from .truncation import column_space

_CHUNK = 2**15  # monomials whose indices are held at one time
_NEGLIGIBLE = 4  # entries that together cannot exceed the error over this are dropped before any sorting


def ordered_train(core: PackedCore, tol: float) -> Train:
    """One whose monomials' coefficients err by `tol` in their 2-norm. The variables should be of one typical size."""
    size, degree = core.size, core.degree
    chunks, team = spans(core.data.size, _CHUNK), Team(core.data.size > 8 * _CHUNK)
    squares = np.empty(core.data.size)

    def square(span: tuple[int, int]) -> None:
        squares[slice(*span)] = (core.data[slice(*span)] * multiplicities(sorted_indices(size, degree, *span))) ** 2

    team.run(square, chunks)
    error = tol * np.sqrt(squares.sum() / degree)
    columns = _significant(squares, error)
    indices = indices_at(columns, size, degree)
    rows = core.data[None, columns] * multiplicities(indices)
    order = np.argsort(-np.bincount(indices.ravel(), np.repeat(rows[0] ** 2, degree), size), kind="stable")
    columns = positions(np.sort(np.argsort(order)[indices]), size)
    rows, columns, train = rows[:, np.argsort(columns)], np.sort(columns), []
    for left in range(degree, 0, -1):
        block, rows, columns = _split_off(rows, columns, count_table(size, degree)[left], error / 2)
        train.append(block[:, np.argsort(order)])
    train[-1] = train[-1] @ rows
    return [np.ascontiguousarray(block) for block in train]


def _split_off(rows: Array, columns: Array, starts: Array, error: float) -> tuple[Array, Array, Array]:
    """The block for the largest index of the monomials at the positions `columns`, and the rows and columns left."""
    edges = np.searchsorted(columns, starts)
    tails, place = np.unique(columns - np.repeat(starts[:-1], np.diff(edges)), return_inverse=True)
    slabs = {i: slice(edges[i], edges[i + 1]) for i in np.flatnonzero(np.diff(edges))}
    spaces = {i: column_space(rows[:, slab], error / np.sqrt(len(slabs))) for i, slab in slabs.items()}
    bounds = np.cumsum([0, *(space.shape[1] for space in spaces.values())])
    require(24 * int(bounds[-1]) * len(tails), "the conversion to a tensor train", ADVICE)
    stacked = np.zeros((bounds[-1], len(tails)))
    for (i, space), low, high in zip(spaces.items(), bounds, bounds[1:], strict=False):
        stacked[low:high, place[slabs[i]]] = space.T @ rows[:, slabs[i]]
    U = column_space(stacked, error)
    block = np.zeros((len(rows), len(starts) - 1, U.shape[1]))
    for (i, space), low, high in zip(spaces.items(), bounds, bounds[1:], strict=False):
        block[:, i] = space @ U[low:high]
    rest = U.T @ stacked
    kept = _significant(np.einsum("rc,rc->c", rest, rest), error)
    return block, rest[:, kept], tails[kept]


def _significant(squares: Array, error: float) -> Array:
    """The positions, at least one, that remain when the smallest are dropped for this error."""
    largest = int(np.argmax(squares))
    candidates = np.flatnonzero(squares >= min(error**2 / (_NEGLIGIBLE * len(squares)), squares[largest]))
    ascending = np.sort(squares[candidates])
    dropped = int(np.searchsorted(np.cumsum(ascending), (1 - 1 / _NEGLIGIBLE) * error**2, side="right"))
    least = ascending[min(dropped, len(ascending) - 1)]
    return candidates[squares[candidates] >= least] if squares[largest] else np.array([largest])

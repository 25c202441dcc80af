"""Sparse LU: SuperLU factorises, and the factors are then kept and applied as plain arrays.

A SuperLU object reserves many times the address space that it fills, and does not say how much. Its solves also work
down one column at a time, where ours run across the columns, five times faster.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import SuperLU, splu

from ...errors import SolveError
from ..runtime.checks import Array, Matrix, Sparse
from ..runtime.jit import inlined, kernel
from .tall import solve_in_threads

# A diagonal entry this large in its column stays the pivot, which keeps the ordering's low fill. A multiplier's pivot
# is a small Schur complement, and still sound.
_PIVOT_THRESHOLD, _SADDLE_THRESHOLD = 0.05, 1e-3
_MOST_WEAK = 0.1  # the share of the diagonal that may be too small for a pivot
_PANEL, _RELAX = 8, 4  # SuperLU's blocking: a third faster than its defaults on 2-D meshes, and the same in 3-D


class SparseLU:
    """With a symmetric pattern, `order` may give the order of elimination; otherwise SuperLU chooses it.

    The last rows of a saddle-point matrix belong to its `multipliers`.
    """

    def __init__(
        self, matrix: Matrix, symmetric_pattern: bool, order: Array | None = None, multipliers: int = 0
    ) -> None:
        threshold = _SADDLE_THRESHOLD if multipliers else _PIVOT_THRESHOLD
        if not _has_diagonal_pivots(matrix, matrix.shape[0] - multipliers, threshold):
            symmetric_pattern = False
            order = None
        ordered = sp.csc_matrix(matrix if order is None else matrix[order][:, order])
        lu = _superlu(ordered, symmetric_pattern, order, threshold)
        place = slice(None) if order is None else np.argsort(order)
        self.rows, self.columns = lu.perm_r[place].copy(), lu.perm_c[place].copy()
        self.lower, self.upper = _triangle(lu.L), _triangle(lu.U)
        self.nonzeros = len(self.lower[2]) + len(self.upper[2])
        self.nbytes = sum(part.nbytes for part in (self.rows, self.columns, *self.lower, *self.upper))

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        into, out_of = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        first, second = (self.upper, self.lower) if transpose else (self.lower, self.upper)
        substitute = _substitute_by_rows if transpose else _substitute_by_columns

        def solve_in_place(x: Array) -> None:
            substitute(*first, x, True)
            substitute(*second, x, False)

        return solve_in_threads(solve_in_place, rhs, self.lower[2].dtype, into, out_of, self.nonzeros)


def minimum_degree(graph: Matrix) -> Array:
    """SuperLU's order for a symmetric pattern, which it gives only with the factors of some matrix."""
    dominant = sp.csc_matrix(graph + sp.diags_array(1 + graph.sum(axis=1)))
    return np.argsort(_superlu(dominant, True, None, 0.0).perm_c)


def _has_diagonal_pivots(matrix: Matrix, states: int, threshold: float) -> bool:
    """Whether most diagonal entries can be pivots, as a symmetric order assumes. Exchanges of rows fill it in."""
    magnitudes = abs(matrix[:states][:, :states])
    is_weak = magnitudes.diagonal() < threshold * np.ravel(magnitudes.max(axis=0).toarray())
    return bool(is_weak.mean() < _MOST_WEAK)


def _superlu(matrix: Matrix, symmetric_pattern: bool, order: Array | None, threshold: float) -> SuperLU:
    # SuperLU reads out of bounds once a column has no entry left to pivot on.
    if not matrix.diagonal().all() and structural_rank(sp.csr_matrix(matrix != 0)) < matrix.shape[0]:
        raise SolveError("the matrix is singular")
    try:
        if not symmetric_pattern:
            return splu(matrix)
        ordering = "MMD_AT_PLUS_A" if order is None else "NATURAL"
        return splu(matrix, ordering, threshold, _RELAX, _PANEL, options={"SymmetricMode": True})
    except (RuntimeError, SystemError) as error:  # the only other way in which SuperLU fails is a refused allocation
        raise (SolveError("the matrix is singular") if "singular" in str(error) else MemoryError(str(error))) from None


def _triangle(factor: Sparse) -> tuple[Array, Array, Array, Array]:
    """Compressed columns with a zero for each diagonal entry, and then the reciprocals of those."""
    parts = factor.indptr, factor.indices, factor.data
    return *parts, _take_diagonal(*parts)


@kernel
def _take_diagonal(starts: Array, indices: Array, values: Array) -> Array:
    reciprocals = np.empty(len(starts) - 1, values.dtype)
    for j in range(len(reciprocals)):
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            if indices[entry] == j:
                reciprocals[j], values[entry] = 1 / values[entry], 0
    return reciprocals


@kernel
def _substitute_by_columns(
    starts: Array, indices: Array, values: Array, reciprocals: Array, x: Array, downwards: bool
) -> None:
    n, width = x.shape
    solved = np.empty(width, x.dtype)
    for step in range(n):
        j = step if downwards else n - 1 - step
        if width == 1:  # a loop over one column would cost as much as its arithmetic
            x[j, 0] = only = x[j, 0] * reciprocals[j]
            for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                x[np.uint64(indices[entry]), 0] -= values[entry] * only
            continue
        for s in range(width):
            x[j, s] = solved[s] = x[j, s] * reciprocals[j]
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            weight, i = values[entry], np.uint64(indices[entry])
            for s in range(np.uint64(width)):
                x[i, s] -= weight * solved[s]


@kernel
def _substitute_by_rows(
    starts: Array, indices: Array, values: Array, reciprocals: Array, x: Array, downwards: bool
) -> None:
    """The stored columns are the rows of the transposed factor."""
    n, width = x.shape
    total = np.empty(width, x.dtype)
    for step in range(n):
        j = step if downwards else n - 1 - step
        if width == 1:
            only = x[j, 0]
            for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                only -= values[entry] * x[np.uint64(indices[entry]), 0]
            x[j, 0] = only * reciprocals[j]
            continue
        for s in range(width):
            total[s] = x[j, s]
        _gather(total, -1.0, indices, values, starts[j], starts[j + 1], x)
        for s in range(width):
            x[j, s] = total[s] * reciprocals[j]


@inlined
def _gather(total: Array, sign: float, indices: Array, values: Array, start: int, stop: int, x: Array) -> None:
    """Add sign * values[e] * x[indices[e]] to `total` for start <= e < stop, four a pass to save stores."""
    width, entry, end = np.uint64(len(total)), np.uint64(start), np.uint64(stop)
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    while entry + four <= end:
        a, b, c, d = values[entry], values[entry + one], values[entry + two], values[entry + three]
        i, j = np.uint64(indices[entry]), np.uint64(indices[entry + one])
        k, m = np.uint64(indices[entry + two]), np.uint64(indices[entry + three])
        for s in range(width):
            total[s] += sign * (a * x[i, s] + b * x[j, s] + c * x[k, s] + d * x[m, s])
        entry += four
    for rest in range(entry, end):
        a, i = sign * values[rest], np.uint64(indices[rest])
        for s in range(width):
            total[s] += a * x[i, s]

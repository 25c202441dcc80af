"""LU factorisation of a matrix with a narrow band, as one-dimensional models have."""

import numpy as np
import scipy.linalg

from ...errors import SolveError
from ..runtime.checks import Array, Matrix, Sparse
from ..runtime.jit import kernel
from .tall import solve_in_threads


def entries_of(matrix: Sparse) -> tuple[Array, Array, Array]:
    """The rows, the columns and the values of a sparse matrix's nonzero entries."""
    csr = matrix.tocsr()
    kept, rows = csr.data != 0, np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))
    return rows[kept], csr.indices[kept], csr.data[kept]


def band_storage(matrix: Matrix, width: int, place: Array) -> Array:
    """LAPACK's layout, transposed, of the sparse matrix whose row and column i move to place[i]."""
    rows, columns, values = entries_of(matrix)
    band = np.zeros((matrix.shape[0], 3 * width + 1), values.dtype)
    band[place[columns], 2 * width + place[rows] - place[columns]] = values
    return band


class BandedLU:
    """LAPACK factorises. Its banded solve takes one column at a time, so ours, across columns, replaces it."""

    def __init__(self, band: Array, width: int, place: Array | slice) -> None:
        (gbtrf,) = scipy.linalg.get_lapack_funcs(("gbtrf",), (band,))
        lu, self.pivots, info = gbtrf(band.T, width, width, overwrite_ab=True)
        if info:
            raise SolveError("the matrix is singular")
        self.lu, self.width, self.place = np.ascontiguousarray(lu.T), width, place
        self.lu[:, 2 * width] = 1 / self.lu[:, 2 * width]
        self.nbytes = self.lu.nbytes + self.pivots.nbytes

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        in_place = substitute_transposed if transpose else substitute
        return solve_in_threads(
            lambda x: in_place(self.lu, self.pivots, self.width, x),
            rhs,
            self.lu.dtype,
            self.place,
            self.place,
            self.lu.size,
        )


@kernel
def substitute(lu: Array, pivots: Array, width: int, x: Array) -> None:
    n, columns = x.shape
    for j in range(n):
        if pivots[j] != j:
            for s in range(columns):
                x[j, s], x[pivots[j], s] = x[pivots[j], s], x[j, s]
        for d in range(1, min(width, n - 1 - j) + 1):
            weight, i = lu[j, 2 * width + d], j + d
            for s in range(columns):
                x[i, s] -= weight * x[j, s]
    for j in range(n - 1, -1, -1):
        for d in range(1, min(2 * width, n - 1 - j) + 1):
            weight, i = lu[j + d, 2 * width - d], j + d
            if weight != 0:
                for s in range(columns):
                    x[j, s] -= weight * x[i, s]
        weight = lu[j, 2 * width]
        for s in range(columns):
            x[j, s] *= weight


@kernel
def substitute_transposed(lu: Array, pivots: Array, width: int, x: Array) -> None:
    n, columns = x.shape
    for j in range(n):
        for d in range(1, min(2 * width, j) + 1):
            weight, i = lu[j, 2 * width - d], j - d
            if weight != 0:
                for s in range(columns):
                    x[j, s] -= weight * x[i, s]
        weight = lu[j, 2 * width]
        for s in range(columns):
            x[j, s] *= weight
    for j in range(n - 1, -1, -1):
        for d in range(1, min(width, n - 1 - j) + 1):
            weight, i = lu[j, 2 * width + d], j + d
            for s in range(columns):
                x[j, s] -= weight * x[i, s]
        if pivots[j] != j:
            for s in range(columns):
                x[j, s], x[pivots[j], s] = x[pivots[j], s], x[j, s]

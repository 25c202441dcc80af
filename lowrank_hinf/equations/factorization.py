"""LU factorisations with one interface: dense, banded (after reordering) and general sparse."""

import warnings
from typing import Any, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..errors import SolveError
from ..runtime.checks import Array, Matrix
from ..runtime.jit import kernel

_WIDEST_BAND = 16


class Factorization(Protocol):
    nbytes: int

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for the columns of `rhs`. The transpose is never conjugated."""


class Family:
    """Factorises the combinations A - shift E of two matrices, whose pattern is analysed once."""

    def __init__(self, A: Matrix, E: Matrix) -> None:
        self.A, self.E = A, E
        self.sparse = sp.issparse(A)
        self.order: Array | None = None
        self.bands: list[Array] = []
        if not self.sparse:
            return
        pattern = sp.csr_array(abs(A) + abs(E))
        pattern.data[:] = 1
        self.symmetric_pattern = (pattern != pattern.T).nnz == 0
        entries, place = pattern.tocoo(), np.arange(A.shape[0])
        if np.abs(entries.row - entries.col).max(initial=0) > _WIDEST_BAND:
            self.order = reverse_cuthill_mckee(sp.csr_matrix(pattern + pattern.T), symmetric_mode=True)
            place = np.argsort(self.order)
        self.width = int(np.abs(place[entries.row] - place[entries.col]).max(initial=0))
        if self.width <= _WIDEST_BAND:
            self.bands = [self._band(M.tocoo(), place) for M in (A, E)]

    @property
    def costly(self) -> bool:
        """Whether factorising costs many solves, so that shifts are worth reusing."""
        return not self.bands and self.A.shape[0] > 200

    def factor(self, shift: complex) -> Factorization:
        """Raises `SolveError` if the matrix is exactly singular."""
        if self.bands:
            return _Banded(self.bands[0] - shift * self.bands[1], self.width, self.order)
        matrix = self.A - shift * self.E
        return _Sparse(matrix, self.symmetric_pattern) if self.sparse else _Dense(np.asarray(matrix))

    def _band(self, entries: Any, place: Array) -> Array:
        band = np.zeros((entries.shape[0], 3 * self.width + 1), entries.dtype)  # LAPACK's layout, transposed
        band[place[entries.col], 2 * self.width + place[entries.row] - place[entries.col]] = entries.data
        return band


def factorize(matrix: Matrix) -> Factorization:
    return Family(matrix, sp.csr_array(matrix.shape)).factor(0.0)


class _Dense:
    def __init__(self, matrix: Array) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
            self.lu = scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        if not np.diagonal(self.lu[0]).all():
            raise SolveError("the matrix is singular")
        self.nbytes = matrix.nbytes

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        lu, pivots = self.lu
        # SciPy shifts the pivots in place while it solves, so threads must not share them.
        return scipy.linalg.lu_solve((lu, pivots.copy()), rhs, trans=int(transpose), check_finite=False)


class _Sparse:
    def __init__(self, matrix: Matrix, symmetric_pattern: bool) -> None:
        options: dict[str, Any] = {}
        if symmetric_pattern:
            options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.05, "options": {"SymmetricMode": True}}
        try:
            self.lu = splu(sp.csc_matrix(matrix), **options)
        except RuntimeError:
            raise SolveError("the matrix is singular") from None
        self.real = matrix.dtype.kind != "c"
        self.nbytes = self.lu.nnz * (matrix.dtype.itemsize + 4)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        if self.real and rhs.dtype.kind == "c":
            return self.solve(rhs.real, transpose) + 1j * self.solve(rhs.imag, transpose)
        return np.ascontiguousarray(self.lu.solve(rhs, "T" if transpose else "N"))


class _Banded:
    """LAPACK factorises. Its banded solve takes one column at a time, so ours, across columns, replaces it."""

    def __init__(self, band: Array, width: int, order: Array | None) -> None:
        (gbtrf,) = scipy.linalg.get_lapack_funcs(("gbtrf",), (band,))
        lu, self.pivots, info = gbtrf(band.T, width, width, overwrite_ab=True)
        if info:
            raise SolveError("the matrix is singular")
        self.lu, self.width, self.order = np.ascontiguousarray(lu.T), width, order
        self.lu[:, 2 * width] = 1 / self.lu[:, 2 * width]
        self.nbytes = self.lu.nbytes + self.pivots.nbytes

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        dtype = np.result_type(rhs, self.lu)
        x = np.array(rhs if self.order is None else rhs[self.order], dtype, order="C")
        columns = x.reshape(len(x), -1).view(self.lu.dtype)
        (_solve_transposed if transpose else _solve_banded)(self.lu, self.pivots, self.width, columns)
        if self.order is not None:
            x[self.order] = x.copy()
        return x


@kernel
def _solve_banded(lu: Array, pivots: Array, width: int, x: Array) -> None:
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
def _solve_transposed(lu: Array, pivots: Array, width: int, x: Array) -> None:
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

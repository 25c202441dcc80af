"""Factorisations with one interface: dense, banded (after reordering), symmetric sparse and general sparse."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrs, zgetrs

from ..errors import SolveError
from ..runtime.checks import Array, Matrix, dense
from .banded import BandedLU, band_storage
from .ldlt import Analysis, Ldlt, is_suitable, is_symmetric
from .ordering import WIDEST_BAND, Pattern
from .sparse_lu import SparseLU

_FULLEST = 0.1  # with a larger share of nonzero entries, dense kernels are faster and the factors fill in anyway
_FULLEST_FACTORS = 0.4  # the same for the factors, which take half as much memory again as dense ones, entry for entry
_TINY = 16  # states; LAPACK is as fast as any kernel, and needs no compiling
_COSTLY_FROM = 200  # states; smaller factorisations take no longer than the Python around them


class Factorization(Protocol):
    nbytes: int

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for the columns of `rhs`. The transpose is never conjugated."""


def is_sparse(matrix: Matrix) -> bool:
    """Whether a square matrix is sparse in fact, and not only in name. A narrow band always is."""
    n = matrix.shape[0]
    return sp.issparse(matrix) and matrix.nnz <= n * max(_FULLEST * n, WIDEST_BAND)


def identity(n: int) -> Matrix:
    return sp.csr_array((np.ones(n), np.arange(n, dtype=np.int32), np.arange(n + 1, dtype=np.int32)), (n, n))


class Family:
    """Factorises the combinations A - shift E of two matrices, whose pattern is analysed once.

    With J, it is the saddle-point matrix [[A - shift E, Jᵀ], [J, 0]], and a solve leaves out the multipliers.
    """

    def __init__(self, A: Matrix, E: Matrix, J: Matrix | None = None) -> None:
        self.A, self.E, self.J = A, E, J
        self.pattern = Pattern.of(A, E, J) if is_sparse(A) and is_sparse(E) and A.shape[0] > _TINY else None
        self.bands: list[Array] = []
        if self.pattern is not None and self.pattern.banded:
            place = np.arange(A.shape[0])[self.pattern.band_place]
            self.bands = [band_storage(M, self.pattern.width, place) for M in (A, E)]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "analysis"}

    @property
    def costly(self) -> bool:
        """Whether factorising costs many solves, so that shifts are worth reusing."""
        return not self.bands and self.A.shape[0] > _COSTLY_FROM

    @cached_property
    def is_symmetric(self) -> bool:
        return is_symmetric(self.A) and is_symmetric(self.E)

    @cached_property
    def analysis(self) -> Analysis | None:
        """For LDLᵀ, if that applies and pays."""
        if not (self.pattern and self.costly and self.J is None and self.is_symmetric and is_suitable(self.A)):
            return None
        return Analysis(self.A, self.E, self.pattern.solid)

    def factor(self, shift: complex) -> Factorization:
        """Raises `SolveError` if the matrix is exactly singular."""
        pattern, lu = self.pattern, None
        if pattern is not None and self.bands:
            return BandedLU(self.bands[0] - shift * self.bands[1], pattern.width, pattern.band_place)
        if self.analysis and (ldlt := self.analysis.factor(shift)):
            return ldlt
        matrix = np.asarray(dense(self.A) - shift * self.E) if pattern is None else self.A - shift * self.E
        matrix = matrix if self.J is None else _saddle(matrix, self.J)
        if pattern is not None:
            lu = SparseLU(matrix, pattern.symmetric, pattern.order, pattern.multipliers)
            if lu.nonzeros > _FULLEST_FACTORS * matrix.shape[0] ** 2:
                self.pattern = None
        whole: Factorization = lu or _DenseLU(matrix)
        return whole if self.J is None else _WithoutMultipliers(whole, self.J.shape[0])


def factor_bytes(A: Matrix, E: Matrix | None, J: Matrix | None = None) -> float:
    """An estimate of the size of one real factorisation of A - shift E."""
    n = A.shape[0]
    mass = identity(n) if E is None else E
    if not (is_sparse(A) and is_sparse(mass)):
        return 8.0 * n * n
    pattern = Pattern.of(A, mass, J)
    return min(8.0 * n * n, (8 if pattern.banded else 12) * pattern.factor_entries)


def is_definite(matrix: Matrix, sign: int, factors: Factorization | None) -> bool:
    """Whether a symmetric matrix is known to have only eigenvalues of this sign: by its factors, or by Gershgorin."""
    if isinstance(factors, Ldlt):
        return factors.inertia[sign < 0] == matrix.shape[0]
    return bool((2 * sign * matrix.diagonal() > np.ravel(abs(matrix).sum(axis=1))).all())


def factorize(matrix: Matrix, J: Matrix | None = None) -> Factorization:
    return Family(matrix, sp.csr_array(matrix.shape), J).factor(0.0)


def _saddle(matrix: Matrix, J: Matrix) -> Matrix:
    """Each row of J is scaled like the matrix where it acts, so that pivots compare entries of one size."""
    sizes = abs(matrix).max(axis=1)
    sizes = np.ravel(dense(sizes))
    J = sp.diags_array(np.where((scales := (J * J) @ sizes) > 0, scales, 1.0)) @ J
    if sp.issparse(matrix):
        return sp.block_array([[matrix, J.T], [J, None]], format="csr")
    return np.block([[matrix, dense(J).T], [dense(J), np.zeros((J.shape[0],) * 2)]])


class _WithoutMultipliers:
    def __init__(self, whole: Factorization, multipliers: int) -> None:
        self.whole, self.multipliers, self.nbytes = whole, multipliers, whole.nbytes

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        padded = np.concatenate([rhs, np.zeros((self.multipliers, *rhs.shape[1:]), rhs.dtype)])
        return np.ascontiguousarray(self.whole.solve(padded, transpose)[: len(rhs)])


class _DenseLU:
    def __init__(self, matrix: Array) -> None:
        (getrf,) = scipy.linalg.get_lapack_funcs(("getrf",), (matrix,))
        *self.lu, zero_pivot = getrf(matrix, overwrite_a=True)
        if zero_pivot:
            raise SolveError("the matrix is singular")
        self.nbytes = matrix.nbytes

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        lu, pivots = self.lu
        getrs = zgetrs if "c" in (lu.dtype.kind, rhs.dtype.kind) else dgetrs
        # SciPy shifts the pivots in place while it solves, so threads must not share them.
        return np.ascontiguousarray(getrs(lu, pivots.copy(), rhs, int(transpose))[0]) if rhs.size else rhs * lu[0, 0]

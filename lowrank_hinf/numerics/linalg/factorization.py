"""Factorisations with one interface: dense, banded, symmetric sparse, general sparse, or an iteration instead."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrs, zgetrs

from ...errors import SolveError, TooLargeError
from ..runtime.checks import Array, Matrix, dense, is_sparse
from ..runtime.memory import USABLE, available, format_bytes
from . import multigrid
from .approximate import Approximate
from .banded import BandedLU, band_storage
from .iterative import Map, NotConverged, Operator, conjugate_gradients
from .ldlt import Analysis, Ldlt, is_suitable, is_symmetric
from .ordering import WIDEST_BAND, Pattern
from .own_solver import Solve, Solver
from .sparse_lu import SparseLU

_FULLEST = 0.1  # with a larger share of nonzero entries, dense kernels are faster and the factors fill in anyway
_FULLEST_FACTORS = 0.4  # the same for the factors, which take half as much memory again as dense ones, entry for entry
_TINY = 16  # states; LAPACK is as fast as any kernel, and needs no compiling
_COSTLY_FROM = 200  # states; smaller factorisations take no longer than the Python around them
_COUNTED_FROM = 20_000  # states; the factors of fewer are not compared with the memory beforehand
_HELD_FACTORS = 4  # so many are to fit in memory, which leaves room for two or three and for the work on them
_MULTIGRID_WORK = 4e4  # on a solid mesh, the cube of the bandwidth for each state from which multigrid is the faster
_MOST_DEFINITE_STEPS = 1500  # of conjugate gradients; a mesh takes four for each cell along its side
_DEFINITE_RISK = 1e-5  # of missing an eigenvalue of the other sign


class Factorization(Protocol):
    nbytes: int

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for the columns of `rhs`. The transpose is never conjugated."""


def has_few_entries(matrix: Matrix) -> bool:
    """Whether a square matrix is sparse in fact, and not only in name. A narrow band always is."""
    n = matrix.shape[0]
    return is_sparse(matrix) and matrix.nnz <= n * max(_FULLEST * n, WIDEST_BAND)


def identity(n: int) -> Matrix:
    return sp.csr_array((np.ones(n), np.arange(n, dtype=np.int32), np.arange(n + 1, dtype=np.int32)), (n, n))


class Family:
    """Factorises the combinations A - shift E of two matrices, whose pattern is analysed once.

    With J, it is the saddle-point matrix [[A - shift E, Jᵀ], [J, 0]], and a solve leaves out the multipliers. `project`
    takes columns onto the null space of J. The `solver` may put iterations in the place of the factors.
    """

    def __init__(
        self, A: Matrix, E: Matrix, J: Matrix | None = None, solver: Solver = "direct", project: Map | None = None
    ) -> None:
        self.A = A
        self.E = E
        self.J = J
        self.project = project
        self.pattern = Pattern.of(A, E, J) if has_few_entries(A) and has_few_entries(E) and A.shape[0] > _TINY else None
        self.solver = chosen_solver(solver, self.pattern)
        self.bands: list[Array] = []
        if self.pattern is not None and self.pattern.banded and not self.iterates:
            place = np.arange(A.shape[0])[self.pattern.band_place]
            self.bands = [band_storage(M, self.pattern.width, place) for M in (A, E)]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("analysis", "_hierarchy")}

    @property
    def iterates(self) -> bool:
        return self.solver != "direct"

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

    @cached_property
    def _hierarchy(self) -> multigrid.Hierarchy:
        return multigrid.Hierarchy(self.A, self.E, self.is_symmetric)

    def factor(self, shift: complex) -> Factorization:
        """Raises `SolveError` if the matrix is exactly singular."""
        if self.solver == "direct":
            return self._factorised(shift, None)
        try:
            source = self.solver if callable(self.solver) else self._hierarchy
        except NotConverged as failure:
            factors = self._factorised(shift, f"multigrid does not suit this model: {failure}")
            self.solver = "direct"
            return factors

        def direct(cause: str) -> Solve:
            return self._factorised(shift, cause).solve

        return Approximate(self.A, self.E, shift, source, self.project, direct)

    def _factorised(self, shift: complex, cause: str | None) -> Factorization:
        """The `cause` tells why an iteration will not do."""
        pattern, lu = self.pattern, None
        if pattern is not None and self.A.shape[0] > _COUNTED_FROM and _least_bytes(pattern) > available():
            raise does_not_fit(pattern, cause)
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


def pattern_of(A: Matrix, E: Matrix | None, J: Matrix | None) -> Pattern | None:
    """None for matrices that are not sparse in fact."""
    mass = identity(A.shape[0]) if E is None else E
    return Pattern.of(A, mass, J) if has_few_entries(A) and has_few_entries(mass) else None


def factor_bytes(pattern: Pattern) -> float:
    """An estimate of the size of one real factorisation."""
    n = pattern.matrices[0].shape[0]
    return min(8.0 * n * n, (8 if pattern.banded else 12) * pattern.factor_entries)


def suits_multigrid(pattern: Pattern) -> bool:
    """Whether the factors would not fit, or would cost more than multigrid, on a model that it can take."""
    A = pattern.matrices[0]
    n = A.shape[0]
    if n <= _COUNTED_FROM or pattern.multipliers or pattern.banded or not A.diagonal().all():
        return False
    is_slower = pattern.solid and float(pattern.width) ** 3 > _MULTIGRID_WORK * n
    return is_slower or _HELD_FACTORS * factor_bytes(pattern) > USABLE * available()


def chosen_solver(solver: Solver, pattern: Pattern | None) -> Solver:
    """What runs for this pattern: never "auto". A dense matrix is factorised, as is one under a constraint."""
    if pattern is None or solver == "direct":
        return "direct"
    if callable(solver):
        return solver
    if solver == "auto" and not (suits_multigrid(pattern) and multigrid.is_installed()):
        return "direct"
    return "direct" if pattern.multipliers else "multigrid"


def ways_without_factors(pattern: Pattern) -> str:
    """The advice for a model whose factors do not fit."""
    own = "give a solver of your own by system.with_solver(function), or use a coarser model"
    if pattern.multipliers:
        return f"multigrid takes no constraint, so {own}"
    if not multigrid.is_installed():
        return f"multigrid needs none, so install it by pip install pyamg; or {own}"
    return f'use system.with_solver("multigrid"), {own}'


def does_not_fit(pattern: Pattern | None, cause: str | None = None) -> TooLargeError:
    """The `cause` tells why an iteration will not do."""
    size = "" if pattern is None else f", about {format_bytes(factor_bytes(pattern))},"
    fact = f"the factors of the model's matrix{size} do not fit in the {format_bytes(available())} available"
    if cause:
        return TooLargeError(f"{cause}, and {fact}; give a better solver by system.with_solver(function)")
    return TooLargeError(f"{fact}; {'use a coarser model' if pattern is None else ways_without_factors(pattern)}")


def _least_bytes(pattern: Pattern) -> float:
    """The estimate may be twice too large, and LDLᵀ has half the entries. Factorising takes more than the factors."""
    return factor_bytes(pattern) / 3


def is_definite(matrix: Matrix, sign: int, factors: Factorization | None) -> bool:
    """Whether a symmetric matrix is known to have only eigenvalues of this sign.

    That is by its factors, by Gershgorin's circles or, for one that is not factorised, by conjugate gradients.
    """
    n = matrix.shape[0]
    if isinstance(factors, Ldlt):
        return factors.inertia[sign < 0] == n
    if (2 * sign * matrix.diagonal() > np.ravel(abs(matrix).sum(axis=1))).all():
        return True
    return (factors is None or isinstance(factors, Approximate)) and bool(definite_steps(sign * matrix))


def definite_steps(matrix: Matrix, most: int = _MOST_DEFINITE_STEPS) -> int | None:
    """The steps in which conjugate gradients show that a symmetric matrix is positive definite, if they do."""
    n = matrix.shape[0]
    if not (matrix.diagonal() > 0).all():
        return None
    noise = np.sqrt(matrix.diagonal())[:, None] * np.random.default_rng(0).standard_normal((n, 1))
    try:
        return conjugate_gradients(Operator(matrix), noise, _DEFINITE_RISK / np.sqrt(n), most)[1]
    except NotConverged:
        return None


def factorize(matrix: Matrix, J: Matrix | None = None, solver: Solver = "direct") -> Factorization:
    return Family(matrix, sp.csr_array(matrix.shape), J, solver).factor(0.0)


def solved(factors: Factorization, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
    """An iteration stops at this relative `accuracy`."""
    if isinstance(factors, Approximate):
        return factors.solve(rhs, transpose, accuracy)
    return factors.solve(rhs, transpose)


def _saddle(matrix: Matrix, J: Matrix) -> Matrix:
    """Each row of J is scaled like the matrix where it acts, so that pivots compare entries of one size."""
    sizes = abs(matrix).max(axis=1)
    sizes = np.ravel(dense(sizes))
    J = sp.diags_array(np.where((scales := (J * J) @ sizes) > 0, scales, 1.0)) @ J
    if is_sparse(matrix):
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

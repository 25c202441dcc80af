"""The Kronecker-sum solver for users and other packages."""

from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ...errors import InputError, SolveError, warn_accuracy
from ..linalg.gramians import Gramians
from ..linalg.mass import MassMatrix
from ..linalg.pencil import Pencil
from ..linalg.stability import unstable_mode
from ..linalg.tall import column_norms
from ..runtime.checks import (
    Array,
    MatrixLike,
    dense,
    integer,
    is_sparse,
    numeric_array,
    real_matrix,
    square_matrix,
    tolerance,
)
from ..runtime.memory import require
from ..runtime.threads import blas_for
from .compressed import LowRank, as_low_rank
from .full import SchurSum, along_all_modes

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from tensorly.cp_tensor import CPTensor
    from tensorly.tt_tensor import TTTensor
    from tensorly.tucker_tensor import TuckerTensor

    from ..tensors.symmetric import SymmetricTensor

    Solved: TypeAlias = Array | SymmetricTensor | TuckerTensor | TTTensor
    Tensor: TypeAlias = ArrayLike | Solved | CPTensor

Update: TypeAlias = tuple[MatrixLike, MatrixLike]
_SMALL = 48
_DENSE_UP_TO = 3000


class KroneckerSumSolver:
    """Factorises A once, and solves ``L_k(A) x = b`` for any number of right sides and degrees.

    ``L_k(A) = A ⊗ E ⊗ ... ⊗ E + ... + E ⊗ ... ⊗ E ⊗ A``, with k summands and E the identity unless given.

    Parameters
    ----------
    A : real (n, n) matrix, dense or sparse
    E : real invertible (n, n) matrix, optional
    tol : float
        The relative error of the solution for a right side in low-rank form. Other solves are direct.
    update : a pair (U, V) of (n, columns) matrices, optional
        The matrix is then ``A + U Vᵀ``, as for a closed loop with U = B and V = Kᵀ. A sparse A stays sparse.
    """

    def __init__(
        self, A: MatrixLike, E: MatrixLike | None = None, *, tol: float = 1e-8, update: Update | None = None
    ) -> None:
        self._A = square_matrix("A", A)
        self.n = self._A.shape[0]
        self._mass = MassMatrix(None if E is None else square_matrix("E", E, self.n))
        self.tol = tolerance("tol", tol, 1e-14)
        self._update = None if update is None else _checked_update(update, self.n)

    def solve(self, b: "Tensor", degree: int | None = None) -> "Solved":
        """Solve ``L_k(A) x = b``.

        Parameters
        ----------
        b : array, `SymmetricTensor`, or a tensorly CP, Tucker or TT tensor
            An array is real or complex, and flat in `numpy.kron` order or with one axis a mode.
        degree : int
            Only a flat vector needs it.

        Returns
        -------
        x, in the form of `b`
            CP comes back as Tucker or, if that core would be large, as TT.
        """
        degree = None if degree is None else integer("degree", degree, 1)
        low_rank = as_low_rank(b)
        if low_rank is not None:
            self._check_shape(tuple(len(factor) for factor in low_rank.factors), degree)
            with blas_for(self.n):
                return self._solve_low_rank(low_rank).unwrapped(self.tol)
        array = numeric_array("b", b)
        shape = array.shape
        if degree is not None and array.size == self.n**degree and array.size == max(shape, default=1):
            shape = (self.n,) * degree
        self._check_shape(shape, degree)
        return self._solve_full(array.reshape(shape)).reshape(array.shape)

    def as_linear_operator(self, degree: int) -> LinearOperator:
        """The inverse of ``L_degree(A)`` on flat vectors: ``operator @ b`` solves, and so does its transpose.

        Parameters
        ----------
        degree : int

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
        """
        size = self.n ** integer("degree", degree, 1)
        return LinearOperator(
            (size, size),
            matvec=lambda b: self.solve(b, degree),
            rmatvec=lambda b: self._transposed.solve(b, degree),
            dtype=np.float64,
        )

    def _check_shape(self, shape: tuple[int, ...], degree: int | None) -> None:
        if shape != (self.n,) * (degree or len(shape) or 1):
            wanted = f"shape {(self.n,) * degree} or {self.n**degree} entries" if degree else f"axes of length {self.n}"
            raise InputError(
                f"b must have {wanted}, not shape {shape}" + ("; a flat vector needs degree=" if not degree else "")
            )

    def _solve_full(self, b: Array) -> Array:
        if b.ndim == 1:
            return self._inverse(b[:, None])[:, 0]
        with blas_for(self.n, small=800):
            if self._mass.E is not None:
                b = along_all_modes(b, [self._inverse_mass] * b.ndim)
            return self._schur.solve_full(b)

    def _solve_low_rank(self, b: LowRank) -> LowRank:
        if len(b.factors) < 2:
            raise InputError("a right side in low-rank form needs at least two modes")
        columns = np.hstack(list({id(factor): factor for factor in b.factors}.values()))
        columns = np.hstack([columns.real, columns.imag]) if columns.dtype.kind == "c" else columns
        sizes = column_norms(columns)
        columns = columns[:, sizes > 0] / sizes[sizes > 0] if sizes.any() else np.eye(self.n, 1)
        if self.n > max(_SMALL, 6 * columns.shape[1]):
            try:
                return self._solve_projected(b, columns)
            except SolveError:
                if self.n > _DENSE_UP_TO:
                    raise
        return b.solved(self._standard, self._schur, self._inverse_mass, np.eye(self.n), self.tol)

    def _solve_projected(self, b: LowRank, columns: Array) -> LowRank:
        """The solution is an integral of trajectories from the factors, so their Gramian's range carries it."""
        previous, change, pencil = None, np.inf, self._stable_pencil
        for accuracy in np.maximum(1e-15, self.tol * np.array([1, 1 / 30, 1e-3, 1e-5])):
            U = np.linalg.qr(Gramians(pencil).factor(columns, accuracy))[0]
            mass = U.T @ self._mass.apply(U)
            if np.linalg.eigvalsh(mass + mass.T)[0] > 0:
                left = np.linalg.solve(mass, U.T)
            else:
                left = self._mass.solve(U, transpose=True).T
            A = left @ self._applied(U)
            x = b.solved(A, SchurSum(A), left, U, self.tol)
            if previous is not None and (change := x.distance(previous)) <= self.tol:
                return x
            previous = x
        warn_accuracy(f"the solution settled only to {change:.1e}, not tol={self.tol:g}, as A is stiff; loosen tol")
        return x

    def _applied(self, X: Array) -> Array:
        return self._A @ X if self._update is None else self._A @ X + self._update[0] @ (self._update[1].T @ X)

    def _dense(self) -> Array:
        return dense(self._A) if self._update is None else dense(self._A) + self._update[0] @ self._update[1].T

    def _pencil(self, sign: float) -> Pencil:
        pencil = Pencil.of(sign * self._A, self._mass.E)
        return pencil if self._update is None else pencil.with_feedback(sign * self._update[0], self._update[1])

    @cached_property
    def _stable_pencil(self) -> Pencil:
        E = self._mass.E
        likely = 1.0 if (self._A.diagonal() * (1 if E is None else E.diagonal())).sum() <= 0 else -1.0
        for sign in (likely, -likely):
            if unstable_mode(pencil := self._pencil(sign)) is None:
                return pencil
        raise SolveError("a low-rank solve needs all eigenvalues of A on one side of the imaginary axis; shift A")

    @cached_property
    def _standard(self) -> Array:
        require(8 * 8 * self.n**2, f"the Schur form of {self.n} × {self.n}", "give the right side in a low-rank form")
        return self._mass.solve(self._dense())

    @cached_property
    def _schur(self) -> SchurSum:
        return SchurSum(self._standard)

    @cached_property
    def _inverse_mass(self) -> Array:
        return self._mass.solve(np.eye(self.n))

    @cached_property
    def _bordered(self) -> MassMatrix:
        """An update borders the matrix, since Woodbury's formula fails for a singular A, as with an integrator."""
        matrix = self._A
        if self._update is not None:
            U, V = self._update
            matrix = sp.block_array([[self._A, U], [V.T, -sp.eye_array(U.shape[1])]], format="csr")
        try:
            regular = MassMatrix(matrix, solver="direct")
            regular.require_regular()
        except InputError:
            raise SolveError("the Kronecker sum of degree 1, A itself, is singular; shift A") from None
        return regular

    def _inverse(self, b: Array) -> Array:
        border = 0 if self._update is None else self._update[0].shape[1]
        return self._bordered.solve(np.pad(b, ((0, border), (0, 0))))[: self.n]

    @cached_property
    def _transposed(self) -> "KroneckerSumSolver":
        E = None if self._mass.E is None else self._mass.E.T
        return KroneckerSumSolver(self._A.T, E, tol=self.tol, update=self._update and self._update[::-1])

    def __repr__(self) -> str:
        return f"KroneckerSumSolver(n={self.n}, {'sparse' if is_sparse(self._A) else 'dense'})"


def _checked_update(update: Update, n: int) -> tuple[Array, Array] | None:
    if not isinstance(update, tuple | list) or len(update) != 2:
        raise InputError("update must be a pair (U, V), for the matrix A + U Vᵀ")
    U, V = (dense(real_matrix(f"{name} of update", part, "column")) for name, part in zip("UV", update, strict=True))
    if U.shape != V.shape or len(U) != n:
        hint = "; for A + B K, give (B, K.T)" if U.shape == V.T.shape else ""
        raise InputError(f"U and V of update must have {n} rows and one shape, not {U.shape} and {V.shape}{hint}")
    return (np.ascontiguousarray(U), np.ascontiguousarray(V)) if U.size else None


def solve_kronecker_sum(
    A: MatrixLike,
    b: "Tensor",
    degree: int | None = None,
    *,
    E: MatrixLike | None = None,
    tol: float = 1e-8,
    update: Update | None = None,
) -> "Solved":
    """Solve ``L_k(A) x = b`` once, for the Kronecker sum of k copies of A.

    Parameters
    ----------
    A, E, tol, update : as for `KroneckerSumSolver`
    b, degree : as for `KroneckerSumSolver.solve`

    Returns
    -------
    x, in the form of `b`
    """
    return KroneckerSumSolver(A, E, tol=tol, update=update).solve(b, degree)

"""The pencil (A + left rightᵀ, E) of a linear system under feedback, and solves with its shifts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..errors import SolveError
from ..runtime.checks import EPS, Array, Matrix, dense
from ..runtime.memory import available
from .factorization import Factorization, Family

_CACHE_BYTES = 2**31


class _Shifts:
    """Factorisations of A - shift E. Feedback and transposition leave them valid, so pencils share them."""

    def __init__(self, A: Matrix, E: Matrix | None) -> None:
        mass = sp.eye_array(A.shape[0], format="csr") if E is None else E
        self.A, self.E = A, E
        self.family = Family(A, mass) if sp.issparse(A) and sp.issparse(mass) else Family(dense(A), mass)
        self.norms = (matrix_norm(A), matrix_norm(mass))
        self.cache: dict[complex, Factorization] = {}
        self.budget = min(_CACHE_BYTES // (1 if self.family.costly else 2), available() // 6)

    @cached_property
    def transposes(self) -> tuple[Matrix, Matrix | None]:
        A, E = (sp.csr_array(M.T) if sp.issparse(M) else M if M is None else M.T for M in (self.A, self.E))  # type: ignore[union-attr]
        return A, E

    def factor(self, shift: complex) -> Factorization:
        found = self.cache.pop(shift, None) or self.family.factor(shift)
        self.cache[shift] = found
        while len(self.cache) > 1 and sum(entry.nbytes for entry in self.cache.values()) > self.budget:
            del self.cache[next(iter(self.cache))]
        return found


@dataclass(frozen=True, eq=False)
class Pencil:
    """The dynamics E x' = (A + left rightᵀ) x. Vectors are columns."""

    shifts: _Shifts
    left: Array | None = None
    right: Array | None = None
    transposed: bool = False

    @classmethod
    def of(cls, A: Matrix, E: Matrix | None = None) -> "Pencil":
        return cls(_Shifts(A, E))

    @property
    def n(self) -> int:
        return self.shifts.A.shape[0]

    @property
    def T(self) -> "Pencil":
        return Pencil(self.shifts, self.right, self.left, not self.transposed)

    @property
    def rate_floor(self) -> float:
        """A decay rate below this cannot be told from zero."""
        return 50 * EPS * (self.shifts.norms[0] / self.shifts.norms[1] or 1.0)

    def with_feedback(self, left: Array, right: Array) -> "Pencil":
        return replace(self, left=left, right=right)

    def release(self) -> None:
        """Free the cached factorisations."""
        self.shifts.cache.clear()

    def apply(self, X: Array) -> Array:
        product = (self.shifts.transposes[0] if self.transposed else self.shifts.A) @ X
        return product if self.left is None or self.right is None else product + self.left @ (self.right.T @ X)

    def mass(self, X: Array) -> Array:
        E = self.shifts.transposes[1] if self.transposed else self.shifts.E
        return X if E is None else E @ X

    def solver(self, shift: complex) -> Callable[[Array], Array]:
        """A function that solves (A + left rightᵀ - shift E) X = R."""
        lu = self.shifts.factor(shift)
        left, right = self.left, self.right
        if left is None or right is None:
            return lambda R: lu.solve(R, self.transposed)
        response = lu.solve(left, self.transposed)
        coupling = right.T @ response
        try:
            inverse = np.linalg.inv(np.eye(len(coupling)) + coupling)
        except np.linalg.LinAlgError:
            raise SolveError("the matrix is singular") from None

        def woodbury(R: Array) -> Array:
            X = lu.solve(R, self.transposed)
            X -= response @ (inverse @ _real_product(right.T, X))
            return X

        def refined(R: Array) -> Array:
            X = woodbury(R)
            return X + woodbury(R - self.apply(X) + shift * self.mass(X))

        # The formula cancels about as many digits as the coupling is large: at high gain, or near a pole of A.
        return refined if np.abs(coupling).max(initial=0) > 1e3 else woodbury

    def slowest_rate(self) -> float:
        """The smallest modulus of an eigenvalue, within a small factor."""
        solve = self.solver(3.7 * self.rate_floor)
        x, growth = np.random.default_rng(0).standard_normal((self.n, 1)), []
        for _ in range(8):
            x = solve(self.mass(x / np.linalg.norm(x)))
            growth.append(np.linalg.norm(x))
        return float(np.exp(-np.mean(np.log(growth[2:]))))


def matrix_norm(matrix: Matrix) -> float:
    """A cheap upper bound on the 2-norm."""
    magnitudes = abs(matrix)
    return float(np.sqrt(magnitudes.sum(axis=0).max()) * np.sqrt(magnitudes.sum(axis=1).max()))


def _real_product(real: Array, X: Array) -> Array:
    """real @ X without the complex copy of `real` that NumPy would make."""
    if X.dtype.kind == "c" and X.ndim == 2 and X.flags.c_contiguous:
        return (real @ X.view(np.float64)).view(np.complex128)
    return real @ X

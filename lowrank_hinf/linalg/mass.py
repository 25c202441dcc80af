"""A mass matrix with its constraint, factorised once and checked for being invertible."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, SolveError
from ..runtime.checks import EPS, Array, Matrix, transposed
from .constraint import Constraint
from .factorization import Factorization, factorize, is_definite
from .ldlt import is_symmetric
from .pencil import Pencil
from .shifts import matrix_norm


class SingularMass(InputError):
    """E has no inverse."""


class MassMatrix:
    """E, or the identity for None. `condition` is estimated after scaling rows and columns, so units do not count.

    With a constraint, a solve gives the x with J x = 0 and E x = b + Jᵀλ.
    """

    def __init__(self, E: Matrix | None, constraint: Constraint | None = None) -> None:
        self.E, self.constraint = E, constraint
        self._lu: Factorization | None = None
        self.condition = 1.0 if E is None else self._estimate_condition(E)
        if not self.condition < 0.05 / EPS:
            raise SingularMass(
                "the mass matrix E is singular to working precision; PolynomialSystem.from_descriptor eliminates "
                "algebraic equations of index 1, and those of the form J x = 0 can be given as J"
            )

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_lu": None}  # the factors are larger than E, and quick to repeat

    @property
    def J(self) -> Matrix | None:
        return None if self.constraint is None else self.constraint.J

    @cached_property
    def is_symmetric(self) -> bool:
        return self.E is None or is_symmetric(self.E)

    @cached_property
    def is_definite(self) -> bool:
        """Whether E is known to be symmetric and positive definite."""
        return self.E is None or (self.is_symmetric and is_definite(self.E, 1, self._lu))

    @cached_property
    def _transpose(self) -> Matrix:
        return None if self.E is None else transposed(self.E)

    def transposed(self) -> "MassMatrix":
        return MassMatrix(self._transpose, self.constraint)

    def pencil(self, A: Matrix) -> Pencil:
        return Pencil.of(A, self.E, self.constraint)

    def apply(self, X: Array, transpose: bool = False) -> Array:
        return X if self.E is None else (self._transpose if transpose else self.E) @ X

    def solve(self, X: Array, transpose: bool = False) -> Array:
        if self.E is None or X.size == 0:
            return X if self.constraint is None else self.constraint.project(X)
        if self._lu is None:
            self._lu = factorize(self.E, self.J)
        return self._lu.solve(X, transpose)

    def consistent(self, X: Array) -> Array:
        """The states on the constraint to which an impulse of the multiplier takes these."""
        return X if self.constraint is None else self.solve(self.apply(X))

    def through_consistent(self, covectors: Array) -> Array:
        """The transpose of `consistent`."""
        return covectors if self.constraint is None else self.apply(self.solve(covectors, True), True)

    def restricted(self, X: Array) -> Array:
        """Coordinates in a dense basis of the constraint's null space."""
        return X if self.constraint is None else self.constraint.basis.T @ X

    def lifted(self, Z: Array) -> Array:
        return Z if self.constraint is None else self.constraint.basis @ Z

    def _estimate_condition(self, E: Matrix) -> float:
        rows = abs(E).sum(axis=1)
        if not (rows.all() and abs(E).sum(axis=0).all()):
            return np.inf
        scaled = sp.diags_array(1 / rows) @ E
        columns = abs(scaled).sum(axis=0)
        x, growth = np.random.default_rng(0).standard_normal(len(rows)), 1.0
        try:
            with np.errstate(all="ignore"):
                for _ in range(2):
                    x = columns * self.solve(rows * x / np.linalg.norm(x))
                    x = rows * self.solve(columns * x / np.linalg.norm(x), transpose=True)
                    growth = float(np.linalg.norm(x))
        except SolveError:
            return np.inf
        return max(1.0, growth * matrix_norm(scaled @ sp.diags_array(1 / columns))) if np.isfinite(growth) else np.inf

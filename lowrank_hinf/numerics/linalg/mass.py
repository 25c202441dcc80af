"""A mass matrix with its constraint, and the way in which the model's matrices are solved with."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...errors import InputError, SolveError
from ..runtime.checks import EPS, Array, Matrix, is_sparse, transposed
from ..runtime.simd import WIDTH
from ..runtime.threads import Team
from .constraint import Constraint
from .factorization import Factorization, definite_steps, factorize, is_definite, pattern_of
from .iterative import NotConverged, Operator, conjugate_gradients
from .ldlt import is_symmetric
from .own_solver import Solver, transposed_solver
from .pencil import Pencil
from .shifts import matrix_norm

_LARGE = 20_000  # states; a larger E is not factorised before a solve needs that
_MOST_STEPS = 300  # of conjugate gradients; the mass matrix of finite elements takes 20 to 100 on any mesh
_CONDITION_A_SQUARED_STEP = 0.01  # steps grow as the root of the condition number
_ITERATED_FROM = 500_000  # states on a plane mesh; from here the factors of E would crowd out those of A


class SingularMass(InputError):
    """E has no inverse."""


class MassMatrix:
    """E, or the identity for None. `solver` is that of the pencils that are formed with it.

    With a constraint, a solve gives the x with J x = 0 and E x = b + Jᵀλ. A singular E is refused: a small one at once,
    and a large one by the first solve, unless a row or a column is zero.
    """

    def __init__(self, E: Matrix | None, constraint: Constraint | None = None, solver: Solver = "auto") -> None:
        self.E = E
        self.constraint = constraint
        self.solver = solver
        self._lu: Factorization | None = None
        if E is not None and (E.shape[0] <= _LARGE or not is_sparse(E) or _has_empty_line(E)):
            self.require_regular()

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
        if self.E is None or self._steps:
            return True
        return self.is_symmetric and is_definite(self.E, 1, self._factors())

    @cached_property
    def condition(self) -> float:
        """An estimate, after scaling rows and columns, so that units do not count."""
        if self.E is None:
            return 1.0
        return max(1.0, _CONDITION_A_SQUARED_STEP * self._steps**2) if self._steps else self._estimate_condition(self.E)

    @cached_property
    def _steps(self) -> int | None:
        """Those in which conjugate gradients show that a large E is definite, if they do."""
        is_large = self.E is not None and self.E.shape[0] > _LARGE and is_sparse(self.E)
        return definite_steps(self.E, _MOST_STEPS) if is_large and self.is_symmetric else None

    @cached_property
    def _iterates(self) -> bool:
        """Whether E is better solved by conjugate gradients: where the factors of such a matrix are to be avoided."""
        if self.E is None or self.solver == "direct" or not self._steps:
            return False
        pattern = pattern_of(self.E, None, None)
        if pattern is None or (pattern.banded and self.constraint is None):
            return False
        is_costly = self.constraint is None and (pattern.solid or self.E.shape[0] > _ITERATED_FROM)
        return is_costly or self.solver != "auto"

    @cached_property
    def _transpose(self) -> Matrix:
        return None if self.E is None else transposed(self.E)

    def transposed(self) -> "MassMatrix":
        return MassMatrix(self._transpose, self.constraint, transposed_solver(self.solver))

    def pencil(self, A: Matrix) -> Pencil:
        self.require_regular()
        return Pencil.of(A, self.E, self.constraint, self.solver)

    def apply(self, X: Array, transpose: bool = False) -> Array:
        return X if self.E is None else (self._transpose if transpose else self.E) @ X

    def solve(self, X: Array, transpose: bool = False) -> Array:
        if self.E is None or X.size == 0:
            return X if self.constraint is None else self.constraint.project(X)
        if self._iterates and X.dtype.kind != "c" and np.isfinite(X).all():
            with suppress(NotConverged):
                return self._iterated(self.E, X)
        self.require_regular()
        return self._factors().solve(X, transpose)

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

    def _factors(self) -> Factorization:
        if self._lu is None:
            self._lu = factorize(self.E, self.J)
        return self._lu

    def _iterated(self, E: Matrix, X: Array) -> Array:
        operator = Operator(E, None if self.constraint is None else self.constraint.project)
        columns = X.reshape(len(X), -1)
        found = np.empty(columns.shape)
        width = WIDTH if columns.shape[1] > WIDTH else WIDTH // 2

        def solve(start: int) -> None:
            part = slice(start, start + width)
            found[:, part] = conjugate_gradients(operator, columns[:, part], 10 * EPS, 2 * _MOST_STEPS)[0]

        Team().run(solve, range(0, columns.shape[1], width))
        return found.reshape(X.shape)

    def require_regular(self) -> None:
        if not self.condition < 0.05 / EPS:
            raise SingularMass(
                "the mass matrix E is singular to working precision; PolynomialSystem.from_descriptor eliminates "
                "algebraic equations of index 1, and those of the form J x = 0 can be given as J"
            )

    def _estimate_condition(self, E: Matrix) -> float:
        if _has_empty_line(E):
            return np.inf
        rows = abs(E).sum(axis=1)
        scaled = sp.diags_array(1 / rows) @ E
        columns = abs(scaled).sum(axis=0)
        x, growth = np.random.default_rng(0).standard_normal(len(rows)), 1.0
        try:
            with np.errstate(all="ignore"):
                for _ in range(2):
                    x = columns * self._factors().solve(rows * x / np.linalg.norm(x))
                    x = rows * self._factors().solve(columns * x / np.linalg.norm(x), transpose=True)
                    growth = float(np.linalg.norm(x))
        except SolveError:
            return np.inf
        return max(1.0, growth * matrix_norm(scaled @ sp.diags_array(1 / columns))) if np.isfinite(growth) else np.inf


def _has_empty_line(E: Matrix) -> bool:
    """Whether a row or a column is zero."""
    sizes = abs(E)
    return not (sizes.sum(axis=1).all() and sizes.sum(axis=0).all())

"""The pencil (A + left rightᵀ, E) of a linear system under feedback, and solves with its shifts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...errors import SolveError
from ..runtime.checks import EPS, Array, Matrix
from .constraint import Constraint
from .factorization import solved
from .own_solver import Solver
from .schur_form import SchurForm
from .shifts import Shifts
from .tall import add_times, applied, inner

_STRONG_COUPLING = 1e3  # Woodbury's formula cancels about as many digits as the coupling is large
SIDE_BY_SIDE_FROM = 10_000  # states; a smaller solve takes no longer than waking a thread
_FEW_ENTRIES = 1000  # up to here, working in strips costs more than the products
_POWER_STEPS = 8  # enough for the slowest rate within a small factor
_NEAR_ZERO = 3.7 * 1e3 ** np.arange(4)  # times the rate floor: the shifts that are tried for that
_FEWEST_STEPS = 60  # of ADI, before a Schur form is considered: what a stiff spectrum on the real axis takes
_SCHUR_LUS = 40  # real dense factorisations that take as long as a Schur form
_COMPLEX_LU = 3  # times the time of a real one


@dataclass(frozen=True, eq=False)
class Pencil:
    """The dynamics E x' = (A + left rightᵀ) x. Vectors are columns.

    With a constraint, vectors lie in its null space. Products are projected on that, and solves are saddle-point ones.
    """

    shifts: Shifts
    left: Array | None = None
    right: Array | None = None
    transposed: bool = False
    known_rate: float | None = None  # `slowest_rate`, which would else cost a factorisation

    @classmethod
    def of(
        cls, A: Matrix, E: Matrix | None = None, constraint: Constraint | None = None, solver: Solver = "auto"
    ) -> "Pencil":
        return cls(Shifts(A, E, constraint, solver))

    @property
    def n(self) -> int:
        return self.shifts.A.shape[0]

    @property
    def T(self) -> "Pencil":
        return Pencil(self.shifts, self.right, self.left, not self.transposed, self.known_rate)

    @property
    def _A(self) -> Matrix:
        return self.shifts.transposes[0] if self.transposed else self.shifts.A

    @property
    def _E(self) -> Matrix | None:
        return self.shifts.transposes[1] if self.transposed else self.shifts.E

    @property
    def rate_scale(self) -> float:
        """About the fastest rate of the open loop, or 1 if it has none."""
        return self.shifts.norms[0] / self.shifts.norms[1] or 1.0

    @property
    def rate_floor(self) -> float:
        """A decay rate below this cannot be told from zero."""
        return 50 * EPS * self.rate_scale

    def in_schur_forms(self, shifts: list[complex], width: int) -> float:
        """The time of ADI steps with these shifts on that many columns, in units of that of a Schur form.

        For a sparse matrix it was measured on membranes. For a dense one the factorisations count.
        """
        of_steps = len(shifts) / max(_FEWEST_STEPS, (self.n // 100) ** 2 * 8 // (8 + width))
        if self.shifts.family.pattern is not None or not self.shifts.family.costly:
            return of_steps
        return max(of_steps, sum(_COMPLEX_LU if shift.imag else 1 for shift in set(shifts)) / _SCHUR_LUS)

    def with_feedback(self, left: Array, right: Array) -> "Pencil":
        return replace(self, left=left, right=right, known_rate=None)

    def release(self) -> None:
        """Free the cached factorisations."""
        self.shifts.release()

    def projected(self, X: Array) -> Array:
        return X if self.shifts.constraint is None else self.shifts.constraint.project(X)

    def apply(self, X: Array) -> Array:
        product = applied(self._A, X)
        if self.left is not None and self.right is not None:
            add_times(product, self.left, inner(self.right, X))
        return self.projected(product)

    def mass(self, X: Array) -> Array:
        return X if self._E is None else self.projected(applied(self._E, X))

    def solver(self, shift: complex, accuracy: float = 0.0) -> Callable[[Array], Array]:
        """A function that solves (A + left rightᵀ - shift E) X = R. An iteration may stop at a relative `accuracy`."""
        exactly = partial(self.shifts.factor(shift).solve, transpose=self.transposed)
        open_loop = partial(solved, self.shifts.factor(shift), transpose=self.transposed, accuracy=accuracy)
        if self.left is None or (right := self.right) is None:
            return open_loop
        if (response := self.shifts.response(shift, self.transposed, self.left)) is None:
            self.shifts.keep_response(shift, self.transposed, self.left, response := exactly(self.left))
        inverse, is_strong = capacitance_inverse(right, response)
        if is_strong:
            open_loop = exactly

        def by_woodbury(R: Array) -> Array:
            if (X := open_loop(R)).size <= _FEW_ENTRIES:
                return X + response @ (inverse @ (right.T @ X))
            return add_times(X, response, inverse @ _real_inner(right, X))

        def refined(R: Array) -> Array:
            X = by_woodbury(R)
            return X + by_woodbury(R - self.apply(X) + shift * self.mass(X))

        return refined if is_strong else by_woodbury

    def schur_form(self) -> SchurForm:
        if self.shifts.constraint is None:
            identity = np.eye(self.n)
            return SchurForm.of(self.apply(identity), None if self.shifts.E is None else self.mass(identity))
        basis = self.shifts.constraint.basis
        form = SchurForm.of(basis.T @ self.apply(basis), basis.T @ self.mass(basis))
        return SchurForm(form.T, basis @ form.right, basis @ form.left)

    @cached_property
    def slowest_rate(self) -> float:
        """The smallest modulus of an eigenvalue, within a small factor."""
        if self.known_rate is not None:
            return self.known_rate
        x, growth = self.projected(np.random.default_rng(0).standard_normal((self.n, 1))), []
        for shift in self.rate_floor * _NEAR_ZERO:
            solve = self.solver(shift)
            if self.left is None or self._solves(shift, solve, self.mass(x)):
                break
        for _ in range(_POWER_STEPS):
            x = solve(self.mass(x / np.linalg.norm(x)))
            growth.append(np.linalg.norm(x))
        return float(np.exp(-np.mean(np.log(growth[2:]))))

    def _solves(self, shift: float, solve: Callable[[Array], Array], R: Array) -> bool:
        """Whether a digit is left. Woodbury's formula leaves none at a pole of the open loop, such as zero."""
        X, norm = solve(R), np.linalg.norm
        return bool(
            norm(self.apply(X) - shift * self.mass(X) - R) <= norm(R) / 10 + self.rate_floor * norm(self.mass(X))
        )


def capacitance_inverse(right: Array, response: Array) -> tuple[Array, bool]:
    """-(I + rightᵀ response)⁻¹ of Woodbury's formula, and whether that cancels so much that it needs refining."""
    coupling = _real_inner(right, response)
    try:
        inverse = -np.linalg.inv(np.eye(len(coupling)) + coupling)
    except np.linalg.LinAlgError:
        raise SolveError("the matrix is singular") from None
    return inverse, np.abs(coupling).max(initial=0) > _STRONG_COUPLING


def _real_inner(real: Array, X: Array) -> Array:
    """realᵀ X without the complex copy of `real` that NumPy would make."""
    if X.dtype.kind == "c" and X.flags.c_contiguous:
        return inner(real, X.view(np.float64)).view(np.complex128)
    return inner(real, X)

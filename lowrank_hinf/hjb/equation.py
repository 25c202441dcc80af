"""The equation 0 = ∇Vᵀ E⁻¹ f + (a/2) |gᵀ E⁻ᵀ ∇V|² + (b/2) |h|² that every energy solves.

The dual V*(p) solves that of the past energy, with ∇V = p and x = ∇V*(p). In the variable μ = E⁻ᵀp its linear part is
that of a future energy of the transposed system, and it is solved as such.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.tall import applied, applied_transposed
from ..runtime.checks import Array, real_number
from ..systems.dynamics import Dynamics
from ..systems.system import PolynomialSystem, dynamics_of
from ..tensors.symmetric import SymmetricTensor, with_factors


@dataclass(frozen=True, eq=False)
class Equation:
    system: PolynomialSystem
    kind: str
    eta: float

    @classmethod
    def checked(cls, system: Any, kind: Any, eta: Any, gamma: Any) -> "Equation":
        dynamics_of(system)
        return cls(system, checked_kind(kind), eta_from(eta, gamma))

    @property
    def is_dual(self) -> bool:
        return self.kind == "dual"

    @property
    def model(self) -> Dynamics:
        """The system as it was given."""
        return dynamics_of(self.system)

    @property
    def primal(self) -> "Equation":
        """The equation with the same Hamiltonian whose variable is the state."""
        return self.of_kind("past") if self.is_dual else self

    def of_kind(self, kind: str) -> "Equation":
        return replace(self, kind=kind)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The system whose state is the variable that is solved in. For the dual, its linear part alone."""
        return self.model.transposed() if self.is_dual else self.model

    @property
    def a(self) -> float:
        return 1.0 if self.kind == "past" else -self.eta

    @property
    def b(self) -> float:
        return -self.eta if self.kind == "past" else 1.0

    @property
    def direction(self) -> float:
        """The direction of time in which the closed loop is stable."""
        return -1.0 if self.kind == "past" else 1.0

    def degrees(self, degree: int) -> list[int]:
        """Those up to `degree` whose coefficients do not vanish by the structure of the equation."""
        return nonzero_degrees(self.model, degree, self.primal.a, self.primal.b)

    def solved_at(self, X: Array) -> Array:
        """The rows of X, which are arguments of the energy, in the variable that is solved in."""
        return self.dynamics.mass.solve(X.T).T if self.is_dual else X

    def arguments(self, X: Array) -> Array:
        """The inverse of `solved_at`."""
        return self.dynamics.mass.apply(X.T).T if self.is_dual else X

    def for_user(self, coefficients: Mapping[int, SymmetricTensor]) -> dict[int, SymmetricTensor]:
        """Coefficients in the variable that is solved in, as polynomials in the energy's argument."""
        return with_factors(coefficients, self.model.mass.solve) if self.is_dual else dict(coefficients)

    def for_solver(self, coefficients: Mapping[int, SymmetricTensor]) -> dict[int, SymmetricTensor]:
        """The inverse of `for_user`."""
        return with_factors(coefficients, self.model.mass.apply) if self.is_dual else dict(coefficients)

    def quadratic_residual(self, X: Array, costates: Array, dots: Callable[[Array, Array], Array]) -> Array:
        """The equation's part of degree 2, the Riccati residual, with `dots` as the inner product."""
        dynamics = self.dynamics
        u, y = applied_transposed(dynamics.B, costates), applied_transposed(dynamics.C.T, X)
        return dots(costates, applied(dynamics.A, X)) + self.a / 2 * dots(u, u) + self.b / 2 * dots(y, y)

    def feedback(self, X: Array, gradients: Array) -> Array:
        """The optimal input at the columns of X, where the energy has these gradients."""
        if self.is_dual:
            return self.primal.feedback(gradients, X)
        return self.a * self.dynamics.g_transposed(X, self.dynamics.mass.solve(gradients, transpose=True))

    def residual(self, X: Array, gradients: Array, relative: bool = False) -> Array:
        """The equation's right side at the columns of X, or its size relative to that of its summands."""
        if self.is_dual:
            return self.primal.residual(gradients, X, relative)
        dynamics = self.dynamics
        costates = dynamics.mass.solve(gradients, transpose=True)
        drift = costates * dynamics.f(X)
        summands = [
            drift.sum(axis=0),
            self.a / 2 * (dynamics.g_transposed(X, costates) ** 2).sum(axis=0),
            self.b / 2 * (dynamics.h(X) ** 2).sum(axis=0),
        ]
        if not relative:
            return np.sum(summands, axis=0)
        # The floor keeps rounding from counting along directions in which all three summands vanish.
        size = np.abs(summands).sum(axis=0) + 1e-8 * np.abs(drift).sum(axis=0)
        return np.abs(np.sum(summands, axis=0)) / np.where(size > 0, size, 1.0)


def checked_kind(kind: Any) -> str:
    if not isinstance(kind, str) or kind not in ("future", "past", "dual"):
        raise InputError(f"kind must be 'future', 'past' or 'dual', not {kind!r}")
    return kind


def eta_from(eta: Any, gamma: Any) -> float:
    if (eta is None) == (gamma is None):
        raise InputError("give exactly one of eta and gamma (eta = 1 - 1/gamma²)")
    if gamma is None:
        return real_number("eta", eta)
    if isinstance(gamma, float) and gamma == np.inf:
        return 1.0
    if not real_number("gamma", gamma) > 1e-150:
        raise InputError(f"gamma must be positive, not {gamma!r}")
    return 1 - float(gamma) ** -2


def nonzero_degrees(dynamics: Dynamics, degree: int, a: float = 1.0, b: float = 1.0) -> list[int]:
    """The degrees whose coefficients do not vanish by the structure of the system alone."""
    found = [2]
    outputs = {1, *dynamics.H} if b else set()
    for k in range(3, degree + 1):
        inputs = {i - 1 + q for i in found for q in (0, *dynamics.G)} if a else set()
        if any(k + 1 - p in found for p in dynamics.F) or any(k - j in s for s in (inputs, outputs) for j in s):
            found.append(k)
    return found

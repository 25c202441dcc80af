"""The equation 0 = ∇Vᵀ E⁻¹ f + (a/2) |gᵀ E⁻ᵀ ∇V|² + (b/2) |h|² that both energies solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.tall import applied, applied_transposed
from ..runtime.checks import Array, real_number
from ..systems.dynamics import Dynamics
from ..systems.system import PolynomialSystem, dynamics_of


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
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.system)

    @property
    def a(self) -> float:
        return -self.eta if self.kind == "future" else 1.0

    @property
    def b(self) -> float:
        return 1.0 if self.kind == "future" else -self.eta

    @property
    def direction(self) -> float:
        """The direction of time in which the closed loop is stable."""
        return 1.0 if self.kind == "future" else -1.0

    def degrees(self, degree: int) -> list[int]:
        """Those up to `degree` whose coefficients do not vanish by the structure of the equation."""
        return nonzero_degrees(self.dynamics, degree, self.a, self.b)

    def quadratic_residual(self, X: Array, costates: Array, dots: Callable[[Array, Array], Array]) -> Array:
        """The equation's part of degree 2, the Riccati residual, with `dots` as the inner product."""
        dynamics = self.dynamics
        u, y = applied_transposed(dynamics.B, costates), applied_transposed(dynamics.C.T, X)
        return dots(costates, applied(dynamics.A, X)) + self.a / 2 * dots(u, u) + self.b / 2 * dots(y, y)

    def feedback(self, X: Array, gradients: Array) -> Array:
        """The optimal input at the columns of X."""
        return self.a * self.dynamics.g_transposed(X, self.dynamics.mass.solve(gradients, transpose=True))

    def residual(self, X: Array, gradients: Array, relative: bool = False) -> Array:
        """The equation's right side at the columns of X, or its size relative to that of its summands."""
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
    if not isinstance(kind, str) or kind not in ("future", "past"):
        raise InputError(f"kind must be 'future' or 'past', not {kind!r}")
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

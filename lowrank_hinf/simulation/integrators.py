"""SciPy's implicit integrators with a mass matrix and a Jacobian that is sparse plus low rank.

They solve with (α I - β J), and take no mass matrix. For x' = E⁻¹F(x) that solve is (α E - β F')⁻¹ E, so we hand them
symbols for I and J that only record α and β, and factorise the sparse pencil when they ask for an LU.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp

from ..linalg.pencil import Pencil
from ..runtime.checks import Array


@dataclass(frozen=True, eq=False)
class _Combination:
    """identity * I + jacobian * J."""

    identity: complex
    jacobian: complex
    pencil: Pencil | None = None
    __array_ufunc__ = None  # makes NumPy scalars defer to __rmul__

    def __rmul__(self, scalar: complex) -> "_Combination":
        return _Combination(scalar * self.identity, scalar * self.jacobian, self.pencil)

    def __sub__(self, other: "_Combination") -> "_Combination":
        return _Combination(self.identity - other.identity, self.jacobian - other.jacobian, other.pencil)


def implicit_integrator(
    method: Any,
    rate: Callable[[float, Array], Array],
    linearised: Callable[[float, Array], Pencil],
    *span: Any,
    **options: Any,
) -> Any:
    """A `Radau` or `BDF` for ``x' = rate(t, x)``, whose Jacobian is E⁻¹A for the pencil ``linearised(t, x)``."""
    start, x0, _ = span
    integrator = method(rate, *span, jac=lambda t, x: sp.eye_array(len(x0), format="csc"), **options)

    def jacobian(t: float, x: Array, *_: Any) -> _Combination:
        return _Combination(0, 1, linearised(t, x))

    def factorise(matrix: _Combination) -> Callable[[Array], Array]:
        pencil = matrix.pencil
        assert pencil is not None
        pencil.release()
        solve = pencil.solver(-matrix.identity / matrix.jacobian)

        def solution(b: Array) -> Array:
            kept = pencil.projected(b[:, None])  # off a constraint J is zero, which lets Newton's method undo any drift
            return solve(pencil.mass(kept))[:, 0] / matrix.jacobian + (b - kept[:, 0]) / matrix.identity

        return solution

    integrator.I, integrator.J, integrator.jac = _Combination(1, 0), jacobian(start, x0), jacobian
    integrator.lu, integrator.solve_lu = factorise, lambda solve, b: solve(b)
    return integrator

"""What a backend is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..errors import InputError
from ..hjb.equation import Equation
from ..hjb.quadratic import solve_quadratic
from ..hjb.recursion import higher_terms
from ..hjb.subspace import Subspace
from ..runtime.checks import Array, state_batch
from ..runtime.memory import available, format_bytes
from ..systems.system import PolynomialSystem
from ..tensors.packed import PackedCore
from ..tensors.symmetric import SymmetricTensor, gram_tensor, parts
from .algebras import PackedAlgebra
from .judge import METHOD, Judge


@dataclass(frozen=True)
class Plan:
    """What a solve would take. `nbytes` is its peak memory, `flops` its work, and `states` where its accuracy holds."""

    backend: str
    nbytes: float
    flops: float
    states: str = "all states"
    note: str = ""

    @property
    def fits(self) -> bool:
        """Whether `nbytes` is available now, container limits included."""
        return self.nbytes <= available()

    def __repr__(self) -> str:
        lines = [
            f"backend   {self.backend}",
            f"memory    {format_bytes(self.nbytes)} of {format_bytes(available())} available"
            + ("" if self.fits else ": does not fit"),
            f"work      {self.flops:.2g} flops",
            f"accuracy  on {self.states}",
        ]
        return "\n".join(lines + [f"note      {self.note}"] * bool(self.note))


@dataclass(frozen=True)
class Solution:
    """A backend's answer.

    Attributes
    ----------
    coefficients : the w_k by degree; a degree that is left out is zero
    errors, feedback_errors : relative errors by degree, of the term and of its part of the feedback
    method : how the errors were found
    states : for which states they hold
    tol : the tolerance that the errors are held to, if any
    shortfall : if the result is less accurate than it should be, the cause and a way out; it becomes a warning
    """

    coefficients: Mapping[int, SymmetricTensor]
    errors: Mapping[int, float]
    method: str
    feedback_errors: Mapping[int, float] = field(default_factory=dict)
    states: str = "all states"
    tol: float | None = None
    shortfall: str | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """One energy function to compute, already validated."""

    system: PolynomialSystem
    kind: str
    eta: float
    degree: int

    def recurse(self, solver: Callable[[Array, SymmetricTensor], Any]) -> dict[int, SymmetricTensor]:
        """Run the library's recursion on all n states with another solver, and return the coefficients.

        ``solver(A, b)`` returns the x with ``L_k(A) x = b`` as a `SymmetricTensor`, a full array or a flat vector.
        A is the transposed closed loop in its Schur basis, so it is block lower triangular.
        """
        equation = equation_of(self)
        quadratic = solve_quadratic(equation)
        space = Subspace.full(quadratic).in_schur_form()
        factor = equation.dynamics.mass.apply(space.W, transpose=True)
        cores = higher_terms(equation, space, _ForeignSolver(space.size, solver), self.degree)
        return {2: gram_tensor(quadratic.Z), **{k: SymmetricTensor(core, factor) for k, core in cores}}

    def measured(self, coefficients: Mapping[int, SymmetricTensor], states: Any, tol: float = 1e-4) -> Solution:
        """A `Solution` whose errors are measured at the rows of `states`, against optimal trajectories."""
        X, _ = state_batch("states", states, self.system.n)
        judge = Judge(solve_quadratic(equation_of(self), 1e-13), X, self.degree, tol / 100)
        errors, feedback_errors = judge.errors(coefficients)
        return Solution(coefficients, errors, METHOD, feedback_errors, f"the {len(X)} states measured", tol)


@runtime_checkable
class Backend(Protocol):
    """An object with these members can be passed as ``backend=``."""

    @property
    def name(self) -> str:
        """The name that reports and tables show."""

    def plan(self, system: PolynomialSystem, degree: int) -> Plan:
        """Estimate the cost without computing anything."""

    def solve(self, problem: Problem) -> Solution:
        """Compute the coefficients, and say how accurate they are."""


def equation_of(problem: Problem) -> Equation:
    return Equation(problem.system, problem.kind, problem.eta)


class _ForeignSolver(PackedAlgebra):
    def __init__(self, size: int, solver: Callable[[Array, SymmetricTensor], Any]) -> None:
        super().__init__(size)
        self.solver = solver

    def solve(self, closed: Array, rhs: PackedCore) -> PackedCore:
        answer = self.solver(closed.T.copy(), SymmetricTensor(rhs, np.eye(self.size)))
        if not isinstance(answer, SymmetricTensor):
            answer = SymmetricTensor.from_dense(answer, rhs.degree)
        if answer.shape != (self.size,) * rhs.degree:
            raise InputError(
                f"the solver returned shape {answer.shape} for a right side of {(self.size,) * rhs.degree}"
            )
        core, factor = parts(answer)
        return self.adopted(core.transformed(factor.T))

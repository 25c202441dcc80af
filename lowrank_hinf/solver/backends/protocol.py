"""What a backend is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, SolveError
from ...numerics.runtime.checks import Array
from ...numerics.runtime.memory import available, format_bytes
from ...numerics.tensors.decompositions import is_tensorly
from ...numerics.tensors.packed import PackedCore
from ...numerics.tensors.symmetric import SymmetricTensor, as_symmetric, in_state_coordinates, is_finite, zero_tensor
from ...plants.systems.system import System
from ..compression.error_estimate import METHOD, Checker
from ..compression.reuse import Reuse
from ..compression.states import checked_states
from ..hjb.equation import Equation
from ..hjb.recursion import exact_coefficients
from ..hjb.report import Reason, Scope
from ..hjb.running_cost import NO_COST, RunningCost
from ..hjb.solve_quadratic import solve_quadratic

ALL_STATES = "all states"
_RESOLUTION = 0.01  # of tol


@dataclass(frozen=True)
class Plan:
    """What a solve would take.

    Parameters
    ----------
    backend : its name
    nbytes, flops : the peak memory and the work
    states : where its accuracy holds
    note : what these figures assume
    """

    backend: str
    nbytes: float
    flops: float
    states: str = ALL_STATES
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
        return "\n".join(lines + ([f"note      {self.note}"] if self.note else []))


@dataclass(frozen=True)
class Solution:
    """A backend's answer.

    Parameters
    ----------
    coefficients : the w_k by degree; a degree that is left out is zero
    errors, feedback_errors : relative errors by degree, of the term and of its part of the feedback
    method : how the errors were found
    states : for which states they hold
    tol : the tolerance that the errors are held to, if any
    shortfall : if the result is less accurate than it should be, the cause and a way out; it becomes a warning
    scope, stop : as in a report; by default the scope is "all" unless `states` is given
    """

    coefficients: Mapping[int, SymmetricTensor]
    errors: Mapping[int, float]
    method: str
    feedback_errors: Mapping[int, float] = field(default_factory=dict)
    states: str = ALL_STATES
    tol: float | None = None
    shortfall: str | None = None
    scope: Scope | None = None
    stop: Reason | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """One energy function to compute, already validated.

    `recurse` and `measured` take care of all that it holds: a regulator's `cost`, a feedthrough and a constraint.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    kind : "future", "past", "dual" or "regulator"
    eta, degree : float and int
    cost : the weights of a regulator
    """

    system: System
    kind: str
    eta: float
    degree: int
    cost: RunningCost = field(default=NO_COST, repr=False)

    @cached_property
    def _equation(self) -> Equation:
        return Equation(self.system, self.kind, self.eta, self.cost)

    def recurse(
        self, solver: Callable[[Array, SymmetricTensor], SymmetricTensor | ArrayLike]
    ) -> dict[int, SymmetricTensor]:
        """Run the library's recursion on all n states with another solver, and return the coefficients.

        ``solver(A, b)`` returns the x with ``L_k(A) x = b`` as a `SymmetricTensor`, a tensorly tensor or an array.
        A is the transposed closed loop in its Schur basis, so it is block lower triangular.
        """

        def solve(A: Array, rhs: PackedCore) -> PackedCore:
            answer = solver(A.copy(), SymmetricTensor(rhs, np.eye(len(A))))
            if not (is_tensorly(answer) or isinstance(answer, SymmetricTensor)):
                answer = SymmetricTensor.from_dense(answer, rhs.degree)
            tensor = as_symmetric("what the solver returns", answer)
            if tensor.shape != (len(A),) * rhs.degree:
                raise InputError(
                    f"the solver returned shape {tensor.shape} for a right side of {(len(A),) * rhs.degree}"
                )
            return in_state_coordinates(tensor)

        return exact_coefficients(solve_quadratic(equation_of(self)), self.degree, solve)[0]

    def measured(self, coefficients: Mapping[int, SymmetricTensor], states: ArrayLike, tol: float = 1e-4) -> Solution:
        """A `Solution` whose errors are measured at the rows of `states`, against optimal trajectories."""
        X, equation = checked_states("states", states, self.system.n), equation_of(self)
        coefficients = _checked_coefficients("coefficients", self, coefficients)
        estimator = Checker.of(equation).estimator(equation.solved_at(X), self.degree, _RESOLUTION * tol)
        errors = estimator.errors(equation.for_solver(coefficients), self.degree, sharp=True)
        return Solution(coefficients, errors.terms, METHOD, errors.feedback, f"the {len(X)} states measured", tol)


@runtime_checkable
class Backend(Protocol):
    """An object with these members can be passed as ``backend=``."""

    @property
    def name(self) -> str:
        """The name that reports and tables show."""

    def plan(self, system: System, degree: int) -> Plan:
        """Estimate the cost without computing anything."""

    def solve(self, problem: Problem) -> Solution:
        """Compute the coefficients, and say how accurate they are."""


def equation_of(problem: Problem) -> Equation:
    return problem._equation


def checker_of(problem: Problem) -> Checker | None:
    return vars(problem).get("_checker")


def reuse_of(problem: Problem) -> Reuse | None:
    return vars(problem).get("_reuse")


def problem_of(equation: Equation, degree: int, checker: Checker | None = None, reuse: Reuse | None = None) -> Problem:
    """A compressed backend builds on the Riccati solution of a `checker`, and measures with that.

    With `reuse`, it builds on an earlier solve, and leaves its own work there.
    """
    problem = Problem(equation.system, equation.kind, equation.eta, degree, equation.weights)
    vars(problem).update(_equation=equation, _checker=checker, _reuse=reuse)  # the first has its scaled model already
    return problem


def _checked_coefficients(name: str, problem: Problem, given: Mapping[int, object]) -> dict[int, SymmetricTensor]:
    n, coefficients = problem.system.n, {}
    for k in range(2, problem.degree + 1):
        w = coefficients[k] = zero_tensor(n, k) if given.get(k) is None else as_symmetric(f"{name}[{k}]", given[k])
        if w.shape != (n,) * k:
            raise InputError(f"{name}[{k}] must be a SymmetricTensor of shape {(n,) * k}, not {w.shape}")
        if not is_finite(w):
            raise SolveError(f"the coefficient of degree {k} overflows float64; lower the degree")
    return coefficients


def checked_solution(name: str, problem: Problem, solution: object) -> Solution:
    """A backend's answer, held to the protocol: with every degree, and with a shortfall if it misses its tolerance."""
    if not isinstance(solution, Solution):
        raise InputError(f"backend {name!r} must return a Solution, not {type(solution).__name__}")
    coefficients = _checked_coefficients(f"backend {name!r}: coefficients", problem, solution.coefficients)
    if missing := [k for k in coefficients if k not in solution.errors]:
        raise InputError(f"backend {name!r} must give an error for degree {missing[0]}")
    errors, shortfall = {k: float(solution.errors[k]) for k in coefficients}, solution.shortfall
    if not shortfall and solution.tol is not None and not np.max(list(errors.values())) <= solution.tol:
        shortfall = f"backend {name!r} reached an error of {max(errors.values()):.1e}, above tol={solution.tol:g}"
    feedback_errors = {k: float(error) for k, error in sorted(solution.feedback_errors.items())}
    if problem.kind == "dual":  # it has no feedback law
        feedback_errors = {}
    scope = Scope(solution.scope or (Scope.ALL if solution.states == ALL_STATES else Scope.GIVEN))
    solution = replace(solution, coefficients=coefficients, errors=errors, feedback_errors=feedback_errors)
    return replace(solution, shortfall=shortfall, scope=scope)

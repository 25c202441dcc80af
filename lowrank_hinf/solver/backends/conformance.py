"""A check that a backend keeps the protocol's promises."""

from collections.abc import Iterator
from typing import Literal, cast

import numpy as np
import scipy.sparse as sp

from ...errors import ConformanceError, InfeasibleError, InputError, muted_warnings, reason_for
from ...numerics.runtime.checks import tolerance
from ...plants.systems.fingerprint import fingerprint
from ...plants.systems.polynomial_system import PolynomialSystem
from ..compression.checking import errors_at
from ..compression.default_states import default_states
from ..compression.error_estimate import FEWEST_DRAWS, METHOD
from ..hjb.equation import Equation
from ..hjb.report import Scope
from ..hjb.solve_quadratic import solve_quadratic
from ..trajectories.exact import exact_terms
from ..trajectories.reference import relative_norm
from .protocol import Backend, Plan, Problem, Solution, checked_solution, equation_of
from .registry import BackendLike, resolve

_DEGREE = 4
_RESIDUAL = 1e-10
_OPTIMISM = 10  # a backend's true error may be this many times the one that it reports
# An error above these shows a part of the problem that was ignored: at any state, and at states of no interest to it.
_IGNORED, _IGNORED_ELSEWHERE = 1e-6, 1e-2


def check_backend(backend: BackendLike, tol: float = 1e-6) -> list[str]:
    """Run a backend on small systems of every kind.

    Each term must agree with `exact_terms` to `tol`, the reported errors must not be over ten times too optimistic,
    the system must stay unchanged, and an infeasible problem must raise. Otherwise the error lists every failure.

    Parameters
    ----------
    backend : a name, a class or an instance
    tol : float

    Returns
    -------
    list of str
        The names of the checks, all passed.
    """
    chosen, tol = resolve(backend), tolerance("tol", tol, 1e-9)
    outcomes = {}
    for name, equation in _cases():
        try:
            with muted_warnings():
                outcomes[name] = _fault(chosen, equation, tol)
            if name == "infeasible":
                outcomes[name] = "it returned a result"
        except Exception as error:
            outcomes[name] = None if name == "infeasible" and isinstance(error, InfeasibleError) else reason_for(error)
    if failures := [f"{name}: {fault}" for name, fault in outcomes.items() if fault]:
        raise ConformanceError(f"backend {chosen.name!r} does not conform:\n  " + "\n  ".join(failures))
    return list(outcomes)


def verified_solution(backend: Backend, problem: Problem) -> Solution:
    """A plug-in's answer to a problem with parts that it may not know of, and may have passed over."""
    equation = equation_of(problem)
    solution = checked_solution(backend.name, problem, backend.solve(problem))
    if solution.method == METHOD:  # `Problem.measured` has seen all the parts
        return solution
    X = default_states(solve_quadratic(equation, _RESIDUAL), np.random.default_rng(0), FEWEST_DRAWS)
    errors = errors_at(equation, solution.coefficients, equation.arguments(X))
    for k, error in errors.items():
        allowed = max(_IGNORED, _OPTIMISM * solution.errors[k])
        if error > (allowed if solution.scope is Scope.ALL else max(allowed, _IGNORED_ELSEWHERE)):
            raise InputError(
                f"backend {backend.name!r} errs by {error:.1e} at degree {k}, so it seems not to know the "
                f"{problem.kind} kind, a feedthrough D or a constraint J; use a built-in backend, or build it on "
                "problem.recurse"
            )
    return solution


def _fault(backend: Backend, equation: Equation, tol: float) -> str | None:
    system, before = equation.system, fingerprint(equation.system)
    plan = backend.plan(system, _DEGREE)
    if not isinstance(plan, Plan) or not (plan.nbytes >= 0 and plan.flops >= 0):
        return f"plan returned {plan!r}, not a Plan with its sizes"
    problem = Problem(system, equation.kind, equation.eta, _DEGREE)
    solution = checked_solution(backend.name, problem, backend.solve(problem))
    if fingerprint(system) != before:
        return "it modified the system"
    if equation.eta < -1:
        return None
    X = np.random.default_rng(1).standard_normal((12, system.n))
    for k, true in exact_terms(
        system, X, _DEGREE, equation.eta, cast(Literal["future", "past"], equation.kind), tol=1e-10
    ).items():
        error, reported = relative_norm(solution.coefficients[k](X) / 2 - true, true), solution.errors[k]
        if error > tol:
            return f"the term of degree {k} errs by {error:.1e}, above tol={tol:g}"
        if error > _OPTIMISM * reported + 1e-9:
            return f"the term of degree {k} errs by {error:.1e}, but the report says {reported:.1e}"
    return None


def _cases() -> Iterator[tuple[str, Equation]]:
    rng = np.random.default_rng(0)
    A = np.array([[-1.0, 2, 0], [-2, -1, 1], [0, 0.5, -2]])
    B, C = np.eye(3) + 0.3 * rng.standard_normal((3, 3)), rng.standard_normal((2, 3))
    F = {p: 0.3 * rng.standard_normal((3, 3**p)) for p in (2, 3)}
    G, H = {1: 0.3 * rng.standard_normal((3, 9))}, {2: rng.standard_normal((2, 9))}
    plain, mass = PolynomialSystem(A, B, C, F), sp.csr_array(np.eye(3) + 0.2 * np.eye(3, k=1))
    yield "one state", Equation(PolynomialSystem(-2, 2, 2, {2: 1}), "future", 0.5)
    yield "complex poles", Equation(plain, "future", 0.5)
    yield "past energy", Equation(plain, "past", 0.5)
    yield "open loop", Equation(plain, "future", 0.0)
    yield "unstable A", Equation(PolynomialSystem(A + 1.5 * np.eye(3), B, C, F), "future", 1.0)
    yield (
        "sparse, with a mass matrix and no F₂",
        Equation(PolynomialSystem(sp.csr_array(A), B, C, {3: F[3]}, mass), "future", 1.0),
    )
    yield "polynomial input and output", Equation(PolynomialSystem(A, B, C, F, G=G, H=H), "future", 0.5)
    yield "infeasible", Equation(PolynomialSystem(-1, 1, 1, {2: 1}), "future", -2.0)

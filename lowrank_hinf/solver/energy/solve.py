"""The calls that compute an energy function, or say what that would take."""

from functools import partial

from ...numerics.runtime.checks import energy_degree
from ...plants.systems.system import System, checked_system
from ..backends.auto import Auto
from ..backends.compressed import Compressed
from ..backends.conformance import verified_solution
from ..backends.dense import Dense
from ..backends.protocol import Plan, problem_of
from ..backends.registry import BackendLike, resolve
from ..compression.error_estimate import Checker
from ..compression.reuse import Reuse
from ..hjb.equation import Equation
from .function import Energy, run


def future_energy(
    system: System,
    degree: int,
    eta: float | None = None,
    *,
    gamma: float | None = None,
    backend: BackendLike = "auto",
) -> Energy:
    """The H∞ future energy to `degree`: the Taylor solution of ``0 = ∇Vᵀf - (eta/2) |gᵀ∇V|² + ½ |h|²``.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    degree : int, at least 2
    eta, gamma : float
        Exactly one of them, with ``eta = 1 - 1/gamma²``. eta = 0 gives the open-loop observability energy, and
        eta = 1 the value function of optimal control. gamma is a parameter of the equation, and no bound on the norm of
        the loop that `Energy.controller` closes.
    backend : "auto", "dense", "tucker", "sparse", "tt", a registered name, or a backend such as `Tucker(…)`

    Returns
    -------
    Energy
        With an `AccuracyWarning` if it misses its tolerance.

    Raises
    ------
    InfeasibleError
        If gamma is too small, or the system cannot be stabilised.
    TooLargeError
        If the backend needs more memory than there is.

    Examples
    --------
    >>> system = lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1})  # x' = -x - x³ + u, y = x
    >>> energy = lh.future_energy(system, degree=4, eta=1.0)
    >>> print(f"{energy.terms(1.0)[2]:.4f}")  # the LQR cost, (√2 - 1) / 2
    0.2071
    """
    return solve_energy(Equation.checked(system, "future", eta, gamma), degree, backend)


def past_energy(
    system: System,
    degree: int,
    eta: float | None = None,
    *,
    gamma: float | None = None,
    backend: BackendLike = "auto",
) -> Energy:
    """The H∞ past energy to `degree`: the Taylor solution of ``0 = ∇Vᵀf + ½ |gᵀ∇V|² - (eta/2) |h|²``.

    eta = 0 gives the open-loop controllability energy. The past energy is large on states that the inputs barely
    reach. It comes with an `AccuracyWarning` when that has cost digits, and raises `SolveError` when none are left.

    Parameters
    ----------
    system, degree, eta, gamma, backend : as for `future_energy`

    Returns
    -------
    Energy

    Examples
    --------
    >>> system = lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1})  # x' = -x - x³ + u, y = x
    >>> print(f"{lh.past_energy(system, degree=4, eta=0.0)(1.0):.4f}")  # x² + x⁴ / 2
    1.5000
    """
    return solve_energy(Equation.checked(system, "past", eta, gamma), degree, backend)


def dual_past_energy(
    system: System,
    degree: int,
    eta: float | None = None,
    *,
    gamma: float | None = None,
    backend: BackendLike = "auto",
) -> Energy:
    """The Legendre transform ``V*(p) = pᵀx - V(x)`` of the past energy V, where ``p = ∇V(x)`` and ``x = ∇V*(p)``.

    It is small where V is huge, on the states that the inputs barely reach, so it exists for a model of any size.

    Parameters
    ----------
    system, degree, eta, gamma, backend : as for `future_energy`

    Returns
    -------
    Energy
        It takes costates p wherever another takes states, and so does the backend's `states`. Its gradient is a state.

    Examples
    --------
    >>> system = lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1})  # x' = -x - x³ + u, y = x
    >>> print(f"{lh.dual_past_energy(system, degree=2, eta=0.0)(2.0):.4f}")  # p² / 4
    1.0000
    """
    return solve_energy(Equation.checked(system, "dual", eta, gamma), degree, backend)


def plan(system: System, degree: int, backend: BackendLike = "auto") -> Plan:
    """The backend that would run, its memory and its work. Computes nothing.

    Parameters
    ----------
    system, degree, backend : as for `future_energy`

    Returns
    -------
    Plan
    """
    checked_system(system)
    return resolve(backend).plan(system, energy_degree(degree))


def solve_energy(
    equation: Equation, degree: int, backend: BackendLike, checker: Checker | None = None, reuse: Reuse | None = None
) -> Energy:
    problem = problem_of(equation, energy_degree(degree), checker, reuse)
    chosen = resolve(backend)
    if isinstance(chosen, Auto):
        return run(problem, partial(chosen.solve_and_name, problem))
    if equation.is_general and not isinstance(chosen, Dense | Compressed):
        return run(problem, lambda: (verified_solution(chosen, problem), chosen.name))
    return run(problem, lambda: (chosen.solve(problem), chosen.name))

"""The call that finds an equilibrium."""

from contextlib import suppress

from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import Array, vector
from .equilibrium_solver import EquilibriumSolver
from .system import S, System, checked_system, dynamics_near, other_terms, warn_of_dropped_terms


def equilibrium(
    system: System,
    guess: ArrayLike | None = None,
    u: ArrayLike | None = None,
    constant: ArrayLike | None = None,
    *,
    offset: ArrayLike | None = None,
) -> Array:
    """A state with ``f(x) + g(x) u + constant = 0``, on the system's constraint, by a damped Newton iteration.

    If that fails for a `NonlinearSystem`, it starts again from states that the plant passes on its way from the guess.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    guess : (n,) array, by default zero
    u : (m,) array, optional
        A constant input.
    constant : (n,) array, optional
        A vector that is added to f.
    offset : (constraints,) array, optional
        The constraint is then ``J x = offset``, as for a flow with an inflow.

    Returns
    -------
    (n,) array
        For `system.about`. It need not be stable. Where states of rest are not isolated, as with a free
        angle, it is the one nearest to `guess`. `SolveError` is raised if none is found. A guess that is far off the
        constraint earns a `ModelWarning`.
    """
    start, held = vector("guess", guess, checked_system(system).n), vector("u", u, system.inputs)
    solver = EquilibriumSolver(dynamics_near(system, start, held), held, constant, offset)
    solver.warn_if_off_constraint(start)
    x = solver.solve(start)
    if any(other_terms(system)):
        # So far the units and the rounding were those of the guess, which may say little of the plant at x.
        with suppress(InputError):  # it has no Jacobian there, as at the bottom of a tank
            x = EquilibriumSolver(dynamics_near(system, x, held), held, constant, offset).solve(x)
    warn_of_dropped_terms(system, x[:, None], held[:, None], "equilibrium")
    return x


def at_equilibrium(system: S, constant: ArrayLike | None, guess: ArrayLike | None) -> S:
    """For a model that comes with a constant term: the system about the equilibrium that `guess` leads to."""
    if guess is None and not vector("constant", constant, system.n).any():
        return system
    return system.about(equilibrium(system, guess, constant=constant), constant=constant)

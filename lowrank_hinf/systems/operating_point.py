"""Equilibria under a constant input and a constant term, and the system of the deviations from one."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..errors import InputError, SolveError
from ..runtime.checks import EPS, Array, Matrix, dense, real_array
from ..runtime.progress import progress
from ..tensors.factored import FactoredMap
from .dynamics import Dynamics
from .term_sums import Part, summed_term
from .terms import Term

_MOST_STEPS, _SHORTEST = 100, 2.0**-20  # of Newton's method, and the least share of a step that is taken
_CONVERGED = 1e-9  # a relative correction after which the next would be rounding
_NEAR = 1e-6  # a point within this relative distance of an equilibrium is taken for it
_ROUNDING = 1e-12  # of a residual's parts


class Forced:
    """The rate f(x) + g(x) u + constant, for a fixed u."""

    def __init__(self, dynamics: Dynamics, u: ArrayLike | None, constant: ArrayLike | None) -> None:
        n, m = dynamics.B.shape
        self.dynamics, self.u, self.constant = dynamics, vector("u", u, m), vector("constant", constant, n)
        self._pencil = dynamics.pencil()

    def residual(self, x: Array) -> Array:
        X = x[:, None]
        return (self.dynamics.f(X) + self.dynamics.g(X, self.u[:, None]))[:, 0] + self.constant

    def relative_residual(self, x: Array) -> float:
        """Beside what its parts add up to if nothing cancels, and without what the constraint's force takes up."""
        dynamics, size = self.dynamics, np.abs(x)
        terms = [(term, 1.0) for term in dynamics.F.values()] + [(term, self.u[j]) for j, term in dynamics.input_parts]
        parts = abs(dynamics.A) @ size + abs(dynamics.B) @ np.abs(self.u) + np.abs(self.constant)
        parts = sum((abs(weight * term(x)) for term, weight in terms), parts)
        return float(np.linalg.norm(self._pencil.projected(self.residual(x))) / (np.linalg.norm(parts) or 1.0))

    def solve(self, guess: Array) -> Array:
        """Newton's method, damped so that the corrections shrink (Deuflhard's test, which ignores the rows' units)."""
        x, norm, start = self.dynamics.mass.consistent(guess), np.linalg.norm, np.linalg.norm(guess)
        with progress("equilibrium") as advance, np.errstate(all="ignore"):
            for count in range(_MOST_STEPS):
                if norm(x) < _ROUNDING * start and not self.residual(0 * x).any():
                    return 0 * x
                if self.relative_residual(x) <= EPS:
                    return x
                try:
                    solve = self.dynamics.pencil(self.dynamics.jacobian(x, self.u)).solver(0.0)
                except SolveError:
                    raise self._failure(f"the Jacobian is singular after {count} steps", x) from None
                step, share = solve(self.residual(x)), 1.0
                if norm(step) <= _CONVERGED * norm(x):
                    return x - step
                while not norm(solve(self.residual(x - share * step))) <= (1 - share / 4) * norm(step):
                    if norm(step) <= _NEAR * norm(x) or self.relative_residual(x) <= _ROUNDING:  # rounding is reached
                        return x
                    if (share := share / 2) < _SHORTEST:
                        raise self._failure(f"no step lowers the residual after {count} steps", x)
                x = x - share * step
                advance(1)
        raise self._failure(f"it has not converged in {_MOST_STEPS} steps", x)

    def require_at_rest(self, x: Array) -> None:
        if np.linalg.norm(x - self._pencil.projected(x)) > _NEAR * np.linalg.norm(x):
            raise InputError("x_rest is no equilibrium, as it breaks the constraint J x = 0; lh.equilibrium finds one")
        if (residual := self.relative_residual(x)) <= _ROUNDING:
            return
        try:
            step = self.dynamics.pencil(self.dynamics.jacobian(x, self.u)).solver(0.0)(self.residual(x))
        except SolveError:
            step = np.full(len(x), np.inf)
        if not np.linalg.norm(step) <= _NEAR * np.linalg.norm(x):
            raise InputError(
                f"x_rest is not an equilibrium: f + g u + constant is {residual:.1e} of its parts there; pass the u "
                "and the constant that hold it, or refine it with lh.equilibrium(system, guess=x_rest)"
            )

    def _failure(self, cause: str, x: Array) -> SolveError:
        return SolveError(
            f"Newton's method found no equilibrium: {cause}, at a relative residual of "
            f"{self.relative_residual(x):.1e}; there may be none, or give a closer guess, such as the equilibrium for "
            "a smaller u or constant"
        )


def vector(name: str, value: ArrayLike | None, size: int) -> Array:
    """A row or a column of that many entries; zeros for None."""
    array = np.zeros(size) if value is None else real_array(name, value)
    if array.size != size or array.squeeze().ndim > 1:
        raise InputError(f"{name} must be a vector of {size} entries, not of shape {array.shape}")
    return array.ravel()


def deviations(
    dynamics: Dynamics, terms: dict[str, dict[int, Term]], x: Array, u: Array
) -> tuple[Matrix, Matrix, Matrix, dict[str, dict[int, Term]]]:
    """A, B, C and the terms of the system in x - x_rest and u - u_rest."""
    parts: dict[tuple[str, int], list[Part]] = defaultdict(list)
    for letter, maps in (("F", dynamics.F), ("H", dynamics.H)):
        for p, term in maps.items():
            for shifted in term.shifted(x):
                parts[letter, shifted.degree].append(Part(shifted, terms[letter][p], None))
    for q, by_input in dynamics.G.items():
        for j, term in by_input.items():
            for shifted in term.shifted(x):
                parts["G", shifted.degree].append(Part(shifted, terms["G"][q], j))
                if u[j]:
                    parts["F", shifted.degree].append(Part(_times(shifted, u[j]), terms["G"][q], None))
    moved: dict[str, dict[int, Term]] = {letter: {} for letter in "FGH"}
    for (letter, k), summands in parts.items():
        if k > 1 or letter == "G":
            unchanged = all(part.origin is terms[letter].get(k) for part in summands)
            moved[letter][k] = terms[letter][k] if unchanged else summed_term(summands, len(u))
    slopes = (term.jacobian(x) for term in dynamics.H.values())
    C = sum((sp.csr_array(slope) if sp.issparse(dynamics.C) else dense(slope) for slope in slopes), dynamics.C)
    return dynamics.jacobian(x, u), dynamics.g_matrix(x), C, moved


def _times(term: FactoredMap, weight: float) -> FactoredMap:
    return replace(term, L=weight * term.L)

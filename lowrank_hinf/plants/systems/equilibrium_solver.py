"""Equilibria under a constant input and a constant term: how one is found, and how one is recognised."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import InputError, ModelWarning, SolveError, warn
from ...numerics.linalg.factorization import factorize
from ...numerics.runtime.checks import EPS, Array, vector
from ...numerics.runtime.progress import progress
from .dynamics import Dynamics
from .scaling import ONE, Scale, scaled

_MOST_STEPS, _SHORTEST = 100, 2.0**-20  # of Newton's method, and the least share of a step that is taken
_CONVERGED = 1e-9  # a relative correction after which the next would be rounding
_NEAR = 1e-6  # a point within this relative distance of an equilibrium is taken for it
_ROUNDING = 1e-12  # of a residual's parts
_SINGULAR = 0.02 / EPS  # a Jacobian with rows of unit size that magnifies noise this much has no inverse
_DAMPING = 1e-7  # of the shortest step: smaller singular values count as zero, and rounding grows as its inverse square
_TIME_STEPS, _STEPS_A_GUESS = 600, 20  # of the motion that gives other guesses
_LONGER, _CALM = 2.0, 0.05  # the growth of those steps, and the most that one may change the state
_WINDOW = 7  # steps; the last so many, beside those before, show whether the iteration converges
_STEADY = 0.5  # of the earlier steps: towards a zero of multiplicity up to ten, the later ones are shorter than that
_NOISE = 16 * EPS  # of a residual's parts
_OFF_CONSTRAINT = 0.02  # of a guess
_LEAPS = 2.0 ** np.arange(-80, 81)  # that are tried along a direction which the Jacobian does not see


class EquilibriumSolver:
    """The rate f(x) + g(x) u + constant, for a fixed u and on J x = offset. The public methods are in the user's units.

    Each equation is judged by its own parts, and each state by those that are coupled to it.
    """

    def __init__(
        self, dynamics: Dynamics, u: ArrayLike | None, constant: ArrayLike | None, offset: ArrayLike | None = None
    ) -> None:
        n, m = dynamics.B.shape
        self.dynamics, self._pencil, self._u = dynamics, dynamics.pencil(), vector("u", u, m)
        self._constant = dynamics.scaling.equations.times(vector("constant", constant, n))
        constraint = dynamics.mass.constraint
        if offset is not None and constraint is None:
            raise InputError("offset is the g of a constraint J x = g, but the system has no J")
        self._anchor = np.zeros(n) if offset is None or constraint is None else constraint.through(offset)
        self._crawled_from: Array | None = None  # it outlasts one iteration, as the next may start where that crawled

    def solve(self, guess: Array) -> Array:
        scales = self.dynamics.scaling.states
        with progress("equilibrium") as advance, np.errstate(all="ignore"):
            start = self._anchor + self.dynamics.mass.consistent(scales.over(guess) - self._anchor)
            if self._anchor.any() and not guess.any():
                start = self._without_nonlinear_terms(start)
            try:
                return scales.times(self._newton(start, advance))
            except SolveError:
                for later in self._motion(start) if self.dynamics.fault else ():
                    with suppress(SolveError):
                        return scales.times(self._newton(later, advance))
                raise

    def warn_if_off_constraint(self, guess: Array) -> None:
        x = self.dynamics.scaling.states.over(guess)
        if x.any() and (off := np.linalg.norm(self._breach(x))) > _OFF_CONSTRAINT * np.linalg.norm(x):
            warn(
                f"the guess is far off the constraint {self._constraint}, by {off / np.linalg.norm(x):.0%} of its "
                "norm, so the equilibrium may be far from it; if the model has J x = g, as with an inflow, give "
                "offset=g",
                ModelWarning,
            )

    def require_at_rest(self, x_rest: Array) -> None:
        x = self.dynamics.scaling.states.over(x_rest)
        if not self._is_small(self._breach(x), x, _NEAR):
            raise InputError(
                f"x_rest is no equilibrium, as it breaks the constraint {self._constraint}; lh.equilibrium finds one, "
                "and both take the g of J x = g as offset="
            )
        if (residual := self._relative_residual(x)) <= _ROUNDING:
            return
        with np.errstate(all="ignore"):
            solve, regular = self._inverse(x)
            step = solve(self._residual(x))
            near = self._is_small(step, x, _NEAR) and (regular or self._relative_residual(x - step) <= _CONVERGED)
        if not near:
            raise InputError(
                f"x_rest is not an equilibrium: f + g u + constant is {residual:.1e} of its parts there; pass the u "
                "and the constant that hold it, or refine it with lh.equilibrium(system, guess=x_rest)"
            )

    @property
    def _constraint(self) -> str:
        return "J x = offset" if self._anchor.any() else "J x = 0"

    def _breach(self, x: Array) -> Array:
        """The shortest way from the constraint to x."""
        return x - self._anchor - self._pencil.projected(x)

    def _without_nonlinear_terms(self, x: Array) -> Array:
        """The equilibrium of the linear part, as Stokes flow is. The shortest state on the constraint is very rough."""
        dynamics = self.dynamics
        with suppress(SolveError):
            linear = x - self._pencil.solver(0.0)(dynamics.A @ x + dynamics.B @ self._u + self._constant)
            self._pencil.release()
            return min(x, linear, key=self._residual_norm)
        return x

    def _newton(self, x: Array, advance: Callable[[float], None]) -> Array:
        """A rate that only fades, as exp(-x) does, falls below rounding too. But then the steps do not shrink."""
        path: list[Array] = []
        found = self._iterated(x, path, advance)
        steps = np.linalg.norm(np.diff(path[-2 * _WINDOW - 1 :], axis=0), axis=1)
        has_crawled = len(steps) == 2 * _WINDOW and np.median(steps[_WINDOW:]) > _STEADY * np.median(steps[:_WINDOW])
        if has_crawled and self._crawled_from is None:
            self._crawled_from = path[-2 * _WINDOW - 1]
        if self._crawled_from is not None and self._is_flat_beyond(found, self._crawled_from):
            raise self._failure("the rate fades as the state moves away, without reaching zero", found)
        return found

    def _is_flat_beyond(self, x: Array, before: Array) -> bool:
        """Whether an equation that was not met `before` stays met beyond x, where a zero would have it fail again."""
        was_unmet = self._relative_residuals(before) > _NOISE
        return bool((was_unmet & (self._relative_residuals(2 * x - before) <= _NOISE)).any())

    def _iterated(self, x: Array, path: list[Array], advance: Callable[[float], None]) -> Array:
        """Damped so that the corrections shrink (Deuflhard's test, which ignores the units of the equations).

        Each iterate is added to the `path`.
        """
        norm, start = np.linalg.norm, np.linalg.norm(x)
        for count in range(_MOST_STEPS):
            path.append(x)
            if norm(x) < _ROUNDING * start and not self._anchor.any() and not self._residual(0 * x).any():
                return 0 * x
            if self._relative_residual(x) <= EPS:
                return x
            solve, regular = self._inverse(x)
            step, share = solve(self._residual(x)), 1.0
            if not regular and self._relative_residual(x) <= _ROUNDING:
                return x
            if not regular and self._is_small(step, x, _NEAR):  # then it is the part that no step can lower
                x = x - step if self._relative_residual(x - step) <= _ROUNDING else self._leap(x - step, solve, count)
                continue
            if self._is_small(step, x, _CONVERGED):
                return x - step
            while not norm(solve(self._residual(x - share * step))) <= (1 - share / 4) * norm(step):
                if self._is_small(step, x, _NEAR) or self._relative_residual(x) <= _ROUNDING:  # rounding is reached
                    return x
                if (share := share / 2) < _SHORTEST:
                    break
            if share < _SHORTEST and regular:
                raise self._failure(f"no step lowers the residual after {count} steps", x)
            x = x - share * step if share >= _SHORTEST else self._leap(x, solve, count)
            advance(1)
        raise self._failure(f"it has not converged in {_MOST_STEPS} steps", x)

    def _motion(self, x: Array) -> Iterator[Array]:
        """Other guesses, by pseudo-transient continuation, which passes the folds where Newton's method stops.

        It takes linearly implicit steps in time, which grow for as long as they change the state little.
        """
        rate, sizes = self._pencil.rate_scale, np.abs(x)
        for count in range(1, _TIME_STEPS + 1):
            with suppress(SolveError):
                step = self.dynamics.pencil(self.dynamics.jacobian(x, self._u)).solver(rate)(self._residual(x))
                sizes = np.maximum(sizes, np.abs(x))
                if np.isfinite(self._residual(x - step)).all() and (np.abs(step) <= _CALM * sizes)[sizes > 0].all():
                    x, rate = x - step, rate / _LONGER**3
            rate *= _LONGER**2
            if count % _STEPS_A_GUESS == 0:
                yield x

    def _leap(self, x: Array, shortest: Callable[[Array], Array], count: int) -> Array:
        """Along the Jacobian's null space, where only the nonlinear terms act, as they do for x' = u - x³ at zero."""
        direction = self._pencil.projected(np.random.default_rng(count).standard_normal(len(x)))
        for _ in range(2):
            direction -= shortest(self.dynamics.jacobian(x, self._u) @ direction)
        best = min((x + size * direction for size in (*_LEAPS, *-_LEAPS)), key=self._residual_norm)
        moved = self.dynamics.jacobian(best, self._u) - self.dynamics.jacobian(x, self._u)
        if not (abs(moved).max() and self._residual_norm(best) < (1 - _NEAR) * self._residual_norm(x)):
            raise self._failure(f"the Jacobian is singular after {count} steps, and no step lowers the residual", x)
        return best

    def _inverse(self, x: Array) -> tuple[Callable[[Array], Array], bool]:
        """That of the Jacobian if it is regular, or else the map to the shortest least-squares step; and which."""
        jacobian, J, n = self.dynamics.jacobian(x, self._u), self.dynamics.mass.J, len(x)
        sizes = abs(jacobian).sum(axis=1)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        with suppress(SolveError):
            solve = self.dynamics.pencil(jacobian).solver(0.0)
            if np.abs(solve(sizes * np.random.default_rng(0).uniform(-1, 1, n))).max() < _SINGULAR:
                return solve, True
        matrix = sp.csr_array(scaled(Scale(1 / sizes), jacobian, ONE))
        if J is not None:
            matrix = sp.block_array([[matrix, _unit_columns(sp.diags_array(1 / sizes) @ J.T)], [J, None]])
        damping = _DAMPING * sp.eye_array(matrix.shape[0])
        lu = factorize(sp.block_array([[damping, matrix.T], [matrix, -damping]], format="csr"))
        return lambda b: lu.solve(np.pad(b / sizes, (matrix.shape[0], matrix.shape[0] - n)))[:n], False

    def _residual(self, x: Array) -> Array:
        return self.dynamics.forces(x[:, None], self._u[:, None])[:, 0] + self._constant

    def _residual_norm(self, x: Array) -> float:
        return float(np.nan_to_num(np.linalg.norm(self._pencil.projected(self._residual(x))), nan=np.inf))

    def _relative_residual(self, x: Array) -> float:
        return float(self._relative_residuals(x).max())

    def _relative_residuals(self, x: Array) -> Array:
        """Each row beside what its parts add up to if nothing cancels, but for the constraint's force."""
        dynamics, u = self.dynamics, self._u
        parts = abs(dynamics.A) @ dynamics.largest_coupled(np.abs(x)) + abs(dynamics.B) @ np.abs(u)
        parts = sum(
            (abs(part[:, 0]) for part in dynamics.nonlinear_forces(x[:, None], u[:, None])),
            parts + np.abs(self._constant),
        )
        parts = parts if dynamics.mass.constraint is None else dynamics.largest_coupled(parts)  # the force mixes rows
        return np.abs(self._pencil.projected(self._residual(x))) / np.where(parts > 0, parts, 1.0)

    def _is_small(self, step: Array, x: Array, share: float) -> bool:
        """States that the step takes to zero have no size of their own, and are compared with all the others."""
        before, after = (self.dynamics.largest_coupled(np.abs(state)) for state in (x, x - step))
        return bool((np.abs(step) <= share * np.where(after > _NEAR * before, after, before.max())).all())

    def _failure(self, cause: str, x: Array) -> SolveError:
        return SolveError(
            f"Newton's method found no equilibrium: {cause}, at a relative residual of "
            f"{self._relative_residual(x):.1e}; there may be none, or give a closer guess, such as the equilibrium for "
            "a smaller u or constant"
        )


def _unit_columns(matrix: sp.sparray) -> sp.sparray:
    return matrix @ sp.diags_array(1 / abs(matrix).sum(axis=0))

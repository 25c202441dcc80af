"""Each kind of energy as a boundary-value problem. All of it is in the units of the equation's model.

A future energy or a regulator departs from x, and ends near rest with its quadratic term as the cost to go. The past
energy does the same backwards in time. The dual and the reach energy start from rest, and arrive at time zero.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...errors import SolveError
from ...numerics.runtime.checks import EPS, Array
from ...numerics.tensors.symmetric import parts
from ...plants.systems.scaling import ONE, scaled
from ...solver.energy.function import Energy
from ...solver.energy.polynomial import coefficients_of, equation_of
from ...solver.energy.reach import ReachEnergy, origin_of
from ...solver.feedback.law import Law
from ...solver.feedback.series import SeriesLaw
from ...solver.hjb.limits import checked_limits, limit_columns, require_no_game
from ...solver.hjb.solve_quadratic import solve_quadratic
from .linearised import Linearisation
from .sweeps import BoundaryProblem, Path

_GAIN_RESIDUAL = 1e-8  # of the Riccati equation behind an arrival's feedback, which only shapes the search
_ROUNDING = 16 * EPS  # of the quadratic term, if nothing in it cancelled
_PENALTY = 100  # on the miss of a reach energy's target, whose multiplier then converges by that factor a round


class QuadraticCost:
    """x -> ½ xᵀW₂x of an energy, with its gradient."""

    def __init__(self, energy: Energy, weight: float = 1.0) -> None:
        core, factor = parts(energy.coefficient(2))
        self.factor = equation_of(energy).argument_scales.times(factor)
        self.core = weight * core.hessian(np.zeros(core.size)) / 2 if core.size else np.zeros((0, 0))

    def __call__(self, x: Array) -> tuple[float, Array]:
        weighted = self.core @ (z := x @ self.factor)
        return float(z @ weighted) / 2, self.factor @ weighted

    def values(self, X: Array) -> Array:
        Z = self.factor.T @ X
        return (Z * (self.core @ Z)).sum(axis=0) / 2

    def sizes(self, X: Array) -> Array:
        return np.abs(self.values(X))


@dataclass(frozen=True, eq=False)
class _Target:
    """The augmented Lagrangian  - q · e + `penalty` |e|² / 2  of the miss e = rows x - values."""

    rows: Array
    values: Array
    multipliers: Array
    penalty: float

    def __call__(self, x: Array) -> tuple[float, Array]:
        miss = self.rows @ x - self.values
        return float(miss @ (self.penalty * miss / 2 - self.multipliers)), -self.updated(x).multipliers @ self.rows

    def updated(self, x: Array) -> "_Target":
        return replace(self, multipliers=self.multipliers - self.penalty * (self.rows @ x - self.values))


class Formulation:
    """The argument is what the energy takes, in the user's units. If it `arrives`, the open end is the first."""

    arrives = False

    def __init__(self, energy: Energy, limits: tuple[Array, Array] | None) -> None:
        self.energy, self.equation, self.limits = energy, equation_of(energy).primal, limits

    @cached_property
    def linear(self) -> Linearisation:
        raise NotImplementedError

    def problem(self, argument: Array) -> BoundaryProblem:
        raise NotImplementedError

    def value(self, problem: BoundaryProblem, path: Path) -> float:
        raise NotImplementedError

    def gradient(self, problem: BoundaryProblem, path: Path) -> Array:
        """In the user's units."""
        raise NotImplementedError

    def beyond(self, path: Path) -> float:
        """The size of what the open end of the path leaves to the quadratic term."""
        raise NotImplementedError

    def damped(self, problem: BoundaryProblem, path: Path) -> Array:
        """The energy that each step loses in its jump. A step far too long for a wave hides that from the costate."""
        return np.zeros(len(path.mesh))

    def rounding(self, problem: BoundaryProblem) -> float:
        """A value below this cannot be told from zero, as at a state that the cost does not see."""
        return 0.0

    def corrected(self, problem: BoundaryProblem, path: Path) -> tuple[BoundaryProblem, float]:
        """The problem with better multipliers, if it has any, and by what share the path misses its target."""
        return problem, 0.0


class Departure(Formulation):
    """Its laws give the worst disturbances of a game too."""

    worst = True

    @cached_property
    def linear(self) -> Linearisation:
        return Linearisation(self.equation.model, self.linear_law.gain, self.equation.direction)

    @cached_property
    def linear_law(self) -> Law:
        return self.series_law(1)

    def series_law(self, degree: int) -> Law:
        return SeriesLaw(self.equation, coefficients_of(self.energy), degree, self.worst)

    @cached_property
    def cost_to_go(self) -> QuadraticCost:
        return QuadraticCost(self.energy, self._sign)

    @property
    def _sign(self) -> float:
        """The objective over the value: a worst disturbance makes the energy large."""
        return -1.0 if self.equation.a * self.equation.direction > 0 else 1.0

    def problem(self, argument: Array) -> BoundaryProblem:
        return self.problem_at(self.equation.solved_at(argument[None])[0])

    def problem_at(self, start: Array) -> BoundaryProblem:
        """For a state in the units of the model."""
        return BoundaryProblem(self.equation, self.linear, start, self.cost_to_go, self.limits)

    def value(self, problem: BoundaryProblem, path: Path) -> float:
        return self._sign * path.objective if abs(path.objective) > self.rounding(problem) else 0.0

    def gradient(self, problem: BoundaryProblem, path: Path) -> Array:
        return self.equation.factor_for_user(self.equation.model.mass.apply(path.first_costate, transpose=True))

    def beyond(self, path: Path) -> float:
        return abs(self.cost_to_go(path.end)[0])

    def damped(self, problem: BoundaryProblem, path: Path) -> Array:
        mesh, sizes = path.mesh, self.cost_to_go.sizes
        whole = sizes(mesh.entering(path.X, problem.start))  # far from rest it may be far above the true energy
        return sizes(mesh.jumps(path.X, problem.start)) * (whole <= path.size)

    def rounding(self, problem: BoundaryProblem) -> float:
        term = self.cost_to_go
        sizes = np.abs(problem.start) @ np.abs(term.factor)
        rounding = _ROUNDING * float(sizes @ np.abs(term.core) @ sizes)
        return rounding if abs(term(problem.start)[0]) <= rounding / np.sqrt(EPS) else 0.0


class Undisturbed(Departure):
    """For closed loops under the controls alone."""

    worst = False


class Dual(Formulation):
    """The largest pᵀx(0) less the cost."""

    arrives = True

    @cached_property
    def linear(self) -> Linearisation:
        """Under the future energy's feedback, which has the same running cost, and makes an unstable model stable."""
        model, gain = self.equation.model, np.zeros(self.equation.model.B.shape[::-1])
        future = self.equation.of_kind("future")
        with suppress(SolveError):  # no input reaches some unstable mode, which therefore stays at rest
            gain = future.a * solve_quadratic(future, _GAIN_RESIDUAL).gain.T if future.a else gain
        return Linearisation(model, gain, 1.0)

    @cached_property
    def _before(self) -> QuadraticCost:
        return QuadraticCost(origin_of(self.energy)[0] if isinstance(self.energy, ReachEnergy) else self.energy)

    def problem(self, argument: Array) -> BoundaryProblem:
        costate = self.equation.model.scaling.states.times(argument)
        return self._arriving(_Target(costate[None], np.zeros(1), np.ones(1), 0.0))

    def value(self, problem: BoundaryProblem, path: Path) -> float:
        return -path.objective

    def gradient(self, problem: BoundaryProblem, path: Path) -> Array:
        return self.equation.model.scaling.states.times(path.end)

    def beyond(self, path: Path) -> float:
        return abs(self._before(self.equation.model.mass.apply(path.first_costate, transpose=True))[0])

    def _arriving(self, target: _Target) -> BoundaryProblem:
        return BoundaryProblem(
            self.equation, self.linear, np.zeros(self.equation.model.n), target, None, 1 + target.penalty
        )


class Reach(Dual):
    """The least cost with L x(0) = z, in the coordinates in which that is ½ |z|² to second order."""

    energy: ReachEnergy

    def problem(self, argument: Array) -> BoundaryProblem:
        targets = origin_of(self.energy)[1]
        rows = scaled(ONE, targets.costates.T, self.equation.model.scaling.states)
        return self._arriving(_Target(rows, targets.whitening @ argument, targets.whitening @ argument, _PENALTY))

    def value(self, problem: BoundaryProblem, path: Path) -> float:
        return path.objective

    def gradient(self, problem: BoundaryProblem, path: Path) -> Array:
        assert isinstance(problem.end_cost, _Target)
        return problem.end_cost.updated(path.end).multipliers @ origin_of(self.energy)[1].whitening

    def corrected(self, problem: BoundaryProblem, path: Path) -> tuple[BoundaryProblem, float]:
        target = problem.end_cost
        assert isinstance(target, _Target)
        miss = np.linalg.norm(target.rows @ path.end - target.values) / np.linalg.norm(target.values)
        return replace(problem, end_cost=target.updated(path.end)), float(miss)


def formulation_of(energy: Energy, limits: tuple[ArrayLike, ArrayLike] | None) -> Formulation:
    """`limits` are the user's."""
    if limits is not None:
        require_no_game(equation_of(energy), "limits on an optimal trajectory apply", "leave them out")
    chosen = {"dual": Dual, "reach": Reach}.get(energy.kind, Departure)
    return chosen(energy, limit_columns(equation_of(energy), checked_limits(equation_of(energy), limits)))

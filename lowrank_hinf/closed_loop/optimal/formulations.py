"""Each kind of energy as a boundary-value problem. All of it is in the units of the equation's model.

A future energy or a regulator starts at x, and ends near rest with its quadratic term as the cost to go. The past
energy does the same backwards in time. The dual and the reach energy start from rest, and arrive at time zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...errors import SolveError
from ...numerics.runtime.checks import Array
from ...numerics.tensors.symmetric import SymmetricTensor, with_factors
from ...plants.systems.scaling import ONE, scaled
from ...solver.energy.function import Energy
from ...solver.energy.polynomial import coefficients_of, equation_of
from ...solver.energy.reach import ReachEnergy, origin_of
from ...solver.feedback.law import Law
from ...solver.feedback.series import SeriesLaw
from ...solver.hjb.equation import Equation
from ...solver.hjb.limits import checked_limits, limit_columns, require_no_game
from ...solver.hjb.solve_quadratic import solve_quadratic
from ..common.linear_feedback import LinearFeedback
from ..common.pod import ReducedProblem
from ..common.regulation import QuadraticCost, Regulation
from .linearised import Linearisation
from .sweeps import BoundaryProblem, Path

_GAIN_RESIDUAL = 1e-8  # of the Riccati equation behind the feedback of an arrival, which only shapes the search


@dataclass(frozen=True)
class TargetConstants:
    """For the augmented Lagrangian of a reach energy."""

    penalty: float = 100  # on the miss of the target; the multipliers converge by about this factor in each round


TARGET = TargetConstants()


class Formulation(ABC):
    """An energy as the value of a boundary-value problem. The `coefficients` are those of its series.

    An argument is what the energy takes, in the user's units. If it `arrives`, the open end of a path is the first.
    """

    arrives = False

    def __init__(self, equation: Equation, coefficients: Mapping[int, SymmetricTensor]) -> None:
        self.equation = equation
        self.coefficients = coefficients

    @abstractmethod
    def problem(self, argument: Array) -> BoundaryProblem:
        """Pose the problem for one argument."""

    @abstractmethod
    def value(self, problem: BoundaryProblem, path: Path) -> float:
        """Give the energy, if this is the optimal path."""

    @abstractmethod
    def gradient(self, problem: BoundaryProblem, path: Path) -> Array:
        """Give the gradient of the energy in the user's units, if this is the optimal path."""

    @abstractmethod
    def tail(self, path: Path) -> float:
        """Give the size of the cost that the open end of the path leaves to the quadratic term."""

    def damping_losses(self, problem: BoundaryProblem, path: Path) -> Array:
        """Give the energy that each step loses in its jump.

        A step that is far too long for a wave damps it, and hides that from the costate.
        """
        return np.zeros(len(path.mesh))

    def rounding(self, problem: BoundaryProblem) -> float:
        """Give the size of a value that cannot be told from zero, as at a state that the cost does not see."""
        return 0.0

    def corrected(self, problem: BoundaryProblem, path: Path) -> tuple[BoundaryProblem, float]:
        """Give the problem with better multipliers, if it has any, and by what share the path misses its target."""
        return problem, 0.0


class InitialValueFormulation(Formulation):
    """The optimal cost from a given initial state. `higher` has the coefficients above the quadratic one, if any."""

    def __init__(self, regulation: Regulation, higher: Mapping[int, SymmetricTensor] | None = None) -> None:
        self.regulation = regulation
        self._higher = higher or {}
        super().__init__(regulation.equation, {2: regulation.quadratic, **self._higher})

    @cached_property
    def linear(self) -> Linearisation:
        return Linearisation(self.regulation.linear)

    def series_law(self) -> Law | None:
        """Give the feedback of the whole series, with the worst disturbances of a game, unless that is linear."""
        if not (self.equation.a and any(w.rank for w in self._higher.values())):
            return None
        return SeriesLaw(self.equation, self.coefficients, max(self.coefficients) - 1, worst=True)

    def on_surrogate(self, reduced: ReducedProblem) -> "InitialValueFormulation":
        higher = with_factors(self.equation.in_model_units(self._higher), reduced.surrogate.restricted)
        return InitialValueFormulation(reduced.regulation, higher)

    def problem(self, argument: Array) -> BoundaryProblem:
        return self.problem_from(self.equation.solved_at(argument[None])[0])

    def problem_from(self, start: Array) -> BoundaryProblem:
        """Pose the problem for a state in the units of the model."""
        return BoundaryProblem(self.equation, self.linear, start, self.regulation.cost_to_go, self.regulation.limits)

    def value(self, problem: BoundaryProblem, path: Path) -> float:
        return self.regulation.sign * path.objective if abs(path.objective) > self.rounding(problem) else 0.0

    def gradient(self, problem: BoundaryProblem, path: Path) -> Array:
        return self.equation.factor_for_user(self.equation.model.mass.apply(path.first_costate, transpose=True))

    def tail(self, path: Path) -> float:
        return abs(self.regulation.cost_to_go(path.end)[0])

    def damping_losses(self, problem: BoundaryProblem, path: Path) -> Array:
        energies = self.regulation.cost_to_go.sizes
        # Far from rest the quadratic term may be far above the true energy, and then says nothing.
        is_meaningful = energies(path.mesh.entering(path.X, problem.start)) <= path.size
        return energies(path.mesh.jumps(path.X, problem.start)) * is_meaningful

    def rounding(self, problem: BoundaryProblem) -> float:
        return self.regulation.cost_to_go.rounding(problem.start)


@dataclass(frozen=True, eq=False)
class _AugmentedLagrangian:
    """The end cost  - `multipliers` · e + `penalty` |e|² / 2  of the miss e = `rows` x - `values`."""

    rows: Array
    values: Array
    multipliers: Array
    penalty: float

    def __call__(self, x: Array) -> tuple[float, Array]:
        miss = self.miss(x)
        return float(miss @ (self.penalty * miss / 2 - self.multipliers)), -self.updated(x).multipliers @ self.rows

    def miss(self, x: Array) -> Array:
        return self.rows @ x - self.values

    def updated(self, x: Array) -> "_AugmentedLagrangian":
        """Take one step of the method of multipliers."""
        return replace(self, multipliers=self.multipliers - self.penalty * self.miss(x))


class DualFormulation(Formulation):
    """The largest value of pᵀx(0) less the cost of reaching x(0) from rest, for the energy `dual`."""

    arrives = True

    def __init__(self, dual: Energy) -> None:
        super().__init__(equation_of(dual).primal, coefficients_of(dual))
        self._cost_before = QuadraticCost(equation_of(dual), dual.coefficient(2))

    @cached_property
    def linear(self) -> Linearisation:
        """The feedback is the future energy's, which has the same running cost, and makes an unstable model stable."""
        model = self.equation.model
        future = self.equation.of_kind("future")
        gain = np.zeros(model.B.shape[::-1])
        if future.a:
            with suppress(SolveError):  # no input reaches some unstable mode, which therefore stays at rest
                gain = future.a * solve_quadratic(future, _GAIN_RESIDUAL).gain.T
        return Linearisation(LinearFeedback(model, gain, 1.0))

    def problem(self, argument: Array) -> BoundaryProblem:
        costate = self.equation.model.scaling.states.times(argument)
        linear_reward = _AugmentedLagrangian(costate[None], values=np.zeros(1), multipliers=np.ones(1), penalty=0.0)
        return self._from_rest(linear_reward)

    def value(self, problem: BoundaryProblem, path: Path) -> float:
        return -path.objective

    def gradient(self, problem: BoundaryProblem, path: Path) -> Array:
        return self.equation.model.scaling.states.times(path.end)

    def tail(self, path: Path) -> float:
        return abs(self._cost_before(self.equation.model.mass.apply(path.first_costate, transpose=True))[0])

    def _from_rest(self, end_cost: _AugmentedLagrangian) -> BoundaryProblem:
        rest = np.zeros(self.equation.model.n)
        return BoundaryProblem(self.equation, self.linear, rest, end_cost, stiffness=1 + end_cost.penalty)


class ReachFormulation(DualFormulation):
    """The least cost with L x(0) = z, in the coordinates in which that is ½ |z|² to second order."""

    def __init__(self, energy: ReachEnergy) -> None:
        dual, self._targets = origin_of(energy)
        super().__init__(dual)
        self.coefficients = coefficients_of(energy)

    def problem(self, argument: Array) -> BoundaryProblem:
        rows = scaled(ONE, self._targets.costates.T, self.equation.model.scaling.states)
        whitened = self._targets.whitening @ argument
        return self._from_rest(_AugmentedLagrangian(rows, whitened, multipliers=whitened, penalty=TARGET.penalty))

    def value(self, problem: BoundaryProblem, path: Path) -> float:
        return path.objective

    def gradient(self, problem: BoundaryProblem, path: Path) -> Array:
        assert isinstance(problem.end_cost, _AugmentedLagrangian)
        return problem.end_cost.updated(path.end).multipliers @ self._targets.whitening

    def corrected(self, problem: BoundaryProblem, path: Path) -> tuple[BoundaryProblem, float]:
        lagrangian = problem.end_cost
        assert isinstance(lagrangian, _AugmentedLagrangian)
        miss = np.linalg.norm(lagrangian.miss(path.end)) / np.linalg.norm(lagrangian.values)
        return replace(problem, end_cost=lagrangian.updated(path.end)), float(miss)


def formulation_of(energy: Energy, limits: tuple[ArrayLike, ArrayLike] | None) -> Formulation:
    """Check the user's `limits`, and choose the formulation for the kind of energy."""
    equation = equation_of(energy)
    if limits is not None:
        require_no_game(equation, "limits on an optimal trajectory apply", "leave them out")
    columns = limit_columns(equation, checked_limits(equation, limits))
    if isinstance(energy, ReachEnergy):
        return ReachFormulation(energy)
    if equation.is_dual:
        return DualFormulation(energy)
    higher = {k: w for k, w in coefficients_of(energy).items() if k > 2}
    return InitialValueFormulation(Regulation(equation, energy.coefficient(2), columns), higher)

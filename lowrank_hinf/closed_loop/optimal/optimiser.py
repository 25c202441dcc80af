"""What the two optimisers share: the count of sweeps, the start from a guess, and the Hessian near the origin.

The unknowns are the offsets v from the linear feedback. Near the origin the objective is its least value plus
∫ vᵀR v / 2|a|. With that Hessian as the first guess, either method starts out as Newton's, and its number of steps
does not grow with n.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ...errors import SolveError
from ...numerics.runtime.checks import Array
from .mesh import Transfer
from .sweeps import BoundaryProblem, Path, marched, swept_backwards, swept_forwards


@dataclass(frozen=True)
class SweepConstants:
    """How many sweeps one search may take, and how accurately each is solved."""

    most: int = 4000  # so that no state hangs a call
    gradient_share: float = 0.03  # of the gradient's relative size, so that a sweep's error does not mislead a step
    roughest: float = 1e-3  # however large the gradient is, as a rougher sweep may have no solution near it


SWEEPS = SweepConstants()


class NoTrajectory(SolveError):
    """From this guess no trajectory was found. The message says what went wrong."""


@dataclass
class SweepBudget:
    """The sweeps that one search has `used`, and the cause of its `latest_failure`."""

    used: int = 0
    latest_failure: str = "none of its first guesses came to rest"

    @property
    def is_spent(self) -> bool:
        return self.used >= SWEEPS.most

    def take_one(self) -> None:
        if self.is_spent:
            raise NoTrajectory(f"{SWEEPS.most} sweeps were not enough")
        self.used += 1


class Optimiser(ABC):
    """It remembers its steps and their changes of the gradient, also from one mesh to the next.

    `gap` is how far it estimates the objective of its latest path to be from the optimal one.
    """

    def __init__(self, budget: SweepBudget) -> None:
        self.budget = budget
        self.gap = np.inf
        self._steps: list[Array] = []
        self._changes: list[Array] = []

    @abstractmethod
    def optimised(self, problem: BoundaryProblem, guess: Path, goal: float) -> Path:
        """Improve the guess until `gap` is below `goal` times the objective's size, or no step helps."""

    def move(self, transfer: Transfer) -> None:
        """Take the memory to another mesh."""
        count = len(self._steps)
        if count:
            moved = np.split(transfer.applied(np.vstack(self._steps + self._changes)), 2 * count)
            self._steps = moved[:count]
            self._changes = moved[count:]

    def _remember(self, step: Array, change: Array, most: int) -> None:
        self._steps = [*self._steps, step][-most:]
        self._changes = [*self._changes, change][-most:]

    def _forget(self) -> None:
        self._steps = []
        self._changes = []

    def _swept(self, problem: BoundaryProblem, guess: Path, goal: float) -> Path:
        """Sweep the guess both ways."""
        has_costates = guess.costates.any()
        accuracy = SWEEPS.gradient_share * goal**0.5 if has_costates else sweep_accuracy(goal, goal)
        self.budget.take_one()
        forwards = marched(problem, guess, accuracy)
        path = forwards and swept_backwards(problem, forwards, accuracy)
        if path is None:
            raise NoTrajectory("the state ran away")
        if has_costates and problem.equation.a:
            return path
        # Only now are there costates, which correct the objective for the error of the sweep.
        corrected = swept_forwards(problem, path, accuracy) or path
        return replace(path, objective=corrected.objective)


def sweep_accuracy(goal: float, gap: float) -> float:
    """Give the accuracy for a step from a path with this relative gap. The gradient is about the root of that."""
    return min(SWEEPS.roughest, SWEEPS.gradient_share * max(goal, gap) ** 0.5)


def newton_step(problem: BoundaryProblem, gradients: Array) -> Array:
    """Apply the inverse of the Hessian near the origin. Under limits each input goes by itself."""
    equation = problem.equation
    R = equation.input_weight
    if R is None or problem.limits is None:
        return abs(equation.a) * equation.over_weight(np.eye(equation.system.inputs)) @ gradients
    return abs(equation.a) * gradients / np.diagonal(R)[:, None]

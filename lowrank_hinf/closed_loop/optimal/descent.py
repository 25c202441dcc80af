"""The optimiser: limited-memory BFGS on the offsets from the linear feedback, with an active set for the limits.

Near the origin the objective is its least value plus ∫ vᵀR v / 2|a|. With that Hessian as the first guess, the method
starts out as Newton's, and its number of steps does not grow with n.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dtrtrs

from ...errors import SolveError
from ...numerics.runtime.checks import Array
from .mesh import Transfer
from .sweeps import BoundaryProblem, Path, marched, swept_backwards, swept_forwards
from .tracking import tracking_gains

_REMEMBERED = 40  # pairs; they are far smaller than a trajectory
_MOST_STEPS, _MOST_TRIALS = 150, 12  # on one mesh, and in one line search
_SUFFICIENT = 1e-4  # of the decrease that the slope promises
_CURVED = 1e-3  # the least cosine between a step and its change of the gradient
_SWEEP_SHARE, _ROUGHEST = 0.03, 1e-3  # of the relative size of the gradient: the accuracy of a sweep
_NOISE = 1e-12  # of the objective's size
_RUNAWAY = 1e3  # an objective that has fallen by this multiple of its first size has no bound


class NoTrajectory(SolveError):
    """From this guess none was found. The message says what went wrong."""


@dataclass
class Tally:
    """The sweeps of one call, which ends once there have been `most`, and why its latest attempt failed."""

    most: int
    sweeps: int = 0
    failure: str = "none of its first guesses came to rest"

    def add(self) -> None:
        if self.sweeps >= self.most:
            raise NoTrajectory(f"{self.most} sweeps were not enough")
        self.sweeps += 1


class Descent:
    """It remembers the curvature from one mesh to the next. `gap` is the decrease that it still expects.

    With `tracking`, it works under a feedback that holds each guess, which is slower and goes further.
    """

    def __init__(self, tally: Tally, tracking: bool) -> None:
        self.tally, self.tracking, self.gap = tally, tracking, np.inf
        self._steps: list[Array] = []
        self._changes: list[Array] = []

    def move(self, transfer: Transfer) -> None:
        if self._steps:
            moved = np.split(transfer(np.vstack(self._steps + self._changes)), 2 * len(self._steps))
            self._steps, self._changes = moved[: len(self._steps)], moved[len(self._steps) :]

    def minimise(self, problem: BoundaryProblem, guess: Path, goal: float) -> Path:
        """Until `gap` is below `goal` times the objective's size, or no step lowers the objective."""
        if not self.tracking:
            return self._minimised(problem, guess, goal)
        self._steps, self._changes = [], []
        path = self._minimised(problem, guess.under(problem.linear, tracking_gains(problem, guess)), goal)
        return path.under(problem.linear, None)

    def _started(self, problem: BoundaryProblem, guess: Path, goal: float) -> Path:
        """The guess, swept both ways."""
        accuracy = sweep_accuracy(goal, goal) if not guess.costates.any() else _SWEEP_SHARE * goal**0.5
        self.tally.add()
        first = marched(problem, guess, accuracy)
        if (path := first and swept_backwards(problem, first, accuracy)) is None:
            raise NoTrajectory("the state ran away")
        if not (guess.costates.any() and problem.equation.a):  # only now can the objective be corrected for the sweep
            path = replace(path, objective=(swept_forwards(problem, path, accuracy) or path).objective)
        return path

    def _minimised(self, problem: BoundaryProblem, guess: Path, goal: float) -> Path:
        path = self._started(problem, guess, goal)
        start, length = path, 1.0
        for _ in range(_MOST_STEPS if problem.equation.a else 0):
            path, free = _with_active_set(problem, path)
            direction, slope = self._direction(problem, path, free)
            self.gap, size = -slope / 2, max(path.size, -slope / 2)
            if self.gap <= goal * size:
                return path
            accuracy = sweep_accuracy(goal, self.gap / size)
            found, share = self._line_search(problem, path, length * direction, length * slope, accuracy)
            if found is None and self._steps:
                self._steps, self._changes, length = [], [], 1.0
                continue
            if found is None:
                return path
            if found.objective < start.objective - _RUNAWAY * max(start.size, size):
                raise NoTrajectory("the cost fell without bound")
            curved = self._remember(problem, path, found)
            path, length = found, 1.0 if curved else 2 * length * share
        self.gap = self.gap if problem.equation.a else 0.0
        return path

    def _line_search(
        self, problem: BoundaryProblem, path: Path, direction: Array, slope: float, accuracy: float
    ) -> tuple[Path | None, float]:
        share = 1.0
        for _ in range(_MOST_TRIALS):
            self.tally.add()
            trial = swept_forwards(problem, replace(path, offsets=path.offsets + share * direction), accuracy)
            rise = np.inf if trial is None else trial.objective - path.objective
            if trial is not None and rise <= _SUFFICIENT * share * slope + _NOISE * path.size:
                if found := swept_backwards(problem, trial, accuracy):
                    return found, share
                rise = np.inf
            parabola = -slope * share / (2 * (rise - slope * share))
            share *= 0.3 if rise == np.inf else min(max(parabola, 0.1), 0.5)
        return None, 0.0

    def _direction(self, problem: BoundaryProblem, path: Path, free: Array | None) -> tuple[Array, float]:
        """By the compact form of the update (Byrd, Nocedal and Schnabel, 1994), and the objective's slope along it."""
        weights = np.broadcast_to(path.mesh.weights if free is None else path.mesh.weights * free, path.gradients.shape)
        found = newton_step(problem, path.gradients)
        if self._steps:
            S, Y = np.array(self._steps), np.array(self._changes)
            moves = newton_step(problem, Y)
            S, Y, moves = (part.reshape(len(S), -1) for part in (S, Y * weights, moves))
            kept = np.einsum("ij,ij->i", S, Y) > 0  # on the inputs that are free now
            if kept.any():
                S, Y, moves = S[kept], Y[kept], moves[kept]
                products = S @ Y.T
                alphas = dtrtrs(products, S @ (weights * path.gradients).ravel())[0]
                found = found.ravel() - alphas @ moves
                found += dtrtrs(products, np.diagonal(products) * alphas - Y @ found, trans=1)[0] @ S
        direction = -found.reshape(weights.shape) if free is None else -found.reshape(weights.shape) * free
        return direction, float(np.vdot(direction, weights * path.gradients)) * _within_limits(problem, path, weights)

    def _remember(self, problem: BoundaryProblem, before: Path, after: Path) -> bool:
        """Whether the objective curved upwards along the step. That is in the inputs that the limits let through."""
        new, old = (
            problem.inputs(p.offsets, p.X, p.gains)[0] - problem.linear.feedback(p.X, p.gains) for p in (after, before)
        )
        step, change, weights = new - old, after.gradients - before.gradients, after.mesh.weights
        if np.vdot(step * weights, change) <= _CURVED * -np.vdot(step * weights, before.gradients):
            return False
        self._steps = [*self._steps[1 - _REMEMBERED :], step]
        self._changes = [*self._changes[1 - _REMEMBERED :], change]
        return True


def sweep_accuracy(goal: float, gap: float) -> float:
    """For a step from a path with this relative gap."""
    return min(_ROUGHEST, _SWEEP_SHARE * max(goal, gap) ** 0.5)


def newton_step(problem: BoundaryProblem, gradients: Array) -> Array:
    """The change of the inputs that these gradients call for near the origin. Under limits, each goes by itself."""
    equation, R = problem.equation, problem.equation.input_weight
    if R is None or problem.limits is None:
        return abs(equation.a) * equation.over_weight(np.eye(equation.system.inputs)) @ gradients
    return abs(equation.a) * gradients / np.diagonal(R)[:, None]


def expected_gain(problem: BoundaryProblem, path: Path) -> float:
    """What better inputs would save, if the objective curved as it does near the origin."""
    weighted = path.mesh.weights * path.gradients
    return (
        float(np.vdot(newton_step(problem, path.gradients), weighted))
        / 2
        * _within_limits(problem, path, path.mesh.weights)
    )


def _within_limits(problem: BoundaryProblem, path: Path, weights: Array) -> float:
    """The share of the gradient's promise that the limits leave room for."""
    if problem.limits is None:
        return 1.0
    U, step = problem.inputs(path.offsets, path.X, path.gains)[0], newton_step(problem, path.gradients)
    whole, allowed = (
        np.vdot(move, weights * path.gradients) for move in (step, U - np.clip(U - step, *problem.limits))
    )
    return float(allowed / whole) if whole else 1.0


def _with_active_set(problem: BoundaryProblem, path: Path) -> tuple[Path, Array | None]:
    """An input that is pressed against its limit is asked to go that far beyond it, and any other is set free."""
    if problem.limits is None:
        return path, None
    (lower, upper), U = problem.limits, problem.inputs(path.offsets, path.X, path.gains)[0]
    pressed = ((lower >= U) & (path.gradients > 0)) | ((upper <= U) & (path.gradients < 0))
    wanted = U - pressed * newton_step(problem, path.gradients)
    return replace(path, offsets=wanted - problem.linear.feedback(path.X, path.gains)), ~pressed

"""The optimiser for one player: limited-memory BFGS with backtracking, and an active set for the limits."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dtrtrs

from ...numerics.runtime.checks import Array
from .optimiser import NoTrajectory, Optimiser, SweepBudget, newton_step, sweep_accuracy
from .sweeps import BoundaryProblem, Path, swept_backwards, swept_forwards
from .tracking import tracking_gains

_ROUNDING = 1e-12  # of the objective's size; a step may raise the objective by so much


@dataclass(frozen=True)
class BfgsConstants:
    """Those of the line search are the usual ones (Nocedal and Wright, 2006, section 3.5)."""

    memory: int = 40  # pairs of a step and its change of the gradient, which are far smaller than a trajectory
    most_steps: int = 150  # on one mesh, after which the mesh is more likely to blame
    most_trials: int = 12  # in one line search, which shorten the step to rounding of the objective
    sufficient_decrease: float = 1e-4  # of the decrease that the slope promises, which is Armijo's condition
    least_backtrack: float = 0.1  # times the latest trial, so that a poor parabola does not end the progress
    most_backtrack: float = 0.5  # times the latest trial, so that the search ends
    blind_backtrack: float = 0.3  # times a trial that had no trajectory, and so gives no parabola
    runaway: float = 1e3  # an objective that has fallen by this multiple of its first size has no bound


BFGS = BfgsConstants()


class Descent(Optimiser):
    """With `tracking` it works under a feedback that holds each guess, which is slower and goes further."""

    def __init__(self, budget: SweepBudget, tracking: bool) -> None:
        super().__init__(budget)
        self._tracking = tracking

    def optimised(self, problem: BoundaryProblem, guess: Path, goal: float) -> Path:
        if not self._tracking:
            return self._minimised(problem, guess, goal)
        self._forget()
        held = guess.under(problem.linear, tracking_gains(problem, guess))
        return self._minimised(problem, held, goal).under(problem.linear, None)

    def _minimised(self, problem: BoundaryProblem, guess: Path, goal: float) -> Path:
        first = self._swept(problem, guess, goal)
        if not problem.equation.a:  # there is no input to choose
            self.gap = 0.0
            return first
        path = first
        length = 1.0  # of the first trial of a line search
        for _ in range(BFGS.most_steps):
            path, free = _with_active_set(problem, path)
            direction, slope = self._direction(problem, path, free)
            self.gap = -slope / 2
            size = max(path.size, self.gap)
            if self.gap <= goal * size:
                break
            accuracy = sweep_accuracy(goal, self.gap / size)
            found, share = self._line_search(problem, path, length * direction, length * slope, accuracy)
            if found is None:
                if not self._steps:
                    break
                self._forget()
                length = 1.0
                continue
            if found.objective < first.objective - BFGS.runaway * max(first.size, size):
                raise NoTrajectory("the cost fell without bound")
            is_convex = self._update(problem, path, found)
            length = 1.0 if is_convex else 2 * length * share
            path = found
        return path

    def _line_search(
        self, problem: BoundaryProblem, path: Path, direction: Array, slope: float, accuracy: float
    ) -> tuple[Path | None, float]:
        """Give a path with a lower objective, if one is found, and the share of the direction that leads to it."""
        share = 1.0
        for _ in range(BFGS.most_trials):
            self.budget.take_one()
            trial = swept_forwards(problem, replace(path, offsets=path.offsets + share * direction), accuracy)
            if trial is None:
                share *= BFGS.blind_backtrack
                continue
            rise = trial.objective - path.objective
            is_sufficient = rise <= BFGS.sufficient_decrease * share * slope + _ROUNDING * path.size
            if not is_sufficient:
                vertex = -slope * share / (2 * (rise - slope * share))  # of the parabola, as a multiple of the trial
                share *= min(max(vertex, BFGS.least_backtrack), BFGS.most_backtrack)
                continue
            found = swept_backwards(problem, trial, accuracy)
            if found is not None:
                return found, share
            share *= BFGS.blind_backtrack
        return None, 0.0

    def _direction(self, problem: BoundaryProblem, path: Path, free: Array | None) -> tuple[Array, float]:
        """Give the quasi-Newton direction in the inputs that are `free`, and the objective's slope along it."""
        weights = path.mesh.weights if free is None else path.mesh.weights * free
        weights = np.broadcast_to(weights, path.gradients.shape)
        direction = -self._inverse_hessian_times(problem, path.gradients, weights)
        if free is not None:
            direction = direction * free
        slope = float(np.vdot(direction, weights * path.gradients))
        return direction, slope * _share_within_limits(problem, path, weights)

    def _inverse_hessian_times(self, problem: BoundaryProblem, gradients: Array, weights: Array) -> Array:
        """Use the compact form of the update (Byrd, Nocedal and Schnabel, 1994), in the weighted inner product."""
        first_guess = newton_step(problem, gradients)
        if not self._steps:
            return first_guess
        count = len(self._steps)
        changes = np.array(self._changes)
        S = np.array(self._steps).reshape(count, -1)
        Y = (changes * weights).reshape(count, -1)
        HY = newton_step(problem, changes).reshape(count, -1)
        is_curved = np.einsum("ij,ij->i", S, Y) > 0  # in the inputs that are free now
        if not is_curved.any():
            return first_guess
        S, Y, HY = (pairs[is_curved] for pairs in (S, Y, HY))
        products = S @ Y.T
        alphas = dtrtrs(products, S @ (weights * gradients).ravel())[0]
        found = first_guess.ravel() - alphas @ HY
        found += dtrtrs(products, np.diagonal(products) * alphas - Y @ found, trans=1)[0] @ S
        return found.reshape(gradients.shape)

    def _update(self, problem: BoundaryProblem, before: Path, after: Path) -> bool:
        """Remember a step if the objective curved upwards along it, and tell whether it did."""
        step = _applied_offsets(problem, after) - _applied_offsets(problem, before)
        change = after.gradients - before.gradients
        if np.vdot(step * after.mesh.weights, change) <= 0:
            return False
        self._remember(step, change, BFGS.memory)
        return True


def expected_saving(problem: BoundaryProblem, path: Path) -> float:
    """Estimate what better inputs would save, as if the objective curved as it does near the origin."""
    weights = path.mesh.weights
    unlimited = float(np.vdot(newton_step(problem, path.gradients), weights * path.gradients)) / 2
    return unlimited * _share_within_limits(problem, path, weights)


def _applied_offsets(problem: BoundaryProblem, path: Path) -> Array:
    """Give the part of the offsets that the limits let through."""
    return problem.inputs(path) - problem.linear.feedback(path.X, path.gains)


def _share_within_limits(problem: BoundaryProblem, path: Path, weights: Array) -> float:
    """Give the share of the decrease that the gradient promises for which the limits leave room."""
    if problem.limits is None:
        return 1.0
    U = problem.inputs(path)
    step = newton_step(problem, path.gradients)
    promised = np.vdot(step, weights * path.gradients)
    allowed = np.vdot(U - problem.clipped(U - step), weights * path.gradients)
    return float(allowed / promised) if promised else 1.0


def _with_active_set(problem: BoundaryProblem, path: Path) -> tuple[Path, Array | None]:
    """Give the path with new offsets for the same inputs, and tell which of those are free.

    An input that the gradient presses against its limit is asked to go that far beyond it, and any other is set free.
    """
    if problem.limits is None:
        return path, None
    lower, upper = problem.limits
    U = problem.inputs(path)
    pressed_down = (lower >= U) & (path.gradients > 0)
    pressed_up = (upper <= U) & (path.gradients < 0)
    pressed = pressed_down | pressed_up
    wanted = U - pressed * newton_step(problem, path.gradients)
    return replace(path, offsets=wanted - problem.linear.feedback(path.X, path.gains)), ~pressed

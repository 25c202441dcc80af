"""The optimiser for a game. Its optimum is a saddle, which descent cannot find, so the gradient is brought to zero.

Near the origin one `newton_step` does that for both players. Anderson's acceleration makes up for the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...numerics.runtime.checks import Array
from .optimiser import Optimiser, newton_step, sweep_accuracy
from .sweeps import BoundaryProblem, Path, swept_backwards, swept_forwards

_DEPENDENT = 1e-8  # the reciprocal condition below which the remembered changes count as dependent


@dataclass(frozen=True)
class SaddleConstants:
    """For Anderson's acceleration and its safeguard."""

    memory: int = 20  # earlier steps that it combines
    most_steps: int = 80  # on one mesh, after which the mesh is more likely to blame
    most_trials: int = 6  # of one step, each a third as long as the one before
    most_rise: float = 4  # times the gap; the acceleration is not monotone, so a step may raise the gap so far


SADDLE = SaddleConstants()


class SaddleSearch(Optimiser):
    """Its `gap` is what each player would still gain by itself, added up."""

    def optimised(self, problem: BoundaryProblem, guess: Path, goal: float) -> Path:
        path = self._swept(problem, guess, goal)
        for _ in range(SADDLE.most_steps):
            residual = _whitened(problem, path, path.gradients)
            self.gap = float(residual @ residual) / 2
            size = max(path.size, self.gap)
            if self.gap <= goal * size:
                break
            direction = self._direction(problem, path, residual)
            found = self._step(problem, path, direction, sweep_accuracy(goal, self.gap / size))
            if found is not None:
                self._remember(found.offsets - path.offsets, found.gradients - path.gradients, SADDLE.memory)
                path = found
            elif self._steps:
                self._forget()
            else:
                break
        return path

    def _direction(self, problem: BoundaryProblem, path: Path, residual: Array) -> Array:
        """Correct Newton's step by the combination of earlier steps whose changes best cancel the gradient."""
        direction = -newton_step(problem, path.gradients)
        if not self._steps:
            return direction
        changes = np.column_stack([_whitened(problem, path, change) for change in self._changes])
        norms = np.linalg.norm(changes, axis=0) + np.finfo(float).tiny
        weights = np.linalg.lstsq(changes / norms, residual, rcond=_DEPENDENT)[0] / norms
        unexplained = np.array(self._steps) - newton_step(problem, np.array(self._changes))
        return direction - np.tensordot(weights, unexplained, 1)

    def _step(self, problem: BoundaryProblem, path: Path, direction: Array, accuracy: float) -> Path | None:
        """Shorten the step until it has a trajectory whose gap is not far larger."""
        for trial in range(SADDLE.most_trials):
            self.budget.take_one()
            moved = swept_forwards(problem, replace(path, offsets=path.offsets + direction / 3**trial), accuracy)
            found = moved and swept_backwards(problem, moved, accuracy)
            if found is None:
                continue
            gap = np.sum(_whitened(problem, found, found.gradients) ** 2) / 2
            if gap <= SADDLE.most_rise * self.gap:
                return found
        return None


def _whitened(problem: BoundaryProblem, path: Path, gradients: Array) -> Array:
    """Give gradients g as one vector, whose square is the integral of gᵀ |R|⁻¹ g."""
    S = problem.equation.input_scaling
    assert S is not None
    return (S.T @ gradients * np.sqrt(path.mesh.weights)).ravel()

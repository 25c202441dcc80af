"""The optimal trajectory of a game. It is a saddle, which descent cannot find, so its gradient is brought to zero.

Near the origin one step of `newton_step` does that for both players. Anderson's acceleration makes up for the rest.
"""

from dataclasses import replace

import numpy as np

from ...numerics.runtime.checks import Array
from .descent import Descent, Tally, newton_step, sweep_accuracy
from .sweeps import BoundaryProblem, Path, swept_backwards, swept_forwards

_DEPTH, _MOST_STEPS, _MOST_TRIALS = 20, 80, 6
_WORSE = 4  # times the gap: a step may raise it, but not by more


class Saddle(Descent):
    """`gap` is what each player would still gain by itself, added up."""

    def __init__(self, tally: Tally) -> None:
        super().__init__(tally, tracking=False)

    def _minimised(self, problem: BoundaryProblem, guess: Path, goal: float) -> Path:
        path = self._started(problem, guess, goal)
        for _ in range(_MOST_STEPS):
            residual = _whitened(problem, path, path.gradients)
            self.gap = float(residual @ residual) / 2
            if self.gap <= goal * (size := max(path.size, self.gap)):
                break
            direction = -newton_step(problem, path.gradients)
            if self._steps:
                changes = np.column_stack([_whitened(problem, path, change) for change in self._changes])
                norms = np.linalg.norm(changes, axis=0) + np.finfo(float).tiny
                weights = np.linalg.lstsq(changes / norms, residual, rcond=1e-8)[0] / norms
                direction -= np.tensordot(
                    weights, np.array(self._steps) - newton_step(problem, np.array(self._changes)), 1
                )
            if (found := self._step(problem, path, direction, sweep_accuracy(goal, self.gap / size))) is None:
                if not self._steps:
                    break
                self._steps, self._changes = [], []
                continue
            self._steps = [*self._steps[1 - _DEPTH :], found.offsets - path.offsets]
            self._changes, path = [*self._changes[1 - _DEPTH :], found.gradients - path.gradients], found
        return path

    def _step(self, problem: BoundaryProblem, path: Path, direction: Array, accuracy: float) -> Path | None:
        for trial in range(_MOST_TRIALS):
            self.tally.add()
            moved = swept_forwards(problem, replace(path, offsets=path.offsets + direction / 3**trial), accuracy)
            found = moved and swept_backwards(problem, moved, accuracy)
            if found and np.sum(_whitened(problem, found, found.gradients) ** 2) / 2 <= _WORSE * self.gap:
                return found
        return None


def _whitened(problem: BoundaryProblem, path: Path, gradients: Array) -> Array:
    """As one vector, whose square is the integral of gᵀ |R|⁻¹ g."""
    S = problem.equation.input_scaling
    assert S is not None
    return (S.T @ gradients * np.sqrt(path.mesh.weights)).ravel()

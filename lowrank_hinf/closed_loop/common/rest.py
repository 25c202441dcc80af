"""When a state has come to rest: so near the origin that the linear feedback and the quadratic term hold from there."""

from collections.abc import Callable

import numpy as np

from ...numerics.runtime.checks import Array
from ..optimal.sweeps import BoundaryProblem

AT_REST = 1e-3  # of its largest value: the cost need not see every state, so each must also be seen to decay
_ROUNDING = 1e-9  # of the largest state: a smaller one cannot be seen to decay
_CONTRACTION, _ITERATIONS = 0.03, 3  # the effect of the nonlinear terms beside the linear ones, and steps to find it
_LEAST_DECAY = 0.99  # over a window of steps
_GROWN, _COLLAPSED = 10, 1e-4  # a blow-up: of the state beside its first size, and of the step beside the longest


def left_of(problem: BoundaryProblem, X: Array, peaks: Array) -> Array:
    """For each column, the largest share that a group of coupled states has left of its `peaks`."""
    sizes = problem.equation.model.group_maxima(np.abs(X))
    return (sizes / np.maximum(peaks, _ROUNDING * peaks.max(axis=0))).max(axis=0)


def peaks_of(problem: BoundaryProblem, X: Array) -> Array:
    """Those of one trajectory, as a column."""
    return problem.equation.model.group_maxima(np.abs(X).max(axis=1, keepdims=True))


def is_nearly_linear(problem: BoundaryProblem, X: Array) -> Array:
    """Whether the nonlinear terms and the limits only perturb the linear closed loop, at each column.

    That loop's response to them moves the state, which changes them in turn. The rate at which this iteration
    contracts depends neither on the units, nor on how large any state is that the terms do not involve.
    """
    model, linear, moved, sizes = problem.equation.model, problem.linear, X, []
    for _ in range(_ITERATIONS):
        U = problem.inputs(np.zeros(1), moved)[0]
        remainder = sum(model.nonlinear_forces(moved, U), model.B @ (U - linear.gain @ moved))
        before, moved = moved, X - linear.direction * linear.slow_solver(remainder)
        change = np.abs(moved - before)
        sizes.append(np.where(change <= _ROUNDING * np.abs(X), 0, change).max(axis=0))
    return np.asarray((sizes[-1] <= _CONTRACTION * sizes[-2]) & np.isfinite(sizes[-2]))


class Watch:
    """Follows the closed loop from each of `count` states, until it is at rest, blows up, cycles or stays elsewhere.

    Over each `window` of steps, or of all steps so far if those are more, a state or its quadratic energy must fall.
    The state may grow for long on its way to rest, but near the origin that energy only falls.
    """

    def __init__(self, problem: BoundaryProblem, energies: Callable[[Array], Array], count: int, window: float) -> None:
        self.problem, self.energies, self.steps = problem, energies, np.zeros(count)
        self._due = np.full(count, window)
        self._before = np.full((3, count), np.inf)
        self._latest = np.zeros((3, count))
        self._times, self._longest, self._first = np.zeros((3, count))

    def judged(self, columns: Array, t: Array, X: Array, peaks: Array) -> tuple[Array, Array]:
        """After a step of these columns: which of them have returned, and which never will."""
        returned = (left := left_of(self.problem, X, peaks)) <= AT_REST / 2
        if returned.any():
            returned[returned] = is_nearly_linear(self.problem, X[:, returned])
        self.steps[columns] += 1
        self._latest[:, columns] = np.maximum(self._latest[:, columns], [np.abs(X).max(axis=0), left, self.energies(X)])
        lost = (self.steps[columns] >= self._due[columns]) & (t * self.problem.linear.origin.slowest_rate >= 1)
        if len(due := columns[lost]):
            lost[lost] = (self._latest[:, due] >= _LEAST_DECAY * self._before[:, due]).all(axis=0)
            self._before[:, due], self._latest[:, due], self._due[due] = self._latest[:, due], 0, 2 * self.steps[due]
        lengths, self._times[columns], largest = t - self._times[columns], t, peaks.max(axis=0)
        self._longest[columns] = np.maximum(self._longest[columns], lengths)
        self._first[columns] = np.where(self.steps[columns] == 1, largest, self._first[columns])
        lost |= (lengths < _COLLAPSED * self._longest[columns]) & (largest > _GROWN * self._first[columns])
        return returned, lost & ~returned

"""When a state has come to rest: so near the origin that the linear feedback and the quadratic term hold from there."""

import numpy as np

from ..runtime.checks import Array
from .sweeps import BoundaryProblem

AT_REST = 1e-3  # of its largest value: the cost need not see every state, so each must also be seen to decay
_ROUNDING = 1e-9  # of the largest state: a smaller one cannot be seen to decay
_CONTRACTION, _ITERATIONS = 0.03, 3  # the effect of the nonlinear terms beside the linear ones, and steps to find it


def left_of(problem: BoundaryProblem, X: Array, peaks: Array) -> Array:
    """For each column, the largest share that a state has left of the `peaks` of those that are coupled to it."""
    peaks = np.maximum(problem.equation.model.largest_coupled(peaks), _ROUNDING * peaks.max())
    return (np.abs(X.T) / peaks).max(axis=-1)


def is_nearly_linear(problem: BoundaryProblem, x: Array) -> bool:
    """Whether the nonlinear terms and the limits only perturb the linear closed loop at x.

    That loop's response to them moves the state, which changes them in turn. The rate at which this iteration
    contracts depends neither on the units, nor on how large any state is that the terms do not involve.
    """
    model, linear = problem.equation.model, problem.linear
    solve = linear.origin.solver(linear.origin.shifts.near(linear.origin.slowest_rate).real)
    moved, size = x[:, None], np.inf
    for count in range(_ITERATIONS):
        U = problem.inputs(np.zeros(1), moved)[0]
        remainder = sum(model.nonlinear_forces(moved, U), model.B @ (U - linear.gain @ moved))
        before, moved = moved, x[:, None] - linear.direction * solve(remainder)
        change = np.abs(moved - before)[:, 0]
        size, last = change[~(change <= _ROUNDING * np.abs(x))].max(initial=0), size
        if not size or not size <= last * (_CONTRACTION if count == _ITERATIONS - 1 else np.inf):
            return not size
    return True

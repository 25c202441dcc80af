"""Newton's method for the equations of all steps of a sweep at once.

With exact Jacobians it is the plain method. With shared ones it is the chord method, which keeps a Jacobian for as long
as the corrections contract.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from .linearised import Linearised

_ROUNDING = 1e-9  # relative corrections this small that no longer fall are rounding, as on a fine mesh


@dataclass(frozen=True)
class NewtonConstants:
    """Sizes of corrections are beside the largest value, and a contraction is the ratio of two in a row."""

    most_iterations: int = 30  # a sweep that needs more is far off, and a shorter step of the optimiser is cheaper
    slow_exact: float = 0.05  # the contraction that asks for new exact Jacobians, which are cheap
    slow_chord: float = 0.6  # the same for shared ones, each of which costs factorisations
    most_exact_jacobians: int = 12  # in one sweep
    most_shared_jacobians: int = 3  # in one sweep
    longest_correction: float = 1.0  # a longer one of the states is cut to this, as the Jacobian does not hold so far
    hopeless_correction: float = 1e3  # at this size the sweep is given up


NEWTON = NewtonConstants()


@dataclass(frozen=True, eq=False)
class NewtonResult:
    """The values `before` and `after` the last correction, the `residual` at the first, and the latest Jacobians."""

    before: Array
    residual: Array
    after: Array
    linearised: Linearised


def solve_steps(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array], Linearised],
    guess: Array,
    linearised: Linearised | None,
    accuracy: float,
    backwards: bool,
) -> NewtonResult | None:
    """Iterate until a correction is below `accuracy` times the largest value. Give None if that does not happen.

    It starts with the Jacobians of an earlier sweep, if there are any.
    """
    try:
        return _iterated(residual, linearise, guess, linearised, accuracy, backwards)
    except np.linalg.LinAlgError:  # a step's matrix is singular
        return None


def _iterated(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array], Linearised],
    X: Array,
    linearised: Linearised | None,
    accuracy: float,
    backwards: bool,
) -> NewtonResult | None:
    jacobians = int(linearised is None)
    linearised = linearised or linearise(X)
    most_jacobians = NEWTON.most_exact_jacobians if linearised.is_exact else NEWTON.most_shared_jacobians
    previous_size = np.inf
    for _ in range(NEWTON.most_iterations):
        defect = residual(X)
        correction = linearised.solve(defect, backwards)
        size = np.abs(correction).max()
        scale = np.abs(X).max() or size
        is_rounding = previous_size / 2 < size <= _ROUNDING * scale
        if size <= accuracy * scale or is_rounding:
            return NewtonResult(X, defect, X + correction, linearised)
        is_stale = size > previous_size * (NEWTON.slow_exact if linearised.is_exact else NEWTON.slow_chord)
        if is_stale and np.isfinite(defect).all():
            jacobians += 1
            if jacobians > most_jacobians:
                return None
            linearised = linearise(X)
            correction = linearised.solve(defect, backwards)
            size = np.abs(correction).max()
        if not size <= NEWTON.hopeless_correction * scale:
            return None
        if size > NEWTON.longest_correction * scale and not backwards:
            correction = correction * (NEWTON.longest_correction * scale / size)
        X = X + correction
        previous_size = size
    return None

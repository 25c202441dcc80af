"""The error of finished coefficients at any states that a user names."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..errors import warn_accuracy
from ..hjb.equation import Equation
from ..hjb.quadratic import LOST_DIGITS, solve_quadratic
from ..runtime.progress import progress
from ..tensors.symmetric import SymmetricTensor
from .error_estimate import ErrorEstimator
from .states import checked_states

_RESIDUAL = 1e-13  # of the Riccati solution, which is found anew and so checks the quadratic term too
_FIRST_ACCURACY = 1e-4
_RESOLUTION = 1e-9  # where trajectories are costly, a smaller error is only bounded


def errors_at(equation: Equation, coefficients: Mapping[int, SymmetricTensor], states: ArrayLike) -> dict[int, float]:
    X, degree = checked_states("states", states, equation.dynamics.n), max(coefficients)
    with progress("check"):
        estimator = ErrorEstimator(solve_quadratic(equation, _RESIDUAL), X[np.any(X, axis=1)], degree, _FIRST_ACCURACY)
        estimator.resolution = _RESOLUTION
        errors = estimator.errors(coefficients, degree, sharp=True)
    if not errors.resolved and errors.largest > LOST_DIGITS:
        warn_accuracy(
            f"the trajectories from these states are themselves accurate to {errors.largest:.0e} only, so the errors "
            "are upper bounds; compare with the dense backend"
        )
    return errors.terms

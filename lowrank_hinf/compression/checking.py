"""The error of finished coefficients at any states that a user names."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..errors import warn_accuracy
from ..hjb.equation import Equation
from ..hjb.quadratic import LOST_DIGITS
from ..runtime.progress import progress
from ..systems.point_series import Series
from ..tensors.symmetric import SymmetricTensor
from .error_estimate import Checker, ErrorEstimator, Errors
from .states import checked_states

_FIRST_ACCURACY = 1.0  # the rounds start as coarse as they can, since the error may be large
_RESOLUTION = 1e-9  # where trajectories are costly, a smaller error is only bounded


def errors_at(equation: Equation, coefficients: Mapping[int, SymmetricTensor], states: ArrayLike) -> dict[int, float]:
    X, degree = checked_states("states", states, equation.dynamics.n), max(coefficients)
    with progress("check"):
        estimator = _estimator(equation, {1: X[np.any(X, axis=1)]}, degree)
        return _terms(estimator.errors(equation.for_solver(coefficients), degree, sharp=True))


def errors_along(equation: Equation, curves: Series, values: Series) -> dict[int, float]:
    """The errors of `values` as the terms in t of the energy along curves, as `Expander.expand` has them."""
    with progress("check"):
        estimator = _estimator(equation, curves, max(values))
        return _terms(
            estimator.compared({k: value / estimator.unit**k for k, value in values.items()}, None, sharp=True)
        )


def _estimator(equation: Equation, curves: Series, degree: int) -> ErrorEstimator:
    bends = {j: equation.solved_at(rows) for j, rows in curves.items()}
    X = bends.pop(1)
    estimator = Checker.of(equation).estimator(X, degree, _FIRST_ACCURACY, bends=bends)
    estimator.resolution = _RESOLUTION
    return estimator


def _terms(errors: Errors) -> dict[int, float]:
    if not errors.resolved and errors.largest > LOST_DIGITS:
        warn_accuracy(
            f"the trajectories from these states are themselves accurate to {errors.largest:.0e} only, so the errors "
            "are upper bounds; compare with the dense backend"
        )
    return errors.terms

"""The error of finished coefficients at any states that a user names."""

from collections.abc import Mapping
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, warn_accuracy
from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import progress
from ...numerics.tensors.symmetric import SymmetricTensor, gradients_of
from ...plants.systems.point_series import Series
from ..hjb.equation import Equation
from ..hjb.quadratic import LOST_DIGITS
from ..hjb.solve_quadratic import solve_quadratic
from ..trajectories.exact import converged_reference
from ..trajectories.reference import Reference
from .error_estimate import Checker, ErrorEstimator, Errors
from .states import checked_states

Quantity: TypeAlias = Literal["value", "feedback", "gradient"]

_GRADIENT_RESIDUAL = 1e-14  # of the Riccati solution behind true gradients
_GRADIENT_TOL = 1e-8  # of their trajectories
_FIRST_ACCURACY = 1.0  # the rounds start as coarse as they can, since the error may be large
_RESOLUTION = 1e-9  # where trajectories are costly, a smaller error is only bounded


def errors_at(
    equation: Equation, coefficients: Mapping[int, SymmetricTensor], states: ArrayLike, of: Quantity = "value"
) -> dict[int, float]:
    X = checked_states("states", states, equation.dynamics.n)
    X = X[np.any(X, axis=1)]
    degree = max(coefficients)
    if checked_quantity(of) == "feedback" and equation.is_dual:
        raise InputError('a dual energy has no state feedback; check its "value" or its "gradient"')
    with progress("check"):
        if of == "gradient":
            X = X / np.abs(X).max()
            true = true_gradients(equation, X, degree)
            return {k: true.gradient_error(k, gradients_of(w, X) / 2) for k, w in coefficients.items()}
        errors = _estimator(equation, {1: X}, degree).errors(equation.for_solver(coefficients), degree, sharp=True)
        terms = _terms(errors)
        return terms if of == "value" else errors.feedback


def checked_quantity(of: Quantity) -> Quantity:
    if not isinstance(of, str) or of not in get_args(Quantity):
        raise InputError(f'of must be "value", "feedback" or "gradient", not {of!r}')
    return of


def true_gradients(equation: Equation, X: Array, degree: int) -> Reference:
    return converged_reference(solve_quadratic(equation, _GRADIENT_RESIDUAL), X, degree, _GRADIENT_TOL, gradients=True)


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

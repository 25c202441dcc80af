"""pyMOR: our Riccati solver behind its low-rank interfaces, and systems from an `LTIModel`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.linalg.mass import MassMatrix
from ..numerics.linalg.riccati import solve_riccati
from ..numerics.runtime.checks import Array, real_array, square_matrix, tolerance
from ..numerics.runtime.extras import import_extra
from ..plants.systems.polynomial_system import PolynomialSystem, of_any_mass
from ..plants.systems.terms import GivenTerms
from .requirements import require_continuous

if TYPE_CHECKING:
    from pymor.models.iosys import LTIModel
    from pymor.parameters.base import Mu
    from pymor.solvers.matrix_equations.equations import PositiveRiccatiEquation, RiccatiEquation
    from pymor.vectorarrays.interface import VectorArray

    _Equation: TypeAlias = RiccatiEquation | PositiveRiccatiEquation

__all__ = ["PositiveRiccatiSolver", "RiccatiSolver", "from_lti_model"]

_interface = import_extra("pymor.solvers.matrix_equations.interface", "pymor")
_RiccatiSolverLR: Any = _interface.RiccatiSolverLR
_PositiveRiccatiSolverLR: Any = _interface.PositiveRiccatiSolverLR


class RiccatiSolver(_RiccatiSolverLR):
    """A `RiccatiSolverLR` that verifies its residual and its branch.

    Parameters
    ----------
    tol : float, for the relative residual
    """

    def __init__(self, tol: float = 1e-12) -> None:
        self.tol = tolerance("tol", tol, 1e-15)

    def _solve(self, equation: "_Equation") -> "VectorArray":
        return _solve(equation, -1.0, self.tol)


class PositiveRiccatiSolver(_PositiveRiccatiSolverLR):
    """A `PositiveRiccatiSolverLR` for sparse models, as bounded-real balanced truncation needs.

    Parameters
    ----------
    tol : float, for the relative residual
    """

    def __init__(self, tol: float = 1e-12) -> None:
        self.tol = tolerance("tol", tol, 1e-15)

    def _solve(self, equation: "_Equation") -> "VectorArray":
        return _solve(equation, 1.0, self.tol)


def from_lti_model(
    model: "LTIModel",
    F: GivenTerms = None,
    G: GivenTerms = None,
    H: GivenTerms = None,
    *,
    mu: "Mu | Mapping[str, ArrayLike] | ArrayLike | None" = None,
) -> PolynomialSystem:
    """A system with the linear part of an `LTIModel`, and these polynomial terms.

    A singular E goes the way of `PolynomialSystem.from_descriptor`, and a `ModelWarning` says that the states changed.

    Parameters
    ----------
    model : pymor.models.iosys.LTIModel
    F, G, H : as for `PolynomialSystem`
    mu : the values of its parameters, if it has any

    Returns
    -------
    PolynomialSystem
    """
    if not hasattr(model, "to_abcde_matrices"):
        raise InputError(f"model must be a pyMOR LTIModel, not {type(model).__name__}")
    if model.parametric and mu is None:
        raise InputError(f"the model has the parameters {dict(model.parameters)}; give their values as mu")
    A, B, C, D, E = model.to_abcde_matrices(mu=None if mu is None else model.parameters.parse(mu))
    require_continuous(model.sampling_time != 0)
    return of_any_mass(A, B, C, F, E, G, H, D)


def _solve(equation: "_Equation", sign: float, tol: float) -> "VectorArray":
    to_matrix = import_extra("pymor.algorithms.to_matrix", "pymor").to_matrix
    A, E = to_matrix(equation.A), None if equation.E is None else to_matrix(equation.E)
    B, C = real_array("B", equation.B.to_numpy()), real_array("C", equation.C.to_numpy())
    if not equation.trans:
        A, E, B, C = A.T, None if E is None else E.T, C, B
    try:
        R = np.eye(B.shape[1]) if equation.R is None else real_array("R", equation.R)
        root = np.linalg.inv(np.linalg.cholesky(R)).T
    except np.linalg.LinAlgError:
        raise InputError("R must be positive definite") from None
    gain = None
    if equation.S is not None:  # the cross term becomes a feedback, and a change of the constant term
        S = real_array("S", equation.S.to_numpy()) @ root
        gain, C = sign * S, _signed_sum(C, S, sign)
    mass = MassMatrix(None if E is None else square_matrix("E", E))
    return equation.A.source.from_numpy(solve_riccati(square_matrix("A", A), mass, B @ root, C.T, sign, tol, gain).Z)


def _signed_sum(C: Array, S: Array, sign: float) -> Array:
    """A factor of C Cᵀ + sign S Sᵀ."""
    Q, R = np.linalg.qr(np.hstack([C, S]))
    values, vectors = np.linalg.eigh(R * np.repeat([1.0, sign], [C.shape[1], S.shape[1]]) @ R.T)
    if values[0] < -1e-12 * np.linalg.norm(R) ** 2:
        raise InputError("the cross term S makes the constant term indefinite, so there may be no low-rank factor")
    return Q @ vectors * np.sqrt(np.maximum(values, 0))

"""opinf: systems from a fitted continuous-time model."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.runtime.checks import Array, MatrixLike, dense
from ..numerics.runtime.extras import import_extra
from ..plants.systems.equilibrium import at_equilibrium
from ..plants.systems.polynomial_system import PolynomialSystem
from ..plants.systems.terms import SparseTerm
from .requirements import require_continuous, require_one_B

if TYPE_CHECKING:
    from opinf import ROM
    from opinf.models import ContinuousModel
    from opinf.operators import OperatorTemplate

__all__ = ["from_model"]

_opinf = import_extra("opinf", "opinf")
_DEGREES = {
    "ConstantOperator": 0,
    "LinearOperator": 1,
    "QuadraticOperator": 2,
    "CubicOperator": 3,
    "QuarticOperator": 4,
}


def from_model(
    model: "ContinuousModel | ROM",
    C: MatrixLike | None = None,
    *,
    B: MatrixLike | None = None,
    guess: ArrayLike | None = None,
) -> PolynomialSystem:
    """The system of a fitted `opinf.models.ContinuousModel`.

    Parameters
    ----------
    model : ContinuousModel, or a ROM of one
        The state of a ROM's system is the reduced one.
    C : (outputs, n) matrix, by default the identity
    B : (n, m) matrix
        For a model without an input operator.
    guess : (n,) array, optional
        Where to look for an equilibrium.

    Returns
    -------
    PolynomialSystem
        With a constant operator or a `guess`, that of the deviations from the equilibrium, which is its `x_rest`.
    """
    if isinstance(model, _opinf.ROM | _opinf.ParametricROM):
        model = model.model
    require_continuous("Discrete" in type(model).__name__)
    if not isinstance(model, _opinf.models.ContinuousModel):
        hint = "; evaluate it at its parameters first" if hasattr(model, "evaluate") else ""
        raise InputError(f"model must be an opinf ContinuousModel or a ROM of one, not {type(model).__name__}{hint}")
    parts: dict[int | str, Array] = {}
    for operator in model.operators:
        role = _role(operator)
        if operator.entries is None:
            raise InputError(f"the model's {type(operator).__name__} has no entries; fit the model first")
        parts[role] = parts.get(role, 0) + dense(operator.entries)
    n = model.state_dimension
    constant = parts.pop(0, None)
    require_one_B(B, "B" in parts)
    B, bilinear = parts.pop("B", B), parts.pop("N", None)
    # opinf multiplies its bilinear operator by u ⊗ x, and we ours by x ⊗ u.
    G = None if bilinear is None else {1: bilinear.reshape(n, -1, n).transpose(0, 2, 1)}
    assert B is not None
    A = parts.pop(1, np.zeros((n, n)))
    F = {int(p): SparseTerm.from_monomials(entries, n, int(p), "colexicographic") for p, entries in parts.items()}
    return at_equilibrium(PolynomialSystem(A, B, np.eye(n) if C is None else C, F, G=G), constant, guess)


def _role(operator: "OperatorTemplate") -> int | str:
    name = type(operator).__name__
    roles: dict[str, int | str] = {**_DEGREES, "InputOperator": "B", "StateInputOperator": "N"}
    if type(operator) is getattr(_opinf.operators, name, None):
        if name == "PolynomialOperator":
            return int(operator.polynomial_order)
        if name in roles:
            return roles[name]
    raise InputError(f"the model's {name} cannot be represented as a polynomial term; refit without it")

"""opinf: systems from a fitted continuous-time model."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.checks import Array, dense
from ..runtime.extras import import_extra
from ..systems.system import PolynomialSystem
from ..systems.terms import SparseTerm
from ..tensors.indexing import sorted_indices

__all__ = ["from_model"]

_opinf = import_extra("opinf", "opinf")
_DEGREES = {
    "ConstantOperator": 0,
    "LinearOperator": 1,
    "QuadraticOperator": 2,
    "CubicOperator": 3,
    "QuarticOperator": 4,
}


def from_model(model: Any, C: Any = None, *, B: Any = None) -> PolynomialSystem:
    """The system of a fitted `opinf.models.ContinuousModel`.

    Such a model has no output, so C defaults to the identity. B is needed only if it has no input operator.
    """
    if not isinstance(model, _opinf.models.ContinuousModel):
        raise InputError(
            f"model must be an opinf ContinuousModel, not {type(model).__name__}: discrete time is not supported, and "
            "a parametric model must first be evaluated at its parameters"
        )
    parts: dict[int | str, Array] = {}
    for operator in model.operators:
        role = _role(operator)
        if operator.entries is None:
            raise InputError(f"the model's {type(operator).__name__} has no entries; fit the model first")
        parts[role] = parts.get(role, 0) + dense(operator.entries)
    n = model.state_dimension
    if np.any(parts.pop(0, 0)):
        raise InputError("the model's ConstantOperator is not zero, so the origin is no equilibrium; refit without it")
    B, bilinear = parts.pop("B", B), parts.pop("N", None)
    if B is None:
        raise InputError("the model has no InputOperator; supply B")
    # opinf multiplies its bilinear operator by u ⊗ x, and we ours by x ⊗ u.
    G = None if bilinear is None else {1: bilinear.reshape(n, -1, n).transpose(0, 2, 1)}
    A = parts.pop(1, np.zeros((n, n)))
    F = {int(p): _monomial_term(entries, n, int(p)) for p, entries in parts.items()}
    return PolynomialSystem(A, B, np.eye(n) if C is None else C, F, G=G)


def _role(operator: Any) -> int | str:
    name = type(operator).__name__
    roles: dict[str, int | str] = {**_DEGREES, "InputOperator": "B", "StateInputOperator": "N"}
    if type(operator) is getattr(_opinf.operators, name, None):
        if name == "PolynomialOperator":
            return int(operator.polynomial_order)
        if name in roles:
            return roles[name]
    raise InputError(f"the model's {name} cannot be represented as a polynomial term; refit without it")


def _monomial_term(entries: Array, n: int, degree: int) -> SparseTerm:
    """opinf's columns are the distinct monomials, in the order of our packed layout."""
    rows, columns = np.nonzero(entries)
    return SparseTerm(rows, sorted_indices(n, degree)[columns], entries[rows, columns], (n, n))

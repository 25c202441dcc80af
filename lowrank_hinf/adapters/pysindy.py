"""PySINDy: systems from a model that was fitted on a polynomial library."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.runtime.checks import Array, MatrixLike, real_array
from ..numerics.runtime.extras import import_extra
from ..plants.systems.equilibrium import at_equilibrium
from ..plants.systems.polynomial_system import PolynomialSystem
from ..plants.systems.terms import SparseTerm
from .requirements import require_continuous, require_one_B

if TYPE_CHECKING:
    from pysindy import SINDy
    from pysindy.feature_library.base import BaseFeatureLibrary

__all__ = ["from_model"]

_pysindy = import_extra("pysindy", "pysindy")
_COMBINATIONS = ("ConcatLibrary", "TensoredLibrary", "GeneralizedLibrary", "ParameterizedLibrary")


def from_model(
    model: "SINDy", C: MatrixLike | None = None, *, B: MatrixLike | None = None, guess: ArrayLike | None = None
) -> PolynomialSystem:
    """The system of a fitted continuous-time `pysindy.SINDy`.

    Parameters
    ----------
    model : SINDy
        Its library must be a `PolynomialLibrary`, or combine such, and each term that it keeps linear in the inputs.
    C : (outputs, n) matrix, by default the identity
    B : (n, m) matrix
        For a model that was fitted without inputs.
    guess : (n,) array, optional
        Where to look for an equilibrium.

    Returns
    -------
    PolynomialSystem
        With a constant term or a `guess`, that of the deviations from the equilibrium, which is its `x_rest`.
    """
    require_continuous(
        isinstance(model, getattr(_pysindy, "DiscreteSINDy", ())) or getattr(model, "discrete_time", False)
    )
    if not isinstance(model, _pysindy.SINDy):
        raise InputError(f"model must be a pysindy.SINDy, not {type(model).__name__}")
    _require_polynomial(model.feature_library)
    if getattr(model.optimizer, "coef_", None) is None:
        raise InputError("the model has no coefficients; fit it first")
    # scikit-learn's regressors give a vector for a single equation.
    coefficients = np.atleast_2d(real_array("the model's coefficients", model.coefficients()))
    m = model.n_control_features_
    n = model.n_features_in_ - m
    if len(coefficients) != n:
        raise InputError(f"the model has {len(coefficients)} equations for {n} states; fit one for each state")
    require_one_B(B, m > 0)
    exponents = _exponents(model.feature_library, n + m)
    affine = np.zeros((n, 1 + n + m))
    affine[:, 0] = getattr(model.optimizer, "intercept_", 0.0)
    higher: dict[tuple[str, int], list[int]] = defaultdict(list)
    for feature in np.flatnonzero(coefficients.any(axis=0)).tolist():
        of_states, of_inputs = int(exponents[feature, :n].sum()), int(exponents[feature, n:].sum())
        if of_inputs > 1:
            top = max(1, exponents[:, :n].sum(axis=1).max())
            raise InputError(
                f"the model's term {model.get_feature_names()[feature]} is not linear in the inputs; refit with "
                f"feature_library=ParameterizedLibrary(PolynomialLibrary(1), PolynomialLibrary({top}), "
                f"num_parameters={m}, num_features={n}), which has no such terms"
            )
        if of_states + of_inputs <= 1:
            affine[:, exponents[feature] @ np.arange(1, n + m + 1)] += coefficients[:, feature]
        else:
            higher["G" if of_inputs else "F", of_states].append(feature)
    F, G = (
        {
            k: _term(coefficients[:, features], exponents[features], n)
            for (own, k), features in higher.items()
            if own == letter
        }
        for letter in "FG"
    )
    system = PolynomialSystem(affine[:, 1 : n + 1], affine[:, n + 1 :] if B is None else B, C, F, G=G)
    return at_equilibrium(system, affine[:, 0], guess)


def _require_polynomial(library: "BaseFeatureLibrary") -> None:
    name = type(library).__name__
    if name in _COMBINATIONS and type(library) is getattr(_pysindy.feature_library, name, None):
        for inner in library.libraries:
            _require_polynomial(inner)
    elif type(library) is not _pysindy.PolynomialLibrary:
        raise InputError(
            f"the model's {name} is not polynomial; refit with a PolynomialLibrary, or write its equations in SymPy "
            "for PolynomialSystem.from_sympy"
        )


def _exponents(library: "BaseFeatureLibrary", variables: int) -> Array:
    """A row for each feature. Where one variable is 2 and the others are 1, a monomial is 2 to that one's exponent."""
    return np.round(np.log2(np.asarray(library.transform(1 + np.eye(variables))))).astype(int).T


def _term(coefficients: Array, exponents: Array, n: int) -> SparseTerm:
    numbers = np.append(np.arange(n), np.arange(exponents.shape[1] - n))
    rows, columns = np.nonzero(coefficients)
    indices = np.array([np.repeat(numbers, row) for row in exponents])
    return SparseTerm(rows, indices[columns], coefficients[rows, columns], (n, n))

"""The last check of coefficients that are to hold at every state: what they leave of the HJB equation, by degree.

The residual is set against the sum of the magnitudes of its summands, which no change of units alters. It is cheap, as
it solves nothing, and so it bounds the error only from below.
"""

from collections.abc import Mapping

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.tensors.symmetric import SymmetricTensor, parts
from ...plants.systems.point_series import Series
from ..hjb.equation import Equation
from ..trajectories.series import hamiltonian_products

_PROBES = 2  # random states; their gradients take a few hundredths of the time of a dense solve
# Entries that have cancelled, and whole terms that have, are mere rounding. So a sum counts as at least this share of
# the product of its factors' norms, and of what the lower degrees suggest for it.
_NOISE_FLOOR = 1e-5
_ROUNDING = 1e-10  # what evaluating the residual may leave above that floor


def backward_errors(equation: Equation, coefficients: Mapping[int, SymmetricTensor]) -> dict[int, float]:
    """For the user's coefficients. A residual that rounding explains counts as zero."""
    X = equation.solver_variable(np.random.default_rng(0).standard_normal((_PROBES, equation.dynamics.n)))
    X /= np.abs(X).max()
    top, errors = max(coefficients), {}
    with np.errstate(all="ignore"):
        costates = _costates(equation, equation.for_solver(coefficients), X)
        costates.setdefault(1, np.zeros(X.T.shape))
        residuals, sizes = np.zeros((2, 2 * top, _PROBES))
        for weight, first, second in hamiltonian_products(equation, {1: X.T}, costates, top - 1):
            if weight and first and second:
                _add_products(residuals, sizes, weight, first, second)
        totals, growth = sizes.sum(axis=1), np.float64(0)
        for k in coefficients:
            error = np.abs(residuals[k]).sum() / (totals[k] + _NOISE_FLOOR * totals[2] * growth ** (k - 2))
            growth = np.fmax(growth, (totals[k] / totals[2]) ** (1 / (k - 2))) if k > 2 else growth
            errors[k] = float(error) if _ROUNDING < error < np.inf else 0.0
    return errors


def _costates(equation: Equation, coefficients: Mapping[int, SymmetricTensor], X: Array) -> Series:
    """By order, the columns E⁻ᵀ∇V at the rows of X. All is in the variable that is solved in."""
    costates = {}
    for k in (k for k, w in coefficients.items() if w.rank):
        core, factor = parts(coefficients[k])
        gradients = np.vstack([core.gradients(z[None]) for z in X @ factor])  # a batch this small is the slower way
        costates[k - 1] = equation.dynamics.mass.solve(factor @ gradients.T / 2, transpose=True)
    return costates


def _add_products(residuals: Array, sizes: Array, weight: float, first: Series, second: Series) -> None:
    orders, others = np.array(list(second)), np.array(list(second.values()))
    norms = np.linalg.norm(others, axis=1)
    for i, left in first.items():
        products = left * others
        residuals[i + orders] += weight * products.sum(axis=1)
        floor = _NOISE_FLOOR * np.linalg.norm(left, axis=0) * norms
        sizes[i + orders] += abs(weight) * (np.abs(products).sum(axis=1) + floor)

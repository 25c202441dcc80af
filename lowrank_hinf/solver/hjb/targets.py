"""The quantities z = L x that a reach energy steers, and the coordinates in which reaching them costs ½ |ζ|²."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, SolveError
from ...numerics.runtime.checks import Array, dense, real_matrix
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.scaling import ONE, scaled
from .quadratic import Quadratic

_INDEPENDENT = 1e-13  # rows of unit length whose least singular value is below this are dependent
_MOVABLE = 1e-7  # the same for their reach; its square, the least eigenvalue of L Y Lᵀ, is then near rounding


def checked_targets(of: ArrayLike | None, model: Dynamics) -> Array:
    """In the user's units."""
    name, scales = "C, the default for of," if of is None else "of", model.scaling.states
    L = scales.over(dense(model.C).T).T if of is None else dense(real_matrix("of", of, "row"))
    if L.shape[1] != model.n or not len(L):
        raise InputError(f"of must have {model.n} columns like A, and at least one row, not shape {L.shape}")
    if len(L) > model.n or _least_singular_value(scaled(ONE, L, scales)) < _INDEPENDENT:
        raise InputError(f"the rows of {name} are zero or linearly dependent, so not every z can be reached; drop some")
    return L


@dataclass(frozen=True, eq=False)
class Targets:
    """ζ = whitening z. The costate of ζ is p = costates ζ to first order, and `condition` is that of L Y Lᵀ."""

    L: Array
    whitening: Array
    costates: Array
    condition: float

    @classmethod
    def of(cls, L: Array, factor: Array) -> "Targets":
        """For Y = factor factorᵀ."""
        reach = L @ factor
        sizes = np.linalg.norm(reach, axis=1)
        still = sizes <= _MOVABLE * np.linalg.norm(np.abs(L) @ np.abs(factor), axis=1)
        if still.any() or len(L) > factor.shape[1] or _least_singular_value(reach) < _MOVABLE:
            what = f"row {np.argmax(still)} of `of`" if still.any() else "some combination of the rows of `of`"
            raise SolveError(
                f"the inputs cannot move {what} to first order, or too little for float64, so reaching it has no "
                "finite energy; use fewer rows or more inputs"
            )
        rotation, values, _ = np.linalg.svd(reach / sizes[:, None], full_matrices=False)
        whitening = (rotation / values).T / sizes
        return cls(L, whitening, L.T @ whitening.T, float(values[0] / values[-1]) ** 2)

    @classmethod
    def of_dual(cls, L: Array, quadratic: Quadratic) -> "Targets":
        return cls.of(L, quadratic.equation.model.scaling.states.times(quadratic.factor.dual))

    def reached_by_noise(self, rng: np.random.Generator, count: int) -> Array:
        """Rows z with the covariance L Y Lᵀ."""
        return np.linalg.solve(self.whitening, rng.standard_normal((len(self.L), count))).T

    def linear_costates(self, Z: Array) -> Array:
        return Z @ self.whitening.T @ self.costates.T


def _least_singular_value(rows: Array) -> float:
    """Once each row has unit length."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    return float(np.linalg.svd(rows / np.where(sizes > 0, sizes, 1.0), compute_uv=False)[-1])

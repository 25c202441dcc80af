"""What a fitted law adds to the linear feedback: a sum of Matérn kernels in a few coordinates of the state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..recording.operations import NUMPY, Operations
from ..runtime.checks import Array
from .law import Law

_FAR = 1e3  # widths: beyond that every kernel is zero in float64, and squares could overflow


def matern(d: Array, ops: Operations = NUMPY) -> Array:
    """Of smoothness 5/2."""
    return (1 + d * (1 + d / 3)) * ops.functions.exp(-d)


def envelope(Y: Array, ops: Operations = NUMPY) -> Array:
    """At each column. It vanishes to second order at the origin, and is 1/2 at unit distance."""
    squares = ops.column_sums(Y * Y)
    return squares / (1 + squares)


@dataclass(frozen=True, eq=False)
class Correction:
    """y -> envelope(y / radius) Σ_j weights[j] matern(|y - centres[j]|), for coordinates y as columns."""

    centres: Array
    weights: Array
    radius: float

    @cached_property
    def _extent(self) -> float:
        return _FAR + float(np.abs(self.centres).max(initial=0))

    def __call__(self, Y: Array, ops: Operations = NUMPY) -> Array:
        Y = ops.clip(Y, -self._extent, self._extent)
        return envelope(Y / self.radius, ops) * ops.product(self.weights.T, matern(ops.distances(self.centres, Y), ops))

    def jacobians(self, Y: Array) -> Array:
        """Of shape (columns, inputs, coordinates)."""
        Y = NUMPY.clip(Y, -self._extent, self._extent)
        d, share, rows = NUMPY.distances(self.centres, Y).T, envelope(Y / self.radius)[:, None, None], Y.T[:, None]
        radial = -(1 + d) * np.exp(-d) / 3  # the kernel's derivative over the distance
        moments = (self.weights[:, :, None] * self.centres[:, None]).reshape(len(self.centres), -1)
        of_sum = (radial @ self.weights)[:, :, None] * rows - (radial @ moments).reshape(len(rows), -1, len(Y))
        of_envelope = 2 * (1 - share) ** 2 * rows / self.radius**2
        return share * of_sum + (matern(d) @ self.weights)[:, :, None] * of_envelope


class FittedLaw(Law):
    """u = `gain` x + correction(`basis`ᵀx)."""

    def __init__(self, linear: Law, basis: Array, correction: Correction) -> None:
        super().__init__(linear.equation)
        self.gain, self.basis, self.correction = linear.gain, basis, correction
        self._both = np.vstack([self.gain, basis.T])

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        Z, m = ops.product(self._both, X), len(self.gain)
        return Z[:m, :] + self.correction(Z[m:, :], ops)

    def jacobian(self, x: Array) -> Array:
        return self.gain + self.correction.jacobians((x @ self.basis)[:, None])[0] @ self.basis.T

"""What a fitted law adds to the linear feedback: a sum of Matérn kernels in a few coordinates of the state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..energy.controller import Law
from ..runtime.checks import Array

_FAR = 1e3  # widths: beyond that every kernel is zero in float64, and squares could overflow


def distances(Y: Array, centres: Array, squares: Array | None = None) -> Array:
    """From each row to each centre, whose `squares` may be known."""
    found = Y @ (-2 * centres.T) if len(Y) > len(centres) else (-2 * Y) @ centres.T
    found += (centres * centres).sum(axis=1) if squares is None else squares
    found += (Y * Y).sum(axis=1, keepdims=True)
    return np.sqrt(np.abs(found, out=found), out=found)


def matern(d: Array, exp: Callable[[Array], Array] = np.exp) -> Array:
    """Of smoothness 5/2."""
    return (1 + d * (1 + d / 3)) * exp(-d)


def envelope(Y: Array) -> Array:
    """As a column. It vanishes to second order at the origin, and is 1/2 at unit distance."""
    squares = (Y * Y).sum(axis=1, keepdims=True)
    return squares / (1 + squares)


@dataclass(frozen=True, eq=False)
class Correction:
    """y -> envelope(y / radius) Σ_j weights[j] matern(|y - centres[j]|), for coordinates y as rows."""

    centres: Array
    weights: Array
    radius: float

    @cached_property
    def _squares(self) -> Array:
        return (self.centres**2).sum(axis=1)

    @cached_property
    def reach(self) -> float:
        return _FAR + float(np.abs(self.centres).max(initial=0))

    def __call__(self, Y: Array) -> Array:
        Y = np.minimum(np.maximum(Y, -self.reach), self.reach)
        return envelope(Y / self.radius) * (matern(distances(Y, self.centres, self._squares)) @ self.weights)

    def slopes(self, Y: Array) -> Array:
        """Of shape (rows, inputs, coordinates)."""
        Y = np.clip(Y, -self.reach, self.reach)
        d, share = distances(Y, self.centres, self._squares), envelope(Y / self.radius)[:, :, None]
        radial = -(1 + d) * np.exp(-d) / 3  # the kernel's derivative over the distance
        moments = (self.weights[:, :, None] * self.centres[:, None]).reshape(len(self.centres), -1)
        of_sum = (radial @ self.weights)[:, :, None] * Y[:, None] - (radial @ moments).reshape(len(Y), -1, Y.shape[1])
        of_envelope = 2 * (1 - share) ** 2 * Y[:, None] / self.radius**2
        return share * of_sum + (matern(d) @ self.weights)[:, :, None] * of_envelope


class Corrected(Law):
    """u = `gain` x + correction(x `basis`)."""

    def __init__(self, linear: Law, basis: Array, correction: Correction) -> None:
        super().__init__(linear._equation)
        self.gain, self.basis, self.correction = linear._slopes(np.zeros(self.n)), basis, correction
        self._both = np.hstack([self.gain.T, basis])

    def _inputs(self, X: Array) -> Array:
        Z = X @ self._both
        return Z[:, : self.inputs] + self.correction(Z[:, self.inputs :])

    def _slopes(self, x: Array) -> Array:
        return self.gain + self.correction.slopes(x[None] @ self.basis)[0] @ self.basis.T

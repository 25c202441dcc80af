"""What a fitted law adds to the linear feedback: a sum of Matérn kernels in a few coordinates of the state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.threads import across_columns
from ...plants.recording.operations import NUMPY, Operations
from ..hjb.equation import Equation
from .law import Law
from .matern import envelope, faded_sums, matern

_FAR = 1e3  # widths: beyond that every kernel is zero in float64, and squares could overflow
_WORK = 80  # multiplications that one kernel takes as long as
_NONE = np.zeros((0, 0, 0))


@dataclass(frozen=True, eq=False)
class Correction:
    """y -> envelope(|y / radius|²) Σ_j weights[j] matern(|y - centres[j]|), for coordinates y as columns."""

    centres: Array
    weights: Array
    radius: float

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        return np.ascontiguousarray(self.centres.T), np.ascontiguousarray(self.weights.T)

    def __call__(self, Y: Array, ops: Operations = NUMPY) -> Array:
        if ops is NUMPY:
            return self._compiled(Y, _NONE)
        extent = _FAR + float(np.abs(self.centres).max(initial=0))
        d = ops.distances(self.centres, Y := ops.clip(Y, -extent, extent))
        return envelope(ops.column_sums(Y * Y) / self.radius**2) * ops.product(
            self.weights.T, matern(d, ops.functions.exp(-d))
        )

    def jacobians(self, Y: Array) -> Array:
        """Of shape (columns, inputs, coordinates)."""
        found = np.empty((Y.shape[1], self.weights.shape[1], len(Y)))
        self._compiled(Y, found)
        return found

    def _compiled(self, Y: Array, jacobians: Array) -> Array:
        rows, (centres, weights) = np.ascontiguousarray(Y.T), self._rows
        if len(rows) == 1:
            return faded_sums(centres, weights, rows, self.radius, jacobians)
        sums = np.empty((len(weights), len(rows)))

        def fill(a: int, b: int) -> None:
            sums[:, a:b] = faded_sums(centres, weights, rows[a:b], self.radius, jacobians[a:b])

        across_columns(fill, len(rows), _WORK * len(self.centres))
        return sums


class FittedLaw(Law):
    """u = `gain` x + correction(`basis`ᵀx)."""

    def __init__(self, equation: Equation, gain: Array, basis: Array, correction: Correction) -> None:
        super().__init__(equation, len(basis))
        self.gain = gain
        self.basis = basis
        self.correction = correction
        self._both = np.vstack([gain, basis.T])  # so that a call passes over the state once

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        Z = ops.product(self._both, X)
        m = len(self.gain)
        return Z[:m, :] + self.correction(Z[m:, :], ops)

    def restricted(self, V: Array) -> Law:
        gain, rows = np.vsplit(self._both @ V, [len(self.gain)])
        return FittedLaw(self.equation, gain, rows.T, self.correction)

    def jacobian(self, x: Array) -> Array:
        return self.jacobians(x[:, None])[0]

    def jacobians(self, X: Array) -> Array:
        """As (column, input, state)."""
        return self.gain + self.correction.jacobians(self.basis.T @ X) @ self.basis.T

"""A system under a linear feedback, linearised at the origin or at any other state."""

from functools import cached_property

import numpy as np

from ...numerics.linalg.pencil import Pencil
from ...numerics.runtime.checks import Array, Matrix, dense
from ...plants.systems.dynamics import Dynamics


class LinearFeedback:
    """The feedback u = `gain` x on the `dynamics`, in the `direction` of time in which that loop is stable."""

    def __init__(self, dynamics: Dynamics, gain: Array, direction: float) -> None:
        self.dynamics = dynamics
        self.gain = gain
        self.direction = direction

    @cached_property
    def at_origin(self) -> Pencil:
        """The closed loop at the origin. All who solve with it share its factorisations."""
        return self._closed(self.dynamics.A, self.dynamics.B, self.gain)

    @property
    def slowest_rate(self) -> float:
        """The rate of decay of that loop's slowest mode, within a small factor."""
        return self.at_origin.slowest_rate

    def at(self, x: Array, u: Array, gain: Array) -> Pencil:
        """Give the closed loop at the state x and the input u, under another gain."""
        return self._closed(self.dynamics.jacobian(x, u), self.dynamics.input_matrix(x), gain)

    def slow_response(self, forces: Array) -> Array:
        """Solve with the closed loop at the origin, shifted by its slowest rate."""
        shift = self.at_origin.shifts.near(self.slowest_rate).real
        return self.at_origin.solver(shift)(forces)

    def _closed(self, A: Matrix, B: Matrix, gain: Array) -> Pencil:
        open_loop = self.dynamics.pencil(A if self.direction > 0 else -A)
        if not gain.any():
            return open_loop
        return open_loop.with_feedback(dense(B), np.ascontiguousarray(self.direction * gain.T))

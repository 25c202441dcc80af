"""The problem of `hinf_controller`: x' = A x + B_w w + B_u u, z = (C x, u), and the measurement S x + v.

S is the sensors over their noise. Inputs are in the user's units, as the norm is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.linalg.norm import stable_norm
from ...numerics.runtime.checks import Array, Matrix, MatrixLike, dense
from ...plants.systems.system import System, checked_system
from ...solver.hjb.equation import Equation
from ...solver.hjb.game_limit import linear_part
from ...solver.hjb.running_cost import RunningCost, checked_disturbances
from ..common.detectability import require_detectable
from ..simulation.sampled import Sensors

_MOST_NOISE = 1e50  # and its inverse the least: the synthesis takes its fourth power


class Small(NamedTuple):
    """Dense, and with no more outputs and sensors than states: only their norms count."""

    A: Array
    Bw: Array
    Bu: Array
    C: Array
    S: Array


class Linear(NamedTuple):
    """x' = A x + B u, with the output C x."""

    A: Array
    B: Array
    C: Array

    def norm(self, most: float = np.inf) -> float:
        """Infinite unless it is stable. Above the `most`, it is only a lower bound."""
        return stable_norm(self.A, self.B, self.C, None, most)

    def gains(self, frequencies: Array) -> Array:
        responses = self.C @ np.linalg.solve(
            1j * frequencies[:, None, None] * np.eye(len(self.A)) - self.A, self.B + 0j
        )
        return np.linalg.norm(responses, 2, axis=(1, 2))


def closed(plant: Small, K: Linear) -> Linear:
    """From (w, v) to z."""
    A = np.block([[plant.A, plant.Bu @ K.C], [K.B @ plant.S, K.A]])
    return Linear(A, scipy.linalg.block_diag(plant.Bw, K.B), scipy.linalg.block_diag(plant.C, K.C))


@dataclass(frozen=True, eq=False)
class Plant:
    """Without disturbances in the `equation`, w adds to u."""

    equation: Equation
    sensors: Sensors

    @classmethod
    def checked(
        cls, system: System, disturbances: ArrayLike | None, sensors: MatrixLike | None, noise: ArrayLike
    ) -> "Plant":
        listed = checked_disturbances(disturbances, checked_system(system).inputs)
        read = Sensors.checked(system, sensors, noise)
        if system.D is not None:
            raise InputError(
                "the system has a feedthrough D, which the H∞ controller does not take; add a fast lag to the inputs, "
                "as an actuator has, or use regulator(disturbances=, gamma=) for state feedback"
            )
        if not read.noise.all():
            raise InputError(
                "noise must be positive: with a perfect sensor the best gain is infinite; give a small one"
            )
        if not ((read.noise > 1 / _MOST_NOISE) & (read.noise < _MOST_NOISE)).all():
            raise InputError(f"noise must lie between {1 / _MOST_NOISE:g} and {_MOST_NOISE:g}, not be {noise!r}")
        cost = RunningCost.checked(system, disturbances=listed, gamma=1.0 if listed else None)
        return cls(Equation.of_regulator(system, cost), read)

    @cached_property
    def inputs(self) -> tuple[Array, Array]:
        """B_w and B_u of the full model."""
        model, controls = self.equation.model, self.equation.players > 0
        B = model.scaling.inputs.over(dense(model.B).T).T
        return B[:, ~controls] if self.equation.is_game else B, B[:, controls]

    @cached_property
    def S(self) -> Matrix:
        return sp.diags_array(1 / self.sensors.noise) @ self.sensors.measurement_model(self.equation).C

    @cached_property
    def projection(self) -> tuple[Small, Array, Array]:
        """The small plant, its basis in the user's states, and the matrix from the user's sensors to its own."""
        surrogate = linear_part(self.equation, self.S)
        model, V, W = surrogate.equation.model, surrogate.V, surrogate.W
        assert V is not None and W is not None
        seen = dense(self.S @ V)
        merging, S = np.linalg.qr(seen) if len(seen) > V.shape[1] else (np.eye(len(seen)), seen)
        require_detectable(replace(model, C=S), V)
        small = Small(model.A, W.T @ self.inputs[0], W.T @ self.inputs[1], model.C, S)
        return small, self.equation.model.scaling.states.times(V), merging.T / self.sensors.noise

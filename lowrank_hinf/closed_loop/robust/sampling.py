"""A linear controller that takes samples, from a continuous one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.linalg.exponential import flow_integrals
from ...numerics.runtime.checks import Array
from ...plants.recording.operations import NUMPY, Operations
from .plant import GeneralisedPlant, LinearSystem
from .sampled_norm import needed_halvings, sampled_norm, spectral_radius

_ABSURD = 1e37  # a sample beyond this is skipped; it is about the largest number in single precision


@dataclass(frozen=True, eq=False)
class LinearRecurrence:
    """ξ⁺ = A ξ + B y and u = C ξ + D y, as a `Recurrence`. A sample that is missing is taken to be `expected` ξ."""

    A: Array
    B: Array
    C: Array
    D: Array
    expected: Array
    references: int = 0

    @property
    def sensors(self) -> int:
        return self.B.shape[1]

    @cached_property
    def initial(self) -> Array:
        return np.zeros(len(self.A))

    def step(self, memory: Array, y: Array, reference: Array, ops: Operations = NUMPY) -> tuple[Array, Array, Array]:
        y = ops.where_below(y, _ABSURD, y, ops.product(self.expected, memory))
        following = ops.product(self.A, memory) + ops.product(self.B, y)
        following = ops.where_below(ops.column_sums(following * following), np.inf, following, 0.0)
        return following, ops.product(self.C, memory) + ops.product(self.D, y), memory


def discretised(plant: GeneralisedPlant, K: LinearSystem, period: float) -> tuple[LinearSystem, float]:
    """Give the better of two discrete forms of K on the small plant, with its norm."""
    # A saved controller is formed anew when it is opened, so the choice must not depend on how finely it is measured.
    measured = [(sampled_norm(plant, each, period), each) for each in (_averaged(K, period), _tustin(K, period))]
    norm, best = min(measured, key=lambda pair: pair[0])
    if 0 < norm < np.inf and (halvings := needed_halvings(plant, period, norm)):
        norm = sampled_norm(plant, best, period, halvings)
    return best, norm


def recurrence_of(K: LinearSystem, expected: Array, Dyu: Array) -> LinearRecurrence:
    """Run a discrete controller on the samples less D_yu times the input that is held when they are taken.

    `expected` takes its state to the readings that this stands for. They stand in for missing samples, unless that
    makes the controller unstable. If there is a D_yu, the held input follows the state in the memory.
    """
    if not spectral_radius(K.A + K.B @ expected) < 1:
        expected = np.zeros(expected.shape)
    if not Dyu.any():
        return LinearRecurrence(*K, expected)
    C = np.hstack([K.C, -K.D @ Dyu])
    A = np.vstack([np.hstack([K.A, -K.B @ Dyu]), C])
    return LinearRecurrence(A, np.vstack([K.B, K.D]), C, K.D, np.hstack([expected, Dyu]))


def _averaged(K: LinearSystem, period: float) -> LinearSystem:
    """Give the mean of K's own output over a period in which its input is held."""
    flow, first, second = flow_integrals(K.A, period)
    return LinearSystem(flow, first @ K.B, K.C @ first / period, K.D + K.C @ second @ K.B / period)


def _tustin(K: LinearSystem, period: float) -> LinearSystem:
    """Apply the trapezoidal rule."""
    identity = np.eye(len(K.A))
    inverse = np.linalg.pinv(identity - period / 2 * K.A)
    return LinearSystem(
        2 * inverse - identity, period * inverse @ inverse @ K.B, K.C, K.D + period / 2 * K.C @ inverse @ K.B
    )

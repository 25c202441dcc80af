"""A linear controller that takes samples, and the norm that it keeps with the plant between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg.exponential import flow_integrals
from ..linalg.norm import peak_gain
from ..linalg.sylvester import balancing
from ..recording.operations import NUMPY, Operations
from ..runtime.checks import Array
from .plant import Linear, Small

_PARTS = 8  # of a period, on which the disturbance is constant and the output is averaged
_ABSURD = 1e100  # a sample or a state beyond this is skipped, or starts again


@dataclass(frozen=True, eq=False)
class Discrete:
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
        following = ops.where_below(ops.column_sums(following * following), _ABSURD**2, following, 0.0)
        return following, ops.product(self.C, memory) + ops.product(self.D, y), memory


def discretised(plant: Small, K: Linear, expected: Array, period: float) -> tuple[Discrete, float]:
    """The better of two ways, with its norm: Tustin's, and the mean of K's own input over a period if y is held.

    `expected` takes K's state to the reading that it stands for.
    """
    n = len(K.A)
    flow, first, second = flow_integrals(K.A, period)
    inverse = np.linalg.pinv(np.eye(n) - period / 2 * K.A)
    held = flow, first @ K.B, K.C @ first / period, K.C @ second @ K.B / period
    tustin = 2 * inverse - np.eye(n), period * inverse @ inverse @ K.B, K.C, period / 2 * K.C @ inverse @ K.B
    found = [Discrete(A, B, C, D, expected * (_radius(A + B @ expected) < 1)) for A, B, C, D in (held, tustin)]
    return min(((each, sampled_norm(plant, each, period)) for each in found), key=lambda pair: pair[1])


def sampled_norm(plant: Small, K: Discrete, period: float) -> float:
    """From w and v to z, with all that happens between the samples. Each sample of v counts for a period.

    The loop is lifted to one step a period, and Cayley's transform makes a continuous system of the same norm.
    """
    (A, Bw, Bu, C, S), h, n, r = plant, period / _PARTS, len(plant.A), len(K.A)
    flow, first, second = flow_integrals(A, h)
    # Each signal is a matrix that acts on the states of both, then on v, and then on each part of w.
    widths = [n, r, len(S), *[Bw.shape[1]] * _PARTS]
    x, state, v, *parts = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    y = S @ x + v / np.sqrt(period)
    outputs = [np.sqrt(period) * (u := K.C @ state + K.D @ y)]
    for w in parts:
        force = Bw @ w / np.sqrt(h) + Bu @ u
        outputs.append(C @ (first @ x + second @ force) / np.sqrt(h))
        x = flow @ x + first @ force
    (F, G), (H, D) = (np.hsplit(np.vstack(rows), [n + r]) for rows in ([x, K.A @ state + K.B @ y], outputs))
    if not _radius(F) < 1:
        return np.inf
    d = balancing(F)
    F, G, H = F * d / d[:, None], G / d[:, None], H * d
    inverse = np.linalg.inv(F + np.eye(n + r))
    return peak_gain(
        inverse @ (F - np.eye(n + r)), np.sqrt(2) * inverse @ G, np.sqrt(2) * H @ inverse, D - H @ inverse @ G
    )


def _radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf

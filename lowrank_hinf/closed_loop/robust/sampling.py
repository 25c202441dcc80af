"""A linear controller that takes samples, and the norm that it keeps with the plant between them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...numerics.linalg.exponential import doubled, flow_integrals
from ...numerics.linalg.lowrank import signed_factor
from ...numerics.linalg.norm import peak_gain
from ...numerics.linalg.sylvester import balancing
from ...numerics.runtime.checks import EPS, Array
from ...plants.recording.operations import NUMPY, Operations
from .plant import Linear, Small

_FEWEST_DOUBLINGS = 3  # so a period has at least eight parts
_MOST_HALVINGS = 24  # of those; a shorter part would round to no step at all
_LOSS = 2e-3  # the share of the norm that parts of a finite length may miss
_LOGARITHMS = 2.0 ** np.arange(8) - 1  # between which a norm is sought; beyond, it counts as zero or as infinite
_ACCURACY = 1e-11  # of its logarithm
_ABSURD = 1e37  # a sample beyond this is skipped; it is about the largest number in single precision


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
        following = ops.where_below(ops.column_sums(following * following), np.inf, following, 0.0)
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
    # A saved controller is formed anew when it is opened, so the choice must not depend on how finely it is measured.
    norm, best = min(((sampled_norm(plant, each, period, 0), each) for each in found), key=lambda pair: pair[0])
    if 0 < norm < np.inf and (halvings := _halvings(plant, period, norm)):
        norm = sampled_norm(plant, best, period, halvings)
    return best, norm


def sampled_norm(plant: Small, K: Discrete, period: float, halvings: int) -> float:
    """From w and v to z, with all that happens between the samples. Each sample of v counts for a period.

    The period is cut into parts, on each of which w is constant and z is averaged. The norm is below gamma if that of
    an equivalent discrete loop, which depends on gamma, is below 1 (Bamieh and Pearson, 1992).
    """
    doublings = _FEWEST_DOUBLINGS + halvings
    part = _Part.of(plant, period / 2**doublings)

    def margin(log_gamma: float) -> float:
        gamma = np.exp(log_gamma)
        step = part.repeated(doublings, gamma)
        gain = np.inf if step is None else _discrete_norm(*step, plant.S, K, period, gamma)
        return 2 / (1 + gain) - 1

    is_below_one = margin(0.0) > 0
    direction = -1.0 if is_below_one else 1.0
    for near, far in pairwise(direction * _LOGARITHMS):
        if (margin(far) > 0) != is_below_one:
            return float(np.exp(brentq(margin, near, far, xtol=_ACCURACY)))
    return 0.0 if is_below_one else np.inf


def _halvings(plant: Small, period: float, norm: float) -> int:
    """How often the parts are to be halved, so that they follow every mode through which w reaches the output.

    A constant over a time h loses the share (ω h)² / 12 of a gain at the frequency ω.
    """
    poles = np.linalg.eigvals(plant.A)
    frequencies = np.abs(poles[poles != 0]) * (1 + np.sqrt(EPS))  # beside an undamped pole
    shares = np.minimum(Linear(plant.A, plant.Bw, plant.C).gains(frequencies) / norm, 1.0)
    matter = shares > _LOSS
    fastest = (frequencies[matter] * np.sqrt(shares[matter] / (12 * _LOSS))).max(initial=1 / period)
    return int(np.clip(np.ceil(np.log2(fastest * period)) - _FEWEST_DOUBLINGS, 0, _MOST_HALVINGS))


class _Part(NamedTuple):
    """One part of a period: the state and the held input go to F (x, u) + B w, and z is C (x, u) + D w."""

    F: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def of(cls, plant: Small, h: float) -> "_Part":
        """w and z are scaled so that their norms are those of the signals."""
        A, Bw, Bu, C, _ = plant
        n, m = Bu.shape
        flow, first, second = flow_integrals(A, h)
        return cls(
            np.block([[flow, first @ Bu], [np.zeros((m, n)), np.eye(m)]]),
            np.vstack([first @ Bw, np.zeros((m, Bw.shape[1]))]) / np.sqrt(h),
            C @ np.hstack([first, second @ Bu]) / np.sqrt(h),
            C @ second @ Bw / h,
        )

    def repeated(self, doublings: int, gamma: float) -> tuple[Array, Array, Array] | None:
        """F, B Bᵀ and CᵀC of the equivalent step over all parts, for w over gamma and without a feedthrough.

        None if w reaches z with a gain of gamma within that time already.
        """
        B = self.B / gamma
        D = self.D / gamma
        if np.linalg.norm(D, 2) >= 1:
            return None
        inverse = np.linalg.inv(np.eye(B.shape[1]) - D.T @ D)
        cross = D.T @ self.C
        step = self.F + B @ inverse @ cross, B @ inverse @ B.T, self.C.T @ self.C + cross.T @ inverse @ cross
        with np.errstate(all="ignore"):
            for _ in range(doublings):
                if not _radius(step[1] @ step[2]) < 1:
                    return None
                step = doubled(*step)
        return step if np.isfinite(step).all() else None


def _discrete_norm(F: Array, reached: Array, seen: Array, S: Array, K: Discrete, period: float, gamma: float) -> float:
    """Of the loop of K with that step. Cayley's transform makes a continuous system of the same norm."""
    B = signed_factor(reached)[0]
    C = signed_factor(seen)[0].T
    n = S.shape[1]
    size = n + len(K.A)
    # Each signal is a matrix that acts on the states of both, then on v, and then on w.
    widths = [n, len(K.A), len(S), B.shape[1]]
    x, state, v, w = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    y = S @ x + v / (gamma * np.sqrt(period))
    u = K.C @ state + K.D @ y
    held = np.vstack([x, u])
    flow, entering = np.hsplit(np.vstack([(F @ held + B @ w)[:n], K.A @ state + K.B @ y]), [size])
    leaving, through = np.hsplit(np.vstack([np.sqrt(period) * u, C @ held]), [size])
    if not _radius(flow) < 1:
        return np.inf
    d = balancing(flow)
    flow, entering, leaving = flow * d / d[:, None], entering / d[:, None], leaving * d
    inverse = np.linalg.inv(flow + np.eye(size))
    return peak_gain(
        inverse @ (flow - np.eye(size)),
        np.sqrt(2) * inverse @ entering,
        np.sqrt(2) * leaving @ inverse,
        through - leaving @ inverse @ entering,
    )


def _radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf

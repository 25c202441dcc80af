"""The norm of a continuous plant under a sampled controller, with all that happens between the samples.

A sample of a signal of finite energy has no bound. So the part v of w that reaches the measurements directly, such as
noise or a reference, is held for a period like the controls. The rest of w is free. A period is cut into parts, on each
of which that rest is constant and z is averaged. The norm is below gamma if that of an equivalent discrete loop, which
depends on gamma, is below 1 (Bamieh and Pearson, 1992).
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...numerics.linalg.exponential import doubled, flow_integrals
from ...numerics.linalg.lowrank import signed_factor
from ...numerics.linalg.norm import peak_gain
from ...numerics.linalg.sylvester import balancing
from ...numerics.runtime.checks import EPS, Array
from .plant import GeneralisedPlant, LinearSystem

# A saved controller is sampled anew when it is opened, so none of these is for tuning.
_FEWEST_DOUBLINGS = 3  # so that a period has at least eight parts
_MOST_HALVINGS = 24  # of those, as a shorter part would round to no step at all
_LOSS = 2e-3  # the share of the norm that parts of a finite length may miss
_LOGARITHMS = 2.0 ** np.arange(8) - 1  # between which a norm is sought; beyond, it counts as zero or as infinite
_ACCURACY = 1e-11  # of its logarithm


class _Step(NamedTuple):
    """The step F of the state and the held inputs, with the Gramians of what w has `reached` and z has `seen`."""

    F: Array
    reached: Array
    seen: Array


class _Part(NamedTuple):
    """One part of a period, with s = (x, u, v): that goes to F s + B w, and z is C s + D w, for the free part of w.

    The measurements are `sampled` (x, v). Both w and z are scaled so that their norms are those of the signals.
    """

    F: Array
    B: Array
    C: Array
    D: Array
    sampled: Array

    @classmethod
    def of(cls, plant: GeneralisedPlant, h: float) -> "_Part":
        measured, free = np.hsplit(np.linalg.qr(plant.Dyw.T, mode="complete")[0], [len(plant.Dyw)])
        B_held = np.hstack([plant.Bu, plant.Bw @ measured])
        D_held = np.hstack([plant.Dzu, plant.Dzw @ measured])
        B_free = plant.Bw @ free
        n, held = B_held.shape
        flow, first, second = flow_integrals(plant.A, h)
        return cls(
            F=np.block([[flow, first @ B_held], [np.zeros((held, n)), np.eye(held)]]),
            B=np.vstack([first @ B_free, np.zeros((held, B_free.shape[1]))]) / np.sqrt(h),
            C=np.hstack([plant.Cz @ first, plant.Cz @ second @ B_held + h * D_held]) / np.sqrt(h),
            D=plant.Cz @ second @ B_free / h + plant.Dzw @ free,
            sampled=np.hstack([plant.Cy, plant.Dyw @ measured]),
        )

    def repeated(self, doublings: int, gamma: float) -> _Step | None:
        """Give the equivalent step over all parts, for w over gamma and without a feedthrough.

        Give None if w reaches z with a gain of gamma within that time already.
        """
        B = self.B / gamma
        D = self.D / gamma
        if D.size and np.linalg.norm(D, 2) >= 1:
            return None
        inverse = np.linalg.inv(np.eye(B.shape[1]) - D.T @ D)
        cross = D.T @ self.C
        step = _Step(self.F + B @ inverse @ cross, B @ inverse @ B.T, self.C.T @ self.C + cross.T @ inverse @ cross)
        with np.errstate(all="ignore"):
            for _ in range(doublings):
                if not spectral_radius(step.reached @ step.seen) < 1:
                    return None
                step = _Step(*doubled(*step))
        return step if np.isfinite(step).all() else None


def sampled_norm(plant: GeneralisedPlant, K: LinearSystem, period: float, halvings: int = 0) -> float:
    """Give the norm from w to z of a small plant without its D_yu, under the discrete controller K."""
    doublings = _FEWEST_DOUBLINGS + halvings
    part = _Part.of(plant, period / 2**doublings)

    def margin(log_gamma: float) -> float:
        """It is positive if the norm is below gamma, and bounded, so that a root can be bracketed."""
        gamma = np.exp(log_gamma)
        step = part.repeated(doublings, gamma)
        gain = np.inf if step is None else _discrete_norm(step, part.sampled, K, gamma * np.sqrt(period))
        return 2 / (1 + gain) - 1

    is_below_one = margin(0.0) > 0
    direction = -1.0 if is_below_one else 1.0
    for near, far in pairwise(direction * _LOGARITHMS):
        if (margin(far) > 0) != is_below_one:
            return float(np.exp(brentq(margin, near, far, xtol=_ACCURACY)))
    return 0.0 if is_below_one else np.inf


def needed_halvings(plant: GeneralisedPlant, period: float, norm: float) -> int:
    """Tell how often the parts are to be halved, so that they follow every mode through which w reaches z.

    A constant over a time h loses the share (ω h)² / 12 of a gain at the frequency ω.
    """
    poles = np.linalg.eigvals(plant.A)
    frequencies = np.abs(poles[poles != 0]) * (1 + np.sqrt(EPS))  # beside an undamped pole
    through_states = plant.open_loop._replace(D=0 * plant.Dzw)
    shares = np.minimum(through_states.gains(frequencies) / norm, 1.0)
    matters = shares > _LOSS
    fastest = (frequencies[matters] * np.sqrt(shares[matters] / (12 * _LOSS))).max(initial=1 / period)
    return int(np.clip(np.ceil(np.log2(fastest * period)) - _FEWEST_DOUBLINGS, 0, _MOST_HALVINGS))


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf


def _discrete_norm(step: _Step, sampled: Array, K: LinearSystem, noise_scale: float) -> float:
    """Give that of the loop of K with the step, whose v is an input over `noise_scale`."""
    B = signed_factor(step.reached)[0]
    C = signed_factor(step.seen)[0].T
    measurements = len(sampled)
    n = sampled.shape[1] - measurements
    states = n + len(K.A)
    # Each signal is a matrix that acts on the states of both, and then on the two inputs.
    widths = [n, len(K.A), measurements, B.shape[1]]
    x, memory, unscaled, w = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    v = unscaled / noise_scale
    y = sampled @ np.vstack([x, v])
    s = np.vstack([x, K.C @ memory + K.D @ y, v])
    flow, entering = np.hsplit(np.vstack([(step.F @ s + B @ w)[:n], K.A @ memory + K.B @ y]), [states])
    leaving, through = np.hsplit(C @ s, [states])
    if not spectral_radius(flow) < 1:
        return np.inf
    return peak_gain(*_cayley(LinearSystem(flow, entering, leaving, through))) if len(C) else 0.0


def _cayley(discrete: LinearSystem) -> LinearSystem:
    """Give a continuous system of the same norm, in balanced units."""
    d = balancing(discrete.A)
    A = discrete.A * d / d[:, None]
    B = discrete.B / d[:, None]
    C = discrete.C * d
    identity = np.eye(len(A))
    inverse = np.linalg.inv(A + identity)
    return LinearSystem(
        inverse @ (A - identity), np.sqrt(2) * inverse @ B, np.sqrt(2) * C @ inverse, discrete.D - C @ inverse @ B
    )

"""The central controller at lower orders, by balanced truncation in two ways. Either may be the better one."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ...numerics.linalg.lowrank import signed_factor
from ...numerics.linalg.square_root import HankelFactors
from ...numerics.linalg.sylvester import balancing, solve_lyapunov
from ...numerics.runtime.checks import Array
from .plant import GeneralisedPlant, LinearSystem
from .synthesis import Central

_LEAST_VALUE = 1e-13  # of the largest singular value that orders the states; a smaller one is rounding


class Truncations:
    """It balances the controller's own parts of the closed loop's Gramians, and also the two Riccati solutions.

    The first is due to Ceton, Wortelboer and Bosgra (1993), and the second to Mustafa and Glover (1991).
    """

    def __init__(self, plant: GeneralisedPlant, central: Central) -> None:
        self._whole = central.controller
        reached, seen = _gramians(plant.closed_loop(self._whole))
        own = np.s_[len(plant.A) :, len(plant.A) :]
        self._bases = [_balanced(reached[own], seen[own]), _balanced(central.coupled_Y, central.X)]

    def of_order(self, order: int) -> Iterator[tuple[LinearSystem, Array]]:
        """Give each with the basis of its state. At the plant's order it is the whole controller."""
        size = len(self._whole.A)
        if order >= size:
            yield self._whole, np.eye(size)
            return
        for V, W in self._bases:
            if order <= V.shape[1]:
                yield self._whole.projected(V[:, :order], W[:, :order]), V[:, :order]


def _gramians(loop: LinearSystem) -> tuple[Array, Array]:
    """Give those of controllability and of observability. They are solved for in balanced units."""
    d = balancing(loop.A)
    A = loop.A * d / d[:, None]
    with np.errstate(all="ignore"):  # the loop may be stiff, and whatever results is measured
        reached = _lyapunov(A.T, loop.B / d[:, None])
        seen = _lyapunov(A, (loop.C * d).T)
    return reached * np.outer(d, d), seen / np.outer(d, d)


def _lyapunov(A: Array, sources: Array) -> Array:
    """Give the X of Aᵀ X + X A + sources sourcesᵀ = 0."""
    T, Q = scipy.linalg.schur(A)
    return solve_lyapunov(T, Q, -sources @ sources.T)


def _balanced(reached: Array, seen: Array) -> tuple[Array, Array]:
    R, L = (signed_factor((gramian + gramian.T) / 2)[0] for gramian in (reached, seen))
    hankel = HankelFactors.of(L.T @ R, _LEAST_VALUE)
    return R @ hankel.trials, L @ hankel.tests

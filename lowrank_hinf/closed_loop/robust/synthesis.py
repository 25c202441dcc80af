"""The two Riccati equations of H∞ control on a small plant, and the central controller at lower orders.

The conditions and the controller are those of Doyle, Glover, Khargonekar and Francis (1989).
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ...errors import InfeasibleError, SolveError
from ...numerics.linalg.failures import CONDITIONS, NoStabilisingSolution
from ...numerics.linalg.lowrank import signed_factor
from ...numerics.linalg.riccati_dense import solve_dense_riccati
from ...numerics.linalg.sylvester import balancing, solve_lyapunov
from ...numerics.runtime.checks import Array
from ...solver.hjb.equation import GammaTooSmall
from ...solver.hjb.game_limit import Limit, confirmed, least_feasible
from .plant import Linear, Small, closed

_LEAST_VALUE = 1e-13  # of the largest singular value that orders the states


def solutions(plant: Small, gamma: float) -> tuple[Array, Array]:
    """X and Y, or `GammaTooSmall` with the condition that fails."""
    A, Bw, Bu, C, S = plant
    found = []
    for name, (drift, against, acting, weight) in (
        ("state feedback", (A, Bw, Bu, C)),
        ("estimator", (A.T, C.T, S.T, Bw.T)),
    ):
        signs = np.append(np.ones(against.shape[1]), -np.ones(acting.shape[1]))
        try:
            found.append(solve_dense_riccati(drift, np.hstack([against / gamma, acting]), weight, signs).X)
        except SolveError as failure:
            cause = failure.cause if isinstance(failure, NoStabilisingSolution) else "gain"
            raise GammaTooSmall(
                f"the Riccati equation of the {name} {CONDITIONS.get(cause, CONDITIONS['gain'])}"
            ) from None
    if (radius := np.abs(np.linalg.eigvals(found[0] @ found[1])).max()) >= gamma**2:
        raise GammaTooSmall(
            f"the coupling condition fails, as the spectral radius of X Y is {radius / gamma**2:.3g} gamma²"
        )
    return found[0], found[1]


def controller_limit(plant: Small) -> Limit:
    """The least gamma for which there is a controller."""
    try:
        Y = solve_dense_riccati(plant.A.T, plant.S.T, plant.Bw.T, -1.0).X
    except NoStabilisingSolution as failure:
        if failure.cause != "marginal":
            raise InfeasibleError(
                f"the sensors see the mode at {failure.mode} too faintly for float64, beside their noise and the other "
                "modes; add or move a sensor"
            ) from None
        raise InfeasibleError(
            f"no disturbance reaches the mode at {failure.mode}, which lies on the imaginary axis, so the best "
            "estimator never corrects it; add a small disturbance that does, or damp it"
        ) from None
    X = solve_dense_riccati(plant.A, plant.Bu, plant.C, -1.0).X

    def is_feasible(gamma: float) -> bool:
        try:
            solutions(plant, gamma)
        except GammaTooSmall:
            return False
        return True

    def norm_at(gamma: float) -> float:
        return closed(plant, _central(plant, gamma)[0]).norm()

    bisected = least_feasible(is_feasible, float(np.sqrt(np.abs(np.linalg.eigvals(X @ Y)).max())) or 1.0)
    return confirmed(bisected, norm_at, Linear(plant.A, plant.Bw, plant.C).norm(bisected))


def _central(plant: Small, gamma: float) -> tuple[Linear, Array, Array]:
    """The central controller, with (I - Y X / gamma²)⁻¹ Y and X."""
    A, Bw, Bu, _, S = plant
    X, Y = solutions(plant, gamma)
    coupled = np.linalg.solve(np.eye(len(A)) - Y @ X / gamma**2, Y)
    drift = A + (Bw @ Bw.T / gamma**2 - Bu @ Bu.T) @ X - coupled @ S.T @ S
    return Linear(drift, coupled @ S.T, -Bu.T @ X), coupled, X


class Central:
    """The central controller for a gamma above the limit. Its state estimates the plant's."""

    def __init__(self, plant: Small, gamma: float) -> None:
        self.whole, coupled, X = _central(plant, gamma)
        loop, own = closed(plant, self.whole), np.s_[len(X) :, len(X) :]
        d = balancing(loop.A)
        F, B, C = loop.A * d / d[:, None], loop.B / d[:, None], loop.C * d
        with np.errstate(all="ignore"):  # a stiff loop; whatever results is measured
            reached, seen = _gramian(F.T, B), _gramian(F, C.T)
        # Its Gramians within the closed loop; and the two solutions themselves (Mustafa and Glover, 1991).
        pairs = ((reached * np.outer(d, d))[own], (seen / np.outer(d, d))[own]), (coupled, X)
        self._bases = [_balanced(*pair) for pair in pairs]

    def truncations(self, order: int) -> Iterator[tuple[Linear, Array]]:
        """Each with the basis of its state. At the plant's order it is the whole."""
        A, B, C = self.whole
        if order >= len(A):
            yield self.whole, np.eye(len(A))
            return
        for V, W in ((V[:, :order], W[:, :order]) for V, W in self._bases if order <= V.shape[1]):
            yield Linear(W.T @ A @ V, W.T @ B, C @ V), V


def _gramian(A: Array, sources: Array) -> Array:
    """The X of Aᵀ X + X A + sources sourcesᵀ = 0."""
    T, Q = scipy.linalg.schur(A)
    return solve_lyapunov(T, Q, -sources @ sources.T)


def _balanced(reached: Array, seen: Array) -> tuple[Array, Array]:
    R, L = (signed_factor((M + M.T) / 2)[0] for M in (reached, seen))
    left, values, right = np.linalg.svd(L.T @ R, full_matrices=False)
    roots = np.sqrt(values[kept := values > _LEAST_VALUE * values.max(initial=0)])
    return R @ right[kept].T / roots, L @ left[:, kept] / roots

"""The few coordinates of the state that a fitted correction depends on."""

from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from .snapshots import Snapshots


@dataclass(frozen=True)
class CoordinateConstants:
    """How many coordinates are kept, and how they are found."""

    most: int = 16  # a kernel method learns little from further ones, and each slows every call of the law
    least_share: float = 1e-4  # of the largest singular value, for one that is kept
    sketch: int = 32  # columns of the subspace iteration, which should be well above the number kept
    passes: int = 3  # of that iteration


COORDINATES = CoordinateConstants()


def balanced_basis(trajectories: list[Snapshots], gain: Array, rng: np.random.Generator) -> Array:
    """Give the W of the coordinates Wᵀx that balance the states against the gradients and the linear feedback.

    With the states X and the gradients Y as columns, and YᵀX = U Σ Vᵀ, it is Y U Σ^(-1/2), as in covariance balancing
    (Otto, Padovan and Rowley, 2023). That does not depend on the units. YᵀX is too large to form, so U and Σ come from
    a subspace iteration on YᵀX XᵀY.
    """

    def covariance_times(M: Array) -> Array:
        return sum((each.directions @ (each.directions.T @ M) for each in trajectories), np.zeros(M.shape))

    # The rows of the gain join the gradients, with as much weight as all of those.
    gradient_weight = sum(np.sum((each.gradients.T @ each.directions) ** 2) for each in trajectories) * len(
        trajectories
    )
    gain_weight = np.vdot(gain.T, covariance_times(gain.T)) or 1.0
    blocks = [each.gradients for each in trajectories] + [gain.T * np.sqrt(gradient_weight / gain_weight)]
    ends = np.cumsum([block.shape[1] for block in blocks])
    images = rng.standard_normal((ends[-1], min(COORDINATES.sketch, ends[-1], gain.shape[1])))
    for _ in range(COORDINATES.passes):
        U = np.linalg.qr(images)[0]
        YU = sum(map(np.matmul, blocks, np.split(U, ends[:-1])), np.zeros(1))
        weighted = covariance_times(YU)
        images = np.vstack([block.T @ weighted for block in blocks])
    squares, vectors = np.linalg.eigh(U.T @ images)
    kept = np.flatnonzero(squares > COORDINATES.least_share**2 * squares[-1])[::-1][: COORDINATES.most]
    return YU @ vectors[:, kept] / squares[kept] ** 0.25

"""The choice of new states at which a fitted law is likely to do worst, from the samples alone."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ...numerics.runtime.checks import Array
from .snapshots import Snapshots


@dataclass(frozen=True)
class ExplorationConstants:
    """For judging a state by the samples around it."""

    neighbours: int = 6  # samples, between which a steep rise of the cost is looked for
    least_cost: float = 0.01  # of the median cost; below that the linear feedback is usually right


EXPLORATION = ExplorationConstants()


def least_known(Y: Array, trajectories: list[Snapshots], basis: Array, is_odd: bool, count: int) -> list[int]:
    """Choose so many rows of Y, which are coordinates in this basis. They are of three sorts.

    Those between samples of very different cost find the thin strips from which only a strong and early input avoids a
    costly detour. Others are far from all samples. The last are far for their cost: the loss grows with the square of
    the distance, and is a larger share of a small cost.
    """

    def closest(points: Array, count: int) -> tuple[Array, Array]:
        tree = KDTree(np.vstack([points, -points]) if is_odd else points)
        return tree.query(Y, range(1, min(count, len(points)) + 1))

    known = np.vstack([each.coordinates(basis) for each in trajectories])
    distances, neighbours = closest(known, EXPLORATION.neighbours)
    costs_around = np.concatenate([each.to_go for each in trajectories])[neighbours % len(known)]
    costs = np.abs(costs_around).max(axis=1)
    rises = np.ptp(costs_around, axis=1) / (costs + np.median(np.abs(costs_around)))
    root_costs = np.sqrt(costs + EXPLORATION.least_cost * np.median(costs))
    chosen = list(np.argsort(-rises)[: count // 2])
    nearest = distances[:, 0]
    for turn in range(count - len(chosen)):
        nearest = np.minimum(nearest, closest(Y[chosen], 1)[0][:, 0])
        chosen.append((nearest / root_costs if turn % 2 else nearest).argmax())
    return sorted({int(row) for row in chosen})

"""What the fit keeps of an optimal trajectory, and the coordinates in which such trajectories differ."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial import KDTree

from ...numerics.runtime.checks import Array
from ...solver.hjb.surrogate import Surrogate
from ..optimal.sweeps import BoundaryProblem
from ..optimal.trajectory import Samples

_POINTS = 28  # of a trajectory, at equal distances along it
_STRAIGHT, _MOST_WINDING = 2, 4  # one that is longer than so many times its largest state gets more, up to this factor
_KEPT, _GRADIENTS = 1e-4, 4  # the share to which its states are compressed, and the directions kept of its gradients
_BEYOND = 1.5  # times a limit: an input that is wanted beyond that is at its limit all the same
_MOST_COORDINATES, _LEAST_SHARE = 16, 1e-4  # of the largest singular value
_NEIGHBOURS = 6  # samples, between which a steep rise of the cost is looked for
_LEAST_COST = 0.01  # of the median cost; below that the linear feedback is usually right
_SKETCH, _PASSES = 32, 3  # columns and passes of the subspace iteration


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Its states are the rows of `places` `directions`ᵀ, and the optimal input is the linear one plus `offsets`.

    A small error δ in the input at a state raises the cost by its `weight` times δᵀR δ / 2|a|, as a share of `value`.
    `to_go` is the cost from each state on, and `emphasis` multiplies the weights in a fit.
    """

    value: float
    directions: Array
    places: Array
    gradients: Array
    offsets: Array
    weights: Array
    to_go: Array
    emphasis: float = 1.0

    @classmethod
    def of(cls, problem: BoundaryProblem, samples: Samples, value: float) -> "Snapshots":
        wanted = samples.wanted
        if problem.limits is not None:
            wanted = np.clip(wanted, *(_BEYOND * limit for limit in problem.limits))
        offsets = wanted - problem.linear.gain @ samples.X
        covered = np.append(0, np.cumsum(_moves(samples.X) + _moves(wanted)))
        length, size = np.linalg.norm(np.diff(samples.X), axis=0).sum(), np.linalg.norm(samples.X, axis=0).max()
        count = int(_POINTS * np.clip(length / (_STRAIGHT * size or 1.0), 1, _MOST_WINDING))
        picked = np.unique(np.searchsorted(covered, np.linspace(0, 1, count + 1, endpoint=False) * covered[-1]))
        times, picked = samples.times[np.append(0, picked)], picked[:-1]
        directions, places = _factored(samples.X[:, picked], _POINTS)
        gradients = problem.equation.model.mass.apply(samples.costates[:, picked], transpose=True)
        weights = (times[2:] - times[:-2]) / (2 * abs(value) or 1.0)
        rates = problem.equation.running_cost(samples.X, problem.inputs(offsets, samples.X)[0])
        to_go = value - cumulative_trapezoid(rates, samples.times, initial=0)[picked]
        return cls(value, directions, places, _factored(gradients, _GRADIENTS)[0], offsets[:, picked].T, weights, to_go)

    def moved(self, old: Surrogate, new: Surrogate) -> "Snapshots":
        directions, gradients = new.coordinates(old.states(self.directions)), old.gradients(self.gradients)
        return replace(self, directions=directions, gradients=new.restricted(gradients))

    def coordinates(self, basis: Array) -> Array:
        return self.places @ (self.directions.T @ basis)


def _moves(columns: Array) -> Array:
    """From each to the next, as a share of all."""
    moves = np.linalg.norm(np.diff(columns), axis=0)
    return moves / (moves.sum() or 1.0)


def _factored(columns: Array, most: int) -> tuple[Array, Array]:
    """U S and V of a truncated singular value decomposition."""
    squares, V = np.linalg.eigh(columns.T @ columns)
    V = V[:, squares > _KEPT**2 * squares[-1]][:, -most:]
    return columns @ V, V


def least_known(Y: Array, trajectories: list[Snapshots], basis: Array, is_odd: bool, count: int) -> list[int]:
    """The rows of Y where a law is likely to do worst. They are of three sorts.

    Those between samples of very different cost find the thin strips from which only a strong and early input avoids a
    costly detour. Others are far from all samples. The last are far for their cost: the loss grows with the square of
    the distance, and is a larger share of a small cost.
    """

    def closest(known: Array, count: int) -> tuple[Array, Array]:
        return KDTree(np.vstack([known, -known]) if is_odd else known).query(Y, range(1, min(count, len(known)) + 1))

    known = np.vstack([each.coordinates(basis) for each in trajectories])
    distances, neighbours = closest(known, _NEIGHBOURS)
    around = np.concatenate([each.to_go for each in trajectories])[neighbours % len(known)]
    costs, nearest = np.abs(around).max(axis=1), distances[:, 0]
    rises = np.ptp(around, axis=1) / (costs + np.median(np.abs(around)))
    root_costs = np.sqrt(costs + _LEAST_COST * np.median(costs))
    taken = list(np.argsort(-rises)[: count // 2])
    for turn in range(count - len(taken)):
        nearest = np.minimum(nearest, closest(Y[taken], 1)[0][:, 0])
        taken.append((nearest / root_costs if turn % 2 else nearest).argmax())
    return sorted({int(row) for row in taken})


def balanced_basis(trajectories: list[Snapshots], gain: Array, rng: np.random.Generator) -> Array:
    """The W of the coordinates Wᵀx that balance the states against the gradients and the rows of the linear feedback.

    With states X and gradients Y as columns, and YᵀX = U Σ Vᵀ, it is Y U Σ^(-1/2). That does not depend on the units.
    """

    def by_states(M: Array) -> Array:
        return sum((each.directions @ (each.directions.T @ M) for each in trajectories), np.zeros(M.shape))

    of_gradients = sum(np.sum((each.gradients.T @ each.directions) ** 2) for each in trajectories) * len(trajectories)
    rows = gain.T * np.sqrt(of_gradients / (np.vdot(gain.T, by_states(gain.T)) or 1.0))
    blocks = [each.gradients for each in trajectories] + [rows]
    ends = np.cumsum([block.shape[1] for block in blocks])

    def combined(U: Array) -> Array:
        return sum(map(np.matmul, blocks, np.split(U, ends[:-1])), np.zeros(1))

    images = rng.standard_normal((ends[-1], min(_SKETCH, ends[-1], len(rows))))
    for _ in range(_PASSES):
        U = np.linalg.qr(images)[0]
        moved = by_states(W := combined(U))
        images = np.vstack([block.T @ moved for block in blocks])
    squares, vectors = np.linalg.eigh(U.T @ images)
    kept = np.flatnonzero(squares > _LEAST_SHARE**2 * squares[-1])[::-1][:_MOST_COORDINATES]
    return W @ vectors[:, kept] / squares[kept] ** 0.25

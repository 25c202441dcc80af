"""What a fit keeps of an optimal trajectory: a few states along it, and the optimal input at each."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ...numerics.runtime.checks import Array
from ...solver.hjb.surrogate import Surrogate
from ..optimal.samples import Samples
from ..optimal.sweeps import BoundaryProblem

_RESOLUTION = 1e-4  # to which the states of a trajectory are compressed, beside the largest


@dataclass(frozen=True)
class SnapshotConstants:
    """How much is kept of one trajectory."""

    points: int = 28  # at equal distances along it
    straight_length: float = 2  # times its largest state; a longer one winds, and gets more points in proportion
    most_winding: float = 4  # the largest factor by which it gets more
    gradient_directions: int = 4  # of the gradients of the cost, which only choose the coordinates of the fit
    beyond_limit: float = 1.5  # times a limit; a larger wanted input is cut to this, as it is at its limit all the same


SNAPSHOTS = SnapshotConstants()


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
            wanted = np.clip(wanted, *(SNAPSHOTS.beyond_limit * limit for limit in problem.limits))
        feedback = problem.linear.gain @ samples.X
        offsets = wanted - feedback
        marks = _evenly_along(samples.X, wanted)
        picked = marks[:-1]  # the last mark only bounds the time that the one before it stands for
        times = samples.times[np.append(0, marks)]
        directions, places = _factored(samples.X[:, picked], SNAPSHOTS.points)
        gradients = problem.equation.model.mass.apply(samples.costates[:, picked], transpose=True)
        rates = problem.equation.running_cost(samples.X, problem.clipped(feedback + offsets))
        return cls(
            value=value,
            directions=directions,
            places=places,
            gradients=_factored(gradients, SNAPSHOTS.gradient_directions)[0],
            offsets=offsets[:, picked].T,
            weights=(times[2:] - times[:-2]) / (2 * abs(value) or 1.0),
            to_go=value - cumulative_trapezoid(rates, samples.times, initial=0)[picked],
        )

    @property
    def states(self) -> Array:
        """As columns."""
        return self.directions @ self.places.T

    def coordinates(self, basis: Array) -> Array:
        """Give basisᵀx for each state, as rows."""
        return self.places @ (self.directions.T @ basis)

    def moved(self, old: Surrogate, new: Surrogate) -> "Snapshots":
        """Take them from the coordinates of one surrogate to those of another."""
        directions = new.coordinates(old.states(self.directions))
        gradients = new.restricted(old.gradients(self.gradients))
        return replace(self, directions=directions, gradients=gradients)


def _evenly_along(X: Array, U: Array) -> Array:
    """Give the numbers of some columns at equal distances, to which the state and the input contribute alike."""
    covered = np.append(0, np.cumsum(_shares_of_the_way(X) + _shares_of_the_way(U)))
    length = np.linalg.norm(np.diff(X), axis=0).sum()
    size = np.linalg.norm(X, axis=0).max()
    winding = np.clip(length / (SNAPSHOTS.straight_length * size or 1.0), 1, SNAPSHOTS.most_winding)
    count = int(SNAPSHOTS.points * winding)
    return np.unique(np.searchsorted(covered, np.linspace(0, 1, count + 1, endpoint=False) * covered[-1]))


def _shares_of_the_way(columns: Array) -> Array:
    """Give the distance from each column to the next, as a share of all."""
    distances = np.linalg.norm(np.diff(columns), axis=0)
    return distances / (distances.sum() or 1.0)


def _factored(columns: Array, most: int) -> tuple[Array, Array]:
    """Give U Σ and V of a singular value decomposition that is truncated to at most this rank."""
    squares, V = np.linalg.eigh(columns.T @ columns)
    V = V[:, squares > _RESOLUTION**2 * squares[-1]][:, -most:]
    return columns @ V, V

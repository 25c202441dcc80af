"""A mesh in time for whole trajectories, by the discontinuous Galerkin method on Radau's nodes.

Nodal values are columns, by step and then by node.
"""

from bisect import bisect_left, bisect_right
from functools import cached_property
from math import frexp
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ...numerics.runtime.checks import Array
from ...solver.trajectories.stepping import tableau

NODES = 4  # of order 7; with six, a tolerance of 1e-6 takes as many solves, and more factorisations
FORWARD = tableau(NODES, False)
BACKWARD = tableau(NODES, True)
_JUMP_SHAPE = np.array([0] * (NODES - 1) + [-0.5, 0.5])  # in Legendre's series: 1 at the start, 0 at the Radau points


class Mesh:
    """Steps from time zero. Their `lengths` are powers of two, so that few factorisations serve them all."""

    def __init__(self, lengths: Array) -> None:
        self.lengths = lengths
        self.edges = np.concatenate([[0.0], np.cumsum(lengths)])
        self.weights = (lengths[:, None] * FORWARD.weights).ravel()
        self.spans = lengths.repeat(NODES)  # the length of each node's step

    @classmethod
    def following(cls, edges: Array, coarser: float = 1.0) -> "Mesh":
        """Cover these rising times, with steps up to `coarser` times as long as those between them."""
        times = edges.tolist()
        gaps = (coarser * np.diff(edges)).tolist()
        lengths = []
        t = 0.0
        while t < times[-1]:
            first = bisect_right(times, t) - 1
            h = 2.0 ** (frexp(gaps[first])[1] - 1)
            # A step must not pass over far shorter ones.
            while h > 2 * min(gaps[first : max(first + 1, bisect_left(times, t + h))]):
                h /= 2
            lengths.append(h)
            t += h
        return cls(np.array(lengths))

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def horizon(self) -> float:
        return self.edges[-1]

    @cached_property
    def times(self) -> Array:
        """Those of the nodes."""
        return (self.edges[:-1, None] + np.outer(self.lengths, FORWARD.times)).ravel()

    def by_step(self, values: Array) -> Array:
        """Give a view with the axes row, step and node."""
        return values.reshape(len(values), len(self), NODES)

    def means(self, values: Array) -> Array:
        """Give the mean over each step, as a column."""
        return self.by_step(values) @ FORWARD.weights

    def integrals(self, samples: Array) -> Array:
        """Integrate a scalar, which is given at the nodes, over each step."""
        return (self.weights * samples).reshape(-1, NODES).sum(axis=1)

    def entering(self, values: Array, first: Array, backwards: bool = False) -> Array:
        """Give the value with which each step starts: `first`, or that with which the step before it ended."""
        ends = self.by_step(values) @ (BACKWARD if backwards else FORWARD).at_end
        parts = (ends[:, 1:], first[:, None]) if backwards else (first[:, None], ends[:, :-1])
        return np.concatenate(parts, axis=1)

    def jumps(self, values: Array, first: Array, backwards: bool = False) -> Array:
        """Give how far each step's polynomial starts from there. That is about the first term that it leaves out."""
        rule = BACKWARD if backwards else FORWARD
        return self.by_step(values) @ rule.at_start - self.entering(values, first, backwards)

    def derivative(self, values: Array, first: Array, backwards: bool = False) -> Array:
        """Give the derivative in the direction of the steps, which includes the jumps."""
        rule = BACKWARD if backwards else FORWARD
        rates = (values.reshape(-1, NODES) @ rule.matrix.T).reshape(len(values), len(self), NODES)
        rates -= self.entering(values, first, backwards)[:, :, None] * rule.inflow
        rates /= self.lengths[:, None]
        return rates.reshape(values.shape)

    def continuous(self, values: Array, first: Array) -> Array:
        """Give the nodal values of the path without jumps, which is of one order more."""
        shape = legendre.legval(2 * FORWARD.times - 1, _JUMP_SHAPE)
        return (self.by_step(values) - self.jumps(values, first)[:, :, None] * shape).reshape(values.shape)

    def refined(self, depths: Array) -> "Transfer":
        """Halve step k depths[k] times over."""
        parents = np.repeat(np.arange(len(self)), 2**depths)
        shares = 2.0 ** -depths[parents]
        starts = np.cumsum(shares) - shares - parents  # exact, as those of a step are powers of two that add up to 1
        places = 2 * (starts[:, None] + np.outer(shares, FORWARD.times)) - 1
        matrices = legendre.legvander(places, NODES - 1) @ FORWARD.lagrange
        return Transfer(Mesh(self.lengths[parents] * shares), parents, matrices)

    def halved(self) -> "Transfer":
        """Halve every step."""
        return self.refined(np.ones(len(self), int))

    def extended(self, duration: float, at_start: bool) -> "Transfer":
        """Add equal steps, as many as the outermost part of that duration has. All values on them are zero."""
        count = np.searchsorted(np.cumsum(self.lengths[:: 1 if at_start else -1]), duration) + 1
        length = 2.0 ** np.round(np.log2(duration / count))
        added = np.full(int(np.ceil(duration / length)), length)

        def joined(old: Array, new: Array) -> Array:
            return np.concatenate([new, old] if at_start else [old, new])

        parents = joined(np.arange(len(self)), np.zeros(len(added), int))
        matrices = joined(_identities(len(self)), np.zeros((len(added), NODES, NODES)))
        return Transfer(Mesh(joined(self.lengths, added)), parents, matrices)

    def shortened(self, count: int) -> "Transfer":
        """Keep the first steps."""
        return Transfer(Mesh(self.lengths[:count]), np.arange(count), _identities(count))


class Transfer(NamedTuple):
    """Takes nodal values to a new `mesh`, whose step k gets `matrices[k]` times those of the old step `parents[k]`."""

    mesh: Mesh
    parents: Array
    matrices: Array

    def applied(self, values: Array) -> Array:
        steps = values.reshape(len(values), values.shape[1] // NODES, NODES).transpose(1, 0, 2)[self.parents]
        moved = (steps @ self.matrices.transpose(0, 2, 1)).transpose(1, 0, 2)
        return moved.reshape(len(values), NODES * len(self.parents))


def _identities(count: int) -> Array:
    return np.broadcast_to(np.eye(NODES), (count, NODES, NODES))

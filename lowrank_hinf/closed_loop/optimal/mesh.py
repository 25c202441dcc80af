"""A mesh in time for whole trajectories. Nodal values are columns, by step and then by node."""

from bisect import bisect_left, bisect_right
from functools import cached_property
from itertools import chain
from math import frexp

import numpy as np
from numpy.polynomial import legendre

from ...numerics.runtime.checks import Array
from ...solver.trajectories.stepping import tableau

NODES = 4  # of order 7; with six, a tolerance of 1e-6 takes as many solves, and more factorisations
FORWARD, BACKWARD = tableau(NODES, False), tableau(NODES, True)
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
        """One that covers these rising times, with steps up to `coarser` times as long as those between them."""
        times, gaps, lengths, t = edges.tolist(), (coarser * np.diff(edges)).tolist(), [], 0.0
        while t < times[-1]:
            first = bisect_right(times, t) - 1
            h = 2.0 ** (frexp(gaps[first])[1] - 1)
            while h > 2 * min(
                gaps[first : max(first + 1, bisect_left(times, t + h))]
            ):  # nor pass over far shorter ones
                h /= 2
            lengths.append(h)
            t += h
        return cls(np.array(lengths))

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def times(self) -> Array:
        return (self.edges[:-1, None] + np.outer(self.lengths, FORWARD.times)).ravel()

    def by_step(self, values: Array) -> Array:
        """A view with the axes row, step and node."""
        return values.reshape(len(values), len(self), NODES)

    def integrals(self, samples: Array) -> Array:
        """Over each step, of a scalar that is given at the nodes."""
        return (self.weights * samples).reshape(-1, NODES).sum(axis=1)

    def entering(self, values: Array, first: Array, backwards: bool = False) -> Array:
        """The value with which each step starts: `first`, or that with which the step before it ended."""
        ends = self.by_step(values) @ (BACKWARD if backwards else FORWARD).at_end
        parts = (ends[:, 1:], first[:, None]) if backwards else (first[:, None], ends[:, :-1])
        return np.concatenate(parts, axis=1)

    def jumps(self, values: Array, first: Array, backwards: bool = False) -> Array:
        """How far each step's polynomial starts from there. That is about the first term that it leaves out."""
        rule = BACKWARD if backwards else FORWARD
        return self.by_step(values) @ rule.at_start - self.entering(values, first, backwards)

    def derivative(self, values: Array, first: Array, backwards: bool = False) -> Array:
        """The discontinuous Galerkin one, in the direction of the steps."""
        rule = BACKWARD if backwards else FORWARD
        rates = (values.reshape(-1, NODES) @ rule.matrix.T).reshape(len(values), len(self), NODES)
        rates -= self.entering(values, first, backwards)[:, :, None] * rule.inflow
        rates /= self.lengths[:, None]
        return rates.reshape(values.shape)

    def continuous(self, values: Array, first: Array) -> Array:
        """The nodal values of the path without jumps, which is of one order more."""
        shape = legendre.legval(2 * FORWARD.times - 1, _JUMP_SHAPE)
        return (self.by_step(values) - self.jumps(values, first)[:, :, None] * shape).reshape(values.shape)

    def halved(self, depths: Array) -> tuple["Mesh", "Transfer"]:
        """With step k halved depths[k] times over. Where that is negative, only its first or its last piece is."""
        pieces = [_pieces(depth, first=not k) for k, depth in enumerate(depths.tolist())]
        parents = np.repeat(np.arange(len(self)), list(map(len, pieces)))
        shares = np.array(list(chain.from_iterable(pieces)))
        starts = np.cumsum(shares) - shares - parents  # exact, as those of a step are powers of two that add up to 1
        places = 2 * (starts[:, None] + np.outer(shares, FORWARD.times)) - 1
        return Mesh(self.lengths[parents] * shares), Transfer(
            parents, legendre.legvander(places, NODES - 1) @ FORWARD.lagrange
        )

    def extended(self, duration: float, at_start: bool) -> tuple["Mesh", "Transfer"]:
        """By equal steps, as many as the outermost part of that duration has. All values on them are zero."""
        count = np.searchsorted(np.cumsum(self.lengths[:: 1 if at_start else -1]), duration) + 1
        length = 2.0 ** np.round(np.log2(duration / count))
        added = np.full(int(np.ceil(duration / length)), length)
        blanks, kept = np.zeros((len(added), NODES, NODES)), np.broadcast_to(np.eye(NODES), (len(self), NODES, NODES))
        order = slice(None, None, -1 if at_start else 1)
        lengths = np.concatenate([self.lengths, added][order])
        parents = np.concatenate([np.arange(len(self)), np.zeros(len(added), int)][order])
        return Mesh(lengths), Transfer(parents, np.concatenate([kept, blanks][order]))

    def shortened(self, count: int) -> tuple["Mesh", "Transfer"]:
        """Its first steps."""
        return Mesh(self.lengths[:count]), Transfer(
            np.arange(count), np.broadcast_to(np.eye(NODES), (count, NODES, NODES))
        )


class Transfer:
    """From nodal values to those on another mesh, whose step k takes `matrices[k]` times those of `parents[k]`."""

    def __init__(self, parents: Array, matrices: Array) -> None:
        self.parents, self.matrices = parents, matrices

    def __call__(self, values: Array) -> Array:
        steps = values.reshape(len(values), values.shape[1] // NODES, NODES).transpose(1, 0, 2)[self.parents]
        moved = (steps @ self.matrices.transpose(0, 2, 1)).transpose(1, 0, 2)
        return moved.reshape(len(values), NODES * len(self.parents))


def _pieces(depth: int, first: bool) -> list[float]:
    if depth >= 0:
        return [2.0**-depth] * 2**depth
    graded = [2.0**depth] + [2.0**power for power in range(depth, 0)]
    return graded if first else graded[::-1]

"""Discontinuous Galerkin steps for E x' = A x + r(t): L-stable, of order 2s - 1 on s Gauss nodes.

Nodal values have shape (n, states * nodes), with the nodes of one state side by side.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from ...numerics.linalg.chain import BandedChain, banded_chain
from ...numerics.linalg.pencil import SIDE_BY_SIDE_FROM, Pencil
from ...numerics.linalg.tall import column_dots
from ...numerics.runtime.checks import Array
from ...numerics.runtime.memo import memoised
from ...numerics.runtime.threads import Team

_OVERSAMPLING = 4  # so many times the nodes integrate a step's polynomial exactly up to its eighth power


def nodes_for(tol: float) -> int:
    """The number of nodes that reaches `tol` with the least work, on trajectories that decay without oscillating."""
    return 4 if tol >= 1e-7 else 6 if tol >= 1e-10 else 8


class Tableau:
    """A step of length 1 solves  E (X `matrix`ᵀ - x₀ `inflow`ᵀ) = F  for its nodal values X. Get one from `tableau`.

    With `backwards`, it runs from the last node to the first. That step is the adjoint of the forward one.
    """

    def __init__(self, nodes: int, backwards: bool) -> None:
        points, weights = legendre.leggauss(nodes)
        points = -points if backwards else points
        self.lagrange = np.linalg.inv(legendre.legvander(points, nodes - 1))  # from nodal values to Legendre's series
        self.weights, self.times, self.moments = weights / 2, (points + 1) / 2, _moment_weights(points, weights)
        self.at_start, self.at_end = legendre.legval(np.array([-1.0, 1.0]), self.lagrange).T.copy()
        self.inflow = self.at_start / self.weights
        self.matrix = (
            np.outer(self.inflow, self.at_start) + 2 * legendre.legval(points, legendre.legder(self.lagrange)).T
        )
        # A backward step is a forward one on the mirrored nodes. With the very same poles it shares the factors.
        poles, vectors = np.linalg.eig(tableau(nodes, False).matrix if backwards else self.matrix)
        upper, vectors = poles.imag > 0, vectors[::-1] if backwards else vectors
        self.poles, to_poles = poles[upper], np.linalg.inv(vectors)[upper]
        self.pole_inflow = to_poles @ self.inflow
        # Real matrices that map nodal values to (real, imaginary) pairs and back, so complex arrays are only viewed.
        self.to_poles = np.stack([to_poles.real, to_poles.imag], axis=2)
        self.to_nodes = 2 * np.stack([vectors[:, upper].real.T, -vectors[:, upper].imag.T], axis=1).reshape(
            nodes, nodes
        )
        # The eigenvectors are ill-conditioned. Unless constants are kept exactly, their rounding adds up over steps.
        self.to_nodes /= (self.pole_inflow / self.poles).view(float) @ self.to_nodes
        self.outflow = (self.to_nodes @ self.at_end).view(complex).conj()

    def shifts(self, h: float) -> list[complex]:
        return [complex(pole / h) for pole in self.poles]

    def decoupled(self, forcing: Array) -> Array:
        """From the nodal values of some steps to the right sides of their solves, of shape (steps, poles, n)."""
        pairs = forcing.reshape(-1, len(self.weights)) @ -np.hstack(list(self.to_poles))
        return np.ascontiguousarray(pairs.view(complex).reshape(len(forcing), -1, len(self.poles)).transpose(1, 2, 0))

    def coupled(self, solutions: Array) -> Array:
        pairs = np.ascontiguousarray(solutions.transpose(2, 0, 1)).view(float)
        return (pairs.reshape(-1, len(self.weights)) @ self.to_nodes).reshape(len(pairs), -1)


tableau = cache(Tableau)


class Stepper:
    """The stage equations decouple into one complex solve for each conjugate pair, so `nodes` is even."""

    def __init__(self, pencil: Pencil, nodes: int, backwards: bool = False) -> None:
        self.pencil, self.nodes, self._rule = pencil, nodes, tableau(nodes, backwards)
        self.weights = self._rule.weights
        self._backwards, self._length, self._solvers = backwards, 0.0, list[Callable[[Array], Array]]()

    def step(
        self, h: float, start: Array, forcing: Array | None = None, sign: float = 1.0
    ) -> tuple[Array, Array, Array]:
        """The nodal values, the end value, and each state's squared jump at the start, which estimates the error."""

        def source(j: int) -> Array | float:
            to_pole = -sign * self._rule.to_poles[j]
            return (
                0.0
                if forcing is None
                else (forcing.reshape(-1, self.nodes) @ to_pole).view(complex).reshape(start.shape)
            )

        values = self._stages(h, start, source).view(float).reshape(-1, self.nodes) @ self._rule.to_nodes
        values, end = values.reshape(len(start), -1), (values @ self._rule.at_end).reshape(start.shape)
        return values, end, squares(self.at_start(values) - start)

    def sweep(self, h: float, x: Array, steps: Array) -> Array:
        """Equal steps of one state, which turn what `decoupled` gives into what `coupled` takes. Returns the end."""
        if chain := self._chain(h):
            return chain.run(x, steps, self._backwards)
        for step in steps[::-1] if self._backwards else steps:
            step[:] = self._stages(h, x[:, None], step[:, :, None].__getitem__)[:, 0].T
            x = (self._rule.outflow @ step).real
        return x

    @memoised
    def _chain(self, h: float) -> BandedChain | None:
        return banded_chain(self.pencil, self._rule.shifts(h), -self._rule.pole_inflow / h, self._rule.outflow)

    def _stages(self, h: float, start: Array, source: Callable[[int], Array | float]) -> Array:
        """The solutions for each pole, along the last axis."""
        if self._length != h:
            self.pencil.shifts.prepare(shifts := self._rule.shifts(h))
            self._length, self._solvers = h, [self.pencil.solver(shift) for shift in shifts]
        pushed, stages = self.pencil.mass(start), np.empty((*start.shape, len(self._solvers)), complex)

        def solve(j: int) -> None:
            stages[:, :, j] = self._solvers[j](pushed * (-self._rule.pole_inflow[j] / h) + source(j))

        # More columns are split among threads instead.
        Team(start.shape[1] == 1 and len(start) >= SIDE_BY_SIDE_FROM).run(solve, range(stages.shape[2]))
        return stages

    def integral(self, h: float, samples: Array) -> Array:
        """For each state, the integral over a step of a scalar given at its nodes."""
        return h * samples.reshape(-1, self.nodes) @ self.weights

    def decay_integrals(self, exponents: Array) -> tuple[Array, Array]:
        """For each z, the integral of exp(-z t) from 0 to 1, and the error that the nodes make in it."""
        exact = -np.expm1(-exponents) / exponents
        return exact, np.abs(np.exp(-np.outer(exponents, self._rule.times)) @ self.weights - exact)

    def power_errors(self, samples: Array, degrees: Array) -> Array:
        """By degree and row of nodal `samples`, the error that the nodes make in the mean of that power of it.

        The error in the first moment counts too, as that in the mean vanishes at some phases of a wave.
        """
        powers, (at_finer, finer_moments) = degrees[:, None, None], self._finer_rule
        errors = (samples @ at_finer) ** powers @ finer_moments - samples**powers @ self._rule.moments
        return np.linalg.norm(errors, axis=2)

    @cached_property
    def _finer_rule(self) -> tuple[Array, Array]:
        """The map from nodal values to those at more points, and the moments' weights there."""
        points, weights = legendre.leggauss(_OVERSAMPLING * self.nodes)
        return legendre.legval(points, self._rule.lagrange), _moment_weights(points, weights)

    def at_start(self, values: Array) -> Array:
        """Where the polynomial of a step starts, which differs from the start given by the jump."""
        return (values.reshape(-1, self.nodes) @ self._rule.at_start).reshape(len(values), -1)

    def integrals_of_pairs(self, h: float, products: Array) -> Array:
        """The integrals of the inner products of two sets of paths, from those between all their nodal values."""
        by_node = products.reshape(-1, self.nodes, products.shape[1] // self.nodes, self.nodes)
        return h * np.diagonal(by_node, axis1=1, axis2=3) @ self.weights


def _moment_weights(points: Array, weights: Array) -> Array:
    return np.column_stack([weights, weights * points]) / 2


def squares(columns: Array) -> Array:
    return column_dots(columns, columns)

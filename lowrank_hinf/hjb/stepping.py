"""Discontinuous Galerkin steps for E x' = A x + r(t): L-stable, of order 2s - 1 on s Gauss nodes.

An array of nodal values has shape (nodes, n, states).
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ..equations.pencil import Pencil
from ..runtime.checks import Array


class Stepper:
    """The stage equations decouple into one complex solve for each conjugate pair, so `nodes` is even."""

    def __init__(self, pencil: Pencil, nodes: int) -> None:
        self.pencil = pencil
        points, weights = legendre.leggauss(nodes)
        lagrange = np.linalg.inv(legendre.legvander(points, nodes - 1))
        self.weights = weights / 2
        self.at_start, self.at_end = legendre.legval(np.array([-1.0, 1.0]), lagrange).T
        derivative = 2 * legendre.legval(points, legendre.legder(lagrange)).T
        inflow = self.at_start / self.weights
        poles, vectors = np.linalg.eig(np.outer(inflow, self.at_start) + derivative)
        upper = poles.imag > 0
        self.poles, self._to_poles = poles[upper], np.linalg.inv(vectors)[upper]
        self._inflow = self._to_poles @ inflow
        self._to_nodes = 2 * vectors[:, upper]
        self._solvers: tuple[float, list[Callable[[Array], Array]]] = (0.0, [])

    def step(self, h: float, start: Array, forcing: Array | None = None) -> tuple[Array, Array, Array]:
        """The nodal values, the end value, and each state's squared jump at the start, which gauges the error."""
        if self._solvers[0] != h:
            self._solvers = h, [self.pencil.solver(complex(pole / h)) for pole in self.poles]
        pushed = self.pencil.mass(start)
        parts = np.empty((2, len(self.poles), *start.shape))
        for j, solve in enumerate(self._solvers[1]):
            rhs = pushed * (-self._inflow[j] / h)
            if forcing is not None:
                rhs.real -= np.tensordot(self._to_poles[j].real, forcing, 1)
                rhs.imag -= np.tensordot(self._to_poles[j].imag, forcing, 1)
            solution = solve(rhs)
            parts[0, j], parts[1, j] = solution.real, solution.imag
        values = np.tensordot(
            np.hstack([self._to_nodes.real, -self._to_nodes.imag]), parts.reshape(-1, *start.shape), 1
        )
        first, end = np.tensordot([self.at_start, self.at_end], values, 1)
        first -= start
        return values, end, squares(first)

    def integral_of_squares(self, h: float, values: Array) -> Array:
        return h * sum(weight * squares(value) for weight, value in zip(self.weights, values, strict=True))


def squares(columns: Array) -> Array:
    return np.einsum("is,is->s", columns, columns)

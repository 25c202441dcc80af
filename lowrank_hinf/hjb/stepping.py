"""Discontinuous Galerkin steps for E x' = A x + r(t): L-stable, of order 2s - 1 on s Gauss nodes.

Nodal values have shape (n, states * nodes), with the nodes of one state side by side.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ..equations.pencil import Pencil
from ..runtime.checks import Array


class Stepper:
    """The stage equations decouple into one complex solve for each conjugate pair, so `nodes` is even.

    With `backwards`, a step runs from the last node to the first.
    """

    def __init__(self, pencil: Pencil, nodes: int, backwards: bool = False) -> None:
        self.pencil, self.nodes = pencil, nodes
        points, weights = legendre.leggauss(nodes)
        points = -points if backwards else points
        lagrange = np.linalg.inv(legendre.legvander(points, nodes - 1))
        self.weights = weights / 2
        self._at_start, self._at_end = legendre.legval(np.array([-1.0, 1.0]), lagrange).T.copy()
        derivative = 2 * legendre.legval(points, legendre.legder(lagrange)).T
        inflow = self._at_start / self.weights
        poles, vectors = np.linalg.eig(np.outer(inflow, self._at_start) + derivative)
        upper = poles.imag > 0
        self._poles, to_poles = poles[upper], np.linalg.inv(vectors)[upper]
        self._inflow = to_poles @ inflow
        # Real matrices that map nodal values to (real, imaginary) pairs and back, so complex arrays are only viewed.
        self._to_poles = np.stack([to_poles.real, to_poles.imag], axis=2)
        self._to_nodes = 2 * np.stack([vectors[:, upper].real.T, -vectors[:, upper].imag.T], axis=1).reshape(
            nodes, nodes
        )
        self._solvers: tuple[float, list[Callable[[Array], Array]]] = (0.0, [])

    def step(
        self, h: float, start: Array, forcing: Array | None = None, sign: float = 1.0
    ) -> tuple[Array, Array, Array]:
        """The nodal values, the end value, and each state's squared jump at the start, which gauges the error."""
        if self._solvers[0] != h:
            self._solvers = h, [self.pencil.solver(complex(pole / h)) for pole in self._poles]
        pushed = self.pencil.mass(start)
        stages = np.empty((*start.shape, len(self._poles)), complex)
        for j, solve in enumerate(self._solvers[1]):
            rhs = pushed * (-self._inflow[j] / h)
            if forcing is not None:
                rhs -= (forcing.reshape(-1, self.nodes) @ (sign * self._to_poles[j])).view(complex).reshape(start.shape)
            stages[:, :, j] = solve(rhs)
        values = stages.view(float).reshape(-1, self.nodes) @ self._to_nodes
        first, end = ((values @ weights).reshape(start.shape) for weights in (self._at_start, self._at_end))
        first -= start
        return values.reshape(len(start), -1), end, squares(first)

    def integral(self, h: float, samples: Array) -> Array:
        """For each state, the integral over a step of a scalar given at its nodes."""
        return h * samples.reshape(-1, self.nodes) @ self.weights


def squares(columns: Array) -> Array:
    return np.einsum("is,is->s", columns, columns)

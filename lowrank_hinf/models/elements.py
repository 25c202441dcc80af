"""Linear finite elements on a uniform mesh of an interval."""

import numpy as np
import scipy.sparse as sp

from ..numerics.runtime.checks import Array, Matrix
from ..numerics.runtime.memory import require


class LinearElements:
    """Matrices on the free nodes. `boundary` is "dirichlet", "neumann" or "periodic"."""

    def __init__(self, elements: int, length: float, boundary: str) -> None:
        require(1000 * elements, f"a mesh of {elements} elements")
        self.elements, self.h = elements, length / elements
        count = elements if boundary == "periodic" else elements + 1
        self._free = slice(1, -1) if boundary == "dirichlet" else slice(0, count)
        self._ends = np.stack([np.arange(elements), np.arange(1, elements + 1) % count], axis=1)
        self._count = count
        self.nodes = (self.h * np.arange(count))[self._free]

    @property
    def mass(self) -> Matrix:
        return self._assemble(np.array([[2, 1], [1, 2]]) * self.h / 6)

    @property
    def stiffness(self) -> Matrix:
        return self._assemble(np.array([[1, -1], [-1, 1]]) / self.h)

    @property
    def convection(self) -> Matrix:
        """The form ∫ φ_i φ_j'."""
        return self._assemble(np.array([[-1, 1], [-1, 1]]) / 2)

    def quadrature(self, count: int) -> tuple[Matrix, Matrix, Array, Array]:
        """Values and slopes of the basis at `count` Gauss points an element, then the weights and the points."""
        points, weights = np.polynomial.legendre.leggauss(count)
        t = (points + 1) / 2
        values = self._at_points(np.stack([1 - t, t], axis=1))
        slopes = self._at_points(np.tile([-1 / self.h, 1 / self.h], (count, 1)))
        places = self.h * (np.arange(self.elements)[:, None] + t).ravel()
        return values, slopes, np.tile(weights * self.h / 2, self.elements), places

    def patches(self, count: int) -> Array:
        """The integral of each basis function over each of `count` equal parts of the interval, one part a row."""
        edges = np.linspace(0, self.elements, count + 1)
        t = np.clip(edges[:, None] - np.arange(self.elements), 0, 1)  # how much of each element lies left of an edge
        out = np.zeros((count, self._count))
        out[:, self._ends[:, 0]] += np.diff(t - t**2 / 2, axis=0) * self.h
        out[:, self._ends[:, 1]] += np.diff(t**2 / 2, axis=0) * self.h
        return out[:, self._free]

    def _assemble(self, local: Array) -> Matrix:
        rows, columns = np.repeat(self._ends, 2, axis=1).ravel(), np.tile(self._ends, 2).ravel()
        matrix = sp.csr_array((np.tile(local.ravel(), self.elements), (rows, columns)), shape=(self._count,) * 2)
        return matrix[self._free, self._free]

    def _at_points(self, local: Array) -> Matrix:
        points = self.elements * len(local)
        rows, columns = np.repeat(np.arange(points), 2), np.tile(self._ends, len(local)).ravel()
        matrix = sp.csr_array((np.tile(local.ravel(), self.elements), (rows, columns)), shape=(points, self._count))
        return matrix[:, self._free]

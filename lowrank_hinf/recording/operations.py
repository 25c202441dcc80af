"""The few array operations in which rates, energies and feedback laws are written, so that each formula stands once.

These are NumPy's, on states as columns. The CasADi adapter overrides them for one symbolic column. Arithmetic, and
picking a row, need no help in either.
"""

import operator
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
import scipy.special

from ..linalg.mass import MassMatrix
from ..runtime.checks import Array, Matrix
from ..tensors.symmetric import Core


class Operations:
    functions: ModuleType = np  # has sin, exp, sqrt and their kin

    def primitive(self, name: str) -> Callable[..., Array]:
        """One of those on a tape."""
        return getattr(self, name, None) or getattr(operator, name, None) or getattr(self.functions, name)

    def step(self, X: Array) -> Array:
        return np.heaviside(X, 0.0)

    def when(self, condition: Array, X: Array) -> Array:
        return np.where(condition == 0, 0.0, condition * X)

    def erf(self, X: Array) -> Array:
        return scipy.special.erf(X)

    def constant(self, value: Array) -> Array:
        """A number or a column."""
        return value

    def stacked(self, blocks: Sequence[Array], like: Array) -> Array:
        """One below the other, each of the shape of `like` even if it is a constant."""
        found = np.empty((len(blocks), *like.shape))
        for place, block in enumerate(blocks):
            found[place] = block
        return found.reshape(len(blocks) * len(like), like.shape[1])

    def product(self, matrix: Matrix, X: Array) -> Array:
        """With a constant matrix. For a small one, `dot` takes half the time of `@`."""
        return matrix.dot(X)

    def column_sums(self, X: Array) -> Array:
        return X.sum(axis=0)

    def clip(self, X: Array, lower: Array | float, upper: Array | float) -> Array:
        """NaN stays."""
        return np.minimum(np.maximum(X, lower), upper)

    def distances(self, centres: Array, X: Array) -> Array:
        """From each row of `centres` to each column."""
        squares = centres @ (-2 * X)
        squares += np.einsum("ci,ci->c", centres, centres)[:, None]
        squares += np.einsum("is,is->s", X, X)
        return np.sqrt(np.abs(squares, out=squares), out=squares)

    def solve(self, mass: MassMatrix, X: Array) -> Array:
        return mass.solve(X)

    def values(self, core: Core, Z: Array) -> Array:
        return core.values(Z.T)

    def gradients(self, core: Core, Z: Array) -> Array:
        return core.gradients(Z.T).T

    def consistent(self, mass: MassMatrix, X: Array) -> Array:
        """As `MassMatrix.consistent`."""
        return X if mass.constraint is None else self.solve(mass, X if mass.E is None else self.product(mass.E, X))


NUMPY = Operations()

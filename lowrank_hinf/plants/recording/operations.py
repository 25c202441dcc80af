"""The few array operations in which rates, energies and feedback laws are written, so that each formula stands once.

These are NumPy's, on states as columns. The CasADi adapter and the writer of C override them for one symbolic column.
Arithmetic, and picking rows, need no help in any. A small matrix that varies is one column too, with its rows in turn.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TypeAlias

import numpy as np
import scipy.special

from ...numerics.linalg.mass import MassMatrix
from ...numerics.runtime.checks import Array, Matrix
from ...numerics.tensors.symmetric import Core
from .elementary import Operand, Quantity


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

    # A sampled controller needs these too.

    def joined(self, blocks: Sequence[Array]) -> Array:
        """One below the other. A constant one may be a single column."""
        width = max(block.shape[1] for block in blocks)
        return np.concatenate([B if B.shape[1] == width else np.broadcast_to(B, (len(B), width)) for B in blocks])

    def where_below(self, X: Array, bound: Array | float, first: Array | float, second: Array | float) -> Array:
        """The first where |X| is below the bound, and the second where it is not, or is NaN."""
        return np.where(np.abs(X) < bound, first, second)

    def matmul(self, A: Array, B: Array, inner: int, transposed: bool = False) -> Array:
        """A B or A Bᵀ, where A has `inner` columns."""
        left = np.ascontiguousarray(A.T).reshape(A.shape[1], -1, inner)
        right = np.ascontiguousarray(B.T).reshape(B.shape[1], *((-1, inner) if transposed else (inner, -1)))
        found = left @ (right.mT if transposed else right)
        return found.reshape(len(found), -1).T

    def solve_square(self, A: Array, B: Array) -> Array:
        """A⁻¹ B for a vector B. It is not finite if A is singular."""
        try:
            return np.linalg.solve(A.T.reshape(-1, len(B), len(B)), B.T[:, :, None])[:, :, 0].T
        except np.linalg.LinAlgError:
            return np.nan * B

    def differenced(self, function: "Map", X: Array, held: Array, step: float, repeats: int = 1) -> tuple[Array, Array]:
        """What `repeats` applications of ``function(·, held, ops)`` make of X, and its Jacobian by differences."""
        size, width = X.shape
        Y: Array = (X[:, :, None] + step * np.eye(size, size + 1, 1)[:, None]).reshape(size, -1)
        held = np.broadcast_to(held, (len(held), width)).repeat(size + 1, axis=1)
        for _ in range(repeats):
            Y = function(Y, held, self)
        Y = Y.reshape(len(Y), width, size + 1)
        return Y[:, :, 0], ((Y[:, :, 1:] - Y[:, :, :1]) / step).transpose(0, 2, 1).reshape(-1, width)


Map: TypeAlias = Callable[[Array, Array, Operations], Array]
NUMPY = Operations()


@dataclass(frozen=True, eq=False)
class Point(Quantity):
    """Numbers as a quantity, for the formulas that are written in primitives."""

    value: Array

    def apply(self, primitive: str, *operands: Operand) -> "Point":
        return Point(NUMPY.primitive(primitive)(*(x.value if isinstance(x, Point) else x for x in operands)))

"""The change from a user's units to those that we compute in. It is by powers of two, and so it is exact."""

from dataclasses import dataclass
from functools import cached_property

import scipy.sparse as sp

from ...numerics.runtime.checks import Array, Matrix, is_sparse


@dataclass(frozen=True, eq=False)
class Scale:
    """A diagonal matrix. Without `values` it is the identity, and copies nothing."""

    values: Array | None = None

    def times(self, X: Array) -> Array:
        """For a vector or for columns."""
        return X if self.values is None else X * (self.values if len(X.shape) == 1 else self.values[:, None])

    def over(self, X: Array) -> Array:
        return X if self.values is None else self.inverse.times(X)

    @cached_property
    def inverse(self) -> "Scale":
        return Scale(None if self.values is None else 1 / self.values)

    @property
    def matrix(self) -> Matrix | None:
        return None if self.values is None else sp.diags_array(self.values)


ONE = Scale()


@dataclass(frozen=True, eq=False)
class Scaling:
    """The user's x is `states` times ours, and u is `inputs` times ours. Our equations are `equations` times theirs.

    No energy changes its value.
    """

    states: Scale = ONE
    equations: Scale = ONE
    inputs: Scale = ONE

    @property
    def is_trivial(self) -> bool:
        return all(scale.values is None for scale in (self.states, self.equations, self.inputs))


UNSCALED = Scaling()


def scaled(rows: Scale, matrix: Matrix | None, columns: Scale) -> Matrix:
    """The product of the three, sparse if the matrix is. None stays."""
    if matrix is None or (rows.values is None and columns.values is None):
        return matrix
    if not is_sparse(matrix):
        return rows.times(columns.times(matrix.T).T)
    matrix = matrix if rows.values is None else rows.matrix @ matrix
    return sp.csr_array(matrix if columns.values is None else matrix @ columns.matrix)

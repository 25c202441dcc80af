"""The change from a user's units to those that we compute in. It is by powers of two, and so it is exact."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array, Matrix
from ..tensors.factored import FactoredMap


@dataclass(frozen=True, eq=False)
class Scaling:
    """The user's x is `states` times ours, and u is `inputs` times ours. Our equations are `equations` times theirs.

    None stands for ones. No energy changes its value.
    """

    states: Array | None = None
    equations: Array | None = None
    inputs: Array | None = None

    @property
    def is_trivial(self) -> bool:
        return self.states is None and self.equations is None and self.inputs is None


UNSCALED = Scaling()


def times_rows(scales: Array | None, X: Array) -> Array:
    """diag(scales) X, for a vector or for columns."""
    return X if scales is None else (X.T * scales).T


def over_rows(scales: Array | None, X: Array) -> Array:
    """diag(scales)⁻¹ X, for a vector or for columns."""
    return X if scales is None else (X.T / scales).T


def scaled_matrix(rows: Array | None, matrix: Matrix, columns: Array | None) -> Matrix:
    """diag(rows) matrix diag(columns), sparse if the matrix is."""
    if rows is None and columns is None:
        return matrix
    if not sp.issparse(matrix):
        return times_rows(rows, matrix if columns is None else matrix * columns)
    scaled = sp.csr_array(matrix, copy=True)
    if rows is not None:
        scaled.data *= np.repeat(rows, np.diff(scaled.indptr))
    if columns is not None:
        scaled.data *= columns[scaled.indices]
    return scaled


def scaled_map(rows: Array | None, term: FactoredMap, states: Array | None) -> FactoredMap:
    """x -> rows * term(states * x). Factors that only pick states stay so, as faster code rests on that."""
    if states is None or (monomials := term.monomials) is not None:
        of_points = None if states is None else states[monomials].prod(axis=1)
        return term if rows is None and states is None else replace(term, L=scaled_matrix(rows, term.L, of_points))
    factors = tuple(scaled_matrix(None, factor, states) for factor in term.factors)
    return replace(term, L=scaled_matrix(rows, term.L, None), factors=factors)

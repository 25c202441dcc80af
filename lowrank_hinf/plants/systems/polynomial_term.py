"""A homogeneous polynomial as a term: the kind that every Taylor series is made of."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...numerics.runtime.checks import Array, Matrix, dense, is_sparse
from ...numerics.runtime.memory import require
from ...numerics.runtime.threads import THREADED_WORK, map_in_order
from ...numerics.tensors.factored import FactoredMap, power_product
from ..recording.operations import NUMPY, Operations
from .point_series import Monomial, Series, accumulate
from .protocol import Term
from .sparse_piece import SparsePiece, sparse_pieces

_FUSED_COLUMNS, _FUSED_VALUES = 8, 2**16  # with fewer, sparse products are as fast as the kernel, and need no compiling
_DENSE_ENTRIES = 2**12  # up to here a dense product takes less time than the overhead of a sparse one


@dataclass(frozen=True, eq=False)
class PolynomialTerm(FactoredMap, Term):
    @classmethod
    def of(cls, term: FactoredMap) -> "PolynomialTerm":
        if isinstance(term, cls):
            return term
        L, *factors = (sp.csr_array(M) if is_sparse(M) else M for M in (term.L, *term.factors))
        return cls(L, tuple(factors), term.powers, term.complete)

    def __call__(self, X: Array, ops: Operations = NUMPY) -> Array:
        if ops is NUMPY and self._is_fused(X):
            return self._by_pieces({1: X}, {}, self.degree)[0]
        L, *factors = self.matrices
        return ops.product(L, power_product([ops.product(factor, X) for factor in factors], self.powers))

    def jacobian(self, x: Array) -> Matrix:
        L, *factors = self.matrices
        parts = [_rows_times(slope, factor) for slope, factor in zip(self._slopes(x), factors, strict=True)]
        return L @ sum(parts[1:], parts[0])

    def taylor(self, degree: int, at: Array) -> list[FactoredMap]:
        return [part for part in (self.about(at) if at.any() else [self]) if part.degree <= degree]

    def adjoint(self, X: Array, weights: Array) -> Array:
        if self._is_fused(X):
            return self._by_pieces({1: X}, {1: weights}, self.degree)[1]
        at_points, *factors = self.transposes[0] @ weights, *self.transposes[1:]
        parts = [factor @ (slope * at_points) for slope, factor in zip(self._slopes(X), factors, strict=True)]
        return sum(parts[1:], parts[0])

    def jacobians(self, X: Array) -> Array:
        return (np.vstack(self._slopes(X)).T @ self._pattern).reshape(X.shape[1], -1, len(X))

    def projected(self, left: Matrix | None, right: Matrix | None) -> "PolynomialTerm":
        return self if left is None and right is None else PolynomialTerm.of(self.between(left, right))

    @property
    def points(self) -> int:
        return self.L.shape[1]

    def restricted(self, points: Array, weights: Array) -> "PolynomialTerm":
        L = self.L[:, points] @ sp.diags_array(weights)
        return PolynomialTerm.of(FactoredMap(L, tuple(factor[points] for factor in self.factors), self.powers))

    def contributions(self, X: Array, weights: Array) -> Array:
        return power_product([factor @ X for factor in self.matrices[1:]], self.powers) * (self.transposes[0] @ weights)

    def at_order(self, x: Series, weights: Series, order: int) -> tuple[Array, Array]:
        """Along the series x, this order of the value and of the adjoint with the series of `weights`."""
        if self._pieces:
            return self._by_pieces(self.needed(x, order), self.needed(weights, order), order)
        along, count = Along(self, x, order), x[1].shape[1]
        value, adjoint = along.value([order]).get(order), along.adjoint(weights).get(order)
        return np.zeros((self.L.shape[0], count)) if value is None else value, 0 * x[1] if adjoint is None else adjoint

    def needed(self, series: Series, top: int) -> Series:
        """The orders that are low enough to contribute up to that one."""
        return {j: values for j, values in series.items() if j <= top - self.degree + 1}

    @cached_property
    def matrices(self) -> list[Matrix]:
        return for_products([self.L, *self.factors])

    @cached_property
    def transposes(self) -> list[Matrix]:
        return [M.T for M in self.matrices]

    @cached_property
    def _pieces(self) -> list[SparsePiece]:
        return sparse_pieces(self) if all(map(is_sparse, self.matrices)) else []

    @cached_property
    def _pattern(self) -> Array:
        """The matrix from the slopes at the points to the entries of the Jacobian."""
        entries = self.L.shape[0] * self.factors[0].shape[1]
        require(8 * entries * self.L.shape[1] * len(self.factors), "the Jacobians along a trajectory")
        return np.vstack([dense(self.L).T[:, :, None] * dense(P)[:, None] for P in self.factors]).reshape(-1, entries)

    def _slopes(self, X: Array) -> list[Array]:
        """The derivative of the product in each factor, at the points."""
        at_points, powers = [factor @ X for factor in self.matrices[1:]], self.powers
        lowered = ([power - (g == f) for g, power in enumerate(powers)] for f in range(len(powers)))
        return [power * power_product(at_points, rest) for power, rest in zip(powers, lowered, strict=True)]

    def _is_fused(self, X: Array) -> bool:
        width = X.shape[1] if X.ndim == 2 and X.dtype == float else 0
        return width >= _FUSED_COLUMNS and width * self.L.shape[1] >= _FUSED_VALUES and bool(self._pieces)

    def _by_pieces(self, x: Series, weights: Series, order: int) -> tuple[Array, Array]:
        value, adjoint = np.zeros((self.L.shape[0], x[1].shape[1])), np.zeros(x[1].shape)

        def compute(piece: SparsePiece) -> tuple[SparsePiece, Array, Array]:
            states, own = {j: x[j][piece.columns] for j in x}, {j: weights[j][piece.rows] for j in weights}
            return piece, *piece.at_order(states, own, order)

        def commit(result: tuple[SparsePiece, Array, Array]) -> None:
            value[result[0].rows] += result[1]
            if weights:
                adjoint[result[0].columns] += result[2]

        map_in_order(compute, commit, self._pieces, 8 * self.L.size * value.shape[1] > THREADED_WORK)
        return value, adjoint


class Along:
    """A term along the series x, up to the order `top`."""

    def __init__(self, term: PolynomialTerm, x: Series, top: int, ops: Operations = NUMPY) -> None:
        self.term, self.top, self.ops, x = term, top, ops, term.needed(x, top)
        self.monomial = Monomial([{j: ops.product(P, x[j]) for j in x} for P in term.matrices[1:]], term.powers, top)

    def value(self, orders: Iterable[int]) -> Series:
        return {order: self.ops.product(self.term.matrices[0], v) for order, v in self.monomial.value(orders).items()}

    def adjoint(self, weights: Series) -> Series:
        """The part of order `top` of the transposed Jacobian times `weights`."""
        term, out = self.term, Series()
        at_points = {j: term.transposes[0] @ w for j, w in term.needed(weights, self.top).items()}
        for f, (factor, power) in enumerate(zip(term.transposes[1:], term.powers, strict=True)):
            parts = self.monomial.replacing(f, at_points, [self.top])
            accumulate(out, {j: power * (factor @ v) for j, v in parts.items()})
        return out


def for_products(matrices: list[Matrix]) -> list[Matrix]:
    """Dense if they are all small or full."""
    sparse = (is_sparse(M) and M.shape[0] * M.shape[1] > max(_DENSE_ENTRIES, 2 * M.nnz) for M in matrices)
    return matrices if any(sparse) else list(map(dense, matrices))


def _rows_times(weights: Array, matrix: Matrix) -> Matrix:
    if not is_sparse(matrix):
        return weights[:, None] * matrix
    values = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)

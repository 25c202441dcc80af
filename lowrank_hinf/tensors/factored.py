"""Homogeneous polynomial maps in the one form that the library computes with."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from math import comb, prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array, Matrix, dense
from .indexing import multiplicities, sorted_indices
from .packed import PackedCore, divide_by_multiplicities, monomial_sums, spans
from .pointwise import add_piece

_POINTS = 2**13  # in a piece: the states that they touch stay in the cache
_FUSED_COLUMNS, _FUSED_VALUES = 8, 2**16  # with fewer, sparse products are as fast as the kernel, and need no compiling


class Piece(NamedTuple):
    """Some points of a sparse map: the rows that they add to, the states that they read, and the matrices on those.

    `by_point` is Lᵀ, and `factors` has the factors one below the other.
    """

    rows: slice | Array
    columns: slice | Array
    by_point: Matrix
    factors: Matrix


@dataclass(frozen=True, eq=False)
class FactoredMap:
    """x -> L (prod_f (factors[f] x) ** powers[f]), entry by entry. The rows of a factor are called points.

    `complete` marks a dense L whose points are all the monomials, in packed order.
    """

    L: Matrix
    factors: tuple[Matrix, ...]
    powers: tuple[int, ...]
    complete: bool = False

    @classmethod
    def from_factors(cls, L: Matrix, factors: Sequence[Matrix], complete: bool = False) -> "FactoredMap":
        distinct: list[Matrix] = []
        powers: list[int] = []
        for factor in factors:
            twin = next((f for f, other in enumerate(distinct) if _equal(factor, other)), None)
            if twin is None:
                distinct.append(factor)
                powers.append(1)
            else:
                powers[twin] += 1
        return cls(L, tuple(distinct), tuple(powers), complete)

    @classmethod
    def from_entries(cls, rows: Array, indices: Array, values: Array, shape: tuple[int, int]) -> "FactoredMap":
        monomials, point = np.unique(np.sort(indices, axis=1), axis=0, return_inverse=True)
        L = sp.csr_array((values, (rows, point.ravel())), shape=(shape[0], len(monomials)))
        L.eliminate_zeros()
        return cls.from_factors(L, _selections(monomials, shape[1]))

    @classmethod
    def from_kron(cls, matrix: Array, n: int, degree: int) -> "FactoredMap":
        """From a dense matrix whose columns are in `numpy.kron` order."""
        if np.count_nonzero(matrix) <= 0.02 * matrix.size:
            rows, columns = np.nonzero(matrix)
            indices = np.stack(np.unravel_index(columns, (n,) * degree), axis=1)
            return cls.from_entries(rows, indices, matrix[rows, columns], (len(matrix), n))
        selections = _selections(sorted_indices(n, degree), n)
        return cls.from_factors(monomial_sums(matrix, n, degree), selections, complete=True)

    @property
    def degree(self) -> int:
        return sum(self.powers)

    @property
    def is_zero(self) -> bool:
        return any(not np.any(M.data if sp.issparse(M) else M) for M in (self.L, *self.factors))

    @cached_property
    def transposes(self) -> list[Matrix]:
        """Those of L and of each factor."""
        return [M.T for M in (self.L, *self.factors)]

    @property
    def is_sparse(self) -> bool:
        return all(map(sp.issparse, (self.L, *self.factors)))

    @cached_property
    def pieces(self) -> list[Piece]:
        """A sparse map as a sum of small ones."""
        by_point, pieces = sp.csr_array(self.L.T), []
        for start, stop in spans(self.L.shape[1], _POINTS):
            rows, L = _compacted(by_point[start:stop])
            columns, factors = _compacted(sp.vstack([factor[start:stop] for factor in self.factors], format="csr"))
            pieces.append(Piece(rows, columns, L, factors))
        return pieces

    @property
    def monomials(self) -> Array | None:
        """The states that each point multiplies, as rows, if the factors do no more than pick states."""
        if not all(sp.issparse(P) and (np.diff(P.indptr) == 1).all() and (P.data == 1).all() for P in self.factors):
            return None
        return np.repeat([P.indices for P in self.factors], self.powers, axis=0).T

    @property
    def repeated_factors(self) -> list[Matrix]:
        return [factor for factor, power in zip(self.factors, self.powers, strict=True) for _ in range(power)]

    def shifted(self, x: Array) -> Iterator["FactoredMap"]:
        """Maps of degree 1 and up that, with self(x), add up to δ -> self(x + δ)."""
        at_points = [factor @ x for factor in self.factors]
        for kept in product(*(range(power + 1) for power in self.powers)):
            fixed = [power - count for power, count in zip(self.powers, kept, strict=True)]
            weights = prod(map(comb, self.powers, kept)) * self._product(at_points, fixed)
            if any(kept) and weights.any():
                factors = tuple(factor for factor, count in zip(self.factors, kept, strict=True) if count)
                yield FactoredMap(self.L @ sp.diags_array(weights), factors, tuple(filter(None, kept)))

    def as_field(self) -> "FactoredMap":
        """For a map with one row, a map F of one degree less such that this one is x · F(x)."""
        n, weights = self.factors[0].shape[1], np.ravel(dense(self.L))
        if self.complete:
            entries, indices = weights.copy(), sorted_indices(n, self.degree - 1)
            divide_by_multiplicities(entries, n, self.degree)
            L = PackedCore(entries, n, self.degree).unfolded(indices).T * multiplicities(indices)
            return self.from_factors(L, _selections(indices, n), complete=True)
        first, *others = self.repeated_factors
        L = first.T @ sp.diags_array(weights)
        return self.from_factors(sp.csr_array(L) if sp.issparse(L) else L, others)

    def __call__(self, X: Array) -> Array:
        """The values at the columns of X."""
        if self._is_fused(X):
            return self._fused(X, None)
        return self.L @ self._product([factor @ X for factor in self.factors], self.powers)

    def jacobian(self, x: Array) -> Matrix:
        """The derivative at one state, sparse if the map is."""
        parts = [_rows_times(slope, factor) for slope, factor in zip(self.slopes(x), self.factors, strict=True)]
        return self.L @ sum(parts[1:], parts[0])

    def pullback(self, X: Array, weights: Array) -> Array:
        """The transposed derivative at each column of X, times that column of `weights`."""
        if self._is_fused(X):
            return self._fused(X, weights)
        at_points, *factors = self.transposes[0] @ weights, *self.transposes[1:]
        return reduce(np.add, (P @ (slope * at_points) for slope, P in zip(self.slopes(X), factors, strict=True)))

    def slopes(self, X: Array) -> list[Array]:
        """The derivative of the product in each factor, at the points."""
        at_points, powers = [factor @ X for factor in self.factors], self.powers
        lowered = ([power - (g == f) for g, power in enumerate(powers)] for f in range(len(powers)))
        return [power * self._product(at_points, rest) for power, rest in zip(powers, lowered, strict=True)]

    def _is_fused(self, X: Array) -> bool:
        width = X.shape[1] if X.ndim == 2 and isinstance(X, np.ndarray) and X.dtype == np.float64 else 0
        return width >= _FUSED_COLUMNS and width * self.L.shape[1] >= _FUSED_VALUES and self.is_sparse

    def _fused(self, X: Array, weights: Array | None) -> Array:
        out = np.zeros((self.L.shape[0] if weights is None else len(X), X.shape[1]))
        for rows, columns, by_point, factors in self.pieces:
            place = rows if weights is None else columns
            part = out[place]
            add_piece(by_point, factors, self.powers, X[columns], None if weights is None else weights[rows], part)
            out[place] = part
        return out

    @staticmethod
    def _product(at_points: list[Array], powers: Sequence[int]) -> Array:
        repeated = [values for values, power in zip(at_points, powers, strict=True) for _ in range(power)]
        return reduce(np.multiply, repeated) if repeated else np.ones_like(at_points[0])


def _rows_times(weights: Array, matrix: Matrix) -> Matrix:
    if not (sp.issparse(matrix) and matrix.format == "csr"):
        return sp.diags_array(weights) @ matrix
    values = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _selections(indices: Array, n: int) -> list[Matrix]:
    points = len(indices)
    return [sp.csr_array((np.ones(points), (np.arange(points), column)), shape=(points, n)) for column in indices.T]


def _compacted(matrix: Matrix) -> tuple[slice | Array, Matrix]:
    """The columns that a CSR matrix uses, as a slice if they lie close together, and the matrix on those alone."""
    used, renumbered = np.unique(matrix.indices, return_inverse=True)
    low, high = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)
    close = high - low <= 2 * len(used)
    parts = (
        matrix.data,
        (matrix.indices - low if close else renumbered).astype(np.int32),
        matrix.indptr.astype(np.int32),
    )
    return slice(low, high) if close else used, sp.csr_array(
        parts, (matrix.shape[0], high - low if close else len(used))
    )


def _equal(first: Matrix, second: Matrix) -> bool:
    if first is second:
        return True
    if sp.issparse(first) != sp.issparse(second):
        return False
    return (first != second).nnz == 0 if sp.issparse(first) else np.array_equal(first, second)

"""Homogeneous polynomial maps in the one form that the library computes with."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import comb, prod

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array, Matrix, dense, is_sparse
from .indexing import multiplicities, sorted_indices
from .packed import PackedCore, divide_by_multiplicities, monomial_sums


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
        return any(not np.any(M.data if is_sparse(M) else M) for M in (self.L, *self.factors))

    @property
    def monomials(self) -> Array | None:
        """The states that each point multiplies, as rows, if the factors do no more than pick states."""
        if not all(is_sparse(P) and (np.diff(P.indptr) == 1).all() and (P.data == 1).all() for P in self.factors):
            return None
        return np.repeat([P.indices for P in filter(is_sparse, self.factors)], self.powers, axis=0).T

    @property
    def repeated_factors(self) -> list[Matrix]:
        return [factor for factor, power in zip(self.factors, self.powers, strict=True) for _ in range(power)]

    def about(self, x: Array) -> Iterator["FactoredMap"]:
        """Maps of degree 1 and up that, with self(x), add up to δ -> self(x + δ)."""
        at_points = [factor @ x for factor in self.factors]
        for kept in product(*(range(power + 1) for power in self.powers)):
            fixed = [power - count for power, count in zip(self.powers, kept, strict=True)]
            weights = prod(map(comb, self.powers, kept)) * power_product(at_points, fixed)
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
        return self.from_factors(sp.csr_array(L) if is_sparse(L) else L, others)

    def between(self, left: Matrix | None, right: Matrix | None) -> "FactoredMap":
        """x -> left self(right x). Factors that only pick states stay so under a diagonal, which keeps them fast."""
        L = self.L if left is None else left @ self.L
        if right is None:
            return FactoredMap(L, self.factors, self.powers, self.complete)
        if isinstance(right, sp.dia_array) and (monomials := self.monomials) is not None:
            L = L @ sp.diags_array(right.diagonal()[monomials].prod(axis=1))
            return FactoredMap(L, self.factors, self.powers, self.complete)
        return FactoredMap(L, tuple(factor @ right for factor in self.factors), self.powers)


def power_product(factors: Sequence[Array], powers: Sequence[int]) -> Array:
    """Entry by entry."""
    found = None
    for values, power in zip(factors, powers, strict=True):
        for _ in range(power):
            found = values if found is None else found * values
    return np.ones_like(factors[0]) if found is None else found


def _selections(indices: Array, n: int) -> list[Matrix]:
    points = len(indices)
    return [sp.csr_array((np.ones(points), (np.arange(points), column)), shape=(points, n)) for column in indices.T]


def _equal(first: Matrix, second: Matrix) -> bool:
    if first is second:
        return True
    if is_sparse(first) != is_sparse(second):
        return False
    return (first != second).nnz == 0 if is_sparse(first) else np.array_equal(first, second)

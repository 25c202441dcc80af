"""A polynomial map composed with a series, degree by degree and in any format.

For x(z) = X z + W g(z), with g a sum of gradients of degree 2 and more, a symmetric map T of degree p gives

    T(x) = Σ_m C(p, m) T(X z, …, X z, W g, …, W g)        with m copies of W g.

Horner's rule takes out one copy of g at a time. What multiplies the components t₁ ≤ … ≤ t_m of g is a polynomial in
z of a lower degree, so no array is larger than the projected map or than a field of the result's degree.
"""

from collections.abc import Callable
from functools import cached_property
from math import comb
from typing import Generic

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array
from ..runtime.memo import memoised
from .algebra import Algebra, CoreT, FieldT, Product
from .factored import FactoredMap
from .indexing import multiplicities, packed_size, positions, sorted_indices
from .projected import ProjectedMap

_Row = int | None  # one row of the map, or None for the sum of z_i times row i


class Composition(Generic[CoreT, FieldT]):
    """The rows leftᵀ term(x(z)), where ``gradient(j)`` is the part of g of degree j, or None if that vanishes.

    The part of a degree may be asked for once g is known up to two degrees less, or one less for a single row.
    """

    def __init__(
        self,
        algebra: Algebra[CoreT, FieldT],
        term: FactoredMap,
        left: Array,
        X: Array,
        W: Array,
        gradient: Callable[[int], FieldT | None],
    ) -> None:
        self.algebra, self.term, self.left, self.X, self.W, self.gradient = algebra, term, left, X, W, gradient
        self.size = X.shape[1]

    def against_z(self, degree: int, weight: float) -> list[Product[FieldT]]:
        """The part of this degree of weight * z · (the rows)."""
        if degree == self.term.degree + 1:
            return [(weight, self.algebra.linear(None), self._of_linear_part())]
        return [(weight * w, first, second) for w, first, second in self._products(None, (), degree)]

    def rows(self, degree: int) -> list[FieldT]:
        """The fields that add up to the part of this degree."""
        if degree == self.term.degree:
            return [self._of_linear_part()]
        count = self.left.shape[1]
        return self._stacked({row: self._products(row, (), degree) for row in range(count)}, count)

    def _of_linear_part(self) -> FieldT:
        return self.algebra.projected(self.term, self.X, self.left)

    def _products(self, row: _Row, taken: tuple[int, ...], degree: int) -> list[Product[FieldT]]:
        """What multiplies the components `taken` of g and has at least one more of them."""
        products: list[Product[FieldT]] = []
        for j in range(2, degree - max(1, self._lowest(row, len(taken) + 1)) + 1):
            if (part := self.gradient(j)) is not None:
                products += [(1.0, field, part) for field in self._fields(row, taken, degree - j)]
        return products

    def _lowest(self, row: _Row, copies: int) -> int:
        """The degree in z of the summand with this many copies of g, apart from them."""
        return self.term.degree - copies + (row is None)

    @memoised
    def _fields(self, row: _Row, taken: tuple[int, ...], degree: int) -> list[FieldT]:
        """Component t multiplies the components `taken` of g and its component t."""
        copies, every = len(taken) + 1, range(self.size)
        if degree == self._lowest(row, copies):
            return [self.algebra.stored(self._coefficients(row, taken), degree)]
        if copies == self.term.degree:
            return []
        if self._lowest(row, copies + 1) == 0:  # the last copy of g has constant coefficients
            part = self.gradient(degree)
            matrix = np.vstack([self._coefficients(row, tuple(sorted((*taken, t)))) for t in every])
            return [] if part is None else [self.algebra.mixed(part, matrix)]
        return self._stacked({t: self._products(row, tuple(sorted((*taken, t))), degree) for t in every}, self.size)

    def _stacked(self, products: dict[int, list[Product[FieldT]]], count: int) -> list[FieldT]:
        cores = {row: self.algebra.sum_of_products(summands) for row, summands in products.items() if summands}
        return [self.algebra.stacked(cores, count)] if cores else []

    @cached_property
    def _entries(self) -> Array:
        """The map on the columns of X and then those of W."""
        return ProjectedMap(self.term, np.hstack([self.X, self.W]), self.left).matrix()

    def _coefficients(self, row: _Row, taken: tuple[int, ...]) -> Array:
        """Packed entries in z, with a column for each further component of g."""
        size, copies = self.size, len(taken) + 1
        of_z = sorted_indices(size, self.term.degree - copies)
        of_g = size + np.sort([(*taken, t) for t in range(size)], axis=1)
        indices = np.hstack([np.repeat(of_z, size, axis=0), np.tile(of_g, (len(of_z), 1))])
        entries = self._entries[positions(indices, 2 * size), slice(None) if row is None else row]
        entries = comb(self.term.degree, copies) * entries.reshape(len(of_z), size, -1)
        if row is not None:
            return entries[:, :, 0]
        return _times_z(of_z, size) @ entries.transpose(0, 2, 1).reshape(-1, size)


def _times_z(indices: Array, size: int) -> sp.csr_array:
    """From the entries (index, i) of the tensors T_i to those of the symmetric tensor of Σ z_i T_i(z)."""
    longer = np.sort(np.column_stack([np.repeat(indices, size, axis=0), np.tile(np.arange(size), len(indices))]))
    weights = np.repeat(multiplicities(indices), size) / multiplicities(longer)
    shape = (packed_size(size, longer.shape[1]), len(longer))
    return sp.csr_array((weights, (positions(longer, size), np.arange(len(longer)))), shape)

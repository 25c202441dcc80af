"""A polynomial as a list of its monomials: its values, its derivatives, and a change of its variables.

In the order of the packed layout, neighbouring monomials share their larger variables. The kernels use that by Horner's
rule, and so take about two products for each monomial, whatever the degree.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array, Matrix
from ..runtime.jit import inlined, lean_kernel
from ..runtime.memory import require
from ..runtime.simd import WIDTH, load, plus_product, store, zeros
from ..runtime.threads import THREADED_WORK, Team
from .indexing import multiplicities, packed_size, positions, sorted_indices
from .monomials import Monomials
from .packed import PackedCore, divide_by_multiplicities, spans

_STATES = 4 * WIDTH  # that go through the monomials together
_LISTED = 2**16  # monomials of a packed core that are listed at one time


@dataclass(frozen=True, eq=False)
class SparseCore:
    """The polynomial Σ_i coefficients[i] Π_j z[indices[i, j]] in `size` variables. Each row of `indices` is sorted."""

    indices: Array
    coefficients: Array
    size: int

    @classmethod
    def of(cls, monomials: Monomials, degree: int, coefficients: Array) -> "SparseCore":
        """From coefficients for all of these monomials of a degree. Those that are zero are left out."""
        kept = slice(None) if coefficients.all() else np.flatnonzero(coefficients)
        return cls(monomials.indices(degree)[kept], coefficients[kept], monomials.size)

    @classmethod
    def from_packed(cls, core: PackedCore) -> "SparseCore":
        """With all monomials, also those that are zero."""
        count = core.data.size
        index_type = np.min_scalar_type(max(0, core.size - 1))
        require(count * (8 + index_type.itemsize * core.degree), f"listing {count:,} monomials", "compress it first")
        indices = np.empty((count, core.degree), index_type)
        coefficients = np.empty(count)
        for start, stop in spans(count, _LISTED):
            indices[start:stop] = listed = sorted_indices(core.size, core.degree, start, stop)
            coefficients[start:stop] = core.data[start:stop] * multiplicities(listed)
        return cls(indices, coefficients, core.size)

    @property
    def degree(self) -> int:
        return self.indices.shape[1]

    @property
    def nbytes(self) -> int:
        return self.indices.nbytes + self.coefficients.nbytes

    def values(self, Z: Array) -> Array:
        """The value at each row of Z."""
        return self._evaluated(Z, with_gradients=False)[0]

    def gradients(self, Z: Array) -> Array:
        return self._evaluated(Z, with_gradients=True)[1]

    def hessian(self, z: Array) -> Array:
        half = np.zeros((self.size, self.size))
        _add_pairs(self.indices, self.coefficients, np.ascontiguousarray(z), np.empty(self.degree + 1), half)
        return half + half.T

    def derivative(self) -> tuple[Array, Matrix]:
        """The indices of the monomials of the gradient, and the sparse matrix from those monomials to the gradient."""
        lowered = np.vstack([np.delete(self.indices, column, axis=1) for column in range(self.degree)])
        lower, numbers = np.unique(lowered, axis=0, return_inverse=True)
        places = self.indices.T.ravel().astype(np.int64), numbers.ravel()
        table = sp.csr_array((np.tile(self.coefficients, self.degree), places), shape=(self.size, len(lower)))
        return lower.astype(np.int64), table

    def packed(self) -> PackedCore:
        data = _packed_zeros(self.size, self.degree)
        np.add.at(data, positions(self.indices, self.size), self.coefficients)
        divide_by_multiplicities(data, self.size, self.degree)
        return PackedCore(data, self.size, self.degree)

    def transformed(self, matrix: Array) -> PackedCore:
        """The core of z -> self(matrix z). It is packed, as a change of variables fills in every monomial."""
        size = matrix.shape[1]
        data = _packed_zeros(size, self.degree)
        data += self.substituted(matrix, Monomials.every(size, self.degree))
        divide_by_multiplicities(data, size, self.degree)
        return PackedCore(data, size, self.degree)

    def substituted(self, matrix: Array, monomials: Monomials) -> Array:
        """The coefficients of z -> self(matrix z), on these monomials of its degree."""
        sums = np.zeros(monomials.offsets[self.degree + 1])
        tables = monomials.offsets, monomials.starts, monomials.raised
        _substitute(self.indices, self.coefficients, np.ascontiguousarray(matrix), *tables, sums)
        return sums[monomials.span(self.degree)]

    def _evaluated(self, Z: Array, with_gradients: bool) -> tuple[Array, Array]:
        values = np.zeros(len(Z))
        gradients = np.zeros(Z.shape if with_gradients else (0, 0))

        def evaluate(span: tuple[int, int]) -> None:
            rows = slice(*span)
            count = span[1] - span[0]
            width = WIDTH * -(-count // WIDTH)
            columns = np.zeros((self.size, width))
            columns[:, :count] = Z[rows].T
            products = np.ones((self.degree + 1, width))
            sums = np.zeros((self.degree + 1, width))
            slopes = np.zeros((self.size if with_gradients else 0, width))
            _horner(self.indices, self.coefficients, columns, products, sums, slopes)
            values[rows] = sums[-1, :count]
            if with_gradients:
                gradients[rows] = slopes[:, :count].T

        Team(len(self.coefficients) * len(Z) > THREADED_WORK).run(evaluate, spans(len(Z), _STATES))
        return values, gradients


def _packed_zeros(size: int, degree: int) -> Array:
    count = packed_size(size, degree)
    require(16 * count, f"a packed core of rank {size} and degree {degree}", "to_coo() keeps a sparse core sparse")
    return np.zeros(count)


@inlined
def _unshared(indices: Array, row: int) -> int:
    """How many of its smaller variables a monomial does not share with the next: at least one, and all for the last."""
    count = indices.shape[1]
    while row + 1 < len(indices) and count > 1 and indices[row, count - 1] == indices[row + 1, count - 1]:
        count -= 1
    return count


@lean_kernel
def _horner(indices: Array, coefficients: Array, Z: Array, products: Array, sums: Array, slopes: Array) -> None:
    """Z has a column for each state. The values end in the last row of `sums`, and the gradients in `slopes`.

    products[j] is that of a monomial's variables from column j on. sums[j] gathers what multiplies this product.
    """
    width = Z.shape[1]
    changed = indices.shape[1]
    for row in range(len(indices)):
        for j in range(changed - 1 if len(slopes) else 0, 0, -1):
            for s in range(0, width, WIDTH):
                z = load(Z, indices[row, j] * width + s, WIDTH)
                product = plus_product(zeros(), z, load(products, (j + 1) * width + s, WIDTH))
                store(products, j * width + s, WIDTH, product)
        changed = _unshared(indices, row)
        for s in range(0, width, WIDTH):
            carried = plus_product(zeros(), coefficients[row], load(products, s, WIDTH))  # that row stays at one
            for j in range(changed):
                at = indices[row, j] * width + s
                above = (j + 1) * width + s
                if len(slopes):
                    slope = plus_product(load(slopes, at, WIDTH), carried, load(products, above, WIDTH))
                    store(slopes, at, WIDTH, slope)
                carried = plus_product(load(sums, above, WIDTH), carried, load(Z, at, WIDTH))
                store(sums, above, WIDTH, carried if j + 1 == changed else zeros())


@lean_kernel
def _add_pairs(indices: Array, coefficients: Array, z: Array, after: Array, half: Array) -> None:
    """For each two variables of each monomial, the product of the others."""
    degree = indices.shape[1]
    after[degree] = 1.0
    for row in range(len(indices)):
        for j in range(degree - 1, 0, -1):
            after[j] = after[j + 1] * z[indices[row, j]]
        before = coefficients[row]
        for first in range(degree - 1):
            between = before
            for second in range(first + 1, degree):
                half[indices[row, first], indices[row, second]] += between * after[second + 1]
                between *= z[indices[row, second]]
            before *= z[indices[row, first]]


@lean_kernel
def _substitute(
    indices: Array, coefficients: Array, matrix: Array, offsets: Array, starts: Array, raised: Array, sums: Array
) -> None:
    """Horner's rule as above, where `sums` has a polynomial of each degree, and a variable is a row of the matrix."""
    for row in range(len(indices)):
        sums[0] = coefficients[row]
        for j in range(_unshared(indices, row)):
            variable = indices[row, j]
            for monomial in range(offsets[j], offsets[j + 1]):
                start = starts[monomial]
                for new in range(starts[monomial + 1] - start):
                    sums[raised[start + new]] += sums[monomial] * matrix[variable, new]
                sums[monomial] = 0.0

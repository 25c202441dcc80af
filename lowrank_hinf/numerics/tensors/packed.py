"""A symmetric tensor that stores each distinct entry once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import lean_kernel
from ..runtime.simd import WIDTH, load, plus_product, store, zeros
from ..runtime.threads import Team, map_in_order
from .contraction import add_contraction, monomials
from .indexing import count_table, kron_positions, multiplicities, packed_size, sorted_indices, unfold

_CHUNK = 2**18  # entries of a working array: small enough for the cache
_THREADED = 2**20  # work below which starting threads costs more than it saves


def spans(total: int, step: int) -> list[tuple[int, int]]:
    step = max(1, step)
    return [(start, min(total, start + step)) for start in range(0, total, step)]


@dataclass(frozen=True, eq=False)
class PackedCore:
    """A symmetric tensor T of order `degree` on `size` coordinates, read as the polynomial T(z, ..., z)."""

    data: Array
    size: int
    degree: int

    @classmethod
    def from_dense(cls, array: Array) -> "PackedCore":
        """The symmetric part of a full tensor."""
        size, degree = array.shape[0], array.ndim
        data = monomial_sums(array.reshape(1, -1), size, degree)[0]
        divide_by_multiplicities(data, size, degree)
        return cls(data, size, degree)

    @classmethod
    def diagonal(cls, entries: Array) -> "PackedCore":
        size = len(entries)
        data = np.zeros(packed_size(size, 2))
        data[np.cumsum(np.arange(1, size + 1)) - 1] = entries
        return cls(data, size, 2)

    @property
    def nbytes(self) -> int:
        return self.data.nbytes

    def norm(self) -> float:
        """The Frobenius norm of the full tensor."""
        total = 0.0
        for start, stop in spans(self.data.size, _CHUNK):
            total += multiplicities(sorted_indices(self.size, self.degree, start, stop)) @ self.data[start:stop] ** 2
        return float(np.sqrt(total))

    def unfolded(self, indices: Array) -> Array:
        """The fibres T[indices[c], :], one a row."""
        return unfold(self.data[None], count_table(self.size, self.degree), indices, self.size)[0]

    def contracted(self, vector: Array) -> "PackedCore":
        """T(., ..., ., vector)."""
        out = np.zeros(packed_size(self.size, self.degree - 1))
        counts, stack = count_table(self.size, self.degree), np.empty((self.degree + 1, 4), np.int64)
        V = np.array(vector[None], order="C")
        add_contraction(out, 0, 0, 1.0, 0.0, self.data, 0, self.degree, 0, self.size, V, 0, counts, stack)
        return PackedCore(out, self.size, self.degree - 1)

    def values(self, Z: Array) -> Array:
        """The value at each row of Z."""
        if len(Z) == 1:
            return self._contracted_to(0, Z[0]).data
        return self._summed(Z, np.zeros(len(Z)), self._value_part)

    def gradients(self, Z: Array) -> Array:
        if len(Z) == 1:
            return self.degree * self._contracted_to(1, Z[0]).data[None]
        return self._summed(Z, np.zeros(Z.shape), lambda indices, weights, _: weights.T @ self.unfolded(indices))

    def hessian(self, z: Array) -> Array:
        matrix = self._contracted_to(2, z).unfolded(sorted_indices(self.size, 1))
        return self.degree * (self.degree - 1) * matrix

    def to_dense(self) -> Array:
        out = np.empty(self.size**self.degree)
        for start, stop in spans(out.size, _CHUNK):
            out[start:stop] = self.data[kron_positions(self.size, self.degree, start, stop)]
        return out.reshape((self.size,) * self.degree)

    def transformed(self, matrix: Array) -> "PackedCore":
        """The core of z -> T(matrix z, ..., matrix z)."""
        return PackedCore(transform_rows(self.data[None], self.degree, matrix)[0], matrix.shape[1], self.degree)

    def _contracted_to(self, degree: int, z: Array) -> "PackedCore":
        core = self
        while core.degree > degree:
            core = core.contracted(z)
        return core

    def _value_part(self, indices: Array, weights: Array, columns: Array) -> Array:
        """Each entry once: a fibre counts only from its own largest index up."""
        top, lowest = indices[:, -1:], indices[0, -1]
        last = np.arange(lowest, self.size)
        shares = (last > top) + (last == top) / (1 + (indices == top).sum(axis=1, keepdims=True))
        return np.einsum("is,is->s", (shares * self.unfolded(indices)[:, lowest:]).T @ weights, columns[lowest:])

    def _summed(self, Z: Array, out: Array, part: Callable[[Array, Array, Array], Array]) -> Array:
        """The degree times the sum of part(indices, their weighted monomials, states as columns) over all fibres."""
        for first, last in spans(len(Z), 1024):
            columns = np.ascontiguousarray(Z[first:last].T)

            def compute(span: tuple[int, int], columns: Array = columns) -> Array:
                indices = sorted_indices(self.size, self.degree - 1, *span)
                return part(indices, monomials(columns, indices, multiplicities(indices)), columns)

            jobs = spans(packed_size(self.size, self.degree - 1), _CHUNK // max(1, *columns.shape))
            map_in_order(compute, out[first:last].__iadd__, jobs, self.data.size * len(Z) > _THREADED)
        return self.degree * out


def monomial_sums(rows: Array, size: int, degree: int) -> Array:
    """The coefficient of each distinct monomial, from rows in `numpy.kron` order."""
    out = np.zeros((len(rows), packed_size(size, degree)))
    for start, stop in spans(rows.shape[1], _CHUNK):
        where = kron_positions(size, degree, start, stop)
        for target, row in zip(out, rows, strict=True):
            np.add.at(target, where, row[start:stop])
    return out


def divide_by_multiplicities(data: Array, size: int, degree: int) -> None:
    """Turn monomial coefficients into tensor entries, in place, along the last axis of a C-ordered array."""

    def divide(span: tuple[int, int]) -> None:
        tails = sorted_indices(size, degree - 1, *span)
        _divide_fibres(rows, count_table(size, degree), tails, degree * multiplicities(tails))

    if degree > 1:
        rows = data.reshape(-1, data.shape[-1])
        Team(data.size > _THREADED).run(divide, spans(packed_size(size, degree - 1), _CHUNK // 32))


@lean_kernel
def _divide_fibres(rows: Array, counts: Array, tails: Array, orderings: Array) -> None:
    """The entries (i, tails[c]) lie side by side, and all but the last have `orderings[c]`."""
    for job in range(len(rows) * len(tails)):
        row, c = job // len(tails), job % len(tails)
        start, length, repeats = 0, tails[c, 0], 1
        for j in range(tails.shape[1]):
            start += counts[j + 2, tails[c, j]]
            repeats += tails[c, j] == length
        rows[row, start + length] *= repeats / orderings[c]
        start, scale = start + row * rows.shape[1], 1 / orderings[c]
        while length > 0:
            store(rows, start, length, plus_product(zeros(), scale, load(rows, start, length)))
            start, length = start + WIDTH, length - WIDTH


def transform_rows(rows: Array, degree: int, matrix: Array) -> Array:
    """Apply `matrix` to every mode of each packed tensor in `rows`, without unpacking any."""
    n, r = matrix.shape
    out = np.empty(len(rows) * packed_size(r, degree))
    filled = 0
    for piece in _transform(np.ascontiguousarray(rows), np.full(len(rows), r), degree, matrix):
        out[filled : filled + piece.size] = piece
        filled += piece.size
    return out.reshape(len(rows), -1)


def _transform(rows: Array, limits: Array, degree: int, matrix: Array) -> Iterator[Array]:
    """Fix the new indices one at a time, largest first; row b takes those below limits[b]. Pieces come in order."""
    if degree == 0:
        yield rows.ravel()
        return
    n, r = matrix.shape
    counts, width = count_table(n, degree), packed_size(n, degree - 1)
    budget = 32 * _CHUNK
    for first, last in spans(len(rows), budget // (width * max(n, r))):
        for low, high in spans(int(limits[first:last].max()), budget // width):
            block = np.empty((last - first, high - low, width))
            for start, stop in spans(width, budget // (n * (last - first))):
                fibres = unfold(rows[first:last], counts, sorted_indices(n, degree - 1, start, stop), n)
                product = fibres.reshape(-1, n) @ matrix[:, low:high]
                block[:, :, start:stop] = product.reshape(last - first, stop - start, -1).transpose(0, 2, 1)
            keep = np.arange(low, high) < limits[first:last, None]
            yield from _transform(block[keep], np.nonzero(keep)[1] + low + 1, degree - 1, matrix)

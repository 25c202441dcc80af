"""The two formats in which the recursion runs: packed symmetric cores, and tensor trains."""

from collections.abc import Sequence

import numpy as np

from ..hjb.recursion import Product
from ..kronecker.doubling import solve_train
from ..kronecker.packed import solve_packed
from ..runtime.checks import Array
from ..tensors import train as tt
from ..tensors.factored import FactoredMap
from ..tensors.indexing import packed_size
from ..tensors.packed import PackedCore
from ..tensors.products import Field, GradientField, IdentityField, StoredField, sum_of_products
from ..tensors.projected import ProjectedMap
from ..tensors.train import Train
from ..tensors.train_core import TrainCore

STORED_BYTES = 2**26  # a larger term in a full basis is recomputed in blocks: stored, it would outweigh the result


class PackedAlgebra:
    """Exact arithmetic on packed tensors. The subspace must be in Schur form."""

    def __init__(self, size: int) -> None:
        self.size = size

    def adopted(self, core: PackedCore | TrainCore) -> PackedCore:
        """A core of either format in this one."""
        return core.packed() if isinstance(core, TrainCore) else core

    def linear(self, matrix: Array | None) -> Field:
        return IdentityField() if matrix is None else StoredField(np.ascontiguousarray(matrix.T), 1)

    def projected(self, term: FactoredMap, basis: Array, left: Array) -> Field:
        lazy = ProjectedMap(term, basis, left)
        large = 8 * lazy.rows * packed_size(self.size, term.degree) > STORED_BYTES
        if large and not term.complete and len(basis) <= 2 * self.size:
            return lazy
        return StoredField(lazy.matrix(), term.degree)

    def gradient(self, core: PackedCore) -> Field:
        return GradientField(core)

    def mixed(self, gradient: GradientField, matrix: Array) -> Field:
        return GradientField(gradient.core, matrix)

    def stacked(self, cores: dict[int, PackedCore], rows: int) -> Field:
        some = next(iter(cores.values()))
        entries = np.zeros((some.data.size, rows))
        for row, core in cores.items():
            entries[:, row] = core.data
        return StoredField(entries, some.degree)

    def sum_of_products(self, products: Sequence[Product]) -> PackedCore:
        return sum_of_products(products, self.size)

    def solve(self, closed: Array, rhs: PackedCore) -> PackedCore:
        return solve_packed(closed.T, rhs)


class TrainAlgebra:
    """Arithmetic on trains, rounded to `tol` and at most `most` after each operation.

    A field is a train whose last right rank indexes its rows.
    """

    def __init__(self, size: int, tol: float, most: int) -> None:
        self.size, self.tol, self.most = size, tol, most

    def adopted(self, core: PackedCore | TrainCore) -> TrainCore:
        """A core of either format in this one."""
        if isinstance(core, TrainCore):
            return TrainCore(tt.rounded(core.train, self.tol, self.most), self.tol)
        return TrainCore(tt.from_packed(core.data[None], core.size, core.degree, self.tol, self.most), self.tol)

    def linear(self, matrix: Array | None) -> Train:
        return [(np.eye(self.size) if matrix is None else matrix.T)[None]]

    def projected(self, term: FactoredMap, basis: Array, left: Array) -> Train:
        entries = ProjectedMap(term, basis, left).matrix()
        return tt.mirrored(tt.from_packed(entries.T, self.size, term.degree, self.tol / 10))

    def gradient(self, core: TrainCore) -> Train:
        *rest, last = tt.gathered(core.train, core.degree, self.tol, 2 * self.most)
        return [*rest[:-1], tt.times_right(rest[-1], last[:, :, 0])]

    def mixed(self, gradient: Train, matrix: Array) -> Train:
        return tt.rounded([*gradient[:-1], tt.times_right(gradient[-1], matrix)], self.tol)

    def stacked(self, cores: dict[int, TrainCore], rows: int) -> Train:
        unit = np.eye(rows)
        return tt.rounded(tt.add([[*c.train[:-1], c.train[-1] * unit[row]] for row, c in cores.items()]), self.tol)

    def sum_of_products(self, products: Sequence[Product]) -> TrainCore:
        total: Train = []
        for weight, *fields in products:
            first, second = sorted(fields, key=len, reverse=True)
            product = [weight * first[0], *first[1:], *tt.mirrored(second)]
            total = tt.rounded(tt.add([total, product]) if total else product, self.tol, self.most)
        return TrainCore(total, self.tol)

    def solve(self, closed: Array, rhs: TrainCore) -> TrainCore:
        return TrainCore(solve_train(closed.T, rhs.train, self.tol, self.most), self.tol)

"""The algebra of packed symmetric tensors."""

from collections.abc import Sequence

import numpy as np

from ..runtime.checks import Array
from .algebra import Product
from .factored import FactoredMap
from .indexing import packed_size, sorted_indices
from .packed import PackedCore
from .products import Field, GradientField, IdentityField, StoredField, sum_of_products
from .projected import ProjectedMap
from .symmetric import Core, as_packed

STORED_BYTES = 2**26  # a larger term in a full basis is recomputed in blocks: stored, it would outweigh the result
_STORED_GRADIENT = 2**10  # entries; reading so small a gradient from its core takes far longer than its products


class PackedAlgebra:
    """Exact arithmetic on packed tensors."""

    def __init__(self, size: int, stored_bytes: int = STORED_BYTES) -> None:
        self.size, self.stored_bytes = size, stored_bytes

    def adopted(self, core: Core) -> PackedCore:
        """A core of any format in this one."""
        return as_packed(core)

    def linear(self, matrix: Array | None) -> Field:
        return IdentityField() if matrix is None else StoredField(np.ascontiguousarray(matrix.T), 1)

    def stored(self, entries: Array, degree: int) -> Field:
        return StoredField(entries, degree)

    def projected(self, term: FactoredMap, basis: Array, left: Array) -> Field:
        lazy = ProjectedMap(term, basis, left)
        large = 8 * lazy.rows * packed_size(self.size, term.degree) > self.stored_bytes
        if large and not term.complete and len(basis) <= 2 * self.size:
            return lazy
        return StoredField(lazy.matrix(), term.degree)

    def gradient(self, core: PackedCore) -> Field:
        field = GradientField(core)
        if core.data.size * self.size > _STORED_GRADIENT:
            return field
        return StoredField(field.block(0, sorted_indices(self.size, field.degree)), field.degree)

    def mixed(self, field: Field, matrix: Array) -> Field:
        if isinstance(field, GradientField):
            return GradientField(field.core, matrix if field.mix is None else field.mix @ matrix)
        if isinstance(field, ProjectedMap):
            return self.projected(field.source, field.basis, field.left @ matrix)
        return (
            self.linear(matrix.T)
            if isinstance(field, IdentityField)
            else StoredField(field.entries @ matrix, field.degree)
        )

    def stacked(self, cores: dict[int, PackedCore], rows: int) -> Field:
        some = next(iter(cores.values()))
        entries = np.zeros((some.data.size, rows))
        for row, core in cores.items():
            entries[:, row] = core.data
        return StoredField(entries, some.degree)

    def combined(self, weight: float, cores: Sequence[PackedCore]) -> PackedCore:
        return PackedCore(weight * np.sum([core.data for core in cores], axis=0), self.size, cores[0].degree)

    def sum_of_products(self, products: Sequence[Product[Field]]) -> PackedCore:
        return sum_of_products(products, self.size)

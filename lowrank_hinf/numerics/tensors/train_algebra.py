"""The algebra of tensor trains."""

from collections.abc import Sequence

import numpy as np

from ..runtime.checks import Array
from . import train as tt
from .algebra import Product
from .einsum import contract
from .factored import FactoredMap
from .projected import ProjectedMap
from .symmetric import Core, as_packed
from .train import Train
from .train_core import TrainCore


class TrainAlgebra:
    """Arithmetic on trains, rounded to `tol` and at most `most` after each operation.

    A field is a train whose last right rank indexes its rows.
    """

    def __init__(self, size: int, tol: float, most: int) -> None:
        self.size, self.tol, self.most = size, tol, most

    def adopted(self, core: Core) -> TrainCore:
        """A core of any format in this one."""
        if isinstance(core, TrainCore):
            return TrainCore(tt.rounded(core.train, self.tol, self.most), self.tol)
        return TrainCore(
            tt.from_packed(as_packed(core).data[None], core.size, core.degree, self.tol, self.most), self.tol
        )

    def linear(self, matrix: Array | None) -> Train:
        return [(np.eye(self.size) if matrix is None else matrix.T)[None]]

    def stored(self, entries: Array, degree: int) -> Train:
        return tt.mirrored(tt.from_packed(entries.T, self.size, degree, self.tol / 10))

    def projected(self, term: FactoredMap, basis: Array, left: Array) -> Train:
        return self.stored(ProjectedMap(term, basis, left).matrix(), term.degree)

    def gradient(self, core: TrainCore) -> Train:
        *rest, last = tt.gathered(core.train, core.degree, self.tol, 2 * self.most)
        return [*rest[:-1], tt.times_right(rest[-1], last[:, :, 0])]

    def mixed(self, field: Train, matrix: Array) -> Train:
        return tt.rounded([*field[:-1], contract("asr,rm->asm", field[-1], matrix)], self.tol)

    def stacked(self, cores: dict[int, TrainCore], rows: int) -> Train:
        unit = np.eye(rows)
        return tt.rounded(tt.add([[*c.train[:-1], c.train[-1] * unit[row]] for row, c in cores.items()]), self.tol)

    def combined(self, weight: float, cores: Sequence[TrainCore]) -> TrainCore:
        first, *rest = tt.rounded(tt.add([core.train for core in cores]), self.tol, self.most)
        return TrainCore([weight * first, *rest], self.tol)

    def sum_of_products(self, products: Sequence[Product[Train]]) -> TrainCore:
        total: Train = []
        for weight, *fields in products:
            first, second = sorted(fields, key=len, reverse=True)
            product = [weight * first[0], *first[1:], *tt.mirrored(second)]
            total = tt.rounded(tt.add([total, product]) if total else product, self.tol, self.most)
        return TrainCore(total, self.tol)

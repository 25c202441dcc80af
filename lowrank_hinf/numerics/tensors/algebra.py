"""What a format for polynomials must offer to the recursion."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias, TypeVar

from ..runtime.checks import Array
from .factored import FactoredMap

CoreT = TypeVar("CoreT")
FieldT = TypeVar("FieldT")
Product: TypeAlias = tuple[float, FieldT, FieldT]


class Algebra(Protocol[CoreT, FieldT]):
    """Homogeneous polynomials on a subspace. A *core* is a scalar one, a *field* a vector of them."""

    def linear(self, matrix: Array | None) -> FieldT:
        """The field z -> matrix z; None stands for the identity."""

    def stored(self, entries: Array, degree: int) -> FieldT:
        """The field whose components have the columns of `entries` as their packed tensors."""

    def projected(self, term: FactoredMap, basis: Array, left: Array) -> FieldT:
        """The field z -> leftᵀ term(basis z)."""

    def gradient(self, core: CoreT) -> FieldT:
        """The field z -> ∇core(z)."""

    def mixed(self, field: FieldT, matrix: Array) -> FieldT:
        """The field z -> matrixᵀ field(z)."""

    def stacked(self, cores: dict[int, CoreT], rows: int) -> FieldT:
        """The field with these components, and zeros for the others."""

    def combined(self, weight: float, cores: Sequence[CoreT]) -> CoreT:
        """The weight times the sum of cores of one degree."""

    def sum_of_products(self, products: Sequence[Product[FieldT]]) -> CoreT:
        """The core of the sum of weight * first · second."""

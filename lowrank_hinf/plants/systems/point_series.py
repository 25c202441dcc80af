"""Products of power series, entry by entry: the arithmetic at the points of a factored map.

A series is a dict from order to value, with the orders that vanish left out. The values are arrays or, to record the
arithmetic for a compiled kernel, registers.
"""

from collections.abc import Iterable, Sequence
from operator import iadd
from typing import Generic, Protocol, Self, TypeAlias, TypeVar

from ...numerics.runtime.checks import Array

Series: TypeAlias = dict[int, Array]


class _Value(Protocol):
    def __mul__(self, other: Self, /) -> Self: ...

    def __iadd__(self, other: Self, /) -> Self: ...


V = TypeVar("V", bound=_Value)


def multiply(first: dict[int, V], second: dict[int, V], orders: Iterable[int]) -> dict[int, V]:
    out: dict[int, V] = {}
    for order in orders:
        for i, left in first.items():
            if order - i in second:
                accumulate(out, {order: left * second[order - i]})
    return out


def accumulate(total: dict[int, V], part: dict[int, V]) -> None:
    """Add `part` to `total`, which takes over its values."""
    for order, value in part.items():
        if order in total:
            total[order] = iadd(total[order], value)
        else:
            total[order] = value


class Monomial(Generic[V]):
    """The product of factors[f] ** powers[f], up to the order `top`."""

    def __init__(self, factors: list[dict[int, V]], powers: Sequence[int], top: int) -> None:
        self.factors, self.powers, self.top = factors, powers, top
        self._without: dict[int, dict[int, V] | None] = {}

    def value(self, orders: Iterable[int]) -> dict[int, V]:
        return self.replacing(0, self.factors[0], orders)

    def replacing(self, f: int, series: dict[int, V], orders: Iterable[int]) -> dict[int, V]:
        """The product with `series` in the place of one copy of the factor f."""
        if f not in self._without:
            self._without[f] = self._product_without(f)
        others = self._without[f]
        return {j: series[j] for j in orders if j in series} if others is None else multiply(others, series, orders)

    def _product_without(self, f: int) -> dict[int, V] | None:
        """None for the empty product."""
        product, missing = None, sum(self.powers)
        for g, power in enumerate(self.powers):
            for _ in range(power - (g == f)):
                missing -= 1
                orders = range(self.top - missing + 1)
                product = self.factors[g] if product is None else multiply(product, self.factors[g], orders)
        return product

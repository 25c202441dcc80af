"""Sparse truncated power series in many variables, in floating point."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...numerics.runtime.checks import EPS, Array
from ...numerics.runtime.memory import require

_BITS = 8  # for one exponent in a key
_CANCELLED = 32 * EPS  # a sum this small beside its summands is zero, so that symmetries keep whole degrees empty
_REMAINDER = 1e-10  # of the dividend, in a division that comes out even


@dataclass(frozen=True, eq=False)
class PowerSeries:
    """The monomials up to the degree `order`, by rising degree. Byte i of a key is the exponent of variable i.

    For sums and products, `values` may have a column for each of many series with the same monomials.
    """

    order: int
    keys: Array
    degrees: Array
    values: Array

    @classmethod
    def affine(cls, order: int, constant: float | Array, variable: int | None = None) -> "PowerSeries":
        """A constant, plus one variable."""
        keys = [0] if variable is None else [0, 1 << _BITS * variable]
        dtype = np.int64 if keys[-1] < 2 ** (63 - _BITS) else object
        values = np.array([constant, np.ones_like(constant)][: len(keys)], float)
        return cls.gathered(order, np.array(keys, dtype), np.arange(len(keys)), values)

    @classmethod
    def gathered(cls, order: int, keys: Array, degrees: Array, values: Array) -> "PowerSeries":
        keys, first, where = np.unique(keys, return_index=True, return_inverse=True)
        adding = sp.csc_array((np.ones(len(where)), where, np.arange(len(where) + 1)), (len(keys), len(where)))
        sums, sizes, degrees = adding @ values, adding @ np.abs(values), degrees[first]
        sums[(np.abs(sums) <= _CANCELLED * sizes) & (sizes < np.inf)] = 0
        kept = np.flatnonzero(sums.any(axis=tuple(range(1, sums.ndim))) & (degrees <= order))
        kept = kept[np.argsort(degrees[kept], kind="stable")]
        return cls(order, keys[kept], degrees[kept], sums[kept].astype(float))

    @classmethod
    def sum(cls, parts: list["PowerSeries"]) -> "PowerSeries":
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in ("keys", "degrees", "values"))
        return cls.gathered(min(part.order for part in parts), *arrays)

    @property
    def lowest(self) -> int:
        """The lowest degree that occurs, or one above the order."""
        return int(self.degrees[0]) if len(self.degrees) else self.order + 1

    @property
    def constant(self) -> float:
        return float(self.values[0]) if self.lowest == 0 else 0.0

    def where(self, kept: Array) -> "PowerSeries":
        return PowerSeries(self.order, self.keys[kept], self.degrees[kept], self.values[kept])

    def factor_of(self, variable: int, exponent: int, order: int) -> "PowerSeries":
        """What multiplies this power of the last variable, up to `order`."""
        part = self.where(self.keys.astype(object) >> _BITS * variable == exponent)
        keys = part.keys.astype(object) - (exponent << _BITS * variable)
        return self.gathered(order, keys.astype(part.keys.dtype), part.degrees - exponent, part.values)

    def times(self, weight: float | Array) -> "PowerSeries":
        return PowerSeries(self.order, self.keys, self.degrees, weight * self.values)

    def __mul__(self, other: "PowerSeries") -> "PowerSeries":
        order = min(self.order, other.order)
        partners = np.searchsorted(other.degrees, order - self.degrees, side="right")
        require((70 + 30 * self.values[:1].size) * int(partners.sum()), "a product of power series", "lower the degree")
        i = np.repeat(np.arange(len(partners)), partners)
        j = np.arange(len(i)) - (np.cumsum(partners) - partners)[i]
        return self.gathered(
            order, self.keys[i] + other.keys[j], self.degrees[i] + other.degrees[j], self.values[i] * other.values[j]
        )

    def over(self, divisor: "PowerSeries") -> "PowerSeries | None":
        """By long division, for a divisor that vanishes at zero. The order falls by its lowest degree.

        None if the quotient is no power series.
        """
        low, rest, parts = divisor.lowest, self, [PowerSeries.affine(self.order - divisor.lowest, 0.0)]
        leading = int((divisor.degrees == low).sum()) - 1  # the largest key of that degree
        key, sizes = int(divisor.keys[leading]), np.zeros(self.order + 1)
        while len(rest.keys):
            degree = rest.lowest
            last = int((rest.degrees == degree).sum()) - 1
            sizes[degree] = max(sizes[degree], np.abs(rest.values[: last + 1]).max())
            others = rest.where(np.arange(len(rest.keys)) != last)
            if all(mine >= theirs for mine, theirs in _exponent_pairs(int(rest.keys[last]), key)):
                quotient = rest.values[[last]] / divisor.values[leading]
                parts.append(PowerSeries(self.order, rest.keys[[last]] - key, np.array([degree - low]), quotient))
                tail = divisor.where(np.arange(len(divisor.keys)) != leading)
                others = self.sum([others, parts[-1].times(-1.0) * tail])
            elif abs(rest.values[last]) > _REMAINDER * sizes[degree]:
                return None
            rest = others
        return self.sum(parts)

    def indices(self) -> list[tuple[int, ...]]:
        """Each monomial as its sorted variables."""
        found = []
        for key in self.keys.tolist():
            index: list[int] = []
            while key:
                variable = ((key & -key).bit_length() - 1) // _BITS
                index.append(variable)
                key -= 1 << _BITS * variable
            found.append(tuple(index))
        return found


def _exponent_pairs(first: int, second: int) -> list[tuple[int, int]]:
    length = max(first, second).bit_length() // _BITS + 1
    return list(zip(first.to_bytes(length, "little"), second.to_bytes(length, "little"), strict=True))

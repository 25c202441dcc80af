"""Truncated power series in a few variables, with arrays as their values."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..runtime.checks import Array
from ..runtime.memory import require
from .einsum import contract
from .indexing import packed_size, positions, sorted_indices
from .packed import spans

WORKING_ENTRIES = 2**21  # of an intermediate array
_SMALL_PRODUCT = 2**11  # pairs of entries; a high degree in few variables has millions of such, so overhead counts


@dataclass(frozen=True, eq=False)
class PolynomialMap:
    """parts[k][c] multiplies the monomial c of degree k in `size` variables. Degrees that vanish are left out."""

    size: int
    parts: dict[int, Array]

    @classmethod
    def linear(cls, matrix: Array) -> "PolynomialMap":
        return cls(matrix.shape[1], {1: matrix.T})

    def mapped(self, change: Callable[[Array], Array]) -> "PolynomialMap":
        """A linear function of the values, given as one of an array whose first axis it must keep."""
        return PolynomialMap(self.size, {k: change(part) for k, part in self.parts.items()})

    def __matmul__(self, matrix: Array) -> "PolynomialMap":
        return self.mapped(lambda part: part @ matrix)

    def __neg__(self) -> "PolynomialMap":
        return self.mapped(np.negative)

    def __add__(self, other: "PolynomialMap") -> "PolynomialMap":
        shared = {k: part + other.parts[k] for k, part in self.parts.items() if k in other.parts}
        return PolynomialMap(self.size, dict(sorted((self.parts | other.parts | shared).items())))

    def __sub__(self, other: "PolynomialMap") -> "PolynomialMap":
        return self + -other

    def only(self, degrees: Iterable[int]) -> "PolynomialMap":
        return PolynomialMap(self.size, {k: self.parts[k] for k in degrees if k in self.parts})

    def scaled(self, scales: Array) -> "PolynomialMap":
        """The map z -> self(scales * z)."""
        weights = {k: scales[sorted_indices(self.size, k)].prod(axis=1) for k in self.parts}
        return PolynomialMap(self.size, {k: (part.T * weights[k]).T for k, part in self.parts.items()})

    def jacobian(self) -> "PolynomialMap":
        """The values gain a last axis, for the variable."""
        parts = {}
        for k, part in self.parts.items():
            if k:
                powers = 1 + (sorted_indices(self.size, k - 1)[:, :, None] == np.arange(self.size)).sum(axis=1)
                raised = part[_merged(self.size, k - 1, 1).T]
                parts[k - 1] = np.moveaxis((raised.T * powers.T).T, 1, -1)
        return PolynomialMap(self.size, parts)

    def __call__(self, Z: Array) -> Array:
        """The value at each row of Z."""
        return np.sum(list(self.along({1: Z}, max(self.parts)).values()), axis=0)

    def along(self, curves: dict[int, Array], top: int) -> dict[int, Array]:
        """By power of t up to `top`, the values on the curves Σ curves[j] t^j, one curve a row."""
        count, widest = len(curves[1]), packed_size(self.size, max(self.parts))
        batches = [
            self._along({j: rows[start:stop] for j, rows in curves.items()}, top)
            for start, stop in spans(count, WORKING_ENTRIES // widest) or [(0, 0)]
        ]
        return {j: np.concatenate([batch[j] for batch in batches]) for j in batches[0]}

    def _along(self, curves: dict[int, Array], top: int) -> dict[int, Array]:
        out: dict[int, Array] = {}
        monomials = {0: np.ones((len(curves[1]), 1))}
        for k in range(min(top, max(self.parts)) + 1):
            if k:
                earlier, last = _split(self.size, k)
                products: dict[int, Array] = {}
                for i, values in monomials.items():
                    for j in (j for j in curves if i + j <= top):
                        products[i + j] = products.get(i + j, 0) + values[:, earlier] * curves[j][:, last]
                monomials = products
            for j, values in monomials.items() if k in self.parts else ():
                out[j] = out.get(j, 0) + np.tensordot(values, self.parts[k], 1)
        return dict(sorted(out.items()))


def product(subscripts: str, first: PolynomialMap, second: PolynomialMap, degrees: Iterable[int]) -> PolynomialMap:
    """These degrees of the `einsum` of two maps' values. The letters Y and Z are taken."""
    axes, _, result = subscripts.partition("->")
    parts: dict[int, Array] = {}
    for k in degrees:
        for i in (i for i in first.parts if k - i in second.parts):
            operands = zip((i, k - i), (first.parts[i], second.parts[k - i]), axes.split(","), strict=True)
            (low, short, short_axes), (high, long, long_axes) = sorted(operands, key=lambda operand: operand[0])
            if k not in parts:
                sizes = dict(zip(short_axes + long_axes, short.shape[1:] + long.shape[1:], strict=True))
                shape = (packed_size(first.size, k), *(sizes[axis] for axis in result))
                require(8 * np.prod(shape, dtype=float), f"a series of degree {k} in {first.size} variables")
                parts[k] = np.zeros(shape)
            if short.size * long.size <= _SMALL_PRODUCT:
                pairs = np.einsum(f"Y{short_axes},Z{long_axes}->YZ{result}", short, long)
                np.add.at(parts[k], _small_merged(first.size, high, low), pairs)
                continue
            places, step = _merged(first.size, high, low), WORKING_ENTRIES // max(1, len(long) * parts[k][0].size)
            for start, stop in spans(len(short), step):
                block = short[start:stop]
                products = contract(f"Y{short_axes},Z{long_axes}->YZ{result}", block, long)
                for where, pairs in zip(places[start:stop], products, strict=True):
                    parts[k][where] += pairs
    return PolynomialMap(first.size, parts)


@lru_cache(maxsize=32)
def _merged(size: int, high: int, low: int) -> Array:
    """out[a, c] is the position of the product of the monomial a of degree `low` and c of degree `high`."""
    longer = sorted_indices(size, high)
    merged = (np.hstack([longer, np.tile(index, (len(longer), 1))]) for index in sorted_indices(size, low))
    return np.array([positions(np.sort(indices), size) for indices in merged])


_small_merged = lru_cache(maxsize=4096)(_merged.__wrapped__)


@lru_cache(maxsize=32)
def _split(size: int, degree: int) -> tuple[Array, Array]:
    """Each monomial as one of a degree less, and its largest variable."""
    indices = sorted_indices(size, degree)
    return positions(indices[:, :-1], size), indices[:, -1]

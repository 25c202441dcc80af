"""An array of another library, wrapped so that NumPy's constants mix with it in its own precision and on its device."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Protocol, Self, TypeAlias

import numpy as np

from ..numerics.runtime.checks import Array


class Native(Protocol):
    """An array of JAX, of PyTorch, or of any library that keeps the Array API standard."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> object: ...

    @property
    def T(self) -> Self: ...

    def __getitem__(self, key: object, /) -> Self: ...


@dataclass(frozen=True)
class Place:
    """The namespace, the precision and the device of a call's argument."""

    xp: ModuleType
    dtype: object
    device: object

    def native(self, value: "Operand") -> Native:
        if isinstance(value, Foreign):
            return value.array
        return self._converted(np.asarray(value), self.dtype)

    def call(self, function: str | Callable[..., Native], *operands: "Operand", **options: object) -> "Foreign":
        """A function of the namespace, which may be given by its name."""
        function = getattr(self.xp, function) if isinstance(function, str) else function
        return Foreign(function(*map(self.native, operands), **options), self)

    def rows(self, X: "Foreign", numbers: Array) -> "Foreign":
        picked = self._converted(np.array(numbers, np.int32), self.xp.int32)
        if hasattr(self.xp, "index_select"):  # PyTorch's take is not that of the standard
            return Foreign(self.xp.index_select(X.array, 0, picked), self)
        return Foreign(self.xp.take(X.array, picked, axis=0), self)

    def joined(self, blocks: Sequence["Foreign"]) -> "Foreign":
        return Foreign(self.xp.concat([block.array for block in blocks], axis=0), self)

    def _converted(self, value: Array, dtype: object) -> Native:
        options = {} if self.device is None else {"device": self.device}
        return self.xp.asarray(value if value.flags.writeable else value.copy(), dtype=dtype, **options)


def _binary(function: Callable[..., Native], swapped: bool = False) -> Callable[["Foreign", "Operand"], "Foreign"]:
    def method(self: "Foreign", other: "Operand") -> "Foreign":
        return self.place.call(function, *((other, self) if swapped else (self, other)))

    return method


@dataclass(frozen=True, eq=False)
class Foreign:
    """It never changes, so that every formula on it is a pure function."""

    array: Native
    place: Place

    __array_ufunc__ = None  # so that a NumPy array on the left leaves the operation to this class

    __add__ = _binary(operator.add)
    __radd__ = _binary(operator.add, swapped=True)
    __sub__ = _binary(operator.sub)
    __rsub__ = _binary(operator.sub, swapped=True)
    __mul__ = _binary(operator.mul)
    __rmul__ = _binary(operator.mul, swapped=True)
    __truediv__ = _binary(operator.truediv)
    __rtruediv__ = _binary(operator.truediv, swapped=True)
    __pow__ = _binary(operator.pow)
    __matmul__ = _binary(operator.matmul)
    __rmatmul__ = _binary(operator.matmul, swapped=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __neg__(self) -> "Foreign":
        return self.place.call(operator.neg, self)

    def __abs__(self) -> "Foreign":
        return self.place.call("abs", self)

    def __getitem__(self, key: int | slice | tuple[slice, slice]) -> "Foreign":
        """Some rows."""
        rows = key[0] if isinstance(key, tuple) else key
        return Foreign(
            self.array[slice(*rows.indices(len(self))) if isinstance(rows, slice) else rows, ...], self.place
        )

    def reshaped(self, *shape: int) -> "Foreign":
        return Foreign(self.place.xp.reshape(self.array, shape), self.place)

    def summed(self, axis: int) -> "Foreign":
        return self.place.call("sum", self, axis=axis)


Operand: TypeAlias = Foreign | Array | float

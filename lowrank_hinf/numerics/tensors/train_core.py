"""A tensor train as a polynomial: its values and derivatives."""

from dataclasses import dataclass

import numpy as np

from ..runtime.checks import Array
from ..runtime.memory import require
from .packed import PackedCore, spans
from .train import Train, symmetrised, to_full, with_modes


@dataclass(frozen=True, eq=False)
class TrainCore:
    """The polynomial T(z, ..., z) of a train T that was rounded to `tol`."""

    train: Train
    tol: float

    @property
    def degree(self) -> int:
        return len(self.train)

    @property
    def size(self) -> int:
        return self.train[0].shape[1]

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(core.shape[2] for core in self.train[:-1])

    @property
    def nbytes(self) -> int:
        return sum(core.nbytes for core in self.train)

    def values(self, Z: Array) -> Array:
        return np.concatenate(
            [_partial_products(self.train, Z[a:b])[-1][:, 0] for a, b in self._batches(Z)] or [np.zeros(0)]
        )

    def gradients(self, Z: Array) -> Array:
        out = np.zeros(Z.shape)
        for start, stop in self._batches(Z):
            batch, right = Z[start:stop], np.ones((stop - start, 1))
            lefts = _partial_products(self.train[:-1], batch)
            for core, left in zip(self.train[::-1], lefts[::-1], strict=True):
                opened = (right @ core.reshape(-1, core.shape[2]).T).reshape(len(batch), *core.shape[:2])
                out[start:stop] += (left[:, None] @ opened)[:, 0]
                right = (opened @ batch[:, :, None])[:, :, 0]
        return out

    def hessian(self, z: Array) -> Array:
        matrices = [z @ core for core in self.train]
        rights = [np.ones(1)]
        for matrix in matrices[:0:-1]:
            rights.insert(0, matrix @ rights[0])
        half, left, derivative = np.zeros((self.size, self.size)), np.ones(1), np.zeros((self.size, 1))
        for core, matrix, right in zip(self.train, matrices, rights, strict=True):
            half += derivative @ (core @ right)
            derivative, left = derivative @ matrix + np.tensordot(left, core, 1), left @ matrix
        return half + half.T

    def symmetric_train(self) -> Train:
        """Exact where the symmetric ranks cannot be large, and otherwise a hundred times finer than `tol`."""
        small = self.size ** (self.degree // 2) <= 2000
        return symmetrised(self.train, 1e-14 if small else max(1e-14, self.tol / 100))

    def packed(self) -> PackedCore:
        require(16 * self.size**self.degree, f"unpacking a train into {self.size}^{self.degree} entries")
        return PackedCore.from_dense(to_full(self.train))

    def transformed(self, matrix: Array) -> "TrainCore":
        return TrainCore(with_modes(self.train, matrix.T), self.tol)

    def _batches(self, Z: Array) -> list[tuple[int, int]]:
        return spans(len(Z), 2**20 // (self.size * max(self.ranks, default=1)))


def _partial_products(train: Train, Z: Array) -> list[Array]:
    """For each state, the product of the first 0, 1, ... cores contracted with it."""
    lefts = [np.ones((len(Z), 1))]
    for core in train:
        opened = (lefts[-1] @ core.reshape(core.shape[0], -1)).reshape(len(Z), *core.shape[1:])
        lefts.append((Z[:, None] @ opened)[:, 0])
    return lefts

"""Compression of tall factors Z of positive semidefinite matrices Z Zᵀ."""

import numpy as np

from ..runtime.checks import Array
from ..runtime.memory import require


def principal_directions(Z: Array, threshold: float, most: int | None = None) -> tuple[Array, Array]:
    """Left singular vectors and values of Z, down to `threshold` times the largest.

    Two passes through Gram matrices are several times faster than a QR factorisation of a tall matrix. The first
    leaves nearly orthogonal columns, so the second, on unit columns, resolves the small singular values.
    """
    if Z.shape[0] < 4 * Z.shape[1] or Z.size < 2**12:
        U, values, _ = np.linalg.svd(Z, full_matrices=False)
        rank = _rank(values, threshold, most)
        return U[:, :rank], values[:rank]
    Z = _rotated(Z, threshold / 2 if threshold >= 1e-7 else 0.0, most and 2 * most)
    gram = Z.T @ Z
    norms = np.sqrt(np.diagonal(gram))
    norms = np.where(norms > 0, norms, 1.0)
    squares, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    keep = squares > 1e-12
    roots, vectors = np.sqrt(squares[keep]), vectors[:, keep]
    U, values, _ = np.linalg.svd((vectors * roots).T * norms, full_matrices=False)
    rank = _rank(values, threshold, most)
    return Z @ ((vectors / roots / norms[:, None]) @ U[:, :rank]), values[:rank]


class FactorSum:
    """The factor of a growing sum of Z Zᵀ, compressed whenever it has doubled."""

    def __init__(self, n: int, threshold: float, most: int | None = None) -> None:
        self.threshold, self.most = threshold, most
        self.blocks = [np.zeros((n, 0))]

    @property
    def columns(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    def add(self, Z: Array) -> None:
        self.blocks.append(Z)
        if self.columns > max(96, 2 * self.blocks[0].shape[1]):
            if self.threshold >= 1e-7:
                self.blocks = [_rotated(self._stacked(), self.threshold, self.most)]
            else:
                self.blocks = [self.factor()]

    def directions(self) -> tuple[Array, Array]:
        return principal_directions(self._stacked(), self.threshold, self.most)

    def factor(self) -> Array:
        U, values = self.directions()
        U *= values
        return U

    def _stacked(self) -> Array:
        n = len(self.blocks[0])
        require(16 * n * self.columns, f"a low-rank factor of {n} × {self.columns}", "loosen tol")
        self.blocks = [np.hstack(self.blocks)]
        return self.blocks[0]


def _rotated(Z: Array, threshold: float, most: int | None) -> Array:
    squares, vectors = np.linalg.eigh(Z.T @ Z)
    rank = _rank(np.sqrt(np.abs(squares[::-1])), threshold, most) if threshold else Z.shape[1]
    return Z @ np.ascontiguousarray(vectors[:, ::-1][:, :rank])


def _rank(values: Array, threshold: float, most: int | None) -> int:
    rank = int((values > threshold * values.max(initial=0)).sum())
    return min(rank, most or rank)

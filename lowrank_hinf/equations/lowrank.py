"""Compression of tall factors Z of positive semidefinite matrices Z Zᵀ."""

import numpy as np

from ..runtime.checks import Array
from ..runtime.memory import require


def principal_factor(Z: Array, threshold: float, most: int | None = None) -> Array:
    """Z rotated to orthogonal columns of falling norm, without those below `threshold` times the largest.

    Gram matrices are several times faster than a QR factorisation of a tall matrix. One resolves singular values down
    to 1e-7. Below that it leaves nearly orthogonal columns, so a second one, of unit columns, resolves the rest.
    """
    if Z.shape[1] > len(Z):
        Z = np.transpose(np.linalg.qr(Z.T, mode="r"))
    squares, vectors = np.linalg.eigh(Z.T @ Z)
    values, vectors = np.sqrt(np.abs(squares[::-1])), np.ascontiguousarray(vectors[:, ::-1])
    if threshold < 1e-7 and Z.size:
        Z = Z @ vectors
        gram = Z.T @ Z
        norms = np.maximum(np.sqrt(np.diagonal(gram)), 1e-150)
        squares, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        _, values, rotation = np.linalg.svd((vectors * np.sqrt(np.abs(squares))).T * norms)
        vectors = rotation.T
    rank = int((values > threshold * values.max(initial=0)).sum())
    return Z @ np.ascontiguousarray(vectors[:, : min(rank, most or rank)])


def column_norms(Z: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", Z, Z))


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
            self.factor()

    def factor(self) -> Array:
        n = len(self.blocks[0])
        require(16 * n * self.columns, f"a low-rank factor of {n} × {self.columns}", "loosen tol")
        self.blocks = [np.hstack(self.blocks)]
        self.blocks = [principal_factor(self.blocks[0], self.threshold, self.most)]
        return self.blocks[0]

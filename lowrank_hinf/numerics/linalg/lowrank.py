"""Factors Z of symmetric matrices Z Zᵀ, and their compression."""

from itertools import takewhile

import numpy as np

from ..runtime.checks import EPS, Array
from ..runtime.memory import require
from .tall import Blocks, inner, stacked, times

GRAM_RESOLUTION = 1e-7  # the smallest relative singular value that a Gram matrix resolves: a little above √ε
_LEAST_BATCH = 96  # columns; compressing fewer costs a pass over the factor for little gain
_TYPICAL_NOISE = 10  # times the error in the norm: what any one entry may have by chance
_WIDE = 24  # columns; narrower blocks are slow to read side by side


def principal_factor(Z: Blocks, threshold: float, most: int | None = None) -> Array:
    """Z rotated to orthogonal columns of falling norm, without those below `threshold` times the largest.

    Gram matrices are several times faster than a QR factorisation of a tall matrix. Below its resolution one leaves
    nearly orthogonal columns, so a second one, of unit columns, resolves the rest.
    """
    blocks = Z if isinstance(Z, list) else [Z]
    if sum(block.shape[1] for block in blocks) > len(blocks[0]):
        Z = np.transpose(np.linalg.qr(np.hstack(blocks).T, mode="r"))
    squares, vectors = np.linalg.eigh(inner(Z))
    values, vectors = np.sqrt(np.abs(squares[::-1])), vectors[:, ::-1]
    if threshold < GRAM_RESOLUTION and values.size:
        Z = times(Z, vectors)
        gram = inner(Z)
        norms = np.maximum(np.sqrt(np.diagonal(gram)), 1e-150)
        squares, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        _, values, rotation = np.linalg.svd((vectors * np.sqrt(np.abs(squares))).T * norms)
        vectors = rotation.T
    rank = int((values > threshold * values.max(initial=0)).sum())
    return times(Z, vectors[:, : min(rank, most or rank)])


def unit_norm(block: Array) -> Array:
    """The block over its Frobenius norm, found without overflow."""
    block = block / (max(block.max(initial=0), -block.min(initial=0)) or 1.0)
    block /= np.linalg.norm(block) or 1.0
    return block


class FactorSum:
    """The factor of a growing sum of Z Zᵀ, compressed whenever it has doubled."""

    def __init__(self, n: int, threshold: float, most: int | None = None, batch: int = _LEAST_BATCH) -> None:
        self.threshold, self.most, self.batch = threshold, most, batch
        self.blocks = [np.zeros((n, 0))]
        self._largest = 0.0

    @property
    def columns(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    def add(self, Z: Array) -> Array:
        """Returns ZᵀZ. Directions of the block that are too small to survive any compression are dropped at once."""
        gram = inner(Z)
        squares, vectors = np.linalg.eigh(gram)
        self._largest = max(self._largest, squares.max(initial=0))
        floor = (self.threshold / 3) ** 2 * self._largest
        keep = squares > floor
        if not keep.all() and floor > GRAM_RESOLUTION**2 * squares[-1]:
            Z = times(Z, vectors[:, keep])
        self.blocks.append(Z)
        narrow = list(takewhile(lambda block: block.shape[1] < _WIDE, self.blocks[:0:-1]))[::-1]
        if len(narrow) > 1 and sum(block.shape[1] for block in narrow) >= _WIDE:
            self.blocks[-len(narrow) :] = [stacked(narrow)]
        if self.columns > max(self.batch, 2 * self.blocks[0].shape[1]):
            self.factor()
        return gram

    def factor(self) -> Array:
        n = len(self.blocks[0])
        require(16 * n * self.columns, f"a low-rank factor of {n} × {self.columns}", "loosen tol")
        self.blocks = [principal_factor(self.blocks, self.threshold, self.most)]
        return self.blocks[0]


def semidefinite_factor(X: Array, uncertainty: Array, error: float) -> Array:
    """Z with X = Z Zᵀ and no more columns than X has rank. Scaling first keeps the small entries of a graded X.

    A state counts as so large that its `uncertainty` is the relative `error`, or that would spread to the others.
    """
    roots = np.sqrt(np.maximum(np.abs(np.diagonal(X)), np.abs(np.diagonal(uncertainty)) / (_TYPICAL_NOISE * error)))
    for floor in (EPS, GRAM_RESOLUTION, 1.0):  # a diagonal entry may be mere rounding, which scaling would magnify
        d = np.maximum(roots, floor * roots.max() or 1.0)
        values, vectors = np.linalg.eigh(X / np.outer(d, d))
        if values[0] >= -10 * len(X) * EPS * values[-1]:
            break
    keep = np.flatnonzero(values > max(EPS * values[-1] / 4, 0))[::-1]
    return d[:, None] * vectors[:, keep] * np.sqrt(values[keep])


def signed_eigenpairs(X: Array, sizes: Array | None = None) -> tuple[Array, Array, Array]:
    """Scales d, and the eigenpairs of X / (d dᵀ) above rounding. `sizes` are the diagonal before anything cancelled."""
    rows = np.abs(X).max(axis=1, initial=0)
    d = np.sqrt(np.maximum(np.abs(np.diagonal(X)) if sizes is None else sizes, rows * (rows / (rows.max() or 1.0))))
    d = np.maximum(d, EPS * d.max() or 1.0)
    values, vectors = np.linalg.eigh(X / np.outer(d, d))
    keep = np.abs(values) > 4 * np.sqrt(len(X)) * EPS * max(1.0, np.abs(values).max())
    return d, values[keep], vectors[:, keep]


def signed_factor(X: Array, sizes: Array | None = None) -> tuple[Array, Array | None]:
    """Z and signs with X = Z diag(signs) Zᵀ. The signs are None if all are positive."""
    d, values, vectors = signed_eigenpairs(X, sizes)
    return d[:, None] * vectors * np.sqrt(np.abs(values)), None if (values > 0).all() else np.sign(values)

"""Tensor trains: sums, rounding and symmetrisation.

A train is a list of arrays of shape (left rank, size, right rank). The last right rank may exceed 1: the train is
then a vector of polynomials. Trains are not kept symmetric, which would raise their ranks; only the polynomial counts.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import opt_einsum

from ..runtime.checks import Array
from ..runtime.memory import require
from .indexing import count_table, multiplicities, sorted_indices, unfold
from .truncation import column_space

Train: TypeAlias = list[Array]
ADVICE = "loosen tol, lower the degree, or give smoother states"


def times_left(matrix: Array, core: Array) -> Array:
    return (matrix @ core.reshape(core.shape[0], -1)).reshape(len(matrix), *core.shape[1:])


def times_right(core: Array, matrix: Array) -> Array:
    return (core.reshape(-1, core.shape[2]) @ matrix).reshape(*core.shape[:2], -1)


def mirrored(train: Train) -> Train:
    return [np.ascontiguousarray(core.transpose(2, 1, 0)) for core in reversed(train)]


def with_modes(train: Train, matrix: Array) -> Train:
    """Apply `matrix` to every mode."""
    return [matrix @ core for core in train]


def add(trains: Sequence[Train]) -> Train:
    """The sum, whose ranks are the sums of the ranks."""
    order, out = len(trains[0]), []
    for position, cores in enumerate(zip(*trains, strict=True)):
        first, last = position == 0, position == order - 1
        lefts = np.cumsum([0] + [0 if first else core.shape[0] for core in cores])
        rights = np.cumsum([0] + [0 if last else core.shape[2] for core in cores])
        shape = (lefts[-1] or cores[0].shape[0], cores[0].shape[1], rights[-1] or cores[0].shape[2])
        require(8 * 2 * order * np.prod(shape, dtype=float), f"a tensor train of rank {max(shape[::2])}", ADVICE)
        total = np.zeros(shape, np.result_type(*cores))
        for core, left, right in zip(cores, lefts, rights, strict=False):
            total[left : left + core.shape[0], :, right : right + core.shape[2]] += core
        out.append(total)
    return out


def right_orthogonal(train: Train) -> Train:
    """The same tensor with all its weight in the first core."""
    out = list(train)
    for j in range(len(out) - 1, 0, -1):
        Q, R = np.linalg.qr(out[j].reshape(out[j].shape[0], -1).T)
        out[j] = np.ascontiguousarray(Q.T).reshape(-1, *out[j].shape[1:])
        out[j - 1] = times_right(out[j - 1], R.T)
    return out


def norm(train: Train) -> float:
    return float(np.linalg.norm(right_orthogonal(train)[0]))


def rounded(train: Train, tol: float, most: int | None = None) -> Train:
    """A train of lower ranks within `tol` of this one, relatively and in the Frobenius norm (Oseledets, 2011)."""
    # A factor of the Gram matrix of everything right of a bond stands in for orthogonalising the cores there.
    weights = [np.eye(train[-1].shape[2])]
    for core in train[:0:-1]:
        rows = times_right(core, weights[0]).reshape(core.shape[0], -1)
        if tol > 2e-6:
            squares, vectors = np.linalg.eigh(rows @ rows.conj().T)
            weights.insert(0, vectors * np.sqrt(np.abs(squares)))
        else:
            weights.insert(0, np.transpose(np.linalg.qr(rows.T, mode="r")))
    error = tol * float(np.linalg.norm(times_right(train[0], weights[0]))) / np.sqrt(max(1, len(train) - 1))
    out, core = [], train[0]
    for weight, following in zip(weights, train[1:], strict=False):
        columns = core.reshape(-1, core.shape[2])
        U = column_space(columns @ weight, error, most)
        out.append(np.ascontiguousarray(U).reshape(*core.shape[:2], -1))
        core = times_left(U.conj().T @ columns, following)
    return [*out, core]


def gathered(train: Train, modes: int, tol: float, most: int | None = None) -> Train:
    """The sum over j < modes of the tensor with its mode j moved to the place modes - 1.

    One sweep carries the moved index along in the bond, and truncates as it goes. With modes equal to the order, the
    last mode indexes the gradient of the polynomial.
    """
    train = right_orthogonal(train)
    size = train[0].shape[1]
    error = tol * float(np.linalg.norm(train[0])) * np.sqrt(modes) / np.sqrt(max(1, modes - 1))
    # carry[α, i, β]: the terms whose index i has been taken out; plain[α, β]: those where that is still to come.
    out, carry, plain = [], train[0], np.ones((1, 1))
    for j in range(1, modes):
        core, rank = train[j], carry.shape[0]
        require(8 * 5 * rank * size**2 * core.shape[2], f"a tensor train of rank {core.shape[2]}", ADVICE)
        passed = times_left(plain, train[j - 1]).reshape(rank * size, -1)
        block = times_right(carry, core.reshape(core.shape[0], -1)).reshape(rank, size, size, -1)
        block = block.transpose(0, 2, 1, 3).reshape(rank * size, -1) + passed @ core.reshape(core.shape[0], -1)
        U = column_space(np.hstack([block, passed * np.sqrt(modes - 1 - j)]), error, most)
        out.append(np.ascontiguousarray(U).reshape(rank, size, -1))
        carry, plain = (U.conj().T @ block).reshape(-1, size, core.shape[2]), U.conj().T @ passed
    return [*out, carry, *train[modes:]]


def symmetrised(train: Train, tol: float) -> Train:
    """The symmetric part, in one sweep for each mode in place of a sum over permutations."""
    for modes in range(len(train), 1, -1):
        train = gathered(train, modes, tol / len(train))
        train[0] = train[0] / modes
    return rounded(train, tol)


def from_packed(rows: Array, size: int, degree: int, tol: float, most: int | None = None) -> Train:
    """The train of the packed tensors `rows`, which its first left rank indexes. No full tensor is formed."""
    out = []
    error = tol * np.sqrt(((rows**2) @ multiplicities(sorted_indices(size, degree))).sum() / max(1, degree - 1))
    for order in range(degree, 1, -1):
        indices = sorted_indices(size, order - 1)
        require(8 * 4 * len(rows) * size * len(indices), "the conversion to a tensor train", ADVICE)
        fibres = unfold(np.ascontiguousarray(rows), count_table(size, order), indices, size)
        matrix = fibres.transpose(0, 2, 1).reshape(-1, len(indices))
        U = column_space(matrix * np.sqrt(multiplicities(indices)), error, most)
        out.append(np.ascontiguousarray(U).reshape(len(rows), size, -1))
        rows = U.T @ matrix
    return [*out, np.ascontiguousarray(rows[:, :, None])]


def from_full(array: Array) -> Train:
    """Exact, by a QR factorisation for each mode."""
    out, rest = [], array.reshape(1, -1)
    for size in array.shape[:-1]:
        Q, rest = np.linalg.qr(rest.reshape(len(rest) * size, -1))
        out.append(Q.reshape(-1, size, Q.shape[1]))
    return [*out, rest[:, :, None]]


def to_full(train: Train) -> Array:
    operands = [part for j, core in enumerate(train) for part in (core, [2 * j, 2 * j + 1, 2 * j + 2])]
    return opt_einsum.contract(*operands, list(range(1, 2 * len(train), 2)), optimize="greedy")

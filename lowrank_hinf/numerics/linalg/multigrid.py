"""Algebraic multigrid for A - shift E: the hierarchy of pyamg, with a V-cycle of our own on blocks of columns.

The interpolations are found once, by smoothed aggregation of the symmetric part of A. Both A and E are projected with
them, so one hierarchy serves every shift. A cycle smooths by a forward Gauss–Seidel sweep on its way down, and by a
backward one on its way up.
"""

import importlib.util
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array, Sparse
from ..runtime.extras import import_extra
from ..runtime.jit import lean_kernel
from ..runtime.simd import WIDTH, load, plus_product, store, zeros
from .iterative import NotConverged

_COARSEST = 300  # states, up to which a level is solved by its inverse
_LARGEST_INVERSE = 3000  # states; a hierarchy that ends above this has found nothing to coarsen
_MOST_LEVELS = 30
_WEAK = 0.02  # of the diagonal: a weaker coupling joins no two states. Trilinear elements have 1/32 across a cell.
_DAMPING = 1.6  # of the Jacobi step that smooths an interpolation, over the row's sum of magnitudes
BYTES_AN_ENTRY = 80  # of A, for the hierarchy and two shifts


def is_installed() -> bool:
    return importlib.util.find_spec("pyamg") is not None


def require_installed() -> None:
    import_extra("pyamg", "multigrid")


class Hierarchy:
    """`pencils` has A and E on each level. Raises `NotConverged` for a matrix that multigrid is not made for."""

    def __init__(self, A: Sparse, E: Sparse, is_symmetric: bool) -> None:
        self.is_symmetric = is_symmetric
        pyamg = import_extra("pyamg", "multigrid")
        diagonal = A.diagonal()
        if not diagonal.all():
            raise NotConverged("some states do not act on their own rates, as in a wave, so it cannot smooth")
        definite = sp.diags_array(np.sign(diagonal)) @ A
        definite = sp.csr_matrix(_compact(definite if is_symmetric else (definite + definite.T) / 2))
        # The local weighting needs no estimate of an eigenvalue, for which pyamg would draw from NumPy's own generator.
        levels = pyamg.smoothed_aggregation_solver(
            definite,
            strength=("symmetric", {"theta": _WEAK}),
            smooth=("jacobi", {"weighting": "local", "omega": _DAMPING}),
            improve_candidates=None,
            max_coarse=_COARSEST,
            max_levels=_MOST_LEVELS,
        ).levels
        self.interpolations = [_compact(level.P) for level in levels[:-1]]
        del levels, definite
        self.pencils = [(A, E)]
        for P in self.interpolations:
            fine_A, fine_E = self.pencils[-1]
            R = sp.csr_array(P.T)
            self.pencils.append((R @ (fine_A @ P), R @ (fine_E @ P)))
        if self.pencils[-1][0].shape[0] > _LARGEST_INVERSE:
            raise NotConverged("it finds no coarser levels")

    def cycle(self, shift: float, transpose: bool) -> "Cycle":
        matrices = [A - shift * E for A, E in self.pencils]
        matrices = [_compact(matrix.T if transpose else matrix) for matrix in matrices]
        levels = list(map(_Level.of, matrices, self.interpolations))
        return Cycle(levels, np.linalg.pinv(matrices[-1].toarray(), 1e-15), matrices[0])


@dataclass(frozen=True, eq=False)
class _Level:
    """`diagonals` has the place of each diagonal entry among those of the matrix."""

    matrix: Sparse
    diagonals: Array
    interpolation: Sparse

    @classmethod
    def of(cls, matrix: Sparse, interpolation: Sparse) -> "_Level":
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
        diagonals = np.flatnonzero((rows == matrix.indices) & (matrix.data != 0)).astype(np.int32)
        if len(diagonals) < matrix.shape[0]:
            raise NotConverged("a diagonal entry vanishes, so it cannot smooth")
        return cls(matrix, diagonals, interpolation)


@dataclass(frozen=True, eq=False)
class Cycle:
    """An approximate inverse of `matrix`, for real columns."""

    levels: list[_Level]
    coarsest_inverse: Array
    matrix: Sparse

    def __call__(self, R: Array, depth: int = 0) -> Array:
        if depth == len(self.levels):
            return self.coarsest_inverse @ R
        level = self.levels[depth]
        matrix = *_parts(level.matrix), level.diagonals
        R = np.ascontiguousarray(R)
        X = np.empty_like(R)
        coarse = np.zeros((level.interpolation.shape[1], R.shape[1]))
        _sweep_from_zero(*matrix, R, X)
        _restrict_residual(*matrix, *_parts(level.interpolation), X, coarse)
        _add_product(*_parts(level.interpolation), self(coarse, depth + 1), X)
        _sweep_back(*matrix, R, X)
        return X


def _compact(matrix: Sparse) -> Sparse:
    """By rows, with sorted indices of 32 bits, as pyamg and the kernels take it."""
    rows = sp.csr_array(matrix)
    rows.sum_duplicates()
    indices = rows.indices.astype(np.int32, copy=False)
    return sp.csr_array((rows.data, indices, rows.indptr.astype(np.int32, copy=False)), rows.shape)


def _parts(matrix: Sparse) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


@lean_kernel
def _sweep_from_zero(starts: Array, indices: Array, values: Array, diagonals: Array, R: Array, X: Array) -> None:
    """The entries beyond the diagonal meet only zeros."""
    width = X.shape[1]
    for row in range(len(X)):
        for s in range(0, width, WIDTH):
            total = load(R, row * width + s, width - s)
            for e in range(np.uint64(starts[row]), np.uint64(diagonals[row])):
                total = plus_product(total, -values[e], load(X, np.int64(indices[e]) * width + s, width - s))
            store(X, row * width + s, width - s, plus_product(zeros(), 1 / values[diagonals[row]], total))


@lean_kernel
def _restrict_residual(
    starts: Array,
    indices: Array,
    values: Array,
    diagonals: Array,
    parent_starts: Array,
    parents: Array,
    weights: Array,
    X: Array,
    coarse: Array,
) -> None:
    """After that sweep, only the entries beyond the diagonal leave a residual. It goes to each row's coarse parents."""
    width = X.shape[1]
    for row in range(len(X)):
        for s in range(0, width, WIDTH):
            total = zeros()
            for e in range(np.uint64(diagonals[row] + 1), np.uint64(starts[row + 1])):
                total = plus_product(total, -values[e], load(X, np.int64(indices[e]) * width + s, width - s))
            for e in range(np.uint64(parent_starts[row]), np.uint64(parent_starts[row + 1])):
                place = np.int64(parents[e]) * width + s
                store(coarse, place, width - s, plus_product(load(coarse, place, width - s), weights[e], total))


@lean_kernel
def _add_product(starts: Array, indices: Array, values: Array, coarse: Array, X: Array) -> None:
    width = X.shape[1]
    for row in range(len(X)):
        for s in range(0, width, WIDTH):
            total = load(X, row * width + s, width - s)
            for e in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total = plus_product(total, values[e], load(coarse, np.int64(indices[e]) * width + s, width - s))
            store(X, row * width + s, width - s, total)


@lean_kernel
def _sweep_back(starts: Array, indices: Array, values: Array, diagonals: Array, R: Array, X: Array) -> None:
    width = X.shape[1]
    for row in range(len(X) - 1, -1, -1):
        for s in range(0, width, WIDTH):
            total = load(R, row * width + s, width - s)
            for e in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total = plus_product(total, -values[e], load(X, np.int64(indices[e]) * width + s, width - s))
            before = load(X, row * width + s, width - s)
            store(X, row * width + s, width - s, plus_product(before, 1 / values[diagonals[row]], total))

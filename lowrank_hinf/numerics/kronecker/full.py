"""Kronecker sums of a dense matrix with a full right side, symmetric or not, real or complex."""

from functools import cached_property

import numpy as np
import scipy.linalg

from ...errors import SolveError, warn_accuracy
from ..linalg.shifts import matrix_norm
from ..linalg.sylvester import balancing, schur_eigenvalues, solve_triangular_sylvester
from ..runtime.checks import EPS, Array
from ..runtime.jit import kernel
from ..runtime.memory import require
from ..tensors.indexing import packed_size, sorted_indices
from ..tensors.packed import PackedCore, spans
from .doubling import stable_sign
from .packed import solve_packed

_LEAF = 4096


class SchurSum:
    """A = basis Tᵀ inverse with T in real Schur form, for every degree and right side."""

    def __init__(self, A: Array) -> None:
        d = balancing(A)
        self.T, Q = scipy.linalg.schur((A * d / d[:, None]).T, check_finite=False)
        self.basis, self.inverse = d[:, None] * Q, Q.T / d
        self.eigenvalues, self.size = schur_eigenvalues(self.T), matrix_norm(self.T)
        self._regular: set[int] = set()

    def solve_full(self, b: Array) -> Array:
        self._require_regular(b.ndim)
        require(5 * 16 * b.size, f"a Kronecker sum with {b.size} unknowns", "give the right side in a low-rank form")
        if b.ndim == 2:
            x = self.inverse @ b @ self.inverse.T
            before = np.abs(x).max()
            for part in (x.real, x.imag) if x.dtype.kind == "c" else (x,):  # never a complex side in a real solver
                solve_triangular_sylvester(self.T, self.T, part)
            self._check_growth(before, np.abs(x).max(), 2)
            return self.basis @ x @ self.basis.T
        M, basis, inverse = self._triangular
        x = along_all_modes(b, [inverse] * b.ndim)
        M = M.astype(x.dtype)
        before = np.abs(x).max()
        _solve_blocks([M] * b.ndim, x)
        self._check_growth(before, np.abs(x).max(), b.ndim)
        x = along_all_modes(x, [basis] * b.ndim)
        return x if b.dtype.kind == "c" else np.ascontiguousarray(x.real)

    def solve_packed(self, core: PackedCore, factor: Array) -> PackedCore:
        """For the right side core(factorᵀ x). The solution's factor is `basis`."""
        self._require_regular(core.degree)
        require(8 * 1.5 * packed_size(len(self.T), core.degree), f"a symmetric tensor of degree {core.degree}")
        rhs = core.transformed((self.inverse @ factor).T)
        before = max(rhs.data.max(), -rhs.data.min())
        x = solve_packed(self.T.T, rhs)
        self._check_growth(before, max(x.data.max(), -x.data.min()), core.degree)
        return x

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        if not self.eigenvalues.imag.any():
            return self.T.T, self.basis, self.inverse
        S, U = scipy.linalg.rsf2csf(self.T, np.eye(len(self.T)))
        return S.T, self.basis @ U.conj(), U.T @ self.inverse

    def _require_regular(self, degree: int) -> None:
        if degree in self._regular:
            return
        values, n, least = self.eigenvalues, len(self.T), 20 * degree * EPS * self.size
        if not (stable_sign(values) and degree * np.abs(values.real).min() > least):
            for span in spans(packed_size(n, degree), 2**17):
                if np.abs(values[sorted_indices(n, degree, *span)].sum(axis=1)).min() <= least:
                    raise SolveError(
                        f"the Kronecker sum of degree {degree} is singular: {degree} eigenvalues of A, repeats "
                        "allowed, add up to zero; shift A, or take another degree"
                    )
        self._regular.add(degree)

    def _check_growth(self, rhs: float, solution: float, degree: int) -> None:
        error = EPS * degree * self.size * solution / (rhs or 1.0)
        if not error < 0.1:
            raise SolveError(f"the Kronecker sum of degree {degree} is singular to working precision; shift A")
        if error > 1e-6:
            warn_accuracy(f"the Kronecker sum is nearly singular, and the solution may err by {error:.0e}; shift A")


def along_all_modes(x: Array, matrices: list[Array]) -> Array:
    for matrix in matrices:  # each product also rotates the next mode to the front
        x = (x.reshape(len(x), -1).T @ matrix.T).reshape(*x.shape[1:], len(matrix))
    return x


def _solve_blocks(matrices: list[Array], x: Array) -> None:
    """For lower triangular matrices: halve the longest mode until a block fits the cache (Chen and Kressner)."""
    if x.size <= _LEAF:
        block, stacked = np.ascontiguousarray(x), np.zeros((x.ndim, max(x.shape), max(x.shape)), x.dtype)
        for mode, M in enumerate(matrices):
            stacked[mode, : len(M), : len(M)] = M
        _solve_leaf(stacked, np.array(x.shape), block.reshape(-1))
        x[...] = block
        return
    mode = int(np.argmax(x.shape))
    M, h, front = matrices[mode], x.shape[mode] // 2, np.moveaxis(x, mode, 0)
    _solve_blocks([*matrices[:mode], M[:h, :h], *matrices[mode + 1 :]], np.moveaxis(front[:h], 0, mode))
    front[h:] -= np.tensordot(M[h:, :h], front[:h], 1)
    _solve_blocks([*matrices[:mode], M[h:, h:], *matrices[mode + 1 :]], np.moveaxis(front[h:], 0, mode))


@kernel
def _solve_leaf(matrices: Array, shape: Array, x: Array) -> None:
    index = np.zeros(len(shape), np.int64)
    for position in range(len(x)):
        value, diagonal, stride = x[position], 0 * x[0], 1
        for mode in range(len(shape) - 1, -1, -1):
            i = index[mode]
            for j in range(i):
                value -= matrices[mode, i, j] * x[np.uint64(position - (i - j) * stride)]
            diagonal += matrices[mode, i, i]
            stride *= shape[mode]
        x[position] = value / diagonal
        for mode in range(len(shape) - 1, -1, -1):
            index[mode] += 1
            if index[mode] < shape[mode]:
                break
            index[mode] = 0

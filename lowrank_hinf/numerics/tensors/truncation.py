"""The leading column space of a matrix, to a given error."""

import numpy as np

from ..runtime.checks import Array


def column_space(matrix: Array, error: float, most: int | None = None) -> Array:
    """Orthonormal columns U, at least one, with |matrix - U Uᵀ matrix| <= error in the Frobenius norm."""
    rows, columns = matrix.shape
    size = float(np.linalg.norm(matrix))
    if min(rows, columns) > 200:  # sample the range first; the residual is formed, so the bound is no estimate
        Q, rest, rng = np.zeros((rows, 0), matrix.dtype), matrix, np.random.default_rng(0)
        while Q.shape[1] < min(rows, columns) / 2:
            sample = rest @ (rest.T @ rng.standard_normal((rows, max(48, Q.shape[1] // 2)))).conj()
            fresh = np.linalg.qr(sample)[0]
            fresh = np.linalg.qr(fresh - Q @ (Q.conj().T @ fresh))[0]
            Q, rest = np.hstack([Q, fresh]), rest - fresh @ (fresh.conj().T @ rest)
            if (missed := np.linalg.norm(rest)) <= error / 2 or (most and Q.shape[1] > 1.5 * most):
                Q = np.linalg.qr(Q)[0]
                return Q @ _leading(Q.conj().T @ matrix, max(error - missed / 3, error / 2), size, most)
    return _leading(matrix, error, size, most)


def _leading(matrix: Array, error: float, size: float, most: int | None) -> Array:
    rows, columns = matrix.shape
    if error > 1e-6 * size > 0:  # the Gram matrix resolves singular values this large, and is much faster
        squares, U = np.linalg.eigh(matrix @ matrix.conj().T if rows <= columns else matrix.conj().T @ matrix)
        U = U[:, ::-1][:, : _rank(np.abs(squares[::-1]), error, most)]
        return U if rows <= columns else np.linalg.qr(matrix @ U)[0]
    if columns > 2 * rows:
        matrix = np.transpose(np.linalg.qr(matrix.T, mode="r"))
    U, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return U[:, : _rank(values**2, error, most)]


def _rank(squares: Array, error: float, most: int | None) -> int:
    rank = max(1, int((np.cumsum(squares[::-1]) > error**2).sum()))
    return min(rank, most or rank)

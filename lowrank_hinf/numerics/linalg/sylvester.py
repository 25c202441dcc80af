"""Dense Sylvester and Lyapunov equations in Schur form, blocked so that matrix products do the work."""

import numpy as np
import scipy.linalg

from ..runtime.checks import Array

_LEAF = 48


def solve_triangular_sylvester(S: Array, T: Array, X: Array) -> None:
    """Overwrite X with the solution Y of Sᵀ Y + Y T = X, for S and T in real Schur form."""
    if max(X.shape) <= _LEAF:
        solution, scale, _ = scipy.linalg.lapack.dtrsyl(S, T, X, trana="T")
        X[...] = solution / scale
    elif X.shape[0] >= X.shape[1]:
        h = _middle(S)
        solve_triangular_sylvester(S[:h, :h], T, X[:h])
        X[h:] -= S[:h, h:].T @ X[:h]
        solve_triangular_sylvester(S[h:, h:], T, X[h:])
    else:
        h = _middle(T)
        solve_triangular_sylvester(S, T[:h, :h], X[:, :h])
        X[:, h:] -= X[:, :h] @ T[:h, h:]
        solve_triangular_sylvester(S, T[h:, h:], X[:, h:])


def solve_lyapunov(T: Array, Q: Array, R: Array) -> Array:
    """The solution of Aᵀ X + X A = R, for A = Q T Qᵀ in real Schur form."""
    X = Q.T @ R @ Q
    solve_triangular_sylvester(T, T, X)
    return Q @ X @ Q.T


def schur_eigenvalues(T: Array) -> Array:
    """The eigenvalues of a Schur form as LAPACK returns it, in their order on the diagonal."""
    imaginary = np.sqrt(np.abs(np.diagonal(T, 1))) * np.sqrt(np.abs(np.diagonal(T, -1)))
    return np.diagonal(T) + 1j * (np.append(imaginary, 0) - np.append(0, imaginary))


def balancing(A: Array) -> Array:
    """Powers of two d for which the rows and columns of diag(d)⁻¹ A diag(d) have similar norms."""
    (gebal,) = scipy.linalg.get_lapack_funcs(("gebal",), (A,))
    return gebal(A, scale=1, permute=0)[3]


def _middle(T: Array) -> int:
    h = len(T) // 2
    return h + 1 if T[h, h - 1] else h

"""The implicit steps of a small linear system that varies in time: all factorised in one kernel, and solved in another.

Step k has the nodal values X_k, as rows, with  `matrix` X_k - (J_ki X_ki)_i = `inflow` x_kᵀ + R_k,  and ends at
x_{k+1} = X_kᵀ `outflow`. There are four nodes. LAPACK takes several times as long on matrices this small.
"""

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import kernel, lean_kernel

_PANEL = 4  # columns that are eliminated in one pass over the others


class DenseChain:
    """`jacobians` has the shape (steps, nodes, n, n). A singular step gives NaN."""

    def __init__(self, jacobians: Array, matrix: Array, inflow: Array, outflow: Array) -> None:
        steps, nodes, n, _ = jacobians.shape
        self._lus, self._pivots = np.empty((steps, nodes * n, nodes * n)), np.empty((steps, nodes * n), np.int64)
        self._flows = inflow, outflow
        _factorise(np.ascontiguousarray(jacobians), matrix, self._lus, self._pivots)

    def solve(self, R: Array, transposed: bool) -> Array:
        """From x₀ = 0. The columns of R and of the result are the nodes of all steps."""
        X = np.array(R.T, order="C")
        _substitute(self._lus, self._pivots, *self._flows, X.reshape(len(self._lus), -1), np.zeros(len(R)), transposed)
        return X.T


@lean_kernel
def _factorise(jacobians: Array, matrix: Array, lus: Array, pivots: Array) -> None:
    steps, nodes, n, _ = jacobians.shape
    size = nodes * n
    for step in range(steps):
        M = lus[step]
        for node in range(nodes):
            for i in range(n):
                row = M[node * n + i]
                for j in range(size):
                    row[j] = 0.0
                for j in range(n):
                    row[node * n + j] = -jacobians[step, node, i, j]
                for other in range(nodes):
                    row[other * n + i] += matrix[node, other]
        for k in range(0, size, _PANEL):
            end = k + _PANEL
            for c in range(k, end):
                pivot, largest = c, abs(M[c, c])
                for i in range(c + 1, size):
                    if abs(M[i, c]) > largest:
                        pivot, largest = i, abs(M[i, c])
                pivots[step, c] = pivot
                for j in range(size if pivot != c else 0):
                    M[c, j], M[pivot, j] = M[pivot, j], M[c, j]
                inverse = 1 / M[c, c]
                for i in range(c + 1, size):
                    M[i, c] *= inverse
                    for j in range(c + 1, end):
                        M[i, j] -= M[i, c] * M[c, j]
            for c in range(k + 1, end):
                for above in range(k, c):
                    target, source, weight = M[c, end:], M[above, end:], M[c, above]
                    for j in range(size - end):
                        target[j] -= weight * source[j]
            p, q, r, s = M[k, end:], M[k + 1, end:], M[k + 2, end:], M[k + 3, end:]
            for i in range(end, size):
                target, a, b, g, d = M[i, end:], M[i, k], M[i, k + 1], M[i, k + 2], M[i, k + 3]
                for j in range(size - end):
                    target[j] -= a * p[j] + b * q[j] + g * r[j] + d * s[j]


@kernel
def _substitute(lus: Array, pivots: Array, inflow: Array, outflow: Array, X: Array, x: Array, transposed: bool) -> None:
    (steps, size), n = X.shape, len(x)
    into, out_of = (outflow, inflow) if transposed else (inflow, outflow)
    for count in range(steps):
        step = steps - 1 - count if transposed else count
        M, b = lus[step], X[step]
        for node in range(len(into)):
            for i in range(n):
                b[node * n + i] += into[node] * x[i]
        if transposed:
            for i in range(size):
                b[i] /= M[i, i]
                target, source, weight = b[i + 1 :], M[i, i + 1 :], b[i]
                for j in range(len(target)):
                    target[j] -= weight * source[j]
            for i in range(size - 1, 0, -1):
                weight = b[i]
                for j in range(i):
                    b[j] -= weight * M[i, j]
            for i in range(size - 1, -1, -1):
                b[i], b[pivots[step, i]] = b[pivots[step, i]], b[i]
        else:
            for i in range(size):
                b[i], b[pivots[step, i]] = b[pivots[step, i]], b[i]
            for i in range(size):
                total = 0.0
                for j in range(i):
                    total += M[i, j] * b[j]
                b[i] -= total
            for i in range(size - 1, -1, -1):
                total, later, source = 0.0, b[i + 1 :], M[i, i + 1 :]
                for j in range(len(later)):
                    total += source[j] * later[j]
                b[i] = (b[i] - total) / M[i, i]
        for i in range(n):
            x[i] = 0.0
            for node in range(len(out_of)):
                x[i] += out_of[node] * b[node * n + i]

"""Products of tall matrices, in strips of rows that stay in the cache and are shared out among threads.

BLAS runs such products at a fraction of its rate, and its idle threads spin against those of our kernels. A list of
blocks stands for the matrix that has them side by side, which is then never formed.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..runtime.checks import Array, Matrix, Sparse, is_sparse
from ..runtime.jit import lean_kernel
from ..runtime.simd import WIDTH, load, plus_product, store, zeros
from ..runtime.threads import THREADED_WORK, Team, across_columns

Blocks: TypeAlias = Array | list[Array]
_STRIP = 2**16  # entries
_LEAST_ROWS = 256  # BLAS needs that many to reach its rate
_LEAST_COLUMNS = 4  # with fewer, SciPy's sparse product is as fast as ours
_COMPILED_FROM = 2**20  # multiplications of a sparse product; a smaller one is not worth compiling a kernel for
_MOST_JOBS = 16  # fixed, so that sums round the same for any number of threads
_PASS = 8  # reading an entry from memory takes as long as this many multiplications


def inner(X: Blocks, Y: Blocks | None = None) -> Array:
    """XᵀY, or the Gram matrix XᵀX."""
    n, k, m = *_shape(X), _shape(X if Y is None else Y)[1]

    def part(rows: slice) -> Array:
        left = _strip(X, rows)
        return left.T @ (left if Y is None else _strip(Y, rows))

    return _summed(part, n, k + m, k * m)


def times(X: Blocks, M: Array, into: Array | None = None) -> Array:
    """X M. It may be written `into` X itself."""
    dtype = np.result_type(M, *(X if isinstance(X, list) else [X]))
    out = np.empty((_shape(X)[0], M.shape[1]), dtype) if into is None else into
    M = np.ascontiguousarray(M)
    _in_strips(lambda _, rows: np.matmul(_strip(X, rows), M, out=out[rows]), len(out), sum(M.shape), M.size)
    return out


def stacked(blocks: list[Array]) -> Array:
    """The blocks side by side, several times faster than by `numpy.hstack`."""
    out = np.empty(_shape(blocks))
    _in_strips(lambda _, rows: np.concatenate([X[rows] for X in blocks], 1, out[rows]), len(out), out.shape[1], 0)
    return out


def add_times(out: Array, X: Array, M: Array) -> Array:
    """Add X M to `out`, and return that."""
    _in_strips(lambda _, rows: out[rows].__iadd__(X[rows] @ M), len(out), sum(M.shape), M.size)
    return out


def column_dots(X: Array, Y: Array) -> Array:
    return _summed(lambda rows: np.einsum("is,is->s", X[rows], Y[rows]), len(X), 2 * X.shape[1], X.shape[1])


def absolute_dots(X: Array, Y: Array) -> Array:
    """What `column_dots` would be if nothing cancelled."""
    return _summed(lambda rows: np.abs(X[rows] * Y[rows]).sum(axis=0), len(X), 2 * X.shape[1], X.shape[1])


def column_norms(X: Array) -> Array:
    return np.sqrt(column_dots(X, X))


def applied(A: Matrix, X: Array) -> Array:
    """A X, for a dense or a sparse A."""
    if not (is_sparse(A) and _suits_strips(A, X)):
        return A @ X if is_sparse(A) or X.ndim == 1 else times(A, X)
    if len(X) != A.shape[1]:
        raise ValueError(f"a matrix of shape {A.shape} cannot take {len(X)} rows")
    out, X = np.empty((A.shape[0], X.shape[1])), np.ascontiguousarray(X)

    def multiply(_: int, rows: slice) -> None:
        _sparse_rows(A.indptr, A.indices, A.data, X, out, rows.start, rows.stop)

    _in_strips(multiply, len(out), X.shape[1], X.shape[1] * A.nnz // len(out))
    return out


def applied_transposed(A: Matrix, X: Array) -> Array:
    """Aᵀ X, for a dense or a sparse A."""
    return A.T @ X if is_sparse(A) else inner(A, X)


def solve_in_threads(
    solve_in_place: Callable[[Array], None],
    rhs: Array,
    dtype: np.dtype,
    into: Array | slice,
    out_of: Array | slice,
    work: int,
) -> Array:
    """Give each thread some columns of `rhs`, as `dtype` and with row i moved to into[i], and collect the solutions.

    `work` counts the multiplications for one column. A real solver takes a complex column as two.
    """
    if rhs.shape[1:] == (1,) and rhs.dtype == dtype and isinstance(into, slice):  # nothing to move or to share out
        solve_in_place(column := rhs.copy())
        return column
    source = rhs.reshape(len(rhs), -1)
    split = source.dtype.kind == "c" and dtype.kind != "c"
    source = np.ascontiguousarray(source).view(dtype) if split else source
    solution = np.empty(source.shape, dtype)

    def solve(start: int, stop: int) -> None:
        nonlocal solution
        x = np.empty((len(source), stop - start), dtype)
        x[into] = source[:, start:stop]
        solve_in_place(x)
        if x.shape == source.shape:
            solution = x[out_of]
        else:
            solution[:, start:stop] = x[out_of]

    across_columns(solve, source.shape[1], work)
    return solution.view(np.result_type(rhs, dtype)).reshape(rhs.shape)


@lean_kernel
def _sparse_rows(starts: Array, indices: Array, values: Array, X: Array, out: Array, first: int, last: int) -> None:
    """Some rows of the product with a CSR matrix. The sums stay in registers, where SciPy's go through memory."""
    width = X.shape[1]
    for row in range(first, last):
        for s in range(0, width, WIDTH):
            total = zeros()
            for e in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total = plus_product(total, values[e], load(X, np.int64(indices[e]) * width + s, width - s))
            if width - s >= WIDTH:  # a store of part of a vector is slow on some processors
                store(out, row * width + s, WIDTH, total)
            else:
                store(out, row * width + s, width - s, total)


def _suits_strips(A: Sparse, X: Array) -> bool:
    wide = X.ndim == 2 and X.shape[1] >= _LEAST_COLUMNS
    is_real = X.dtype == A.dtype == float
    return wide and is_real and A.format == "csr" and A.nnz * X.shape[1] >= _COMPILED_FROM


def _shape(X: Blocks) -> tuple[int, int]:
    return (len(X[0]), sum(block.shape[1] for block in X)) if isinstance(X, list) else (len(X), X.shape[1])


def _strip(X: Blocks, rows: slice) -> Array:
    if not isinstance(X, list):
        return X[rows]
    return X[0][rows] if len(X) == 1 else np.concatenate([block[rows] for block in X], axis=1)


def _summed(part: Callable[[slice], Array], n: int, width: int, work_each: int) -> Array:
    sums: dict[int, Array] = {}

    def add(job: int, rows: slice) -> None:
        sums[job] = sums[job] + part(rows) if job in sums else part(rows)

    _in_strips(add, n, width, work_each)
    return sum((sums[job] for job in range(1, len(sums))), sums[0])


def _in_strips(work: Callable[[int, slice], object], n: int, width: int, work_each: int) -> None:
    """Call work(job, rows) on every strip. The strips of one job come in order."""
    if n * (work_each + _PASS * width) < THREADED_WORK:
        work(0, slice(0, n))
        return
    strips = -(-n // max(_LEAST_ROWS, _STRIP // width))
    strips += strips % 2
    jobs = min(strips, _MOST_JOBS)

    def run(job: int) -> None:
        for strip in range(strips * job // jobs, strips * (job + 1) // jobs):
            work(job, slice(n * strip // strips, n * (strip + 1) // strips))

    Team().run(run, range(jobs))

"""LDLᵀ of symmetric matrices A - shift E, by the supernodal solver rslab. It has half the entries of an LU.

Its pivoting stays within a supernode, so it can be unstable. Every factorisation is therefore tried on one right side.
It ends the process if it cannot allocate, so room is made sure of before every call.
"""

import importlib
import os
import re
import sys
from functools import cache, cached_property
from math import ceil
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import EPS, Array, Matrix, Sparse
from ..runtime.memory import USABLE, available
from ..runtime.threads import LEAST_SHARE, THREADED_WORK, Team, is_forked, thread_count

if TYPE_CHECKING:
    import rslab

_OLDEST_VERSION = (1, 14)  # that we have tested
_NEXT_INTERFACE = (2, 0)  # it has one count of threads for the whole process, which we must not set
_ASYMMETRY = 16 * EPS  # of a row's size, as assembly leaves it
_BACKWARD_ERROR = 1e-12  # row by row; a stable factorisation has about 1e-15
_MOST_COLUMNS = 16  # of one solve, which copies them three times
_NEVER = 2**60  # the work from which a solve would use rslab's own threads
_ANALYSIS_BYTES, _SOLVE_COPIES = 400, 5  # for each entry of the matrix; and of the right side
_THREADS_BYTES = 1.5e9  # of address space: half for the threads of rslab, and half so that BLAS finds room after them


@cache
def _rslab(process: int) -> ModuleType | None:
    """None where it is not installed, or may have come through a fork: it would wait for its threads for ever.

    Also None for a version with other calls. SuperLU then does its work.
    """
    if "rslab" in sys.modules and is_forked():
        return None
    try:
        package = importlib.import_module("rslab")
    except ImportError:
        return None
    version = tuple(map(int, re.findall(r"\d+", getattr(package, "__version__", ""))[:2]))
    return package if _OLDEST_VERSION <= version < _NEXT_INTERFACE else None


def is_suitable(A: Sparse) -> bool:
    """For a symmetric pencil."""
    room = available() > _THREADS_BYTES + _ANALYSIS_BYTES * (A.nnz + A.shape[0])
    return room and _rslab(os.getpid()) is not None


def is_symmetric(matrix: Matrix) -> bool:
    return bool((abs(matrix - matrix.T).sum(axis=1) <= _ASYMMETRY * abs(matrix).sum(axis=1)).all())


class Analysis:
    """The order of elimination and the supernodes, for all shifts. On a `solid` mesh the order is nested dissection."""

    def __init__(self, A: Matrix, E: Matrix, solid: bool) -> None:
        self.A, self.E = A, E
        self._both = sp.csc_array(sp.tril(A) + 1j * sp.tril(E))  # so that the two have one pattern
        self._both.sum_duplicates()
        package, ordering = _rslab(os.getpid()), "metis" if solid else "amf"
        assert package is not None
        self._symbolic = package.analyze(
            self._both, path="ldlt", ordering=ordering, threads=1, solve_par_min_work=_NEVER
        )

    def nbytes(self, shift: complex, working: bool = False) -> int:
        """Of the factors, or of the peak while they are computed."""
        plan = self._symbolic.memory_plan(np.result_type(shift, float).name, threads=thread_count())
        return plan["factor_peak_bytes" if working else "factor_bytes"]

    def factor(self, shift: complex) -> "Ldlt | None":
        """None if it fails or is inaccurate. Raises `MemoryError` if it would not fit."""
        if _rslab(os.getpid()) is None:
            return None
        if self.nbytes(shift, working=True) > USABLE * available():
            raise MemoryError
        values = self._both.data
        try:
            factors = self._symbolic.factor(values.real - shift * values.imag, threads=thread_count())
        except RuntimeError:  # a pivot is zero, or no thread could be started
            return None
        found = Ldlt(factors, self.nbytes(shift))
        return found if self._backward_error(found, shift) <= _BACKWARD_ERROR else None

    def _backward_error(self, found: "Ldlt", shift: complex) -> float:
        sizes = self._row_sizes[0] + abs(shift) * self._row_sizes[1]
        b = np.sqrt(sizes) * np.random.default_rng(0).standard_normal(len(sizes))
        with np.errstate(all="ignore"):
            x = found.solve(b)
            residual = (self.A @ x - shift * (self.E @ x) - b) / np.sqrt(sizes)
            return float(np.abs(residual).max() / np.abs(np.sqrt(sizes) * x).max())

    @cached_property
    def _row_sizes(self) -> list[Array]:
        return [abs(matrix).sum(axis=1) for matrix in (self.A, self.E)]


class Ldlt:
    def __init__(self, factors: "rslab.Ldlt", nbytes: int) -> None:
        self._factors, self.nbytes = factors, nbytes

    @property
    def inertia(self) -> tuple[int, int, int]:
        """The numbers of positive, of negative and of zero eigenvalues of a real matrix."""
        return self._factors.inertia

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The columns are shared out in the same way for any number of threads, so that they round the same."""
        dtype = np.dtype(self._factors.dtype)
        source = np.ascontiguousarray(rhs.reshape(len(rhs), -1), np.result_type(rhs, dtype)).view(dtype)
        width = source.shape[1]
        np.empty((_SOLVE_COPIES * min(width, 2 * _MOST_COLUMNS), len(rhs)), dtype)  # raises `MemoryError` in time
        if width < 2 * LEAST_SHARE or width * self._factors.factor_nnz < THREADED_WORK:
            solution = self._factors.solve_many(source) if width else source
        else:
            solution, parts = np.empty(source.shape, dtype), 2 * ceil(width / (2 * _MOST_COLUMNS))

            def solve(part: int) -> None:
                columns = slice(width * part // parts, width * (part + 1) // parts)
                solution[:, columns] = self._factors.solve_many(np.ascontiguousarray(source[:, columns]))

            Team().run(solve, range(parts))
        return solution.view(np.result_type(rhs, dtype)).reshape(rhs.shape)

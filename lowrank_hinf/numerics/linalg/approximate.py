"""Iterative solves with A - shift E, behind the interface of a factorisation."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import ceil

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array, Matrix, is_sparse
from ..runtime.simd import WIDTH
from ..runtime.threads import LEAST_SHARE, Team
from .iterative import Map, NotConverged, Operator, conjugate_gradients, iterated
from .multigrid import Hierarchy
from .own_solver import Function, Solve

_MOST_COLUMNS = 32  # that a user's solver gets at one time, as GCR may keep thirty arrays of that size
_ROUNDED = 1e-14  # in the norm of the energy: from there the residual is about that of rounding
_MOST_STEPS = 150  # of conjugate gradients, where a good hierarchy takes 25

logger = logging.getLogger("lowrank_hinf")


class Approximate:
    """Solves by iterating on a multigrid cycle or on a user's function, and by `direct` factors once that has failed.

    A complex shift that neither takes is served by the real one of the same magnitude.
    """

    def __init__(
        self,
        A: Matrix,
        E: Matrix,
        shift: complex,
        source: Hierarchy | Function,
        project: Map | None,
        direct: Callable[[str], Solve],
    ) -> None:
        self.A = A
        self.E = E
        self.shift = shift
        self.source = source
        self.project = project
        self.direct = direct
        self.nbytes = 24 * (A.nnz if is_sparse(A) else A.size)  # the matrix, and its coarser levels or transpose
        self._sides: dict[bool, tuple[Operator, Map]] = {}
        self._own: tuple[complex, Solve] | None = None
        self._by_factors: Solve | None = None

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """To this relative `accuracy`, or by default to rounding."""
        if self._by_factors is None:
            try:
                return self._iterated(rhs, transpose, accuracy)
            except NotConverged as failure:
                name = "multigrid" if isinstance(self.source, Hierarchy) else "an iteration on the system's solver"
                cause = f"{name} does not converge at the shift {self.shift:.3g}: {failure}"
            logger.info("%s; factorising instead", cause)
            self._sides.clear()
            self._by_factors = self.direct(cause)
        return self._by_factors(rhs, transpose)

    def _iterated(self, rhs: Array, transpose: bool, accuracy: float) -> Array:
        R = rhs.reshape(len(rhs), -1)
        X = np.zeros(R.shape, np.result_type(R, self.shift))
        if not np.isfinite(R).all():
            return np.full_like(X, np.nan).reshape(rhs.shape)
        source = np.ascontiguousarray(R, X.dtype)
        target = X
        if X.dtype.kind == "c" and not np.iscomplexobj(self.shift):
            source = source.view(float)
            target = X.view(float)
        operator, approximate = self._side(transpose)
        is_ours = isinstance(self.source, Hierarchy)
        columns = np.flatnonzero(source.any(axis=0))
        parts = ceil(len(columns) / (WIDTH if is_ours else _MOST_COLUMNS))
        if is_ours and len(columns) >= LEAST_SHARE:
            parts += parts % 2

        def solve(part: Array) -> None:
            with np.errstate(all="ignore"):
                target[:, part] = self._solved(operator, approximate, source.take(part, axis=1), accuracy)

        Team(threaded=is_ours).run(solve, np.array_split(columns, parts) if parts else [])
        return X.reshape(rhs.shape)

    def _solved(self, operator: Operator, approximate: Map, R: Array, accuracy: float) -> Array:
        """A cycle for a symmetric matrix is symmetric, so conjugate gradients are tried first."""
        guess = None
        if isinstance(self.source, Hierarchy) and self.source.is_symmetric and R.dtype.kind != "c":
            with suppress(NotConverged):
                guess = conjugate_gradients(operator, R, accuracy or _ROUNDED, _MOST_STEPS, approximate)[0]
                if accuracy:
                    return guess
        return iterated(operator, approximate, R, accuracy, guess)

    def _side(self, transpose: bool) -> tuple[Operator, Map]:
        transpose = transpose and not (isinstance(self.source, Hierarchy) and self.source.is_symmetric)
        if transpose not in self._sides:
            inverse: Map
            used: complex
            real = abs(self.shift) if np.iscomplexobj(self.shift) else self.shift.real
            if isinstance(self.source, Hierarchy):
                inverse = cycle = self.source.cycle(real, transpose)
                used = real
                matrix = cycle.matrix if used == self.shift else None
            else:
                used, solve = self._own_solve(self.source, real)
                inverse = lambda R: solve(R, transpose)  # noqa: E731
                matrix = None
            if matrix is None:
                matrix = sp.csr_array(self.A - self.shift * self.E)
                matrix = sp.csr_array(matrix.T) if transpose else matrix
            if np.iscomplexobj(self.shift) and not np.iscomplexobj(used):
                inverse = partial(_by_parts, inverse)
            self._sides[transpose] = Operator(matrix, self.project), inverse
        return self._sides[transpose]

    def _own_solve(self, function: Function, real: float) -> tuple[complex, Solve]:
        """The shift that the function has accepted, and its solve."""
        if self._own is None:
            try:
                solve = function(self.shift)
                if np.iscomplexobj(self.shift):  # it may decline only once it is given a right side
                    solve(np.zeros((self.A.shape[0], 1), complex), False)
                self._own = self.shift, solve
            except NotImplementedError:
                self._own = real, function(real)
        return self._own


def _by_parts(inverse: Map, R: Array) -> Array:
    """A real map, on the real and the imaginary parts."""
    return np.ascontiguousarray(inverse(np.ascontiguousarray(R).view(float))).view(complex)

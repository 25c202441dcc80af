"""The rightmost poles of a pencil of any size.

Arnoldi's method on a shifted inverse finds the poles near the origin. One far up the imaginary axis may lie further
right all the same. So the poles that are known are moved out of the way, the pencil is shifted by the real part of the
last one that is wanted, and the test of stability shows that no other lies beyond that line, or finds it.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

from ...errors import SolveError
from ..runtime.checks import Array
from ..runtime.memory import require
from ..runtime.progress import progress
from .gramians import SCHUR_ARRAYS
from .ladder import Ladder
from .own_solver import shifted_solver
from .pencil import Pencil
from .stability import unstable_mode
from .tall import inner, times

_DENSE_UP_TO = 600  # states; all poles take under a second
_DENSE_AT_NEED = 3000  # states; they take a minute
_SPARE = 8  # poles beyond those that are wanted; moving them away widens the gap that the test has to resolve
_RESTARTS = 60  # of Arnoldi's method
_TOL = 1e-11  # of its eigenvalues
_TIE = 1e-7  # of the size of the poles: one that lies less than this further right is no better
_MOST_STEPS = 160  # of one test of stability
_MOST_TESTS = 12  # beyond one for each pole that is wanted
_DEPENDENT = 1e-8  # a singular value of unit columns below this marks a mode that was found twice


class Spectrum(NamedTuple):
    """The `modes` are columns. Unless `radius` is infinite, only the poles within it of the origin were compared."""

    values: Array
    modes: Array
    radius: float = np.inf


def rightmost(pencil: Pencil, count: int) -> Spectrum:
    constraint = pencil.shifts.constraint
    dimension = pencil.n if constraint is None else constraint.dimension
    if pencil.n <= _DENSE_UP_TO or 4 * (count + _SPARE) > dimension:
        return _of_all(pencil, count)
    try:
        found = _of_few(pencil, count)
    except SolveError:
        if pencil.n > _DENSE_AT_NEED:
            raise
        return _of_all(pencil, count)
    return _of_all(pencil, count) if found.radius < np.inf and pencil.n <= _DENSE_AT_NEED else found


def _of_all(pencil: Pencil, count: int) -> Spectrum:
    require(8 * SCHUR_ARRAYS * pencil.n**2, f"finding all poles of {pencil.n} states", "ask for fewer")
    form = pencil.schur_form()
    values, vectors = np.linalg.eig(form.T)
    order = _from_the_right(values)[:count]
    return Spectrum(values[order].astype(complex), form.right @ vectors[:, order])


def _of_few(pencil: Pencil, count: int) -> Spectrum:
    shift = Ladder(pencil).shifts[0]
    values, V = _near(pencil, shift, count + _SPARE)
    if len(values) < count:
        raise SolveError(f"Arnoldi's method has found only {len(values)} poles, as many lie close together")
    radius = max(0.0, float(np.abs(values - shift).max()) - shift)
    with progress("poles") as advance, suppress(SolveError):
        for _ in range(count + _MOST_TESTS):
            pencil.release()
            V, S = _invariant(pencil, V)
            values = np.linalg.eigvals(S)
            size = float(np.abs(values).max())
            line = float(np.sort(values.real)[-count]) + _TIE * size
            if (mode := unstable_mode(_beyond(pencil, V, S, line, size), _MOST_STEPS)) is None:
                radius = np.inf
                break
            V = np.hstack([V, mode.V])
            if mode.value.imag:  # its neighbours are likely to be wanted too
                V = np.hstack([V, _near(pencil, mode.value + line + abs(mode.value) / _SPARE, count)[1]])
            advance(1)
    pencil.release()
    V, S = _invariant(pencil, V)
    values, vectors = np.linalg.eig(S)
    order = _from_the_right(values)[:count]
    return Spectrum(values[order].astype(complex), V @ vectors[:, order], radius)


def _near(pencil: Pencil, shift: complex, count: int) -> tuple[Array, Array]:
    """Up to so many poles that are nearest to the shift, and real columns that span their modes."""
    solve = pencil.solver(shift)
    dtype = np.result_type(shift, float)
    inverse = LinearOperator((pencil.n,) * 2, lambda x: solve(pencil.mass(x.reshape(-1, 1))), dtype=dtype)
    start = inverse @ pencil.projected(np.random.default_rng(0).standard_normal(pencil.n)).astype(dtype)
    try:
        inverses, vectors = eigs(inverse, count, v0=start, maxiter=_RESTARTS, tol=_TOL)
    except ArpackNoConvergence as partly:
        inverses, vectors = partly.eigenvalues, partly.eigenvectors
    except ArpackError as error:
        raise SolveError(f"Arnoldi's method has failed: {error}") from None
    return shift + 1 / inverses, np.hstack([vectors.real, vectors.imag])


def _invariant(pencil: Pencil, columns: Array) -> tuple[Array, Array]:
    """An orthonormal basis V of these modes, and the S with A V = E V S."""
    V, sizes, _ = scipy.linalg.svd(pencil.projected(columns), full_matrices=False)
    V = np.ascontiguousarray(V[:, sizes > _DEPENDENT * sizes[0]])
    EV = pencil.mass(V)
    return V, np.linalg.solve(inner(EV), inner(EV, pencil.apply(V)))


def _beyond(pencil: Pencil, V: Array, S: Array, line: float, rate: float) -> Pencil:
    """The pencil whose poles are the others less `line`. Wielandt's deflation takes those of S to minus the `rate`."""
    shifts = pencil.shifts
    moved = Pencil.of(
        shifts.A - line * shifts.family.E, shifts.E, shifts.constraint, shifted_solver(shifts.solver, line)
    )
    left = times(pencil.mass(V), (line - rate) * np.eye(len(S)) - S)
    if pencil.left is None or pencil.right is None:
        return moved.with_feedback(left, V)
    return moved.with_feedback(np.hstack([pencil.left, left]), np.hstack([pencil.right, V]))


def _from_the_right(values: Array) -> Array:
    """The order of falling real parts. Of a conjugate pair, the upper pole comes first."""
    return np.lexsort((-values.imag, np.abs(values.imag), -values.real))

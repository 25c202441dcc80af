"""A user's own solver of (A - shift E) X = R: in our units, and tried before it is trusted.

It is only ever an approximation, whose results are refined in the matrices themselves. So a wrong one could cost much
time, but no digit. The trial names the mistake at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal, TypeAlias

import numpy as np

from ...errors import InputError, LowrankHinfError, SolveError, reason_for
from ..runtime.checks import Array, Matrix
from .iterative import Map, norms

Solve: TypeAlias = Callable[[Array, bool], Array]
Function: TypeAlias = Callable[[complex], Solve]
Solver: TypeAlias = Literal["auto", "direct", "multigrid"] | Function
NAMES: tuple[Solver, ...] = ("auto", "direct", "multigrid")

_NEARLY = 0.1  # a relative residual up to which a solver is merely inexact, whatever else it may solve
_EXPLAINED = 0.02  # a residual in another matrix below which the solver is one of that matrix
_USELESS = 0.6  # an error and a residual from which it is no approximation at all
_NEGLIGIBLE = 0.01  # of a term of that other matrix, beside the right side
_PROMISE = "solver(shift)(R, transpose) must return the X with (A - shift E) X = R, or with the transposed matrix"


@dataclass(frozen=True, eq=False)
class OwnSolver:
    """A `Function` for A and E in our units: those are the user's with the rows and the columns scaled.

    Under a constraint, `project` takes columns onto its null space.
    """

    function: Function
    A: Matrix
    E: Matrix
    rows: Array | None
    columns: Array | None
    project: Map | None

    def __call__(self, shift: complex) -> Solve:
        solve = _called(self.function, shift, f"solver({shift:.6g})")
        if not callable(solve):
            raise InputError(f"solver(shift) returned a {type(solve).__name__}, and no function; {_PROMISE}")

        @cache
        def tried(transpose: bool) -> Map:
            inverse = partial(self._solved, solve, shift, transpose)
            self._try(inverse, shift, transpose)
            return inverse

        return lambda R, transpose: tried(transpose)(R)

    def _solved(self, solve: Solve, shift: complex, transpose: bool, R: Array) -> Array:
        before, after = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        given = np.array(R if before is None else R / before[:, None], np.result_type(R, shift), order="C")
        what = f"solver({shift:.6g})(R, {transpose})"
        found = np.asarray(_called(lambda R: solve(R, transpose), given, what))
        if found.shape == (len(R),) and R.shape[1] == 1:  # as SciPy's spsolve returns it
            found = found[:, None]
        if found.shape != R.shape or found.dtype.kind not in "fc":
            raise InputError(
                f"{what} returned {found.dtype} of shape {found.shape} for an R of shape {R.shape}; {_PROMISE}, and "
                "under a constraint without the multipliers"
            )
        if not np.isfinite(found).all():
            raise InputError(f"{what} returned NaN or an infinity; {_PROMISE}")
        X = np.array(found if given.dtype.kind == "c" else found.real, given.dtype, order="C")
        return X if after is None else X / after[:, None]

    def _try(self, inverse: Map, shift: complex, transpose: bool) -> None:
        """On a rough solution that is known, and on a smooth one, where the shift and the transpose show."""
        project = self.project or (lambda X: X)
        A, E = (self.A.T, self.E.T) if transpose else (self.A, self.E)
        known, noise = np.hsplit(project(np.random.default_rng(0).standard_normal((A.shape[0], 2))), 2)
        R = project(np.hstack([A @ known - shift * (E @ known), E @ noise]))
        X = project(inverse(R))
        R[:, 1:] = project(E @ X[:, 1:])
        X[:, 1:] = project(inverse(R[:, 1:]))
        sizes = np.maximum(norms(R), np.finfo(float).tiny)
        residuals = norms(project(A @ X - shift * (E @ X)) - R) / sizes
        if residuals.max() <= _NEARLY:
            return
        if mistake := self._mistake(X / sizes, R / sizes, transpose):
            wanted = f"A{'ᵀ' * transpose} - {shift:.6g} E{'ᵀ' * transpose}"
            raise InputError(f"the system's solver {mistake}, where {wanted} was asked for; {_PROMISE}")
        if (error := norms(X[:, :1] - known)[0] / norms(known)[0]) > _USELESS and residuals[0] > _USELESS:
            raise InputError(
                f"the system's solver solves another matrix: at the shift {shift:.6g} and transpose={transpose} it "
                f"errs by {error:.0%} on a known solution; {_PROMISE}"
            )

    def _mistake(self, X: Array, R: Array, transpose: bool) -> str | None:
        """In words, if X solves some other combination of A, E and I."""
        project = self.project or (lambda X: X)
        scales = [part[:, None] for part in (self.rows, self.columns) if part is not None]
        identity = X * np.prod(scales, axis=0)
        for flip in (transpose, not transpose):
            A, E = (self.A.T, self.E.T) if flip else (self.A, self.E)
            for name, mass in (("E" + "ᵀ" * flip, E @ X), ("I", identity)):
                terms = np.column_stack([project(A @ X).ravel(), project(mass).ravel()])
                sizes = np.maximum(norms(terms), np.finfo(float).tiny)
                weights = np.linalg.lstsq(terms / sizes, R.ravel(), rcond=None)[0]
                if np.linalg.norm(terms / sizes @ weights - R.ravel()) > _EXPLAINED:
                    continue
                if flip != transpose:
                    return f"ignores transpose={transpose}" if transpose else "solves the transposed matrix"
                of_A, of_mass = np.where(np.abs(weights) > _NEGLIGIBLE, weights / sizes, 0.0)
                return f"solves another matrix, about {of_A:.3g} A{'ᵀ' * flip} + {of_mass:.3g} {name}"
        return None


def _called(function: Callable[..., object], argument: complex | Array, what: str) -> object:
    """A singular matrix is a result, and a complex shift may be declined. Any other failure is the function's."""
    try:
        return function(argument)
    except (LowrankHinfError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, NotImplementedError) and np.iscomplexobj(argument):
            raise
        if "singular" in str(error).lower():
            raise SolveError("the matrix is singular") from None
        raise InputError(f"{what} failed with {reason_for(error)}; {_PROMISE}") from error


def transposed_solver(solver: Solver) -> Solver:
    """For Aᵀ and Eᵀ."""
    return partial(_transposed, solver) if callable(solver) else solver


def shifted_solver(solver: Solver, offset: float) -> Solver:
    """For A - offset E."""
    return (lambda shift: solver(shift + offset)) if callable(solver) else solver


def bordered_solver(solver: Solver, n: int, rate: float) -> Solver:
    """For further states beyond these n, which decay at this rate and are coupled to nothing."""
    if not callable(solver):
        return solver

    def bordered(shift: complex) -> Solve:
        solve = solver(shift)
        return lambda R, transpose: np.vstack([solve(R[:n], transpose), -R[n:] / (rate + shift)])

    return bordered


def _transposed(function: Function, shift: complex) -> Solve:
    solve = function(shift)
    return lambda R, transpose: solve(R, not transpose)

"""One entry to both Riccati solvers, for AᵀXE + EᵀXA + a EᵀXBBᵀXE + CᵀC = 0."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...errors import SolveError
from ..runtime.checks import EPS, Array, Matrix, dense
from ..runtime.memory import require
from ..runtime.threads import blas_for, own_threads
from .factorization import has_few_entries
from .failures import NoStabilisingSolution, Stalled
from .lowrank import signed_factor
from .mass import MassMatrix
from .pencil import Pencil
from .riccati_dense import ARRAYS, solve_dense_riccati
from .riccati_sparse import solve_sparse_game, solve_sparse_riccati

SPARSE_FROM = 128
_FULL_FROM = 1000  # from here a few dozen LU factorisations of a full A cost less than the dense solver
DENSE_UP_TO = 5000
THREADED_FROM = 700  # states; below, LAPACK's threads gain less than they wait
_CONFIRM_UP_TO = 600  # the dense solver scales the states, so it tells a slow mode from a marginal one better


@dataclass(frozen=True, eq=False)
class RiccatiFactor:
    """X = Z diag(signs) Zᵀ. `error` is the dense solver's estimate, or the residual asked of the low-rank one."""

    Z: Array
    error: float
    pole_error: float = 0.0
    pencil: Pencil | None = None  # the open loop with its factorisations, if the low-rank solver ran
    signs: Array | None = None  # None if all are positive


def is_low_rank(A: Matrix, E: Matrix | None, inputs: int, outputs: int) -> bool:
    """Whether the low-rank solver is the one to try."""
    n = A.shape[0]
    sparse = has_few_entries(A) and (E is None or has_few_entries(E))
    return n >= (SPARSE_FROM if sparse else _FULL_FROM) and max(inputs, outputs) <= n // 12


def dense_riccati_bytes(n: int) -> int:
    return 8 * ARRAYS * n * n


def require_dense_riccati(n: int) -> None:
    advice = "the low-rank solver of the compressed backends needs few inputs and outputs"
    require(dense_riccati_bytes(n), f"the dense Riccati equation for {n} states", advice)


def solve_riccati(
    A: Matrix,
    mass: MassMatrix,
    B: Matrix,
    C: Matrix,
    a: float,
    tol: float | None,
    gain: Array | None = None,
    truncation: float | None = None,
    signs: Array | None = None,
    players: Array | None = None,
) -> RiccatiFactor:
    """The stabilising solution, for A + B gainᵀ if `gain` is given, and for Cᵀ diag(signs) C if `signs` are.

    With `tol` the low-rank solver is tried where it applies; None asks for the dense one. `truncation` is passed
    on to the low-rank solver. In a game a is -1, and B Bᵀ is B diag(players) Bᵀ: the solution is then also checked
    to be the semidefinite one, under which the controls alone stabilise.
    """
    n, guess = A.shape[0], None
    if tol is not None and signs is None and is_low_rank(A, mass.E, B.shape[1] if a else 0, C.shape[0]):
        pencil = mass.pencil(A)
        try:
            inputs = dense(B) if a else np.zeros((n, 0))
            loop = pencil if gain is None else pencil.with_feedback(inputs, gain)
            with own_threads():
                if players is None:
                    Z = solve_sparse_riccati(loop, inputs, dense(C), a, tol, False, truncation)
                else:
                    Z = solve_sparse_game(loop, inputs, dense(C), players, tol, truncation)
            return RiccatiFactor(Z, tol, pencil=pencil)
        except NoStabilisingSolution:
            if n > _CONFIRM_UP_TO:
                raise
        except SolveError as error:
            if n > DENSE_UP_TO and has_few_entries(A):
                raise SolveError(f"{error}; the dense solver takes over only up to {DENSE_UP_TO} states") from None
            if isinstance(error, Stalled) and error.factor is not None:
                guess = mass.restricted(mass.apply(error.factor, transpose=True))
        pencil.release()
    require_dense_riccati(n)
    A = dense(A) if gain is None else dense(A) + B @ gain.T
    with blas_for(n, small=THREADED_FROM), in_standard_form(A, mass, B, C) as standard:
        solution = solve_dense_riccati(*standard, a if players is None else a * players, guess, signs)
        Z, signs = (solution.factor(), None) if signs is None else signed_factor(solution.X)
        Z = mass.solve(mass.lifted(Z), transpose=True)
    return RiccatiFactor(Z, solution.error + EPS * mass.condition, solution.pole_error, signs=signs)


@contextmanager
def in_standard_form(A: Matrix, mass: MassMatrix, B: Matrix, C: Matrix) -> Iterator[tuple[Array, Array, Array]]:
    """Dense A, B and C of the same system without E and without its constraint. A failure names the original states."""
    A, B = (mass.restricted(mass.solve(dense(M))) for M in (A, B))
    try:
        yield mass.restricted(A.T).T, B, mass.restricted(dense(C).T).T
    except NoStabilisingSolution as failure:
        cause, value, shape = failure.args
        raise NoStabilisingSolution(cause, value, None if shape is None else mass.lifted(shape)) from None

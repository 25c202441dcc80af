"""AᵀXE + EᵀXA + a K Kᵀ + Q = 0 with the gain K = EᵀXB + S, for a sparse Q of any rank and few inputs.

X is then of full rank, but K is small. Newton's method runs on K alone (Kleinman, 1968): each step needs only X B, for
the X of a Lyapunov equation in the closed loop. The last such X is the solution, as an operator.
"""

from functools import partial

import numpy as np

from ...errors import SolveError
from ..runtime.checks import Array
from ..runtime.progress import progress
from .failures import NoStabilisingSolution
from .lowrank import principal_factor, unit_norm
from .lyapunov_operator import LyapunovOperator, Weight, damping_shifts
from .pencil import Pencil
from .riccati_sparse import solve_sparse_riccati
from .stability import unstable_mode
from .tall import add_times, inner, times

_MOST_STEPS = 40  # Newton's method at least halves the error in each
_ROUGH = 0.03  # the accuracy of the sweeps while the gain is far off
_CLOSE = 0.01  # a smaller change of the gain leaves the shifts as good as they were
_START_RESIDUAL, _START_RANK = 1e-6, 8  # of the low-rank equation that gives the first, stabilising gain
_ANSWERED = 0.1  # the relative change of the controls' gain below which the disturbances' may move
_START_RATES = 1.3, 5.2, 21.0  # multiples of the slowest rate, at which the responses to B are taken
_SLOWEST = 1e6  # times the rate that rounding blurs, for an A that is singular


def solve_gain(
    pencil: Pencil, B: Array, S: Array, weight: Weight, signs: Array, tol: float, most_shifts: int
) -> tuple[Array, LyapunovOperator]:
    """K and X, with a relative residual of about `tol`. The closed loop is verified to be stable.

    `signs` has a for each input. Where they differ, as in a game, the disturbances' gain moves only when the controls
    have answered its last move, and the controls alone are verified to stabilise too.
    """
    a, is_game = float(signs.min()), bool(signs.min() < 0 < signs.max())
    waiting = (signs > 0) & is_game
    K = previous = (
        S + _first_gain(pencil.with_feedback(B, signs * ~waiting * S) if a else pencil, B, weight, signs)
    ) * ~waiting
    finest, change = np.sqrt(tol), 1.0 if a else 0.0
    roughest, accuracy, shifts = max(_ROUGH, finest), np.inf, None
    with progress("Riccati equation") as advance:
        for _ in range(_MOST_STEPS * (1 + is_game)):
            loop, settled = pencil.with_feedback(B, signs * K) if a else pencil, change <= finest
            rough, wanted = accuracy > finest, float(np.clip(change / 3, finest, min(roughest, accuracy)))
            if rough or change > _CLOSE:  # new shifts would move the gain by their own error
                shifts = damping_shifts(loop, wanted, most_shifts)
            if (shifts is None or settled) and unstable_mode(loop):
                if is_game and not settled and np.linalg.norm(K - previous) > _CLOSE * np.linalg.norm(K):
                    K, change = (K + previous) / 2, 1.0
                    continue
                if not rough or K is previous:
                    raise NoStabilisingSolution("gain" if signs.max() > 0 else "indefinite")
                K, roughest, change = previous, finest, 1.0  # a rough step may have lost what an exact one keeps
                continue
            if shifts is None:
                raise SolveError(
                    f"a cost on the whole state needs trajectories that {most_shifts} shifts can follow, and these are "
                    "too lightly damped; add damping, or weigh a few outputs"
                )
            X, accuracy = LyapunovOperator(loop, partial(_in_loop, weight, signs, K, S), shifts), wanted
            if settled and not (rough and a):
                if is_game and unstable_mode(pencil.with_feedback(B, signs * ~waiting * K)):
                    raise NoStabilisingSolution("negative")
                return K if a else S + pencil.T.mass(X(B)), X
            previous, K = K, S + pencil.T.mass(X(B))
            change = float(np.linalg.norm(K - previous) / (np.linalg.norm(K) or 1.0))
            if np.linalg.norm((K - previous) * ~waiting) > _ANSWERED * np.linalg.norm(K * ~waiting):
                K = np.where(waiting, previous, K)
            advance(1)
    if is_game:
        raise NoStabilisingSolution("gain")
    raise SolveError(
        f"Newton's method on the gain has not converged in {_MOST_STEPS} steps: the cost is nearly unbounded below, or "
        "does not weigh a mode on the imaginary axis; make Q larger"
    )


def _in_loop(weight: Weight, signs: Array, K: Array, S: Array, V: Array) -> Array:
    """The weight of the closed loop, Q + a (S Kᵀ + K Sᵀ - K Kᵀ), times V."""
    out, of_K, a = weight(V), inner(K, V), signs[:, None]
    return (
        add_times(add_times(out, S, a * of_K), K, a * inner(S, V) - a * of_K)
        if S.any()
        else add_times(out, K, -a * of_K)
    )


def _first_gain(pencil: Pencil, B: Array, weight: Weight, signs: Array) -> Array:
    """The optimal one for the part of Q, in absolute value, that a few responses to B show."""
    if (a := float(signs.min())) >= 0:
        if mode := unstable_mode(pencil):
            raise NoStabilisingSolution("unstable", mode.value, mode.V)
        return np.zeros_like(B)
    rate = max(pencil.slowest_rate, _SLOWEST * pencil.rate_floor)
    responses = [unit_norm(pencil.solver(pencil.shifts.near(multiple * rate))(B)) for multiple in _START_RATES]
    U = principal_factor(responses, _START_RESIDUAL, _START_RANK)
    weighted = weight(U)
    values, vectors = np.linalg.eigh(inner(U, weighted))
    keep = np.abs(values) > _START_RESIDUAL**2 * np.abs(values).max(initial=0)
    C = times(weighted, vectors[:, keep] / np.sqrt(np.abs(values[keep]))).T if keep.any() else np.zeros((1, len(B)))
    Z = solve_sparse_riccati(pencil, B, C, a, _START_RESIDUAL, acting=signs < 0)
    return pencil.T.mass(times(Z, inner(Z, B)))

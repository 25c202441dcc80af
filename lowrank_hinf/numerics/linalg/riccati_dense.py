"""The stabilising solution of AᵀX + XA + a XBBᵀX + CᵀC = 0, for dense A.

A first solution comes from the stable invariant subspace of the Hamiltonian. Newton's method refines it, and its
last correction estimates the error. The residual and the closed-loop spectrum are checked every time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ...errors import SolveError
from ..runtime.checks import EPS, Array
from ..runtime.progress import progress
from .failures import NoStabilisingSolution
from .lowrank import semidefinite_factor
from .shifts import matrix_norm
from .sylvester import balancing, solve_lyapunov

Weights: TypeAlias = float | Array  # a, or one for each column of B

_SIGN_FROM = 200  # above this the sign function is faster than an ordered Schur form, and can be interrupted
_UNREACHED = 1e-10  # the distance of [A - λ, B] from a lower rank at which a mode counts as unreachable
_LARGEST = 1e150  # of an entry whose square is taken
_OTHER_SCALES = 4  # binary digits by which the scales of a second try must differ from those of the first
_POLE_ERROR = 1e-8  # beyond this, a second try in other coordinates is worth its cost
_STALE = 1e-3  # a Schur form serves until the feedback has changed by this share of the slowest decay rate
_ROUNDINGS = 100  # of a matrix or of an entry: a pole that is nearer to the axis than so many lies on it
ARRAYS = 26  # the peak memory, in n × n arrays


@dataclass(frozen=True, eq=False)
class DenseSolution:
    X: Array
    uncertainty: Array  # a matrix of the size and direction of the error in X
    error: float  # relative
    pole_error: float  # how far the uncertainty moves a closed-loop pole, relative to its distance from the axis

    def factor(self) -> Array:
        return semidefinite_factor(self.X, self.uncertainty, self.error)


def solve_dense_riccati(
    A: Array, B: Array, C: Array, a: Weights, guess: Array | None = None, signs: Array | None = None
) -> DenseSolution:
    """Raises `NoStabilisingSolution`, or `SolveError` if there may be one that float64 cannot resolve.

    `guess` is the factor of an approximate solution, which is tried first. With `signs`, the constant term is
    Cᵀ diag(signs) C.
    """
    if not max(np.abs(B).max(initial=0), np.abs(C).max(initial=0)) < _LARGEST:
        raise SolveError("the Riccati equation overflows in float64; bring its weights nearer to 1")
    G = a * B @ B.T
    Q = _constant(C, signs)
    d, weight = _scaling(A, G, Q)
    try:
        return _solve_scaled(A, B, C, a, guess, signs, d, weight)
    except SolveError as failure:
        # A fast state's own rate hides how it is coupled, and so keeps the balancing from scaling it.
        other = _scaling(A - np.diag(np.diagonal(A)), G, Q)[0]
        if np.ptp(np.log2(other / d)) < _OTHER_SCALES:
            raise
        try:
            return _solve_scaled(A, B, C, a, guess, signs, other, weight)
        except SolveError:
            raise failure from None


def _solve_scaled(
    A: Array, B: Array, C: Array, a: Weights, guess: Array | None, signs: Array | None, d: Array, weight: float
) -> DenseSolution:
    """With the states in the units d, and X in that of `weight`²."""
    A, B, C = A * d / d[:, None], B / d[:, None] * weight, C * d / weight
    if np.min(a) > 0:
        _require_stable(A, d)
    guess = None if guess is None else d[:, None] * guess / weight
    with np.errstate(all="ignore"):
        solution = _solve(A, B, _constant(C, signs), a, guess)
        if solution is None:
            _require_feasible(A, B, C, a, d, signs is not None)
        if solution is None or solution.pole_error > _POLE_ERROR:
            candidates = [found for found in (solution, _solve_in_schur_basis(A, B, C, a, signs)) if found]
            solution = min(candidates, key=lambda found: found.error + found.pole_error, default=None)
    if solution is None:
        raise SolveError(
            "the Riccati equation is too ill-conditioned to solve in float64: the system is nearly unstabilisable, or "
            "a closed-loop pole lies almost on the imaginary axis; add inputs or damping"
        )
    if _is_game(a) and (np.linalg.eigvals(A + np.minimum(a, 0) * B @ B.T @ solution.X).real >= 0).any():
        if mode := unreachable_mode(A, B * (np.asarray(a) < 0), unstable_only=True):
            raise NoStabilisingSolution("unstabilisable", mode[0], mode[1] / d[:, None])
        raise NoStabilisingSolution("negative")
    back = weight**2 / np.outer(d, d)
    return replace(solution, X=solution.X * back, uncertainty=solution.uncertainty * back)


def unreachable_mode(A: Array, B: Array, unstable_only: bool) -> tuple[complex, Array] | None:
    """An eigenvalue of A with a left eigenvector that is orthogonal to B to working precision, if one is found."""
    values, left = scipy.linalg.eig(A, left=True, right=False)
    size = matrix_norm(A) or 1.0
    B = B / (np.linalg.norm(B) or 1.0)
    candidates = np.flatnonzero(values.real >= -_ROUNDINGS * EPS * size) if unstable_only else np.arange(len(A))
    # The rank test on the likeliest few also covers repeated eigenvalues, whose eigenvectors are arbitrary.
    for i in candidates[np.argsort(np.linalg.norm(left[:, candidates].conj().T @ B, axis=1))][:3]:
        vectors, gaps, _ = np.linalg.svd(np.hstack([(A - values[i] * np.eye(len(A))) / size, B]), full_matrices=False)
        if gaps[-1] < _UNREACHED:
            return complex(values[i]), vectors[:, gaps < _UNREACHED]
    return None


def _is_game(a: Weights) -> bool:
    return bool(np.min(a) < 0 < np.max(a))


def _constant(C: Array, signs: Array | None) -> Array:
    return C.T @ C if signs is None else C.T * signs @ C


def _solve(A: Array, B: Array, CC: Array, a: Weights, guess: Array | None, blur: float = 0.0) -> DenseSolution | None:
    starts = chain([] if guess is None else [guess @ guess.T], _guesses(A, B, CC, a))
    return next(filter(None, (_refine(A, B, CC, a, X, blur) for X in starts)), None)


def _solve_in_schur_basis(A: Array, B: Array, C: Array, a: Weights, signs: Array | None) -> DenseSolution | None:
    """There each mode has its own entries, so rounding in the large ones does not swamp a pole close to the axis."""
    T, Q = scipy.linalg.schur(A)
    solution = _solve(T, Q.T @ B, _constant(C @ Q, signs), a, None, blur=matrix_norm(A))
    if solution is None:
        return None
    X = Q @ solution.X @ Q.T
    return replace(solution, X=(X + X.T) / 2, uncertainty=Q @ solution.uncertainty @ Q.T)


def _scaling(A: Array, G: Array, Q: Array) -> tuple[Array, float]:
    """Scales for the states, and one for X, that balance the Hamiltonian and keep its structure."""
    n, g, q = len(A), matrix_norm(G), matrix_norm(Q)
    weight = 2.0 ** np.round((np.log2(q) - np.log2(g)) / 4) if g and q else 1.0
    scales = np.log2(balancing(np.block([[A, G * weight**2], [Q / weight**2, A.T]])))
    return 2.0 ** np.round((scales[:n] - scales[n:]) / 2), weight


def _guesses(A: Array, B: Array, CC: Array, a: Weights) -> Iterator[Array]:
    n = len(A)
    if not np.any(a) or not CC.any():
        yield np.zeros((n, n))
        if not np.any(a):
            return
    H = np.block([[A, a * B @ B.T], [-CC, -A.T]])
    try:
        if n > _SIGN_FROM:
            yield _by_sign(H)
        _, U, stable = scipy.linalg.schur(H, sort="lhp")
        if stable == n:
            yield np.linalg.solve(U[:n, :n].T, U[n:, :n].T)
    except np.linalg.LinAlgError:
        return


def _by_sign(H: Array) -> Array:
    n = len(H) // 2
    S = _matrix_sign(H)
    S[np.diag_indices(2 * n)] += 1  # its null space is spanned by [I; X]
    Q, R = np.linalg.qr(S[:, n:])
    return -scipy.linalg.solve_triangular(R, Q.T @ S[:, :n], check_finite=False)


def _matrix_sign(H: Array) -> Array:
    """Newton's iteration, scaled by norms until it is close."""
    change = np.inf
    with progress("Riccati equation") as advance:
        for _ in range(60):
            inverse = np.linalg.inv(H)
            scale = np.sqrt(np.linalg.norm(inverse) / np.linalg.norm(H)) if change > 1e-2 else 1.0
            previous, H = H, (scale / 2) * H + inverse / (2 * scale)
            change = float(np.linalg.norm(H - previous) / np.linalg.norm(H))
            advance(1)
            if not change > 1e-6:
                return H
    raise np.linalg.LinAlgError("the Hamiltonian has eigenvalues on the imaginary axis")


def _refine(A: Array, B: Array, CC: Array, a: Weights, X: Array, blur: float) -> DenseSolution | None:
    """Newton steps from X. None unless they end at a verified stabilising solution.

    The entries of A are uncertain by `blur` times the unit roundoff.
    """
    X = (X + X.T) / 2
    norm, previous, stale = np.linalg.norm, np.inf, True
    for _ in range(40):
        if not np.isfinite(X).all():
            return None
        XB = X @ B
        if stale:
            (T, Q), gain = scipy.linalg.schur(A + a * B @ XB.T), XB
            is_graded = np.diagonal(T).max() >= -EPS * matrix_norm(T)
            if is_graded and not (np.diagonal(T).max() < 0 and _is_clearly_stable(A, a * B, XB, blur)):
                return None
        XA = X @ A
        residual = XA + XA.T + a * XB @ XB.T + CC
        step = solve_lyapunov(T, Q, -residual)
        step = (step + step.T) / 2
        size = float(norm(step) / (norm(X + step) or 1.0))
        slow = size > previous / 1.5
        if (
            size <= 2 * EPS
            or (slow and size < (1e-3 if stale or not np.any(a) else 1e-9))
            or (size < 1e-11 and previous < 1e-6)
        ):
            break
        X, previous = X + step, size
        moved = np.abs(a).max() * norm(B) * norm(X @ B - gain) > _STALE * np.abs(np.diagonal(T)).min()
        stale = bool(np.any(a)) and size > 1e-9 and (moved or slow)
    else:
        return None
    # A correction cannot see the rounding in its own residual: add the effect of one of that size.
    XA, XB = np.abs(X) @ (np.abs(A) + blur), np.abs(X) @ np.abs(B)
    level = XA + XA.T + abs(a) * XB @ np.abs(X @ B).T + np.abs(CC)
    noise = solve_lyapunov(T, Q, EPS * level * np.random.default_rng(0).uniform(-1, 1, X.shape))
    uncertainty = step + (noise + noise.T) / 2
    pole_shifts = np.einsum("im,im->i", Q.T @ (a * B), Q.T @ (uncertainty @ B))
    pole_error = float(np.abs(pole_shifts / np.diagonal(T)).max())
    error = float(max(EPS, norm(uncertainty) / (norm(X) or 1.0)))
    if not (max(error, pole_error) < 1e-2 and norm(residual) <= 1e-8 * norm(level)):
        return None
    if is_graded and not (np.abs(residual) <= 1e-8 * level).all():  # the corrections did not resolve the slow poles
        return None
    return DenseSolution(X, uncertainty, error, pole_error)


def _is_clearly_stable(A: Array, left: Array, right: Array, blur: float) -> bool:
    """Whether A + left rightᵀ stays stable if each entry is rounded. A slow pole may, however fast the others are."""
    closed = A + left @ right.T
    values, W, V = scipy.linalg.eig(closed, left=True)
    sizes = np.abs(A) + blur + np.abs(left) @ np.abs(right.T)
    doubts = np.abs(closed @ V - V * values) + _ROUNDINGS * EPS * sizes @ np.abs(V)
    shifts = (np.abs(W) * doubts).sum(axis=0) / np.abs((W.conj() * V).sum(axis=0))
    return bool((values.real + shifts < 0).all())


def _require_stable(A: Array, scales: Array) -> None:
    if np.linalg.eigvals(A).real.max() >= -_ROUNDINGS * EPS * matrix_norm(A):
        values, vectors = np.linalg.eig(A)
        worst = np.argmax(values.real)
        raise NoStabilisingSolution("unstable", values[worst], scales * vectors[:, worst])


def _require_feasible(A: Array, B: Array, C: Array, a: Weights, scales: Array, indefinite: bool) -> None:
    """Raise the reason for which no solution can be found, if there is one other than rounding."""
    if np.min(a) > 0:
        raise NoStabilisingSolution("gain")
    if not np.any(a):
        _require_stable(A, scales)
    elif mode := unreachable_mode(A, B * (np.asarray(a) < 0), unstable_only=True):
        raise NoStabilisingSolution("unstabilisable", mode[0], mode[1] / scales[:, None])
    elif (mode := unreachable_mode(A.T, C.T, unstable_only=True)) and mode[0].real <= 1e-7 * matrix_norm(A):
        raise NoStabilisingSolution("marginal", mode[0], scales[:, None] * mode[1])
    elif _is_game(a):
        raise NoStabilisingSolution("gain")
    elif indefinite:
        raise NoStabilisingSolution("indefinite")

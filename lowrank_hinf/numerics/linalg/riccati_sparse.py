"""A low-rank factor of the stabilising solution of AᵀXE + EᵀXA + a EᵀXBBᵀXE + CᵀC = 0, for sparse A and E."""

import numpy as np

from ...errors import SolveError
from ..runtime.checks import EPS, Array
from ..runtime.progress import progress
from .adi import MOST_STEPS, Adi
from .failures import NoStabilisingSolution, Stalled
from .lowrank import FactorSum, principal_factor
from .pencil import Pencil
from .stability import Mode, eigenvector, unstable_mode
from .tall import add_times, inner, times

MOST_MODES = 60
_SCHUR_FORMS = 3  # what the dense solver costs from a good start
_RETRIED_FROM = 1500  # states; below, the dense solver is quicker than a second try
_MOST_COLUMNS = 3000
_MOST_ANSWERS, _ROUGHEST, _DIVERGED = 30, 1e-3, 1e12  # of a game: solves, the residual of one, and the growth of that
# Columns before the factor is first compressed. For a few outputs once at the end is enough, if memory allows.
_LEAST_BATCH, _MOST_BATCH, _BATCH_ENTRIES = 320, 640, 2**26


def solve_sparse_riccati(
    pencil: Pencil,
    B: Array,
    C: Array,
    a: float,
    tol: float,
    patient: bool = True,
    truncation: float | None = None,
    acting: Array | None = None,
) -> Array:
    """Z with X = Z Zᵀ and a relative residual of `tol`, or as small as rounding allows. Both branch and residual
    are verified. Raises `NoStabilisingSolution`, or `SolveError` if the iteration fails.

    Unless `patient`, it fails as soon as it has taken a fair share of the dense solver's time. With `truncation`, the
    verified factor then loses its columns below that relative size, which lower the residual but hardly change X.
    `acting` is as for `Adi`.
    """
    budget = np.inf if patient else _SCHUR_FORMS
    if a >= 0 and (mode := unstable_mode(pencil)):
        raise NoStabilisingSolution("unstable", mode.value, mode.V)
    batch = int(np.clip(_BATCH_ENTRIES // pencil.n, _LEAST_BATCH, _MOST_BATCH))
    total = FactorSum(pencil.n, max(1e-3 * np.sqrt(tol), 1e-13), batch=batch)
    adi = Adi(pencil.T, np.ascontiguousarray(C.T), B, a, acting)
    try:
        _iterate(adi, total, tol, budget)
    except NoStabilisingSolution:
        raise
    except SolveError:
        if a >= 0 or (not patient and (pencil.n < _RETRIED_FROM or adi.schur_forms >= budget)):
            raise
        # An unstable mode that the input barely reaches can wreck the iteration: mirror those first and retry.
        total = FactorSum(pencil.n, total.threshold, batch=batch)
        adi = Adi(pencil.T, np.ascontiguousarray(C.T), B, a, acting)
        if not _stabilise(adi, total, B):
            raise
        _iterate(adi, total, tol, budget)
    if a:  # from zero the iteration finds the smallest solution, which leaves the modes that C cannot see
        _stabilise(adi, total, B)
    blocks = [total.factor()] if truncation is None else total.blocks
    _verify_residual(pencil.T, blocks, B if acting is None else B * acting, C, a, tol)
    return blocks[0] if truncation is None else principal_factor(blocks, truncation)


def solve_sparse_game(
    pencil: Pencil, B: Array, C: Array, players: Array, tol: float, truncation: float | None
) -> Array:
    """The same for the indefinite term - EᵀX B diag(players) BᵀX E, as a sum of solutions for the controls alone.

    Each takes the residual of those before for its constant term, in their closed loop (Lanzon, Feng, Anderson and
    Rotkowitz, 2008). The sum rises quadratically to the semidefinite stabilising solution, if there is one.
    """
    gain = np.zeros(B.shape) if pencil.right is None else pencil.right
    loop, blocks, start, controls = pencil, list[Array](), np.linalg.norm(C) ** 2, players > 0
    for _ in range(_MOST_ANSWERS):
        size = np.linalg.norm(C) ** 2
        if blocks and size <= tol * start:
            if unstable_mode(loop):
                break
            return principal_factor(blocks, truncation or 1e-3 * np.sqrt(tol))
        if size > _DIVERGED * start > 0:
            break
        try:
            accuracy = min(_ROUGHEST, tol * start / size) if blocks else tol
            blocks.append(Z := solve_sparse_riccati(loop, B, C, -1.0, accuracy, bool(blocks), acting=controls))
        except SolveError:
            if not blocks:
                raise
            break
        added = pencil.T.mass(times(Z, inner(Z, B)))
        gain, C = gain - added * players, added[:, ~controls].T
        loop = pencil.with_feedback(B, gain)
        start = max(start, np.linalg.norm(added[:, controls]) ** 2) if len(blocks) == 1 else start
    raise NoStabilisingSolution("gain")


def _iterate(adi: Adi, total: FactorSum, tol: float, budget: float) -> None:
    """The `budget` is in Schur forms."""
    start = best = float(np.linalg.norm(adi.residual)) ** 2
    size, best_step = start, 0
    with progress("Riccati equation") as advance:
        while size > tol * start:
            stalled = adi.steps >= MOST_STEPS or adi.schur_forms >= budget or adi.steps > best_step + 150
            if stalled or not size < 1e16 * start or total.columns > _MOST_COLUMNS:
                raise Stalled(
                    f"the low-rank Riccati iteration stalled at a relative residual of {best / start:.1e} after "
                    f"{adi.steps} steps: the solution is not of low rank, as with very light damping or many outputs",
                    np.hstack(total.blocks) if size < start else None,
                )
            total.add(adi.step())
            advance(1)
            size = float(np.linalg.norm(adi.residual)) ** 2
            if size < 0.9 * best:
                best, best_step = size, adi.steps


def _stabilise(adi: Adi, total: FactorSum, B: Array) -> int:
    """Mirror the closed loop's unstable modes, which leaves the residual as it is. Returns how many there were."""
    for count in range(MOST_MODES):
        mode = unstable_mode(adi.pencil)
        if mode is None:
            return count
        _require_movable(mode, B, adi)
        total.add(adi.extend(mode.V, mode.S, np.zeros((adi.residual.shape[1], len(mode.S)))))
    raise SolveError(f"the low-rank Riccati solver handles up to {MOST_MODES} unstable modes, and there are more")


def _require_movable(mode: Mode, B: Array, adi: Adi) -> None:
    if adi.a > 0:
        raise NoStabilisingSolution("gain")
    B = B if adi.acting is None else B * adi.acting
    if np.linalg.norm(mode.V.T @ B) <= 1e-9 * np.linalg.norm(mode.V) * np.linalg.norm(B):
        raise NoStabilisingSolution("unstabilisable", mode.value, mode.V)
    if mode.marginal:
        raise NoStabilisingSolution("marginal", mode.value, eigenvector(adi.pencil.T, mode.value))


def _verify_residual(dual: Pencil, Z: list[Array], B: Array, C: Array, a: float, tol: float) -> None:
    """The residual of the factor itself, not the iteration's record of it, by the power method."""
    gain = dual.mass(_applied_square(Z, B))
    v, size = np.random.default_rng(2).standard_normal((dual.n, 2)), 0.0
    for _ in range(3):
        v = dual.projected(v / (np.linalg.norm(v) or 1.0))
        XEv, XAv = np.hsplit(_applied_square(Z, np.hstack([dual.T.mass(v), dual.T.apply(v)])), 2)
        v = dual.apply(XEv) + dual.mass(XAv) + a * gain @ (gain.T @ v) + dual.projected(C.T @ (C @ v))
        size = float(np.linalg.norm(v))
    scale = np.linalg.norm(C) ** 2 + abs(a) * np.linalg.norm(gain) ** 2
    rounding = EPS * np.prod(dual.shifts.norms) * sum(np.linalg.norm(block) ** 2 for block in Z)
    if not size <= 100 * (max(tol, 1e-13) * scale + rounding):
        raise SolveError(
            f"the low-rank Riccati solution fails its check, with a relative residual of {size / scale:.1e}"
        )


def _applied_square(Z: list[Array], X: Array) -> Array:
    """Z Zᵀ X block by block: for so few columns, putting the blocks side by side would take most of the time."""
    out = np.zeros(X.shape)
    for block in Z:
        add_times(out, block, inner(block, X))
    return out

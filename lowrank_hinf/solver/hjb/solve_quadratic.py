"""Degree 2: which Riccati equation each energy has, which solver it goes to, and why it may have no solution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...errors import InfeasibleError, SolveError
from ...numerics.linalg.adi import MOST_STEPS, Adi
from ...numerics.linalg.failures import CONDITIONS, NoStabilisingSolution, format_mode, states_in
from ...numerics.linalg.lowrank import signed_factor
from ...numerics.linalg.lyapunov_operator import Remembering
from ...numerics.linalg.riccati import DENSE_UP_TO, in_standard_form, is_low_rank, require_dense_riccati, solve_riccati
from ...numerics.linalg.riccati_dense import solve_dense_riccati, unreachable_mode
from ...numerics.linalg.riccati_gain import solve_gain
from ...numerics.runtime.checks import EPS, Array, Matrix, dense, is_sparse
from ...numerics.runtime.threads import own_threads
from ...plants.systems.dynamics import Dynamics
from .equation import Equation, GammaTooSmall
from .quadratic import Factor, Implicit, Quadratic

Explanation: TypeAlias = Callable[[NoStabilisingSolution], str]

_NEGLIGIBLE = 0.1  # of the residual asked for: a smaller eigenvalue of W₂ no longer changes the energy
_NEGLIGIBLE_PART = 0.01  # of the residual asked for, in a vector that an implicit W₂ is applied to
_IMPLICIT_FROM = 1500  # states; below, the dense solver takes seconds, and its W₂ holds at every state
_MANY_OUTPUTS = 200  # a factor for more would take longer than the gain's method, and more memory
_FEW_SHIFTS = 150  # with more, the dense solver is the faster, where it applies


@dataclass(frozen=True, eq=False)
class _Standard:
    """The Riccati equation for the weight I and no cross term: for A + B gainᵀ, and the cost Cᵀ diag(signs) C."""

    B: Matrix
    C: Matrix
    gain: Array | None
    signs: Array | None = None


def solve_quadratic(
    equation: Equation, tol: float | None = None, implicit_tol: float | None = None, explain: Explanation | None = None
) -> Quadratic:
    """With `tol`, a large system gets a low-rank or an implicit solution with that relative residual.

    Each digit makes every use of the second slower, so it may be given a tolerance of its own. A caller whose
    user knows the equation by other names may `explain` a failure itself.
    """
    dynamics = equation.dynamics
    players = equation.players if equation.is_game else None
    equation.structure.taylor(1)  # refuses a plant that has no series
    try:
        if equation.direction < 0:
            return _solve_past(equation)
        if tol is not None and _is_implicit(equation) and (implicit := _solve_implicit(equation, implicit_tol or tol)):
            return implicit
        form, truncation = _standard(equation), None if tol is None else np.sqrt(_NEGLIGIBLE * tol)
        found = solve_riccati(
            dynamics.A, dynamics.mass, form.B, form.C, equation.a, tol, form.gain, truncation, form.signs, players
        )
    except NoStabilisingSolution as failure:
        if equation.is_game and failure.cause in CONDITIONS:
            raise GammaTooSmall(f"the Riccati equation of the game {CONDITIONS[failure.cause]}") from None
        raise InfeasibleError(explain(failure) if explain else _explain(failure, equation)) from None
    factor = Factor(dynamics.mass.apply(found.Z, transpose=True), found.Z, found.signs)
    return Quadratic(equation, factor, found.error, found.pole_error, open_loop=found.pencil)


def solve_projected(
    equation: Equation, A: Array, B: Array, Q: Array, cross: Array, guess: Array | None
) -> tuple[Array, float]:
    """W₂ and its rounding error, for the equation with these small matrices in the place of its own.

    Q is the weight of the state, and `guess` the factor of an approximate solution.
    """
    if (S := equation.input_scaling) is not None:
        B, cross = B @ S, cross @ S
    signs = equation.a * equation.players
    C, weights = _signed_rows(Q, signs * cross @ cross.T)
    solution = solve_dense_riccati(A + signs * B @ cross.T, B, C, signs, guess, weights)
    return solution.X, solution.error


def needs_dense_riccati(dynamics: Dynamics) -> bool:
    """For a future energy or a regulator on a compressed backend."""
    outputs = 0 if dynamics.n >= _IMPLICIT_FROM else dynamics.C.shape[0]
    return not is_low_rank(dynamics.A, dynamics.mass.E, dynamics.B.shape[1], outputs)


def _is_implicit(equation: Equation) -> bool:
    dynamics, cost = equation.dynamics, equation.cost
    many = cost.Q is not None or cost.N is not None or dynamics.C.shape[0] > min(_MANY_OUTPUTS, dynamics.n // 12)
    large = dynamics.n >= _IMPLICIT_FROM and is_low_rank(dynamics.A, dynamics.mass.E, dynamics.B.shape[1], 0)
    return many and large and not equation.is_dual


def _scaled(equation: Equation) -> tuple[Matrix, Array | None]:
    """B and the cross term for the inputs whose weight is I."""
    B, cross, S = equation.dynamics.B, equation.cross, equation.input_scaling
    return (B, cross) if S is None else (B @ S, None if cross is None else cross @ S)


def _standard(equation: Equation) -> _Standard:
    (B, cross), C, a, cost = _scaled(equation), equation.dynamics.C, equation.a, equation.cost
    gain = None if cross is None else a * cross * equation.players
    if cost.Q is None and cost.N is None:
        if (D := equation.feedthrough) is not None:  # the weight of C x is then I + a D R⁻¹ Dᵀ, whose root is taken
            U, small = np.linalg.qr(D)
            values, vectors = np.linalg.eigh(a * small @ equation.over_weight(small.T))
            C = dense(C) + U @ vectors * (np.sqrt(np.maximum(1 + values, 0)) - 1) @ (C.T @ U @ vectors).T
        return _Standard(B, C, gain)
    require_dense_riccati(equation.dynamics.n)
    Q = dense(sp.csr_array(C.T @ C) if cost.Q is None and is_sparse(C) else C.T @ C if cost.Q is None else cost.Q)
    removed = np.zeros_like(Q) if cross is None else gain @ cross.T
    rows, signs = _signed_rows(Q, removed)
    return _Standard(B, rows, gain, signs)


def _signed_rows(Q: Array, removed: Array) -> tuple[Array, Array | None]:
    """C and signs with Cᵀ diag(signs) C = Q + `removed`, where the second is what the cross term takes away."""
    factor, signs = signed_factor(Q + removed, np.abs(np.diagonal(Q)) + np.abs(np.diagonal(removed)))
    return factor.T if factor.size else np.zeros((1, len(Q))), signs


def _solve_implicit(equation: Equation, tol: float) -> Quadratic | None:
    """None if the dense solver is to take over."""
    (B, cross), pencil, S = _scaled(equation), equation.dynamics.pencil(), equation.input_scaling
    small = pencil.n <= DENSE_UP_TO
    cross = np.zeros(B.shape) if cross is None else cross
    try:
        with own_threads():
            most = _FEW_SHIFTS if small else MOST_STEPS
            gain, operator = solve_gain(
                pencil, dense(B), cross, equation.state_weight, equation.a * equation.players, tol, most
            )
    except SolveError as error:
        if isinstance(error, NoStabilisingSolution) or not small:
            raise
        return None
    W2 = Implicit(Remembering(operator, _NEGLIGIBLE_PART * tol), gain if S is None else gain * equation.players @ S.T)
    return Quadratic(equation, W2, tol, 0.0, open_loop=pencil)


def refuse_singular_past(equation: Equation) -> None:
    """Refuse a past energy whose Y = W₂⁻¹ is of low numerical rank, without the cost of the dense equation."""
    dynamics = equation.dynamics
    n, m = dynamics.dimension, dynamics.B.shape[1]
    if equation.direction > 0 or m > n // 12:
        return
    if n > DENSE_UP_TO:
        raise _unreachable(f"{m} inputs for {n} states, and Y = W₂⁻¹ would have to be dense and invertible")
    if n < 300 or not is_low_rank(dynamics.A, dynamics.mass.E, dynamics.C.shape[0], m):
        return
    dual, pencil = _standard(equation.of_kind("dual")), dynamics.pencil()
    pencil = pencil if dual.gain is None else pencil.with_feedback(dual.gain, dense(dual.B))
    adi = Adi(pencil, dense(dual.C).T, dense(dual.B), -equation.eta)
    goal, rank = 1e-9 * np.linalg.norm(adi.residual), 0
    try:
        while rank < 0.8 * n and adi.steps < 300 and (size := np.linalg.norm(adi.residual)) < 1e15 * goal:
            if size <= goal:
                raise _unreachable(f"Y = W₂⁻¹ has a numerical rank of at most {rank} for {n} states")
            try:
                rank += adi.step().shape[1]
            except SolveError:
                return  # the dense solver will say what is wrong
    finally:
        adi.pencil.release()


def _solve_past(equation: Equation) -> Quadratic:
    dynamics, eta, mass = equation.dynamics, equation.eta, equation.dynamics.mass
    refuse_singular_past(equation)
    require_dense_riccati(dynamics.n)
    dual = _standard(equation.of_kind("dual"))
    shifted = dense(dynamics.A) + (0 if dual.gain is None else dual.gain @ dual.B.T)
    with in_standard_form(shifted, mass, dual.C.T, dual.B.T) as (A, B, C):
        try:
            Y = solve_dense_riccati(A.T, C.T, B.T, -eta)
        except NoStabilisingSolution as failure:
            if eta < 0:
                raise
            # An unstable mode that the output does not weigh is reached for free: W₂ is singular, and there is no Y.
            try:
                W = solve_dense_riccati(-A, B, np.sqrt(eta) * C, -1.0)
            except SolveError:
                raise failure from None
            return Quadratic(equation, _lifted(equation, W.factor()), W.error + EPS * mass.condition, W.pole_error)
    try:
        root = np.linalg.cholesky(Y.X)
        Z = scipy.linalg.solve_triangular(root, np.eye(len(A)), lower=True).T
        condition = np.linalg.norm(np.sqrt(np.diagonal(Y.X))[:, None] * Z) ** 2
        error = max(EPS * condition, float(np.linalg.norm(Z.T @ Y.uncertainty @ Z))) + EPS * mass.condition
    except np.linalg.LinAlgError:
        error = np.inf
    if not error < 0.1:
        mode = unreachable_mode(A, B, unstable_only=False) if len(A) <= 50 else None
        detail = mode and f", and the mode at {format_mode(mode[0])} is unreachable{states_in(mass.lifted(mode[1]))}"
        raise _unreachable(f"Y = W₂⁻¹ is singular to working precision{detail or ''}")
    return Quadratic(equation, _lifted(equation, Z), error, Y.pole_error, mass.lifted(root))


def _lifted(equation: Equation, Z: Array) -> Factor:
    mass = equation.dynamics.mass
    dual = mass.solve(mass.lifted(Z), transpose=True)
    return Factor(Z if mass.constraint is None else mass.apply(dual, transpose=True), dual)


def _unreachable(detail: str) -> SolveError:
    return SolveError(
        f"the past energy is too ill-conditioned to keep any digits, because the inputs cannot reach every state: "
        f"{detail}; use dual_past_energy, or reach_energy for a few quantities such as the outputs"
    )


def _explain(failure: NoStabilisingSolution, equation: Equation) -> str:
    kind, eta, mode, states = equation.kind, equation.eta, failure.mode, failure.states
    forwards = equation.primal.direction > 0
    if failure.cause == "indefinite":
        weights = "Q" if equation.cost.N is None else "Q - N R⁻¹ Nᵀ"
        return (
            f"the cost is unbounded below, or has no stabilising minimiser: {weights} is negative along a motion that "
            f"the inputs can sustain; make Q larger{'' if equation.cost.N is None else ', or N smaller'}"
        )
    if failure.cause == "gain" or (failure.cause == "unstable" and equation.feedthrough is not None):
        return (
            f"gamma = {(1 - eta) ** -0.5:.6g} (eta = {eta:.6g}) is infeasible: it is not above the smallest gamma for "
            f"which the {kind} energy exists{'' if equation.feedthrough is None else ', with its feedthrough D'}; "
            f"smallest_gamma(system, kind='{kind}') computes that limit"
        )
    if failure.cause == "unstable":
        return (
            f"eta = {eta:.6g} is infeasible: A has an unstable or marginal eigenvalue at {mode}{states}, so the "
            f"{kind} energy is {'infinite' if forwards else 'not defined'} for eta <= 0; use eta > 0, that is, "
            f"a gamma above smallest_gamma(system, kind='{kind}') = 1"
        )
    if failure.cause == "marginal":
        hidden_from, remedy = (
            ("the output", "an output that weighs") if forwards else ("the input", "an input that moves")
        )
        if equation.cost.Q is not None:
            hidden_from, remedy = "Q", "an entry to Q that weighs"
        return (
            f"the mode at {mode} lies on the imaginary axis and is hidden from {hidden_from}{states}; damp it, or add "
            f"{remedy} it"
        )
    if forwards:
        return (
            f"the system is not stabilisable: B does not reach the unstable mode at {mode}{states}; add an input that "
            "does"
        )
    return (
        f"the system is not detectable: C does not see the unstable mode at {mode}{states}, and B does not reach all "
        "states; add an output that sees it"
    )

"""Degree 2: the Riccati equation of either energy, and its closed loop."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ..errors import InfeasibleError, SolveError
from ..linalg.adi import Adi
from ..linalg.failures import NoStabilisingSolution, format_mode, states_in
from ..linalg.pencil import Pencil
from ..linalg.riccati import (
    DENSE_UP_TO,
    is_low_rank,
    require_dense_riccati,
    semidefinite_factor,
    solve_riccati,
)
from ..linalg.riccati_dense import solve_dense_riccati, unreachable_mode
from ..linalg.tall import add_times, inner, times
from ..runtime.checks import EPS, Array, dense
from .equation import Equation

LOST_DIGITS = 1e-7  # an estimated rounding error above this earns a warning
_NEGLIGIBLE = 0.1  # of the residual asked for: a smaller eigenvalue of W₂ no longer changes the energy
_SMALL = 100  # states; up to here no product takes long enough to matter


@dataclass(frozen=True, eq=False)
class Quadratic:
    """W₂ = Z Zᵀ, with `dual` = E⁻ᵀ Z. For the past energy `root` is Z⁻ᵀ, in whose coordinates W₂ is the identity."""

    equation: Equation
    Z: Array
    dual: Array
    error: float
    pole_error: float
    root: Array | None = None
    open_loop: Pencil | None = None

    def costates(self, X: Array) -> Array:
        """E⁻ᵀ W₂ X."""
        if self._whole is not None:
            return times(self._whole, X)
        return times(self.dual, inner(self.Z, X))

    def costate_forcing(self, r: Array, q: Array) -> Array:
        """q + W₂ E⁻¹ r, in the place of q: how forcing in both equations drives the costate's correction."""
        if self._whole is not None:
            return add_times(q, self._whole.T, r)
        return add_times(q, self.Z, inner(self.dual, r))

    @cached_property
    def _whole(self) -> Array | None:
        """E⁻ᵀW₂ as one matrix, where that is smaller than its factors and as accurate."""
        n, rank = self.Z.shape
        return self.dual @ self.Z.T if 2 * rank > n > _SMALL and self.root is None else None

    @cached_property
    def gain(self) -> Array:
        """W₂ E⁻¹ B."""
        return self.Z @ (self.equation.dynamics.B.T @ self.dual).T

    @cached_property
    def loop(self) -> Pencil:
        """The closed loop, in the direction of time in which it is stable."""
        equation, dynamics = self.equation, self.equation.dynamics
        A, E, B = dynamics.A, dynamics.mass.E, dynamics.B
        if equation.direction > 0 and is_low_rank(A, E, B.shape[1] if equation.a else 0, 0):
            pencil = self.open_loop or Pencil.of(A, E)
            return pencil.with_feedback(dense(B), equation.a * self.gain) if equation.a else pencil
        return Pencil.of(equation.direction * (dense(A) + equation.a * (B @ self.gain.T)), E)

    def loss_of_digits(self, error: float) -> str | None:
        """The warning that is due for an estimated relative rounding error, if any."""
        if error <= LOST_DIGITS:
            return None
        cause = (
            "the inputs barely reach some states, so W₂⁻¹ is ill-conditioned; use fewer states or more inputs"
            if self.root is not None
            else "the Riccati equation or E is ill-conditioned; rescale the states, or move eta away from its limit"
        )
        digits = max(0, int(-np.log10(error)))
        return f"the {self.equation.kind} energy has lost digits and keeps about {digits}: {cause}"


def solve_quadratic(equation: Equation, tol: float | None = None) -> Quadratic:
    """With `tol`, a low-rank solution with that relative residual is used where there is one."""
    dynamics = equation.dynamics
    try:
        if equation.kind == "past":
            return _solve_past(equation)
        truncation = None if tol is None else np.sqrt(_NEGLIGIBLE * tol)
        found = solve_riccati(dynamics.A, dynamics.mass, dynamics.B, dynamics.C, equation.a, tol, None, truncation)
    except NoStabilisingSolution as failure:
        raise InfeasibleError(_explain(failure, equation)) from None
    Z = dynamics.mass.apply(found.Z, transpose=True)
    return Quadratic(equation, Z, found.Z, found.error, found.pole_error, open_loop=found.pencil)


def refuse_singular_past(equation: Equation) -> None:
    """Refuse a past energy whose Y = W₂⁻¹ is of low numerical rank, without the cost of the dense equation."""
    dynamics = equation.dynamics
    n, m = dynamics.B.shape
    if equation.kind != "past" or m > n // 12:
        return
    if n > DENSE_UP_TO:
        raise _unreachable(f"{m} inputs for {n} states, and Y = W₂⁻¹ would have to be dense and invertible")
    if n < 300 or not is_low_rank(dynamics.A, dynamics.mass.E, dynamics.C.shape[0], m):
        return
    adi = Adi(Pencil.of(dynamics.A, dynamics.mass.E), dense(dynamics.B), dense(dynamics.C).T, -equation.eta)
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
    dynamics, eta = equation.dynamics, equation.eta
    refuse_singular_past(equation)
    require_dense_riccati(dynamics.n)
    mass = dynamics.mass
    A, B, C = mass.solve(dense(dynamics.A)), mass.solve(dense(dynamics.B)), dense(dynamics.C)
    try:
        Y = solve_dense_riccati(A.T, C.T, B.T, -eta)
    except NoStabilisingSolution as failure:
        if eta < 0:
            raise
        # An unstable mode that the output does not weigh is reached for free: W₂ is singular, and Y does not exist.
        try:
            W = solve_dense_riccati(-A, B, np.sqrt(eta) * C, -1.0)
        except SolveError:
            raise failure from None
        Z = semidefinite_factor(W.X)
        return Quadratic(equation, Z, mass.solve(Z, transpose=True), W.error + EPS * mass.condition, W.pole_error)
    try:
        root = np.linalg.cholesky(Y.X)
        Z = scipy.linalg.solve_triangular(root, np.eye(len(A)), lower=True).T
        condition = np.linalg.norm(np.sqrt(np.diagonal(Y.X))[:, None] * Z) ** 2
        error = max(EPS * condition, float(np.linalg.norm(Z.T @ Y.uncertainty @ Z))) + EPS * mass.condition
    except np.linalg.LinAlgError:
        error = np.inf
    if not error < 0.1:
        mode = unreachable_mode(A, B, unstable_only=False) if len(A) <= 50 else None
        detail = "" if mode is None else f", and the mode at {format_mode(mode[0])} is unreachable{states_in(mode[1])}"
        raise _unreachable(f"Y = W₂⁻¹ is singular to working precision{detail}")
    return Quadratic(equation, Z, mass.solve(Z, transpose=True), error, Y.pole_error, root)


def _unreachable(detail: str) -> SolveError:
    return SolveError(
        f"the past energy is too ill-conditioned to keep any digits, because the inputs cannot reach every state: "
        f"{detail}; use dual_past_energy, or reach_energy for a few quantities such as the outputs"
    )


def _explain(failure: NoStabilisingSolution, equation: Equation) -> str:
    kind, eta, mode, states = equation.kind, equation.eta, failure.mode, failure.states
    hidden_from = "the output" if kind == "future" else "the input"
    if failure.cause == "gain":
        return (
            f"gamma = {(1 - eta) ** -0.5:.6g} (eta = {eta:.6g}) is infeasible: it is not above the smallest gamma for "
            f"which the {kind} energy exists; smallest_gamma(system, kind='{kind}') computes that limit"
        )
    if failure.cause == "unstable":
        return (
            f"eta = {eta:.6g} is infeasible: A has an unstable or marginal eigenvalue at {mode}{states}, so the "
            f"{kind} energy is {'infinite' if kind == 'future' else 'not defined'} for eta <= 0; use eta > 0, that is, "
            f"a gamma above smallest_gamma(system, kind='{kind}') = 1"
        )
    if failure.cause == "marginal":
        return (
            f"the mode at {mode} lies on the imaginary axis and is hidden from {hidden_from}{states}; damp it, or "
            f"add {'an output that weighs' if kind == 'future' else 'an input that moves'} it"
        )
    if kind == "future":
        return (
            f"the system is not stabilisable: B does not reach the unstable mode at {mode}{states}; add an input that "
            "does"
        )
    return (
        f"the system is not detectable: C does not see the unstable mode at {mode}{states}, and B does not reach all "
        "states; add an output that sees it"
    )

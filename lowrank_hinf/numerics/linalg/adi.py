"""The low-rank ADI iteration with adaptive shifts, and its Riccati form.

For a pencil (A, E) it builds X = sum of Z Zᵀ in  A X Eᵀ + E X Aᵀ + a E X B Bᵀ X Eᵀ + R Rᵀ = 0.  If a block V
satisfies A V = E V S + R T, and Y solves Y S + Sᵀ Y + a VᵀBBᵀV = TᵀT, then adding V Y⁻¹ Vᵀ to X leaves the same
equation with R + E V Y⁻¹ Tᵀ for R and the feedback in A. With a < 0 this is RADI (Benner, Bujanović, Kürschner and
Saak, 2018); the form holds for either sign, and with T = 0 it mirrors an unstable mode.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...errors import SolveError
from ..runtime.checks import Array
from .failures import NoStabilisingSolution
from .pencil import Pencil
from .tall import add_times, inner, times

MOST_STEPS = 600
_CYCLE, _CYCLE_GAIN = 8, 0.003  # one set of Ritz values gives this many shifts, or enough for this predicted gain
_MOST_USES = 2  # of one shift in such a list; if it needs more, its Ritz value is too crude to go on
_SKETCH = 2  # random combinations of the residual's columns, which stand for all
_HISTORY = 12  # vectors on which the Ritz values are found
_INDEPENDENT = 1e-12  # squared singular values of those below this are rounding


class Ritz(NamedTuple):
    """Approximate eigenvalues, their vectors in `basis`, and each one's share of the residual."""

    values: Array
    basis: Array
    vectors: Array
    shares: Array


class Adi:
    """The state of the iteration: `pencil` is the closed loop so far, and `residual` the factor R."""

    def __init__(
        self, pencil: Pencil, residual: Array, B: Array | None = None, a: float = 0.0, acting: Array | None = None
    ) -> None:
        """The columns of B that are not `acting` are left out of the quadratic term, but may be in the feedback."""
        self.acting = acting
        self.pencil, self.residual = pencil, np.array(pencil.projected(residual), order="C")
        self.B, self.a = B if a else None, a
        self.used: list[complex] = []
        self._rng = np.random.default_rng(0)
        self._sketch = self._new_sketch()
        self._history: list[Array] = []
        self._queue: list[complex] = []
        self._ritz: Ritz | None = None
        self._unprepared = False

    @property
    def steps(self) -> int:
        return len(self.used)

    @property
    def schur_forms(self) -> float:
        """How many Schur forms of the pencil would have taken as long as the steps so far."""
        return self.pencil.in_schur_forms(self.used, self.residual.shape[1])

    @property
    def choosing(self) -> bool:
        """Whether the next step finds new shifts, so that `ritz_pairs` costs nothing extra now."""
        return not self._queue

    def step(self) -> Array:
        """Take one step and return its block Z."""
        shift, self._ritz = self._next_shift(), None
        try:
            V = self.pencil.solver(shift)(self.residual)
        except SolveError:  # the shift hit a pole exactly
            shift *= 1.07
            V = self.pencil.solver(shift)(self.residual)
        self.used.append(shift)
        sketch = self._sketched(V)
        if isinstance(shift, complex):  # one solve serves the conjugate pair, in real arithmetic from here on
            self._history += [sketch.real, sketch.imag]
            V = V.view(np.float64)
        else:
            self._history.append(sketch)
        S = _real_form(shift)
        if self.B is None:
            return self._extend_each(V, S)
        identity = np.eye(self.residual.shape[1])
        return self.extend(V, np.kron(identity, S), np.kron(identity, np.eye(1, len(S))))

    def extend(self, V: Array, S: Array, T: Array) -> Array:
        """For the Riccati form: add the block V, which satisfies A V = E V S + R T, and return its Z."""
        assert self.B is not None
        reach = inner(V, self.B) if self.acting is None else inner(V, self.B) * self.acting
        root = self._inverse_root(S, T.T @ T - self.a * reach @ reach.T)
        Z = times(V, root)
        EZ = self.pencil.mass(Z)
        add_times(self.residual, EZ, (T @ root).T)
        gain = times(EZ, self.a * root.T @ reach)
        if self.pencil.left is not None:
            gain += self.pencil.left
        self.pencil = self.pencil.with_feedback(gain, self.B)
        return Z

    def _extend_each(self, V: Array, S: Array) -> Array:
        """Without the quadratic term the columns of R do not couple, and each has len(S) adjacent columns of V."""
        root = self._inverse_root(S, np.eye(len(S), 1) @ np.eye(1, len(S)))
        if len(S) == 1:
            self.residual += root.item() ** 2 * self.pencil.mass(V)
            return np.multiply(V, root.item(), out=V)
        parts = V.reshape(-1, len(S))
        self.residual += self.pencil.mass(times(parts, root @ root[:1].T).reshape(self.residual.shape))
        return times(parts, root).reshape(V.shape)

    def _inverse_root(self, S: Array, right: Array) -> Array:
        """A factor of Y⁻¹, where Y S + Sᵀ Y = right."""
        if not np.isfinite(right).all():
            raise SolveError("the low-rank iteration overflowed")
        Y = scipy.linalg.solve_continuous_lyapunov(S.T, right)
        try:
            return np.linalg.inv(np.linalg.cholesky((Y + Y.T) / 2)).T
        except np.linalg.LinAlgError:
            if self.a > 0:
                raise NoStabilisingSolution("gain") from None
            raise SolveError("the low-rank iteration broke down") from None

    def keep(self, directions: Array) -> None:
        """Iterate on these combinations of the residual's columns alone."""
        self.residual, self._sketch = times(self.residual, directions), directions.T @ self._sketch
        self._ritz = None

    def plan_for_response(self, goal: float, slow_shift: complex) -> float:
        """Choose shifts for the trajectories that the residual still starts, and return their estimated L² norm.

        That weighs a fast mode less than the residual's own norm does. A solve with `slow_shift` reveals the slow
        modes that hide beneath the fast ones.
        """
        self._sketch, self._ritz = self._new_sketch(), None
        self._history.append(self.pencil.solver(slow_shift)(times(self.residual, self._sketch)).T)
        values, _, _, shares = self.ritz_pairs()
        samples = 1 if self.residual.shape[1] <= _SKETCH else _SKETCH
        responses = shares / np.sqrt(2 * samples * self._decay_rates(values))
        self._plan(values, responses, goal / 2)
        return float(np.linalg.norm(responses))

    def ritz_pairs(self) -> Ritz:
        """On the span of the latest blocks and the residual."""
        if self._ritz is not None:
            return self._ritz
        residual = self._sketched(self.residual)
        self._history = self._history[-max(2, _HISTORY // len(residual)) :]
        space = np.vstack([*self._history, residual]).T
        gram = inner(space)
        scales = 1 / np.maximum(np.sqrt(np.diagonal(gram)), 1e-150)
        squares, rotation = np.linalg.eigh(gram * np.outer(scales, scales))
        keep = squares > _INDEPENDENT * squares[-1]
        U = times(space, scales[:, None] * rotation[:, keep] / np.sqrt(squares[keep]))
        test, mass = U, inner(U, self.pencil.mass(U))
        if not np.linalg.eigvalsh(mass + mass.T).min(initial=1) > 0:  # E need not be definite
            test = self.pencil.mass(U)
            mass = inner(test)
        values, vectors = np.linalg.eig(np.linalg.solve(mass, inner(test, self.pencil.apply(U))))
        shares = np.linalg.lstsq(mass @ vectors, inner(test, residual.T), rcond=1e-12)[0]
        self._ritz = Ritz(values.astype(complex), U, vectors, np.linalg.norm(shares, axis=1))
        return self._ritz

    def _sketched(self, block: Array) -> Array:
        """As rows, which stack far faster than columns."""
        return np.ascontiguousarray(times(block, self._sketch).T)

    def _new_sketch(self) -> Array:
        """Shifts are chosen on a few combinations of the columns, which keeps the choice cheap."""
        width = self.residual.shape[1]
        return np.eye(width) if width <= _SKETCH else self._rng.standard_normal((width, _SKETCH))

    def _decay_rates(self, values: Array) -> Array:
        return np.maximum(np.abs(values.real), self.pencil.rate_floor)

    def _next_shift(self) -> complex:
        if not self._queue:
            values, _, _, shares = self.ritz_pairs()
            self._plan(values, shares, 0.0)
            self._sketch = self._new_sketch()
        if self._unprepared:
            self.pencil.shifts.prepare(self._queue)
        self._unprepared = False
        return self._queue.pop(0)

    def _plan(self, values: Array, shares: Array, enough: float) -> None:
        """Each shift goes where the largest share is left."""
        poles, near = -self._decay_rates(values) + 1j * values.imag, self.pencil.shifts.near
        enough, self._queue = max(enough, _CYCLE_GAIN * shares.max(initial=0)), []
        while len(self._queue) < _CYCLE and shares.max(initial=0) > (enough if self._queue else 0):
            shift = near(-poles[np.argmax(shares)])
            if self._queue.count(shift) == _MOST_USES:
                break
            self._queue.append(shift)
            for p in {shift, shift.conjugate()}:
                shares = shares * np.abs((poles + p) / (poles - p))
        self._queue, self._unprepared = self._queue or [near(complex(self.pencil.rate_floor / 1e-14))], True


def _real_form(shift: complex) -> Array:
    return np.array([[shift.real, shift.imag], [-shift.imag, shift.real]] if isinstance(shift, complex) else [[shift]])


@lru_cache(maxsize=MOST_STEPS)
def pair_weights(shift: complex) -> Array:
    """Y⁻¹ for one column of a Lyapunov equation: it weighs the real and the imaginary part of the solve."""
    S = _real_form(shift)
    return np.linalg.inv(scipy.linalg.solve_continuous_lyapunov(S.T, np.eye(len(S), 1) @ np.eye(1, len(S))))

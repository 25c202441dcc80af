"""The low-rank ADI iteration with adaptive shifts, and its Riccati form.

For a pencil (A, E) it builds X = sum of Z Zᵀ in  A X Eᵀ + E X Aᵀ + a E X B Bᵀ X Eᵀ + R Rᵀ = 0.  If a block V
satisfies A V = E V S + R T, and Y solves Y S + Sᵀ Y + a VᵀBBᵀV = TᵀT, then adding V Y⁻¹ Vᵀ to X leaves the same
equation with R + E V Y⁻¹ Tᵀ for R and the feedback in A. With a < 0 this is RADI (Benner, Bujanović, Kürschner and
Saak, 2018); the form holds for either sign, and with T = 0 it mirrors an unstable mode.
"""

import numpy as np
import scipy.linalg

from ..errors import SolveError
from ..runtime.checks import Array
from .failures import NoStabilisingSolution
from .lowrank import FactorSum, column_norms, principal_factor
from .pencil import Pencil

MOST_STEPS = 600
_HISTORY = 16
_GRID = 3.0


class Adi:
    """The state of the iteration: `pencil` is the closed loop so far, and `residual` the factor R."""

    def __init__(self, pencil: Pencil, residual: Array, B: Array | None = None, a: float = 0.0) -> None:
        self.pencil, self.residual = pencil, residual
        self.B, self.a = B if a else None, a
        self.steps = 0
        self._rng = np.random.default_rng(0)
        self._sketch = self._new_sketch()
        self._history: list[Array] = []
        self._queue: list[complex] = []

    def step(self) -> Array:
        """Take one step and return its block Z."""
        shift = self._next_shift()
        try:
            V = self.pencil.solver(shift)(self.residual)
        except SolveError:  # the shift hit a pole exactly
            shift *= 1.07
            V = self.pencil.solver(shift)(self.residual)
        self.steps += 1
        sketch = self._sketch.T @ V.T  # the history holds rows, which stack far faster than columns
        if isinstance(shift, complex):  # one solve serves the conjugate pair, in real arithmetic from here on
            self._history += [sketch.real, sketch.imag]
            V, S = np.hstack([V.real, V.imag]), np.array([[shift.real, shift.imag], [-shift.imag, shift.real]])
        else:
            self._history.append(sketch)
            S = np.array([[shift]])
        width = self.residual.shape[1]
        if self.B is None and len(S) == 1:
            self.residual = self.residual + 2 * shift * self.pencil.mass(V)
            V *= np.sqrt(2 * shift)
            return V
        return self.extend(V, S, np.eye(1, len(S)), width)

    def extend(self, V: Array, S: Array, T: Array, width: int = 1) -> Array:
        """Add the block V, which satisfies A V = E V (S ⊗ I) + R (T ⊗ I) with I of `width`, and return its Z."""
        identity = np.eye(width)
        if self.B is None:
            right = T.T @ T
        else:  # only the quadratic term couples the columns
            S, T, identity, reach = np.kron(S, identity), np.kron(T, identity), np.eye(1), V.T @ self.B
            right = T.T @ T - self.a * reach @ reach.T
        if not np.isfinite(right).all():
            raise SolveError("the low-rank iteration overflowed")
        Y = scipy.linalg.solve_continuous_lyapunov(S.T, right)
        try:
            root = np.linalg.inv(np.linalg.cholesky((Y + Y.T) / 2)).T
        except np.linalg.LinAlgError:
            if self.a > 0:
                raise NoStabilisingSolution("gain") from None
            raise SolveError("the low-rank iteration broke down") from None
        Z = V @ np.kron(root, identity)
        EZ = self.pencil.mass(Z)
        self.residual = self.residual + EZ @ np.kron(T @ root, identity).T
        if self.B is not None:
            gain = EZ @ (self.a * root.T @ reach)
            self.pencil = self.pencil.with_feedback(
                gain if self.pencil.left is None else self.pencil.left + gain, self.B
            )
        return Z

    def drop_small(self, size: float) -> None:
        """Stop iterating on directions of the residual that are smaller than `size`, if they are many."""
        squares, vectors = np.linalg.eigh(self.residual.T @ self.residual)
        keep = squares > size**2
        if 0 < keep.sum() <= 0.85 * len(keep):
            self.residual = self.residual @ vectors[:, keep]
            self._sketch = vectors[:, keep].T @ self._sketch

    def ritz_pairs(self) -> tuple[Array, Array, Array, Array]:
        """Ritz values on the latest blocks, their basis, vectors in it, and each one's share of the residual."""
        residual = self._sketch.T @ self.residual.T
        self._history = self._history[-max(2, _HISTORY // len(residual)) :]
        space = np.vstack([*self._history, residual]).T
        space /= np.maximum(column_norms(space), 1e-300)
        U = principal_factor(space, 1e-6)
        U /= column_norms(U)
        EU = self.pencil.mass(U)
        mass = U.T @ EU
        test = U if np.linalg.eigvalsh(mass + mass.T).min(initial=1) > 0 else EU  # E need not be definite
        mass = mass if test is U else EU.T @ EU
        values, vectors = np.linalg.eig(np.linalg.solve(mass, test.T @ self.pencil.apply(U)))
        shares = np.linalg.lstsq(mass @ vectors, test.T @ residual.T, rcond=1e-12)[0]
        return values.astype(complex), U, vectors, np.linalg.norm(shares, axis=1)

    def _new_sketch(self) -> Array:
        """Shifts are chosen on a few combinations of the columns, which keeps the choice cheap."""
        width = self.residual.shape[1]
        return np.eye(width) if width <= 2 else self._rng.standard_normal((width, 2))

    def _next_shift(self) -> complex:
        if not self._queue:
            values, _, _, shares = self.ritz_pairs()
            poles = -np.maximum(np.abs(values.real), self.pencil.rate_floor) + 1j * values.imag
            enough = 0.02 * shares.max(initial=0)
            while len(self._queue) < 5 and shares.max(initial=0) > enough:
                shift = self._usable(-poles[np.argmax(shares)])
                self._queue.append(shift)
                for p in {shift, shift.conjugate()}:
                    shares = shares * np.abs((poles + p) / (poles - p))
            self._queue = self._queue or [self._usable(complex(self.pencil.rate_floor / 1e-14))]
            self._sketch = self._new_sketch() if self.steps % 8 > 5 else self._sketch
        return self._queue.pop(0)

    def _usable(self, ideal: complex) -> complex:
        """A shift near `ideal`: real if that is nearly as good, and on a grid if factorisations are worth reusing."""
        real, imaginary = ideal.real, abs(ideal.imag)
        if imaginary < 0.3 * real:
            real, imaginary = abs(ideal), 0.0
        if self.pencil.shifts.family.costly:
            real = 1.17 * _GRID ** round(np.log(real / 1.17) / np.log(_GRID))
            imaginary = real * round(imaginary / real)
        else:
            real *= 1.03  # an exact mirror image of a stabilised pole would be a pole of A
        return complex(real, imaginary) if imaginary else float(real)


def gramian_factor(
    pencil: Pencil, R: Array, accuracy: float, most: int | None = None, steps: int = MOST_STEPS
) -> Array:
    """A factor of the solution of A X Eᵀ + E X Aᵀ + R Rᵀ = 0, once |R| has fallen by `accuracy` or `steps` are taken.

    It is not verified: this is for bases, whose callers measure the accuracy of what they build on them.
    """
    goal = accuracy * np.linalg.norm(R)
    adi, total = Adi(pencil, R), FactorSum(pencil.n, accuracy / 10, most)
    while adi.steps < steps and np.linalg.norm(adi.residual) > goal:
        adi.drop_small(goal / np.sqrt(R.shape[1]))
        total.add(adi.step())
    return total.factor()

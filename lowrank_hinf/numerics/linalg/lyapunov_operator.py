"""The solution X of AᵀXE + EᵀXA + Q = 0 as an operator, for a Q of any rank.

ADI on fixed shifts turns E x into blocks Z_j(x) that hold the trajectory from x, and xᵀEᵀXE y = Σ Z_j(x)ᵀ Q Z_j(y). So
X costs one sweep through the shifts and the adjoint sweep back. Its error is the square of what the shifts leave.
"""

import threading
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..runtime.checks import Array
from ..runtime.memory import available
from .adi import Adi, pair_weights
from .lowrank import principal_factor
from .pencil import Pencil
from .tall import column_norms, inner, times

Weight: TypeAlias = Callable[[Array], Array]
_DIVERGED = 1e6  # a residual that has grown this much has met an unstable mode
_BATCH_BYTES, _FEWEST_COLUMNS, _MOST_COLUMNS = 2**30, 8, 48  # for the stored blocks; wider batches gain no speed
_MOST_REMEMBERED, _MEMORY_SHARES = 600, 4  # columns, and at most one of this many shares of the memory at hand
_ROUNDING = 1e-14


def damping_shifts(pencil: Pencil, accuracy: float, most: int) -> list[complex] | None:
    """Shifts that leave this share of the trajectories from white noise. None if `most` of them do not."""
    adi = Adi(pencil, np.random.default_rng(0).standard_normal((pencil.n, 2)))
    start, found, slow = np.linalg.norm(adi.residual), 0.0, pencil.shifts.near(pencil.slowest_rate)
    while adi.steps < most and np.linalg.norm(adi.residual) < _DIVERGED * start:
        if adi.plan_for_response(accuracy * np.sqrt(found), slow) <= accuracy * np.sqrt(found):
            return adi.used
        while not adi.choosing:
            found += float(np.linalg.norm(adi.step())) ** 2
    return None


class LyapunovOperator:
    """Calling it with R gives X R. `weight` applies Q."""

    def __init__(self, pencil: Pencil, weight: Weight, shifts: list[complex]) -> None:
        self.pencil, self.weight, self.shifts = pencil, weight, shifts

    def __call__(self, R: Array) -> Array:
        budget = min(_BATCH_BYTES, available() / 4) / (16 * len(R) * len(self.shifts))
        batches = -(-R.shape[1] // int(np.clip(budget, _FEWEST_COLUMNS, _MOST_COLUMNS)))
        solvers = {shift: (self.pencil.solver(shift), self.pencil.T.solver(shift)) for shift in set(self.shifts)}
        parts = [self._sweeps(np.array(part, order="C"), solvers) for part in np.array_split(R, max(1, batches), 1)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _sweeps(self, R: Array, solvers: dict[complex, tuple[Weight, Weight]]) -> Array:
        """A complex shift stands for its pair, whose blocks are the real and the imaginary part of one solve."""
        blocks: list[list[Array]] = []
        for shift in self.shifts:
            V, weights = solvers[shift][0](R), pair_weights(shift)
            blocks.append([w[0] * V.real + w[1] * V.imag for w in weights] if len(weights) > 1 else [weights[0, 0] * V])
            R += self.pencil.mass(blocks[-1][0])
        out = np.zeros_like(R)
        for shift in reversed(self.shifts):
            carried = self.pencil.T.mass(out)
            first, *second = (
                self.weight(block) + w * carried for block, w in zip(blocks.pop(), pair_weights(shift)[0], strict=True)
            )
            out += solvers[shift][1](first - 1j * second[0] if second else first).real
        return out


class Remembering:
    """A costly linear operator, applied only to those parts of its arguments that lie outside all the earlier ones.

    Nested subspaces and repeated states then cost nothing. A part below `accuracy` times its column is left out.
    """

    def __init__(self, operator: Weight, accuracy: float) -> None:
        self.operator, self.accuracy = operator, max(accuracy, _ROUNDING)
        self._known: list[Array] = []  # orthonormal columns
        self._images: list[Array] = []
        self._lock = threading.Lock()

    def __call__(self, R: Array, accuracy: float = 0.0) -> Array:
        """A caller that needs less may give a larger `accuracy`."""
        accuracy = max(accuracy, self.accuracy)
        with self._lock:
            sizes = np.maximum(column_norms(R), 1e-300)
            rest = self._outside(R / sizes)
            if (largest := float(np.linalg.norm(rest))) > accuracy:
                most = min(_MOST_REMEMBERED, available() / (_MEMORY_SHARES * 16 * len(R)))
                if sum(block.shape[1] for block in self._known) + R.shape[1] > most:
                    return self.operator(R)
                new = principal_factor(rest, accuracy / largest)
                new = np.linalg.qr(self._outside(new / column_norms(new)))[0]
                self._images.append(self.operator(new))
                self._known.append(np.ascontiguousarray(new))
            return times(self._images, self._coordinates(R)) if self._known else np.zeros(R.shape)

    def _coordinates(self, R: Array) -> Array:
        return np.vstack([inner(block, R) for block in self._known])

    def _outside(self, R: Array) -> Array:
        return R - times(self._known, self._coordinates(R)) if self._known else R

"""Factors of the Gramians of a stable pencil, whose ranges hold its trajectories."""

import numpy as np

from ..runtime.checks import Array
from ..runtime.memory import available
from ..runtime.progress import progress
from .adi import MOST_STEPS, Adi
from .lowrank import GRAM_RESOLUTION, FactorSum, principal_factor
from .pencil import Pencil
from .schur_form import SchurForm
from .tall import inner

TRUNCATION = 0.1  # directions are kept down to this share of the accuracy, as many small ones add up
_SCHUR_UP_TO = 3000  # states; about a minute
SCHUR_ARRAYS = 12  # of n × n at the peak


class Gramians:
    """By ADI, until that has once taken as long as a Schur form would: from then on by that, if `schur` allows.

    No factor is verified. They are for bases, whose users measure the accuracy of what they build on them.
    """

    def __init__(self, pencil: Pencil, steps: int = MOST_STEPS, schur: bool = True) -> None:
        self.pencil, self.steps, self.schur = pencil, steps, schur
        self.converged = True  # False once an iteration has run out of steps
        self._schur: SchurForm | None = None

    def factor(
        self, R: Array, accuracy: float, most: int | None = None, adjoint: bool = False, truncation: float = TRUNCATION
    ) -> Array:
        """At most `most` columns of a factor of X in A X Eᵀ + E X Aᵀ + R Rᵀ = 0, or in the transposed equation."""
        threshold, precise = truncation * accuracy, accuracy < GRAM_RESOLUTION
        n = self.pencil.n
        affordable = self.schur and n <= _SCHUR_UP_TO and 8 * SCHUR_ARRAYS * n * n < available()
        if self._schur is None or precise:
            budget = 1.0 if affordable and not precise else np.inf
            adi = Adi(self.pencil.T if adjoint else self.pencil, np.ascontiguousarray(R))
            total = FactorSum(self.pencil.n, threshold, most)
            slow_shift = self.pencil.shifts.near(self.pencil.slowest_rate)
            converged = _iterate(adi, total, accuracy, self.steps, budget, slow_shift)
            if converged or not affordable:
                self.converged &= converged
                return total.factor()
        self._schur = self._schur or self.pencil.schur_form()
        form = self._schur.transposed() if adjoint else self._schur
        return principal_factor(form.gramian_factor(R), max(threshold, GRAM_RESOLUTION), most)


def _iterate(adi: Adi, total: FactorSum, accuracy: float, steps: int, budget: float, slow_shift: complex) -> bool:
    """Whether the trajectories that are left have fallen to `accuracy` times those that were found.

    After each list of shifts, the directions of the residual that have added next to nothing are dropped. The
    `budget` is in Schur forms.
    """
    found, gram = 0.0, inner(adi.residual)
    negligible = accuracy**2 * np.trace(gram)
    with progress("Gramians") as advance:
        while adi.steps < steps * adi.pencil.shifts.stride and adi.schur_forms < budget:
            squares, directions = np.linalg.eigh(gram)
            keep = squares > negligible / len(squares)
            if not keep.any():
                return True
            if not keep.all():
                adi.keep(directions[:, keep])
            if adi.plan_for_response(accuracy * np.sqrt(found), slow_shift) <= accuracy * np.sqrt(found):
                return True
            width = adi.residual.shape[1]
            gram = np.zeros((width, width))
            while not adi.choosing:
                added = total.add(adi.step())  # a complex shift adds two columns for each
                gram += np.einsum("iaja->ij", added.reshape(width, len(added) // width, width, -1))
                advance(1)
            found += np.trace(gram)
            negligible = accuracy**2 * found
    return False

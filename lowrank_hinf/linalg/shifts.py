"""The factorisations of A - shift E, which the Riccati solver, the Gramians and the error check all share."""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np

from ..errors import SolveError, TooLargeError
from ..runtime.checks import Matrix, dense, transposed
from ..runtime.memory import available, format_bytes
from ..runtime.threads import Team
from .constraint import Constraint
from .factorization import Factorization, Family, identity, is_sparse

_GRID = 4.0  # the ratio of neighbouring real shifts: a coarser grid saves factorisations, and costs more steps
_GRID_ORIGIN = 1.17  # not a round number, which could be a pole of a textbook model
_OFF_POLE = 1.03  # the exact mirror image of a stabilised pole would be a pole of A
_REAL_ENOUGH = 1.7  # up to this ratio of imaginary to real part, real shifts damp more for the work of a complex one
_MOST_KEPT = 64  # a stiff model takes about twenty shifts, and `exact_terms` three for each length of step
_LONG_BAND = 20_000  # states; from here even a band's factors are worth reusing, where a real shift will do
_UNCOUNTED = 2**24  # bytes; up to here, asking the system for its memory costs more than a factorisation
MEMORY_SHARE = 1 / 3  # of the memory and address space at hand
_COMPLEX_ENTRY = 40  # bytes, with its index and twice over, as the count of entries is an estimate
_RESERVED = 6  # while it works, SuperLU reserves up to this many times the size of the factors


class Shifts:
    """Feedback and transposition leave the factorisations valid. The least recently used one is dropped first."""

    def __init__(self, A: Matrix, E: Matrix | None, constraint: Constraint | None = None) -> None:
        self.constraint = constraint
        self.A: Matrix = A if is_sparse(A) else dense(A)
        self.E: Matrix | None = E if E is None or is_sparse(E) else dense(E)
        mass = identity(A.shape[0]) if E is None else self.E
        self.family = Family(self.A, mass, None if constraint is None else constraint.J)
        self._kept: dict[complex, Factorization] = {}

    @cached_property
    def norms(self) -> tuple[float, float]:
        return matrix_norm(self.A), matrix_norm(self.family.E)

    @cached_property
    def transposes(self) -> list[Matrix]:
        return [None if M is None else transposed(M) for M in (self.A, self.E)]

    @property
    def nbytes(self) -> int:
        return sum(lu.nbytes for lu in self._kept.values())

    def __contains__(self, shift: complex) -> bool:
        return shift in self._kept

    def near(self, ideal: complex) -> complex:
        """A shift near `ideal`: real if that is nearly as good, and on a grid if factorisations are worth reusing."""
        real, imaginary = ideal.real, abs(ideal.imag)
        if imaginary < _REAL_ENOUGH * real:
            real, imaginary = abs(ideal), 0.0
        if self.family.costly or (not imaginary and self.A.shape[0] > _LONG_BAND):
            real = _GRID_ORIGIN * _GRID ** round(np.log(real / _GRID_ORIGIN) / np.log(_GRID))
            imaginary = real * round(imaginary / real)
        else:
            real *= _OFF_POLE
        return complex(real, imaginary) if imaginary else float(real)

    def factor(self, shift: complex) -> Factorization:
        if shift in self._kept:
            self._kept[shift] = self._kept.pop(shift)
        else:
            self._keep(shift, self._factorised(shift))
        return self._kept[shift]

    def prepare(self, shifts: Iterable[complex]) -> None:
        """Factorise the shifts that are about to be used side by side, where that pays and memory allows."""
        missing = [shift for shift in dict.fromkeys(shifts) if shift not in self._kept]
        if len(missing) < 2 or not (self.family.costly and (self._kept or self.family.pattern)):
            return
        expected = 0.0 if self._kept or not self.family.pattern else _COMPLEX_ENTRY * self.family.pattern.factor_entries
        if len(missing) * _RESERVED * max((lu.nbytes for lu in self._kept.values()), default=expected) > available():
            return
        found: dict[complex, Factorization] = {}
        try:
            Team().run(lambda shift: found.update({shift: self.family.factor(shift)}), missing)
        except (SolveError, MemoryError):  # `factor` deals with these when the shift is used
            return
        for shift in missing:
            self._keep(shift, found[shift])

    def release(self, keeping: Collection[complex] = ()) -> None:
        self._kept = {shift: lu for shift, lu in self._kept.items() if shift in keeping}

    def _factorised(self, shift: complex) -> Factorization:
        try:
            return self.family.factor(shift)
        except MemoryError:
            if not self._kept:
                raise TooLargeError(
                    f"the LU factors of a matrix of {self.A.shape[0]} states do not fit in the "
                    f"{format_bytes(available())} available; use a coarser model or, for a solid mesh, install pymetis"
                ) from None
        self.release()
        return self._factorised(shift)

    def _keep(self, shift: complex, lu: Factorization) -> None:
        self._kept[shift] = lu
        held = self.nbytes
        budget = MEMORY_SHARE * (held + available()) if held > _UNCOUNTED else held
        while len(self._kept) > 1 and (held > budget or len(self._kept) > _MOST_KEPT):
            held -= self._kept.pop(next(iter(self._kept))).nbytes


def matrix_norm(matrix: Matrix) -> float:
    """A cheap upper bound on the 2-norm."""
    magnitudes = abs(matrix)
    return float(np.sqrt(magnitudes.sum(axis=0).max()) * np.sqrt(magnitudes.sum(axis=1).max()))

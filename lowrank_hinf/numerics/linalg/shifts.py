"""The factorisations of A - shift E, which the Riccati solver, the Gramians and the error check all share."""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np

from ...errors import SolveError, TooLargeError
from ..runtime.checks import Array, Matrix, dense, transposed
from ..runtime.memory import available
from ..runtime.threads import Team
from .constraint import Constraint
from .factorization import Factorization, Family, does_not_fit, has_few_entries, identity, is_definite
from .own_solver import Solver

_GRID = 4.0  # the ratio of neighbouring real shifts: a coarser grid saves factorisations, and costs more steps
_GRID_ORIGIN = 1.17  # not a round number, which could be a pole of a textbook model
_OFF_POLE = 1.03  # the exact mirror image of a stabilised pole would be a pole of A
_REAL_ENOUGH = 1.7  # up to this ratio of imaginary to real part, real shifts damp more for the work of a complex one
_WIDEST_STRIDE = 8  # beyond that, an iteration would take longer than factorising anew
_MOST_KEPT = 64  # a stiff model takes about twenty shifts, and `exact_terms` three for each length of step
_LONG_BAND = 20_000  # states; from here even a band's factors are worth reusing, where a real shift will do
_UNCOUNTED = 2**24  # bytes; up to here, asking the system for its memory costs more than a factorisation
MEMORY_SHARE = 1 / 3  # of the memory and address space at hand
TYPICAL_FACTORS = 14  # that a stiff model takes; if so many will not fit, the grid is thinned from the start
_RESPONSE_SHARE = 0.25
_COMPLEX_ENTRY = 40  # bytes, with its index and twice over, as the count of entries is an estimate
_RESERVED, _RESERVED_SYMMETRIC = 6, 2  # times the size of the factors, while SuperLU or rslab works


class Shifts:
    """Feedback and transposition leave the factorisations valid.

    Where they do not all fit, every other shift leaves the grid for good. An iteration then takes a third more steps,
    where it would otherwise compute each factorisation anew in every cycle.
    """

    def __init__(
        self, A: Matrix, E: Matrix | None, constraint: Constraint | None = None, solver: Solver = "auto"
    ) -> None:
        self.constraint = constraint
        self.solver = solver
        self.A: Matrix = A if has_few_entries(A) else dense(A)
        self.E: Matrix | None = E if E is None or has_few_entries(E) else dense(E)
        mass = identity(A.shape[0]) if E is None else self.E
        J, project = (None, None) if constraint is None else (constraint.J, constraint.project)
        self.family = Family(self.A, mass, J, solver, project)
        self._kept: dict[complex, Factorization] = {}
        self._responses: dict[tuple[complex, bool], tuple[Array, Array]] = {}
        self.stride = 1  # of the grid

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": {}, "_responses": {}}  # not all factors can be pickled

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
            if self.stride == 1 and not self._kept and not self.family.iterates and (analysis := self.family.analysis):
                self.stride = 2 if TYPICAL_FACTORS * analysis.nbytes(1.0) > self._budget() else 1
            real = self._on_grid(real)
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

    def is_below(self, shift: float) -> bool:
        """For a symmetric pencil: whether A - shift E is known to be negative definite."""
        return is_definite(self.A - shift * self.family.E, -1, self.factor(shift))

    def response(self, shift: complex, transpose: bool, columns: Array) -> Array | None:
        """The solution for this very array, if it was kept."""
        given, response = self._responses.get((shift, transpose), (None, None))
        return response if given is columns else None

    def keep_response(self, shift: complex, transpose: bool, columns: Array, response: Array) -> None:
        """For as long as the factors, if it is small beside them. A feedback needs it in every solve."""
        if shift in self._kept and response.nbytes <= _RESPONSE_SHARE * self._kept[shift].nbytes:
            self._responses[shift, transpose] = columns, response

    def prepare(self, shifts: Iterable[complex]) -> None:
        """Factorise the shifts that are about to be used side by side, where that pays and memory allows."""
        missing, family = [shift for shift in dict.fromkeys(shifts) if shift not in self._kept], self.family
        if len(missing) < 2 or family.iterates or not (family.costly and (self._kept or family.pattern)):
            return
        each: float
        if family.analysis:
            each, reserved = max(map(family.analysis.nbytes, missing)), _RESERVED_SYMMETRIC
        else:
            expected = _COMPLEX_ENTRY * family.pattern.factor_entries if family.pattern else 0.0
            each, reserved = max((lu.nbytes for lu in self._kept.values()), default=expected), _RESERVED
        if self.nbytes + len(missing) * each > self._budget() or len(missing) * reserved * each > available():
            return
        found: dict[complex, Factorization] = {}
        try:
            Team().run(lambda shift: found.update({shift: family.factor(shift)}), missing)
        except (SolveError, MemoryError):  # `factor` deals with these when the shift is used
            return
        for shift in missing:
            self._keep(shift, found[shift])

    def release(self, keeping: Collection[complex] = ()) -> None:
        self._kept = {shift: lu for shift, lu in self._kept.items() if shift in keeping}
        self._responses = {key: pair for key, pair in self._responses.items() if key[0] in keeping}

    def _factorised(self, shift: complex) -> Factorization:
        try:
            return self.family.factor(shift)
        except MemoryError as error:
            if not self._kept:
                raise error if isinstance(error, TooLargeError) else does_not_fit(self.family.pattern) from None
        self.release()
        return self._factorised(shift)

    def _keep(self, shift: complex, lu: Factorization) -> None:
        self._kept[shift] = lu
        budget = self._room()
        while len(self._kept) > 1 and (self.nbytes > budget or len(self._kept) > _MOST_KEPT):
            others = [other for other in self._kept if other != shift]  # from the least recently used on
            spare = [other for other in others if not self._is_on_grid(other)]
            if not spare and self.nbytes > budget and self._is_on_grid(shift) and self.stride < _WIDEST_STRIDE:
                self.stride *= 2
            else:
                self.release(self._kept.keys() - {(spare or others)[0]})

    def _room(self) -> float:
        return self._budget() if self.nbytes > _UNCOUNTED else np.inf

    def _budget(self) -> float:
        return MEMORY_SHARE * (self.nbytes + available())

    def _on_grid(self, real: float) -> float:
        place = self.stride * round(np.log(real / _GRID_ORIGIN) / np.log(_GRID) / self.stride)
        return _GRID_ORIGIN * _GRID**place

    def _is_on_grid(self, shift: complex) -> bool:
        return shift.real > 0 and shift.real == self._on_grid(shift.real)


def matrix_norm(matrix: Matrix) -> float:
    """A cheap upper bound on the 2-norm."""
    magnitudes = abs(matrix)
    return float(np.sqrt(magnitudes.sum(axis=0).max()) * np.sqrt(magnitudes.sum(axis=1).max()))

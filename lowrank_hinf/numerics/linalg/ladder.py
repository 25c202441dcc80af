"""A few real shifts, far apart, each of which serves the band of rates around it."""

import numpy as np

from ..runtime.checks import Array
from .pencil import Pencil
from .tall import stacked

ROUGHLY = 3e-3  # the accuracy of an iterative solve: a space need not be exact, as long as the projection on it is
_CENTRED = 8  # the lowest shift is within this factor of the slowest rate; further off it doubles the solves
_LEAST_STEP = 16  # between two shifts; a nearer one saves fewer solves than its factors cost
_ROUNDED_STEP = 0.9 * _LEAST_STEP  # the same, for shifts that were moved to ones whose factors are at hand
_ABOVE_ROUNDING = 100  # times the rate that cannot be told from zero: the least shift
_WIDEST_STEP = 64  # of a new shift beyond an old one


class Ladder:
    """The `shifts` rise. The first is a guess of the slowest rate of the `pencil`, which is an open loop."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.shifts = [self._near(_guessed_rate(pencil))]

    def solve(self, shift: float, R: Array, transpose: bool = False) -> Array:
        """About (A - shift E)⁻¹ R, or the same with the transposes."""
        return (self.pencil.T if transpose else self.pencil).solver(shift, ROUGHLY)(np.ascontiguousarray(R))

    def solve_both(self, shift: float, R: Array, adjoint: Array) -> list[Array]:
        """The first as it is, and the second with the transposes. A symmetric pencil takes them in one solve."""
        if not self.pencil.shifts.family.is_symmetric or not (R.size and adjoint.size):
            return [
                self.solve(shift, R) if R.size else R,
                self.solve(shift, adjoint, True) if adjoint.size else adjoint,
            ]
        both = self.solve(shift, stacked([R, adjoint]))
        return list(map(np.ascontiguousarray, np.hsplit(both, [R.shape[1]])))

    def band(self, shift: float) -> tuple[float, float]:
        """The rates that are nearer to this shift than to any other."""
        edges = [0.0, *np.sqrt(np.multiply(self.shifts[1:], self.shifts[:-1])), np.inf]
        place = self.shifts.index(shift)
        return edges[place], edges[place + 1]

    def follow(self, slowest_rate: float) -> bool:
        """Moves the lowest shift to this rate if it is far from it, and says whether it did."""
        wanted = self._near(slowest_rate)
        if is_far := not wanted / _CENTRED < self.shifts[0] < wanted * _CENTRED:
            self.start_at(wanted)
        return is_far

    def start_at(self, shift: float) -> None:
        """Makes this the lowest shift, and frees the factors of those that it replaces."""
        self.shifts = [shift, *(other for other in self.shifts if other >= _LEAST_STEP * shift)]
        self.pencil.shifts.release(keeping=self.shifts)

    def climb(self, shift: float, rate: float) -> None:
        """Adds a shift above this one and towards that rate, if it would be far from all others."""
        new = self._near(min(rate, _WIDEST_STEP * shift))
        if all(max(new / other, other / new) > _ROUNDED_STEP for other in self.shifts):
            self.shifts = sorted([*self.shifts, new])

    def _near(self, rate: float) -> float:
        return float(self.pencil.shifts.near(max(rate, _ABOVE_ROUNDING * self.pencil.rate_floor)).real)


def _guessed_rate(pencil: Pencil) -> float:
    """Diffusion across a mesh is slower than across one cell by the square of the number of cells along it."""
    pattern = pencil.shifts.family.pattern
    if pattern is None:
        return pencil.slowest_rate
    cells = (pencil.n + pattern.multipliers) / max(1, pattern.width)
    return 2 * pencil.rate_scale / cells**2

"""Linear balancing by the square-root method, and how many of its modes rounding leaves meaningful."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, SolveError
from ..numerics.linalg.square_root import HankelFactors
from ..numerics.linalg.tall import inner, times
from ..numerics.runtime.checks import EPS, Array
from ..plants.systems.scaling import Scale

_RANK_ERROR = 1e-2  # a squared singular value that rounding may move by more than this share is none
_EQUAL = 1e-9  # two that differ by less, or by less than their errors, have no distinct modes
_LEADING = 1e-6  # entries this close to the largest count as equally large when a mode is oriented


@dataclass(frozen=True, eq=False)
class Modes:
    """Y = reach reachᵀ and W₂ = view viewᵀ, where viewᵀ reach is diagonal and holds the Hankel singular `values`.

    Column i of `reach` is the state of mode i that costs the energy ½. `errors` estimate those of the squared values.
    """

    reach: Array
    view: Array
    values: Array
    errors: Array

    @classmethod
    def of(cls, reach: Array, view: Array, reach_error: float, view_error: float, scales: Scale) -> "Modes":
        """From any two factors, and the relative errors of Y and W₂. Signs follow the user's states, `scales` x."""
        values, left, right = HankelFactors.of(inner(view, reach), EPS, complete=True)
        reach = times(reach, right)
        view = times(view, left)
        count = len(values)
        sizes = np.abs(scales.times(reach[:, :count]))
        signs = np.sign(reach[np.argmax(sizes >= (1 - _LEADING) * sizes.max(axis=0), axis=0), np.arange(count)])
        reach[:, :count] *= signs
        view[:, :count] *= signs
        errors = view_error * bounds(view, reach[:, :count]) ** 2 + reach_error * bounds(reach, view[:, :count]) ** 2
        return cls(reach, view, values, errors / values**2)

    def count(self, error: float) -> int:
        """How many leading modes are at least that accurate."""
        return int(np.logical_and.accumulate(self.errors <= error).sum())

    @property
    def hankel_values(self) -> Array:
        """Those within the numerical rank."""
        return self.values[: self.count(_RANK_ERROR)]

    @property
    def gaps(self) -> Array:
        """From each squared value to the next, relatively."""
        return 1 - (np.append(self.values[1:], 0) / self.values) ** 2

    def is_tied(self, i: int) -> bool:
        """Whether mode i cannot be told from the next."""
        return bool(self.gaps[i] <= max(_EQUAL, self.errors[i]))

    def require(self, name: str, count: int, others: int = 0) -> None:
        """Refuse a number of modes beyond the numerical rank, or one that splits a pair. It includes some `others`."""
        rank = len(self.hankel_values) + others
        if not rank and len(self.values):
            raise SolveError(
                f"the numerical rank is 0: the largest Hankel singular value comes out as {self.values[0]:.3g}, but "
                "rounding in the Riccati equations leaves it no digits; the inputs may reach no output, or else use "
                "states in which E and A are better conditioned"
            )
        if not rank:
            raise SolveError(
                "to first order no input reaches any output, so the numerical rank is 0 and there is no mode to balance"
            )
        if count > rank:
            raise InputError(
                f"{name}={count} exceeds the numerical rank {rank}: the further Hankel singular values are lost in "
                f"rounding, as the inputs barely reach those states or the outputs barely see them; use at most {rank}"
            )
        if self.is_tied(last := count - others - 1):
            raise InputError(
                f"{name}={count} splits the equal singular values {last + 1} and {last + 2}, both "
                f"{self.values[last]:.6g}, so it is undefined which mode to keep; keep both, or neither"
            )

    def bases(self, count: int) -> tuple[Array, Array]:
        """Balanced trial and test vectors U and L, with LᵀU = I."""
        roots = np.sqrt(self.values[:count])
        U, L = self.reach[:, :count] / roots, self.view[:, :count] / roots
        return U, times(L, np.linalg.inv(inner(U, L)))


def bounds(factor: Array, X: Array) -> Array:
    """For each column, what |factorᵀx| would be if nothing cancelled. It does not depend on the states' units."""
    return np.linalg.norm(factor, axis=1) @ np.abs(X)

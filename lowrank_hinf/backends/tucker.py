"""The Tucker backend."""

from ..systems.system import PolynomialSystem, dynamics_of
from .compressed import TYPICAL_RANK, Compressed
from .costs import basis_cost, packed_cost, require_packed
from .growth import grow
from .protocol import Plan, Problem, Solution
from .search import Attempt, Search
from .states import describe


class Tucker(Compressed):
    """Packed symmetric cores on one small basis that is adapted to the states of interest.

    Pick it for large models up to about degree 9. The quadratic term is never truncated to the basis.

    Parameters
    ----------
    tol : float, default 1e-4
        For each degree, the root-mean-square error of the term over the states, relative to the term's own.
    states : array or function, optional
        An array (..., n): `tol` holds at these states. A function ``(rng, count) -> (count, n)``: it holds on fresh
        draws. By default, a family of smooth and input-reachable states.
    rank : int, optional
        Fixes the size of the basis. The error is still measured, and held to `tol` only if that is given too.
    seed : int
        The same seed gives the same result.
    """

    name = "tucker"

    def plan(self, system: PolynomialSystem, degree: int) -> Plan:
        dynamics, rank = dynamics_of(system), min(system.n, self.rank or TYPICAL_RANK)
        basis, cores = basis_cost(dynamics, degree), packed_cost(dynamics, degree, rank)
        note = "" if self.rank else f"figures for rank {rank}; the rank grows until tol={self.tol:g} is met"
        return Plan(self.name, basis[0] + cores[0], basis[1] + cores[1], describe(self.states), note)

    def solve(self, problem: Problem) -> Solution:
        require_packed(dynamics_of(problem.system), problem.degree, min(problem.system.n, self.rank or 4))
        return super().solve(problem)

    def _search(self, search: Search) -> Attempt:
        if self.rank is None:
            return grow(search, search.degree)
        attempt = search.packed_attempt(self._reach(search), search.degree)
        return search.remeasured(attempt) if self.tol else attempt

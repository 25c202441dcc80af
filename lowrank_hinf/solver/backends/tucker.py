"""The Tucker backend."""

from contextlib import suppress
from dataclasses import replace

from ...numerics.runtime.memory import USABLE, available
from ...plants.systems.dynamics import Dynamics
from ..compression.packed_format import MOST_FLOPS, PackedFormat
from ..compression.search import FIXED_RANK, Outcome, Setting, attempt, first_rank, search
from ..compression.work import TYPICAL_RANK
from ..compression.workspace import Workspace
from ..hjb.report import Reason
from ..hjb.work import dense_cost, packed_cost
from ..trajectories.refinement import TooLongToFollow
from .compressed import Compressed, CoreCost, compress
from .dense import Dense
from .protocol import Problem, Solution, checker_of, equation_of

_LEAST_RANK = 4  # no model has met even a loose tolerance with less
_PATIENT_FLOPS = 4e10  # for each degree: a check of a few seconds is made even where the full basis is cheaper


class Tucker(Compressed):
    """Packed symmetric cores on one small basis that is adapted to the states of interest.

    Pick it for large models up to about degree 9. The quadratic term is never truncated to the basis. If the
    model rings for so long that measuring the error would cost more than the exact solution, that is returned.

    Parameters
    ----------
    tol : float, default 1e-4
        For each degree, the root-mean-square error of the term over the states, relative to the term's own.
    states : array or function, optional
        An array (..., n): `tol` holds at these states. A function ``(rng, count) -> (count, n)``: it holds on a
        sample of new draws. By default, a family of smooth and input-reachable states.
    rank : int, optional
        Fixes the size of the basis. The error is still measured. It warns above `tol` if that is given too, and
        otherwise above 0.1.
    seed : int
        The same seed gives the same result.
    """

    name = "tucker"
    _way_out = 'lower the rank or the degree, or use backend="sparse"'

    def solve(self, problem: Problem) -> Solution:
        nbytes, flops = dense_cost(equation_of(problem).structure, problem.degree)
        if self.rank or checker_of(problem) or flops > MOST_FLOPS or nbytes > USABLE * available():
            return compress(self, problem)
        with suppress(TooLongToFollow):
            return compress(self, problem, check_flops=max(flops, _PATIENT_FLOPS * max(1, problem.degree - 2)))
        exact = Dense().solve(problem)
        error = max(exact.errors.values())
        shortfall = exact.shortfall or f"rounding leaves an error of {error:.1e} even in the full basis; loosen tol"
        is_met = self.tol is not None and error <= self.tol
        return replace(exact, tol=self.tol, shortfall=None if is_met else shortfall, stop=Reason.FULL_BASIS)

    def _core_costs(self, dynamics: Dynamics, degree: int) -> list[CoreCost]:
        ranks = [self.rank] if self.rank else range(TYPICAL_RANK, _LEAST_RANK - 1, -1)
        sizes = dict.fromkeys(min(rank, dynamics.dimension) for rank in ranks)
        return [CoreCost(*packed_cost(dynamics, degree, size), f"rank {size}") for size in sizes]

    def _search(self, workspace: Workspace, most_flops: float) -> Outcome:
        form = PackedFormat(workspace, workspace.degree)
        if self.rank is not None:
            return Outcome(attempt(form, Setting(workspace.provide(self.rank))), FIXED_RANK)
        return search(form, Setting(first_rank(form)), most_flops)

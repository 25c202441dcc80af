"""The Tucker backend."""

from ..compression.packed_format import PackedFormat
from ..compression.search import Outcome, Setting, attempt, first_rank, search
from ..compression.work import TYPICAL_RANK
from ..compression.workspace import Workspace
from ..hjb.work import packed_cost
from ..systems.dynamics import Dynamics
from .compressed import FIXED_RANK, Compressed, CoreCost

_LEAST_RANK = 4  # no model has met even a loose tolerance with less


class Tucker(Compressed):
    """Packed symmetric cores on one small basis that is adapted to the states of interest.

    Pick it for large models up to about degree 9. The quadratic term is never truncated to the basis.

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
    _way_out = 'lower the rank or the degree, or use backend="tt"'

    def _core_costs(self, dynamics: Dynamics, degree: int) -> list[CoreCost]:
        ranks = [self.rank] if self.rank else range(TYPICAL_RANK, _LEAST_RANK - 1, -1)
        sizes = dict.fromkeys(min(rank, dynamics.dimension) for rank in ranks)
        return [CoreCost(*packed_cost(dynamics, degree, size), f"rank {size}") for size in sizes]

    def _search(self, workspace: Workspace, most_flops: float) -> Outcome:
        form = PackedFormat(workspace, workspace.degree)
        if self.rank is not None:
            return Outcome(attempt(form, Setting(workspace.provide(self.rank))), FIXED_RANK)
        return search(form, Setting(first_rank(form)), most_flops)

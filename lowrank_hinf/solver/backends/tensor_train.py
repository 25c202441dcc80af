"""The tensor-train backend."""

from ...plants.systems.dynamics import Dynamics
from ..compression.conversion import converted
from ..compression.packed_format import PackedFormat, packed_limit
from ..compression.search import FIXED_RANK, Outcome, Setting, attempt
from ..compression.shrinking import capped
from ..compression.train_format import MOST_TRAIN_RANK, RANK_A_DEGREE, TrainFormat
from ..compression.train_search import COPIES, packed_or_trains
from ..compression.work import TYPICAL_RANK, train_bytes, train_flops
from ..compression.workspace import Workspace
from ..hjb.work import packed_cost
from .compressed import Compressed, CoreCost

_LEAST_RANK_A_DEGREE = 2  # the tensor of a product of linear forms already needs about as much
_WORKING_RANKS = 4  # times a fixed rank: the recursion on trains needs several times the ranks of its result


class TensorTrain(Compressed):
    """Tensor trains on the Tucker backend's basis, scaled by importance and rounded to the tolerance.

    Pick it from about degree 8, where a Tucker core takes tens of megabytes, and where none fits.

    Parameters
    ----------
    tol, states, seed : as for `Tucker`
    rank : int, optional
        Fixes the size of the basis, and also bounds the ranks of the trains.
    """

    name = "tt"
    _way_out = "lower the degree, or fix a lower rank"

    def _core_costs(self, dynamics: Dynamics, degree: int) -> list[CoreCost]:
        if self.rank:
            choices = [(self.rank, _WORKING_RANKS * self.rank)]
        else:
            multiples = range(RANK_A_DEGREE, _LEAST_RANK_A_DEGREE - 1, -1)
            choices = [(TYPICAL_RANK, min(MOST_TRAIN_RANK, multiple * degree)) for multiple in multiples]
            choices.append((TYPICAL_RANK // 2, choices[-1][1]))
        costs, size = [], min(self.rank or TYPICAL_RANK, dynamics.dimension)
        if not packed_limit(dynamics, degree, size, COPIES):
            nbytes, flops = packed_cost(dynamics, degree, size)
            costs.append(CoreCost(COPIES * nbytes, flops, f"a basis of {size}, through packed cores"))
        for size, rank in choices:
            size = min(size, dynamics.dimension)
            rank = min(rank, size ** (degree // 2))
            words = f"a basis of {size} and train ranks of {rank}"
            costs.append(CoreCost(train_bytes(size, rank, degree), train_flops(size, rank, degree), words))
        return costs

    def _search(self, workspace: Workspace, most_flops: float) -> Outcome:
        if self.rank is None:
            return converted(workspace, packed_or_trains(workspace, most_flops, to_convert=True))
        size, degree = workspace.provide(self.rank), workspace.degree
        if packed_limit(workspace.dynamics, degree, size, COPIES):
            form = TrainFormat(workspace, _WORKING_RANKS * self.rank)
            best = attempt(form, Setting(size, form.first_roundings()))
        else:
            best = attempt(PackedFormat(workspace, degree), Setting(size))
            workspace.goal = min(workspace.goal, best.error)  # the rank alone is to limit the error
        return Outcome(capped(workspace, converted(workspace, Outcome(best, FIXED_RANK)).best, self.rank), FIXED_RANK)

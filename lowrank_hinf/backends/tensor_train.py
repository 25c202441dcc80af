"""The tensor-train backend."""

from ..compression.conversion import converted
from ..compression.packed_format import packed_limit
from ..compression.search import Outcome, Setting, attempt
from ..compression.train_format import MOST_TRAIN_RANK, RANK_A_DEGREE, TrainFormat
from ..compression.train_search import COPIES, packed_or_trains
from ..compression.work import TYPICAL_RANK, train_bytes, train_flops
from ..compression.workspace import Workspace
from ..hjb.work import packed_cost
from ..systems.dynamics import Dynamics
from .compressed import FIXED_RANK, Compressed, CoreCost

_LEAST_RANK_A_DEGREE = 2  # the tensor of a product of linear forms already needs about as much
_FIXED_ROUNDING = 1e-3  # of tol; with a fixed rank, that alone should limit the error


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
            choices = [(self.rank, self.rank)]
        else:
            multiples = range(RANK_A_DEGREE, _LEAST_RANK_A_DEGREE - 1, -1)
            choices = [(TYPICAL_RANK, min(MOST_TRAIN_RANK, multiple * degree)) for multiple in multiples]
            choices.append((TYPICAL_RANK // 2, choices[-1][1]))
        costs, size = [], min(TYPICAL_RANK, dynamics.dimension)
        if not (self.rank or packed_limit(dynamics, degree, size, COPIES)):
            nbytes, flops = packed_cost(dynamics, degree, size)
            costs.append(CoreCost(COPIES * nbytes, flops, f"a basis of {size}, through packed cores"))
        for size, rank in choices:
            size = min(size, dynamics.dimension)
            rank = min(rank, size ** (degree // 2))
            words = f"a basis of {size} and train ranks of {rank}"
            costs.append(CoreCost(train_bytes(size, rank, degree), train_flops(size, rank, degree), words))
        return costs

    def _search(self, workspace: Workspace, most_flops: float) -> Outcome:
        degrees = workspace.degrees[1:]
        if self.rank is not None:
            setting = Setting(workspace.provide(self.rank), dict.fromkeys(degrees, _FIXED_ROUNDING * workspace.tol))
            return Outcome(attempt(TrainFormat(workspace, self.rank), setting), FIXED_RANK)
        return converted(workspace, packed_or_trains(workspace, most_flops, to_convert=True))

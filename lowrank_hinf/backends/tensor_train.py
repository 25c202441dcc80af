"""The tensor-train backend."""

from ..compression.packed_format import PackedFormat
from ..compression.search import Outcome, Setting, attempt, first_rank, search
from ..compression.shrinking import shrunk
from ..compression.train_format import MOST_TRAIN_RANK, RANK_A_DEGREE, TrainFormat
from ..compression.work import TYPICAL_RANK, train_bytes, train_flops
from ..compression.workspace import Workspace
from ..systems.dynamics import Dynamics
from ..tensors.indexing import packed_size
from .compressed import FIXED_RANK, Compressed, CoreCost

_LEAST_RANK_A_DEGREE = 2  # the tensor of a product of linear forms already needs about as much
_FIXED_ROUNDING = 1e-3  # of tol; with a fixed rank, that alone should limit the error
_PROBE_ENTRIES = 3e6  # the degrees with smaller packed cores take under a second, and show how large a basis is needed
_PROBE_FULL_UP_TO = 40  # states
# If the basis misses tol by this factor, no rounding can make up for it. One rough pass then gives a result to warn of.
_HOPELESS, _ROUGH_RANK, _ROUGH_SHARE, _ROUGHEST = 30, 64, 0.1, 0.01


class TensorTrain(Compressed):
    """Tensor trains on the Tucker backend's basis, scaled by importance and rounded to the tolerance.

    Pick it from about degree 10, where even a Tucker core is too large. The options are those of `Tucker`; here `rank`
    fixes the size of the basis and also bounds the ranks of the trains.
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
        costs = []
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
        cheap = [k for k in degrees[:-1] if packed_size(TYPICAL_RANK, k) < _PROBE_ENTRIES] or degrees[:1]
        packed = PackedFormat(workspace, cheap[-1], full_basis=workspace.n <= _PROBE_FULL_UP_TO)
        probe, form = search(packed, Setting(first_rank(packed)), most_flops), TrainFormat(workspace)
        size = probe.best.rank
        if probe.best.error > _HOPELESS * workspace.tol:
            setting = Setting(size, dict.fromkeys(degrees, min(_ROUGHEST, _ROUGH_SHARE * probe.best.error)))
            return Outcome(
                attempt(TrainFormat(workspace, min(_ROUGH_RANK, form.largest_rank(size))), setting), probe.stop
            )
        outcome = search(form, Setting(size, form.first_roundings()), most_flops)
        return Outcome(shrunk(workspace, outcome.best), outcome.stop)

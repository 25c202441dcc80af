"""The backend of sparse cores."""

import numpy as np

from ...plants.systems.dynamics import Dynamics
from ..compression.search import FIXED_RANK, Outcome, search
from ..compression.shrinking import shrunk
from ..compression.sparse_format import STEPS, SparseFormat
from ..compression.work import sparse_cost
from ..compression.workspace import Workspace
from ..hjb.report import Reason
from .compressed import Compressed, CoreCost

_TYPICAL_LEVELS = 16, 12, 8  # the logarithm of the first monomial's weight over the last one's; a plan takes the first
_TYPICAL_FALL = 2  # the logarithms of the Hankel singular values fall about as this times the root of their number


class SparseTucker(Compressed):
    """Cores that keep only the monomials that matter, on the Tucker backend's basis.

    Pick it from degree 7, and above all where the states need a high rank. The Hankel singular values of the basis
    tell beforehand which monomials matter, and more of them are kept until the measured error meets `tol`.

    Parameters
    ----------
    tol, states, seed : as for `Tucker`
    rank : int, optional
        Bounds the size of the basis. Monomials are then added for as long as they lower the error.
    """

    name = "sparse"
    _way_out = "lower the degree, or use a coarser model"

    def _core_costs(self, dynamics: Dynamics, degree: int) -> list[CoreCost]:
        costs = []
        for level in _TYPICAL_LEVELS:
            size = min(self.rank or dynamics.dimension, dynamics.dimension, (level // _TYPICAL_FALL) ** 2)
            weights = np.round(STEPS * _TYPICAL_FALL * np.sqrt(np.arange(size))).astype(np.int64)
            cost = sparse_cost(dynamics, degree, weights, STEPS * level)
            costs.append(CoreCost(cost.nbytes, cost.flops, f"{cost.monomials:.0e} monomials at rank {size}"))
        return costs

    def _search(self, workspace: Workspace, most_flops: float) -> Outcome:
        form = SparseFormat(workspace, self.rank and workspace.provide(self.rank))
        outcome = search(form, form.first_setting(), most_flops)
        if form.full_basis:
            return outcome
        has_rank_ended = self.rank is not None and outcome.stop.reason not in (Reason.LIMIT, Reason.FAILED)
        return Outcome(shrunk(workspace, outcome.best), FIXED_RANK if has_rank_ended else outcome.stop)

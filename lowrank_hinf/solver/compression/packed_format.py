"""Packed symmetric cores as a format for the search: exact in their subspace, so only the rank limits the error."""

from collections.abc import Mapping

from ...numerics.kronecker.packed import solve_packed
from ...numerics.runtime.memory import USABLE, available, format_bytes, require
from ...numerics.tensors.packed_algebra import PackedAlgebra
from ...numerics.tensors.symmetric import Core
from ...plants.systems.dynamics import Dynamics
from ..hjb.recursion import higher_terms
from ..hjb.report import Reason
from ..hjb.subspace import Subspace
from ..hjb.work import dense_cost, packed_cost
from .search import QUICK_FLOPS, Attempt, Setting, Stop
from .workspace import Workspace

MOST_FLOPS = 5e12  # no single attempt runs longer than a few minutes unless `rank` asks for it


def require_packed(dynamics: Dynamics, degree: int, rank: int) -> None:
    what = f"a Tucker core of rank {rank} and degree {degree}"
    require(packed_cost(dynamics, degree, rank)[0], what, 'lower the rank or the degree, or use backend="sparse"')


def packed_limit(dynamics: Dynamics, degree: int, rank: int, copies: float = 1) -> Stop | None:
    """The limit on work or, for that many copies, on memory that an attempt at this rank would exceed, if any."""
    nbytes, flops = packed_cost(dynamics, degree, min(rank, dynamics.dimension))
    if copies * nbytes > USABLE * available():
        advice = f'needs {format_bytes(copies * nbytes)} of memory; lower the degree, use backend="sparse"'
    elif flops > MOST_FLOPS:
        advice = f'takes {flops:.0e} flops; ask for it with rank=, use backend="sparse"'
    else:
        return None
    return Stop(Reason.LIMIT, f"a core of rank {rank} {advice}")


class PackedFormat:
    """Memory must allow that many `copies` of the cores."""

    def __init__(self, workspace: Workspace, degree: int, full_basis: bool = True, copies: float = 1) -> None:
        self.workspace, self.degree, self.copies = workspace, degree, copies
        nbytes, flops = dense_cost(workspace.dynamics, degree)
        whole_source = workspace.source is None or max(w.rank for w in workspace.source.values()) == workspace.n
        self.full_basis = full_basis and whole_source and copies * nbytes < USABLE * available() and flops < MOST_FLOPS

    def solve(self, setting: Setting) -> tuple[Subspace, Mapping[int, Core]]:
        workspace = self.workspace
        require_packed(workspace.dynamics, self.degree, setting.rank)
        space = workspace.subspace(setting.rank).in_schur_form(overwrite=setting.rank < workspace.n)
        algebra = PackedAlgebra(space.size)
        if workspace.source is not None:
            return space, {k: algebra.adopted(core) for k, core in workspace.source_cores(space, self.degree)}
        return space, dict(higher_terms(workspace.equation, space, algebra, solve_packed, self.degree))

    def flops(self, rank: int) -> float:
        return packed_cost(self.workspace.dynamics, self.degree, rank)[1]

    def limit(self, rank: int) -> Stop | None:
        return packed_limit(self.workspace.dynamics, self.degree, rank, self.copies)

    def saturated(self, attempt: Attempt) -> None:
        return None

    def is_costly(self, attempt: Attempt) -> bool:
        return self.flops(attempt.rank) > QUICK_FLOPS

    def limits_error(self, attempt: Attempt) -> bool:
        return False

    def tightened(self, attempt: Attempt) -> Mapping[int, float]:
        return attempt.setting.roundings

"""The automatic choice of a backend."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

from ...errors import InfeasibleError, SolveError
from ...numerics.runtime.memory import USABLE, available
from ...numerics.tensors.indexing import packed_size
from ...numerics.tensors.sparse_core import SparseCore
from ...numerics.tensors.symmetric import parts
from ...numerics.tensors.train_core import TrainCore
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.system import System, dynamics_of
from ..compression.packed_format import packed_limit
from ..compression.search import Outcome
from ..compression.train_search import packed_or_trains
from ..compression.work import TYPICAL_RANK
from ..compression.workspace import Workspace
from ..hjb.report import Reason
from ..hjb.work import AFFORDABLE_FLOPS, dense_cost, nonzero_degrees
from .compressed import Compressed, compress
from .dense import Dense
from .protocol import Plan, Problem, Solution, equation_of
from .sparse_tucker import SparseTucker
from .tensor_train import TensorTrain
from .tucker import Tucker

_SHORT_FIBRES = 2  # a flop takes longer where the degree is not far below n
_SEARCH_SHARE = 0.15  # of the dense solve's work, for the attempts and again for the error check
_LARGEST_CORE = 1e7  # entries at the typical rank, which degree 7 exceeds; sparse cores were mostly faster at 8
_HIGHEST_SPARSE = 20  # degree; beyond, only trains bound their work


class _SparseFirst(SparseTucker):
    """Where its iteration fails, as it may under light damping, packed cores take over, or else trains."""

    def _search(self, workspace: Workspace, most_flops: float) -> Outcome:
        outcome = super()._search(workspace, most_flops)
        if outcome.stop.reason is not Reason.FAILED or outcome.best.error <= workspace.tol:
            return outcome
        return min(outcome, packed_or_trains(workspace, most_flops, to_convert=False), key=lambda each: each.best.error)


@dataclass(frozen=True)
class Auto:
    """Dense while that is cheap, then Tucker, and sparse cores at the degrees where a packed one is large.

    Where dense is affordable, a compressed search may spend only a small share of that work before dense takes over.
    `options` go to the compressed backend.
    """

    options: Mapping[str, object] = field(default_factory=dict)

    name: ClassVar[str] = "auto"
    cheap_flops: ClassVar[float] = 1.05e12  # about twenty seconds, which an exact result at every state is worth

    def plan(self, system: System, degree: int) -> Plan:
        first, fallback = self.choice(dynamics_of(system), degree)
        plan = first.plan(system, degree)
        notes = ["chosen automatically", plan.note]
        if fallback:
            notes.append(f"if it does not compress, dense takes over with {fallback.nbytes / 1e9:.2g} GB")
        return replace(plan, note="; ".join(filter(None, notes)))

    def solve(self, problem: Problem) -> Solution:
        return self.solve_and_name(problem)[0]

    def solve_and_name(self, problem: Problem) -> tuple[Solution, str]:
        """The solution, and the name of the backend that it came from."""
        first, fallback = self.choice(equation_of(problem).structure, problem.degree)
        solution: Solution | None
        if isinstance(first, Dense) or fallback is None:
            solution = first.solve(problem)
        elif not (solution := _converged(first, problem, _SEARCH_SHARE * fallback.flops)):
            return Dense().solve(problem), Dense.name
        if not isinstance(first, _SparseFirst):
            return solution, first.name
        formats = {type(parts(w)[0]) for w in solution.coefficients.values()}
        name = SparseTucker.name if SparseCore in formats else TensorTrain.name if TrainCore in formats else Tucker.name
        return solution, name

    def choice(self, dynamics: Dynamics, degree: int) -> tuple[Dense | Compressed, Plan | None]:
        """The backend to try first, and the plan of the dense one if that may take over."""
        dense = Plan(Dense.name, *dense_cost(dynamics, degree))
        compressed = self._compressed(dynamics, degree)
        if dense.nbytes > USABLE * available():
            return compressed, None
        slowness = 1 + _SHORT_FIBRES * degree / dynamics.dimension
        if slowness * dense.flops <= self.cheap_flops or dense.flops <= Tucker()._plan(dynamics, min(degree, 4)).flops:
            return Dense(), None
        return compressed, dense if dense.flops <= AFFORDABLE_FLOPS and compressed.rank is None else None

    def _compressed(self, dynamics: Dynamics, degree: int) -> Compressed:
        tucker, top = Tucker(**self.options), nonzero_degrees(dynamics, degree)[-1]  # type: ignore[arg-type]
        if packed_size(min(dynamics.dimension, TYPICAL_RANK), top) <= _LARGEST_CORE:
            return tucker
        if tucker.rank:
            return TensorTrain(**vars(tucker)) if packed_limit(dynamics, degree, tucker.rank) else tucker
        return (_SparseFirst if top <= _HIGHEST_SPARSE else TensorTrain)(**vars(tucker))


def _converged(backend: Compressed, problem: Problem, most_flops: float) -> Solution | None:
    try:
        solution = compress(backend, problem, None, most_flops, most_flops)
    except InfeasibleError:
        raise
    except (SolveError, MemoryError):
        return None
    return None if solution.shortfall else solution

"""The automatic choice of a backend."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

from ..compression.packed_format import MOST_FLOPS, packed_limit
from ..compression.search import Outcome
from ..compression.train_search import packed_or_trains
from ..compression.work import TYPICAL_RANK
from ..compression.workspace import Workspace
from ..errors import InfeasibleError, SolveError
from ..hjb.work import AFFORDABLE_FLOPS, dense_cost, nonzero_degrees
from ..runtime.memory import USABLE, available
from ..systems.dynamics import Dynamics
from ..systems.system import System, dynamics_of
from ..tensors.indexing import packed_size
from .compressed import Compressed, CoreCost, compress
from .dense import Dense
from .protocol import Plan, Problem, Solution, equation_of
from .tensor_train import TensorTrain
from .tucker import Tucker

_SHORT_FIBRES = 2  # a flop takes longer where the degree is not far below n
_SEARCH_SHARE = 0.15  # of the dense solve's work, for the attempts and again for the error check
_USEFUL_RANK = 10  # few models meet a tolerance with less
_LARGEST_CORE = 5e7  # entries at the typical rank; beyond, the rank that a model needs may be out of reach


class _PackedFirst(TensorTrain):
    """The train backend without its last step: cores that could be solved for in packed form stay so."""

    name = Tucker.name

    def _core_costs(self, dynamics: Dynamics, degree: int) -> list[CoreCost]:
        packed = Tucker()._core_costs(dynamics, degree)[: TYPICAL_RANK - _USEFUL_RANK + 1]
        return [cost for cost in packed if cost.flops <= MOST_FLOPS] + super()._core_costs(dynamics, degree)[-1:]

    def _search(self, workspace: Workspace, most_flops: float) -> Outcome:
        return packed_or_trains(workspace, most_flops, to_convert=False)


@dataclass(frozen=True)
class Auto:
    """Dense while that is cheap, then Tucker, and tensor trains where a Tucker core turns out too large.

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
        if isinstance(first, _PackedFirst):
            notes.append("tensor trains take over if the core that it needs is too large")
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
        as_trains = any(w.train_ranks for w in solution.coefficients.values())
        return solution, TensorTrain.name if as_trains else first.name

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
        if packed_limit(dynamics, degree, tucker.rank or _USEFUL_RANK):
            return TensorTrain(**vars(tucker))
        return tucker if tucker.rank else _PackedFirst(**vars(tucker))


def _converged(backend: Compressed, problem: Problem, most_flops: float) -> Solution | None:
    try:
        solution = compress(backend, problem, None, most_flops, most_flops)
    except InfeasibleError:
        raise
    except (SolveError, MemoryError):
        return None
    return None if solution.shortfall else solution

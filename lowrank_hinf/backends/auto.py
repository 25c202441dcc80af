"""The automatic choice of a backend."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from ..compression.work import TYPICAL_RANK
from ..errors import InfeasibleError, SolveError
from ..hjb.equation import nonzero_degrees
from ..hjb.work import dense_cost
from ..runtime.memory import USABLE, available
from ..systems.dynamics import Dynamics
from ..systems.system import PolynomialSystem, dynamics_of
from ..tensors.indexing import packed_size
from .compressed import Compressed, compress
from .dense import Dense
from .protocol import Plan, Problem, Solution, equation_of
from .tensor_train import TensorTrain
from .tucker import Tucker

_CHEAP_FLOPS = 1e12  # about twenty seconds, which an exact result at every state is worth
_AFFORDABLE_FLOPS = 4e13  # about a quarter of an hour, which it is worth where compression fails
_SEARCH_SHARE = 0.15  # of the dense solve's work, for the attempts and again for the error check
_LARGEST_CORE = 5e8  # entries


@dataclass(frozen=True)
class Auto:
    """Dense while that is cheap, then Tucker, and tensor trains where a Tucker core would be large.

    Where dense is affordable, a compressed search may spend only a small share of that work before dense takes over.
    `options` go to the compressed backend.
    """

    options: Mapping[str, Any] = field(default_factory=dict)

    name: ClassVar[str] = "auto"

    def plan(self, system: PolynomialSystem, degree: int) -> Plan:
        first, fallback = self._choose(dynamics_of(system), degree)
        plan = first.plan(system, degree)
        notes = ["chosen automatically", plan.note]
        if fallback:
            notes.append(f"if it does not compress, dense takes over with {fallback.nbytes / 1e9:.2g} GB")
        return replace(plan, note="; ".join(filter(None, notes)))

    def solve(self, problem: Problem) -> Solution:
        return self.solve_and_name(problem)[0]

    def solve_and_name(self, problem: Problem) -> tuple[Solution, str]:
        """The solution, and the name of the backend that it came from."""
        first, fallback = self._choose(equation_of(problem).structure, problem.degree)
        if isinstance(first, Dense) or fallback is None:
            return first.solve(problem), first.name
        if solution := _converged(first, problem, _SEARCH_SHARE * fallback.flops):
            return solution, first.name
        return Dense().solve(problem), Dense.name

    def _choose(self, dynamics: Dynamics, degree: int) -> tuple[Dense | Compressed, Plan | None]:
        """The backend to try first, and the plan of the dense one if that may take over."""
        dense = Plan(Dense.name, *dense_cost(dynamics, degree))
        top = nonzero_degrees(dynamics, degree)[-1]
        large = packed_size(min(dynamics.dimension, TYPICAL_RANK), top) > _LARGEST_CORE
        compressed = (TensorTrain if large else Tucker)(**self.options)
        if dense.nbytes > USABLE * available():
            return compressed, None
        if dense.flops <= _CHEAP_FLOPS or dense.flops <= Tucker()._plan(dynamics, min(degree, 4)).flops:
            return Dense(), None
        return compressed, dense if dense.flops <= _AFFORDABLE_FLOPS and compressed.rank is None else None


def _converged(backend: Compressed, problem: Problem, most_flops: float) -> Solution | None:
    try:
        solution = compress(backend, problem, None, most_flops)
    except InfeasibleError:
        raise
    except (SolveError, MemoryError):
        return None
    return None if solution.shortfall else solution

"""The automatic choice of a backend."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from ..hjb.equation import nonzero_degrees
from ..runtime.memory import available
from ..systems.system import PolynomialSystem, dynamics_of
from ..tensors.indexing import packed_size
from .compressed import TYPICAL_RANK
from .dense import Dense
from .protocol import Backend, Plan, Problem, Solution
from .tensor_train import TensorTrain
from .tucker import Tucker

_CHEAP_FLOPS = 1e12
_LARGEST_CORE = 5e8


@dataclass(frozen=True)
class Auto:
    """Dense while that is cheap, then Tucker, and tensor trains where a Tucker core would be large.

    `options` go to the compressed backend, if one is chosen.
    """

    options: Mapping[str, Any] = field(default_factory=dict)

    name: ClassVar[str] = "auto"

    def choose(self, system: PolynomialSystem, degree: int) -> Backend:
        dense = Dense().plan(system, degree)
        top = nonzero_degrees(dynamics_of(system), degree)[-1]
        large = packed_size(min(system.n, TYPICAL_RANK), top) > _LARGEST_CORE
        compressed = (TensorTrain if large else Tucker)(**self.options)
        cheap = dense.flops <= max(_CHEAP_FLOPS, Tucker().plan(system, min(degree, 4)).flops)
        return Dense() if cheap and dense.nbytes <= 0.8 * available() else compressed

    def plan(self, system: PolynomialSystem, degree: int) -> Plan:
        plan = self.choose(system, degree).plan(system, degree)
        return replace(plan, note="; ".join(filter(None, ["chosen automatically", plan.note])))

    def solve(self, problem: Problem) -> Solution:
        return self.choose(problem.system, problem.degree).solve(problem)

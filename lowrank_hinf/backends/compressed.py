"""What the Tucker and tensor-train backends have in common: their options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from ..runtime.checks import integer, real_array, tolerance
from ..runtime.threads import blas_for
from ..tensors.symmetric import SymmetricTensor
from .protocol import Problem, Solution
from .search import DEFAULT_TOL, Attempt, Search
from .states import describe

TYPICAL_RANK = 32  # what `plan` assumes; the true rank is known only once the error is measured
_LEAST_TOL = 1e-13


@dataclass(frozen=True, eq=False, repr=False)
class Compressed:
    tol: float | None = None
    states: Any = None
    rank: int | None = None
    seed: int = 0

    name: ClassVar[str]

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", integer("rank", self.rank, 1))
        if self.tol is not None or self.rank is None:
            object.__setattr__(self, "tol", tolerance("tol", DEFAULT_TOL if self.tol is None else self.tol, _LEAST_TOL))
        if not (self.states is None or callable(self.states)):
            object.__setattr__(self, "states", real_array("states", self.states))
        integer("seed", self.seed, 0)

    def solve(self, problem: Problem) -> Solution:
        return compress(self, problem, None)

    def _search(self, search: Search) -> Attempt:
        raise NotImplementedError

    def _reach(self, search: Search) -> int:
        """The fixed rank, with a basis that is rich enough to have it if the true rank allows."""
        assert self.rank is not None
        while search.n > self.rank > search.basis.size and search.enrich():
            pass
        return self.rank

    def __repr__(self) -> str:
        options = [f"{name}={value:g}" for name in ("tol", "rank") if (value := getattr(self, name)) is not None]
        options += [f"states=<{describe(self.states)}>"] * (self.states is not None) + [f"seed={self.seed}"] * bool(
            self.seed
        )
        return f"{type(self).__name__}({', '.join(options)})"


def compress(backend: Compressed, problem: Problem, source: Mapping[int, SymmetricTensor] | None) -> Solution:
    """Solve `problem`, or project the coefficients `source` that solve it already."""
    with blas_for(problem.system.n):
        search = Search(problem, backend.tol, backend.states, backend.seed, source)
        attempt = backend._search(search) if len(search.degrees) > 1 else search.quadratic_only()
        return search.solution(attempt, "rounding allows no better" if backend.rank is None else "raise rank")

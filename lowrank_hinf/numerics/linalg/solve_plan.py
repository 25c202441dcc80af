"""How a model's matrices will be solved with, and the memory that takes, from sizes and sparsity alone."""

from dataclasses import dataclass

from ..runtime.checks import Matrix
from .factorization import chosen_solver, factor_bytes, pattern_of, suits_multigrid, ways_without_factors
from .mass import MassMatrix
from .multigrid import BYTES_AN_ENTRY

FEWEST_FACTORS = 2  # that are held at one time


@dataclass(frozen=True)
class SolvePlan:
    """`nbytes` is the least that is needed, and `factor_bytes` what each further shift adds.

    `advice` tells how to do without factors, if they are large.
    """

    words: str
    nbytes: float
    factor_bytes: float
    advice: str | None = None

    @classmethod
    def of(cls, A: Matrix, mass: MassMatrix) -> "SolvePlan":
        pattern = pattern_of(A, mass.E, mass.J)
        solver = chosen_solver(mass.solver, pattern)
        if solver != "direct":
            words = "the system's own solver" if callable(solver) else "multigrid"
            return cls(words, BYTES_AN_ENTRY * A.size, 0.0)
        each = 8.0 * A.shape[0] ** 2 if pattern is None else factor_bytes(pattern)
        if pattern is None or not (suits_multigrid(pattern) or pattern.multipliers):
            return cls("factorisation", FEWEST_FACTORS * each, each)
        return cls("factorisation", FEWEST_FACTORS * each, each, ways_without_factors(pattern))

"""Counts the linear algebra of a call on the full model, by wrapping the classes that do it."""

from contextlib import ExitStack
from dataclasses import dataclass
from unittest.mock import patch

from harness import timed

from lowrank_hinf.numerics.linalg.approximate import Approximate
from lowrank_hinf.numerics.linalg.banded import BandedLU
from lowrank_hinf.numerics.linalg.factorization import Family, _DenseLU
from lowrank_hinf.numerics.linalg.ldlt import Ldlt
from lowrank_hinf.numerics.linalg.sparse_lu import SparseLU

COUNTS = "factorisations; columns"


@dataclass
class Counts:
    """The factorisations of the full model, and the columns solved with them. Neither depends on the machine."""

    factorisations: int = 0
    columns: int = 0

    def __str__(self):
        return f"{self.factorisations}; {self.columns:,}"


def counted(function, n):
    """The result, its time, and the `Counts` for matrices of n states."""
    counts = Counts()
    factor = Family.factor

    def counting_factor(family, shift):
        counts.factorisations += family.A.shape[0] == n
        return factor(family, shift)

    def counting(solve):
        def counting_solve(factors, rhs, *options, **named):
            counts.columns += rhs.size // len(rhs) * (len(rhs) >= n)
            return solve(factors, rhs, *options, **named)

        return counting_solve

    with ExitStack() as patches:
        patches.enter_context(patch.object(Family, "factor", counting_factor))
        for kind in (BandedLU, Ldlt, SparseLU, _DenseLU, Approximate):
            patches.enter_context(patch.object(kind, "solve", counting(kind.solve)))
        return *timed(function), counts

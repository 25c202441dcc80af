"""What every attempt of a compressed solve shares: the Riccati solution, the states, the basis and the error check."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np

from ...errors import SolveError
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.linalg.tall import stacked, times
from ...numerics.runtime.checks import Array
from ...numerics.runtime.memory import available
from ...numerics.runtime.progress import progress
from ...numerics.tensors.factored import FactoredMap
from ...numerics.tensors.indexing import packed_size
from ...numerics.tensors.symmetric import Core, SymmetricTensor, parts
from ...plants.systems.cubature import cubature
from ..hjb.quadratic import Quadratic
from ..hjb.subspace import Subspace
from .basis import Basis, Effort
from .default_states import REACH_ACCURACY
from .error_estimate import ErrorEstimator
from .quadratic_term import QuadraticTerm
from .states import Interest

# The basis. Errors in its two Gramians multiply, so each may be coarser than tol; the adjoint one less so, as it has
# fewer directions and bounds the basis. An enrichment doubles the samples and columns, and makes both much finer.
_GRAMIAN_SLACKS, _FINEST_GRAMIAN, _GRAMIAN_GAIN = (100, 10), 1e-13, 100
_SAMPLES = {5_000: 96, 50_000: 48, np.inf: 24}  # by the number of states: more never hurt, but cost in proportion
_COLUMNS = {5_000: 256, np.inf: 128}
_FEWEST_COLUMNS, _ARRAYS_A_COLUMN = 40, 12  # where memory is short: the basis holds about that many such factors
_COLUMNS_A_RANK = 1.5
_MOST_ENRICHMENTS = 2
_AMPLE_SIZE = 300  # no affordable core uses more directions than this
# A cubature is tried from so many points times packed entries, to this share of the goal. It pays on meshes in 1-D.
_CUBATURE_FROM, _CUBATURE_SHARE = 5e7, 0.1
_CUBATURE_ENTRIES = 3000  # with fewer, the samples for a cubature take about as long as projecting the whole term
_NEIGHBOURS = 4  # ranks that are tried for a stable projection, before the basis is blamed


def reach_accuracy(tol: float) -> float:
    """That of B's Gramian, which has few sources, and on which the feedback's error depends."""
    return float(np.clip(_GRAMIAN_SLACKS[1] * tol, _FINEST_GRAMIAN, REACH_ACCURACY))


def first_samples(n: int) -> int:
    """The number of draws that shape the first basis."""
    return next(count for size, count in _SAMPLES.items() if n < size)


class Route(Protocol):
    """The way to the quadratic term and to the basis: in one small space, or by iterations on the full model."""

    @property
    def quadratic(self) -> Quadratic: ...

    @property
    def w2(self) -> QuadraticTerm: ...

    def basis(self, interest: Interest, effort: Effort, level: int, rng: np.random.Generator) -> Basis:
        """After so many enrichments."""

    def gain_error(self, checked: Quadratic) -> float:
        """That of the linear feedback at any state, as far as the solution of the check shows it."""


@dataclass(eq=False)
class Workspace:
    """`prepared` makes one. `goal` is the measured error at which `tol` counts as met.

    States and coefficients are in the variable that the equation is solved in. `n` is the rank of the full basis.
    """

    degree: int
    tol: float
    goal: float
    interest: Interest
    estimator: ErrorEstimator
    route: Route
    source: Mapping[int, SymmetricTensor] | None
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.equation = self.estimator.quadratic.equation
        self.dynamics, self.degrees = self.equation.structure, self.equation.degrees(self.degree)
        self.n, self._enrichments = self.dynamics.dimension, 0
        self.known_rank: int | None = None  # that a similar solve has needed
        self._basis: Basis | None = None
        self._irreducible: set[FactoredMap] = set()

    @property
    def quadratic(self) -> Quadratic:
        return self.route.quadratic

    @property
    def w2(self) -> QuadraticTerm:
        return self.route.w2

    @property
    def basis(self) -> Basis:
        if self._basis is None:
            with progress("basis"):
                self._basis = self.route.basis(self.interest, self._effort(), self._enrichments, self.rng)
        return self._basis

    def _effort(self) -> Effort:
        level, boost = self._enrichments, 2**self._enrichments
        accuracy, adjoint_accuracy = (
            max(_FINEST_GRAMIAN, min(REACH_ACCURACY, slack * self.tol) / _GRAMIAN_GAIN**level)
            for slack in _GRAMIAN_SLACKS
        )
        columns = next(count for n, count in _COLUMNS.items() if self.n < n)
        columns = int(min(columns, _COLUMNS_A_RANK * self.interest.most_rank))
        return Effort(
            accuracy=accuracy,
            adjoint_accuracy=adjoint_accuracy,
            most=int(np.clip(available() // (8 * _ARRAYS_A_COLUMN * self.n), _FEWEST_COLUMNS, boost * columns)),
            samples=boost * first_samples(self.n),
            depth=level + (len(self.degrees) > 2 and self.source is None),
            reachable=self.interest.reachable if not level else None,
        )

    @property
    def can_enrich(self) -> bool:
        return self._enrichments < _MOST_ENRICHMENTS and self.basis.size <= _AMPLE_SIZE

    def enrich(self) -> bool:
        """Rebuild the basis from more states, more finely, and one step further along the nonlinear terms.

        A check in a space of its own is refined first. If that changes it much, the attempts stalled at its error.
        """
        if not self.can_enrich:
            return False
        rounds = self.estimator.rounds
        was_the_check = rounds.unseen and rounds.refine() and rounds.change > self.goal
        if not was_the_check:
            self._enrichments += 1
            self._basis = None
        return True

    def provide(self, rank: int) -> int:
        """Enrich the basis until it has this rank, if the true rank allows, and return the rank that it has."""
        while self.n > rank > self.basis.size and self.enrich():
            pass
        return self.n if rank >= self.n else min(rank, self.basis.size)

    def subspace(self, rank: int) -> Subspace:
        """As `balanced`, but the rank n gives the full basis."""
        return Subspace.full(self.quadratic) if rank >= self.n else self.balanced(rank)

    def balanced(self, rank: int) -> Subspace:
        """A subspace of about this rank whose projected closed loop is stable."""
        while True:  # exact Gramians would guarantee stability, so the remedy for its loss is better ones
            for size in range(min(rank, self.basis.size), 0, -1)[: _NEIGHBOURS if self.can_enrich else None]:
                space = self.basis.subspace(size)
                if (self.equation.direction * np.linalg.eigvals(space.closed)).real.max() < 0:
                    return replace(space, few_points=self._cubatures(space))
            if not self.enrich():
                raise SolveError(
                    f"no projection up to rank {rank} keeps the closed loop stable; raise it, or use Dense()"
                )

    def _cubatures(self, space: Subspace) -> dict[FactoredMap, FactoredMap]:
        """For the terms of f that take long to project. The check measures what they lose, with all else."""
        terms = [term for term in self.equation.model.taylor(self.degree - 1).F if term not in self._irreducible]
        entries = {term: packed_size(space.size, term.degree) for term in terms}
        terms = [term for term in terms if entries[term] > max(_CUBATURE_ENTRIES, _CUBATURE_FROM / term.points)]
        if not terms or self.source is not None or self.equation.is_dual:
            return {}
        spread, rng = principal_factor(self.basis.trajectories(space), 0.0), np.random.default_rng(0)
        tests = times(space.costates, spread)
        tests /= np.linalg.norm(tests) or 1.0
        if len(self.degrees) > 2:  # the gradients of the higher degrees meet the terms too
            tests = stacked([tests, unit_norm(times(space.W, spread))])

        def draw(count: int) -> Array:
            return spread @ rng.standard_normal((spread.shape[1], count))

        found = {
            term: cubature(term, space.V, tests, draw, _CUBATURE_SHARE * self.goal, rng, tries=1) for term in terms
        }
        self._irreducible |= {term for term, few in found.items() if few is None}
        return {term: cast(FactoredMap, few) for term, few in found.items() if few is not None}

    def source_cores(self, space: Subspace, degree: int) -> Iterator[tuple[int, Core]]:
        """The source's coefficients of degree 3 and higher, restricted to the subspace."""
        for k, w in (self.source or {}).items():
            if 2 < k <= degree and w.rank:
                core, factor = parts(w)
                yield k, core.transformed(factor.T @ space.V)

    def coefficients(self, space: Subspace | None, cores: Mapping[int, Core]) -> dict[int, SymmetricTensor]:
        """The quadratic term, and the tensors of these cores."""
        if space is None:
            return {2: self.w2.tensor}
        factor = space.factor(self.quadratic)
        return {2: self.w2.tensor, **{k: SymmetricTensor(core, factor) for k, core in cores.items()}}

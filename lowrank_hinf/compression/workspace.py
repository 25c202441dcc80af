"""What every attempt of a compressed solve shares: the Riccati solution, the states, the basis and the error check."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from ..hjb.equation import Equation
from ..hjb.quadratic import Quadratic
from ..hjb.solve_quadratic import solve_quadratic
from ..hjb.subspace import Subspace
from ..linalg.gramians import Gramians
from ..runtime.checks import Array
from ..runtime.memory import available
from ..runtime.progress import progress
from ..runtime.threads import own_threads
from ..tensors.symmetric import Core, SymmetricTensor, parts
from .basis import Basis, Effort
from .error_estimate import FEWEST_DRAWS, ErrorEstimator
from .quadratic_term import quadratic_term
from .states import (
    REACH_ACCURACY,
    Deferred,
    Sampler,
    States,
    checked_sampler,
    checked_states,
    default_family,
    reachable_factor,
)

DEFAULT_TOL = 1e-4

# The goal lies below tol. An error on a few draws must hold on the next ones too, and their tails grow with the degree.
_GIVEN_MARGIN, _DRAWN_MARGIN, _LARGEST_MARGIN = 1.2, 2.5, 10
_TAILS_FROM, _TAIL_GROWTH = 10, 5  # the margin grows beyond this degree, with this power of it
_FLOOR_MARGIN = 1.5  # the goal stays this far above the error of the Riccati solution, which no rank can lower
_MOST_DRAWS, _DRAWN_ENTRIES = 24, 2**20  # for the check: fewer draws the longer they are

# The Riccati residual is relative to |C|², and a state of interest may have 1e-3 of the largest energy.
_RESIDUAL_SHARE, _FINEST_RESIDUAL, _COARSEST_RESIDUAL = 1e-4, 1e-14, 1e-9
_IMPLICIT_SHARE = 0.02  # of tol, where the cost weighs every state alike
_FLOOR_SHARE = 0.1  # of tol; if the Riccati solution errs by more at the states, it is solved again

# The basis. Errors in its two Gramians multiply, so each may be coarser than tol; the adjoint one less so, as it has
# fewer directions and bounds the basis. An enrichment doubles the samples and columns, and makes both much finer.
_GRAMIAN_SLACKS, _FINEST_GRAMIAN, _GRAMIAN_GAIN = (100, 10), 1e-13, 100
_GRAMIAN_STEPS = 250
_SAMPLES = {5_000: 96, 50_000: 48, np.inf: 24}  # by the number of states: more never hurt, but cost in proportion
_COLUMNS = {5_000: 256, np.inf: 128}
_FEWEST_COLUMNS, _ARRAYS_A_COLUMN = 40, 12  # where memory is short: the basis holds about that many such factors
_MOST_ENRICHMENTS = 2
_AMPLE_SIZE = 300  # no affordable core uses more directions than this
_NEIGHBOURS = 4  # ranks that are tried for a stable projection, before the basis is blamed


@dataclass(frozen=True, eq=False)
class Request:
    """What to compress. With `source`, the cores are projections of these coefficients, and no recursion runs."""

    equation: Equation
    degree: int
    tol: float | None
    states: States | Deferred
    seed: int
    source: Mapping[int, SymmetricTensor] | None = None


class Workspace:
    """`tol` is the one asked for or the default, and `goal` the measured error at which it counts as met.

    States and coefficients are in the variable that the equation is solved in. `n` is the rank of the full basis, and
    `truncation` the error of the stored quadratic term.

    With `most_flops`, an error check that would cost more raises `SolveError`.
    """

    def __init__(self, request: Request, most_flops: float = np.inf) -> None:
        self.equation, self.degree = request.equation, request.degree
        self.source = request.source and self.equation.for_solver(request.source)
        self.dynamics, self.tol = self.equation.structure, request.tol or DEFAULT_TOL
        self.n, self.degrees = self.dynamics.dimension, self.equation.degrees(self.degree)
        self._rng, held_out = np.random.default_rng(request.seed).spawn(2)
        states, count = request.states, int(np.clip(_DRAWN_ENTRIES // self.n, FEWEST_DRAWS, _MOST_DRAWS))
        self._draw: Sampler | None = None
        self._states: Array
        if not isinstance(states, Deferred | None):  # a mistake in them shows before any long work
            self._adopt(states, held_out, count)
        self.lent = states.quadratic if isinstance(states, Deferred) else None
        residual = float(np.clip(self.tol * _RESIDUAL_SHARE, _FINEST_RESIDUAL, _COARSEST_RESIDUAL))
        self._solve_quadratic(residual, min(self.tol, DEFAULT_TOL) * _IMPLICIT_SHARE)
        self._reachable: Array | None = None
        if states is None:
            with own_threads(), progress("states"):
                self._reachable = reachable_factor(self.quadratic, self._gramians)
                self._draw = default_family(self.quadratic, self._reachable)
                self._states = self._draw(held_out, count)
        elif isinstance(states, Deferred):
            self._adopt(states.build(self.quadratic), held_out, count)
        self.draws = self._draw is not None
        margin = _DRAWN_MARGIN * max(1, self.degree / _TAILS_FROM) ** _TAIL_GROWTH if self.draws else _GIVEN_MARGIN
        goal = self.tol / min(margin, _LARGEST_MARGIN)
        options = (self._states, self.degree, min(goal, self.tol / _DRAWN_MARGIN), self.draws, most_flops)
        self.estimator = (states.estimator if isinstance(states, Deferred) else ErrorEstimator)(
            self.quadratic, *options
        )
        improvable = not self.lent and self.quadratic.open_loop is not None and self.quadratic.error > _FINEST_RESIDUAL
        if improvable and self.estimator.floor > _FLOOR_SHARE * self.tol:
            self._solve_quadratic(_FINEST_RESIDUAL)
            self.estimator = ErrorEstimator(self.quadratic, *options)
        with own_threads():
            self._w2, self.truncation = quadratic_term(
                self.quadratic, self._gramians, self._samples, self.estimator, goal
            )
        self.goal = max(goal, _FLOOR_MARGIN * max(self.estimator.floor, self.truncation))
        self._enrichments = 0
        self._basis: Basis | None = None

    def _adopt(self, states: States, rng: np.random.Generator, count: int) -> None:
        if callable(states):
            sampler = checked_sampler(states, self.dynamics.n)
            self._draw = lambda rng, count: self.equation.solved_at(sampler(rng, count))
            self._states = self._draw(rng, count)
        elif states is not None:
            self._states = self.equation.solved_at(checked_states("states", states, self.dynamics.n))

    def _samples(self, count: int) -> Array:
        return self._draw(self._rng, count) if self._draw else self._states

    def _solve_quadratic(self, residual: float, implicit: float | None = None) -> None:
        self.quadratic: Quadratic = self.lent or solve_quadratic(self.equation, residual, implicit)
        self._gramians = Gramians(self.quadratic.loop, _GRAMIAN_STEPS)

    @property
    def basis(self) -> Basis:
        if self._basis is None:
            effort, orders = self._effort(), [k - 1 for k in self.degrees[1:]]
            with progress("basis"):
                states = self._samples(effort.samples)
                self._basis = Basis(self.quadratic, self._gramians, states, orders, effort, self._rng)
        return self._basis

    def _effort(self) -> Effort:
        level, boost = self._enrichments, 2**self._enrichments
        accuracy, adjoint_accuracy = (
            max(_FINEST_GRAMIAN, min(REACH_ACCURACY, slack * self.tol) / _GRAMIAN_GAIN**level)
            for slack in _GRAMIAN_SLACKS
        )
        samples, columns = (next(count for n, count in table.items() if self.n < n) for table in (_SAMPLES, _COLUMNS))
        return Effort(
            accuracy=accuracy,
            adjoint_accuracy=adjoint_accuracy,
            most=int(np.clip(available() // (8 * _ARRAYS_A_COLUMN * self.n), _FEWEST_COLUMNS, boost * columns)),
            samples=boost * samples,
            depth=level + (len(self.degrees) > 2 and self.source is None),
            reachable=self._reachable if accuracy >= REACH_ACCURACY else None,
        )

    @property
    def can_enrich(self) -> bool:
        return self._enrichments < _MOST_ENRICHMENTS and self.basis.size <= _AMPLE_SIZE

    def enrich(self) -> bool:
        """Rebuild the basis from more states, more finely, and one step further along the nonlinear terms."""
        if not self.can_enrich:
            return False
        self._enrichments, self._basis = self._enrichments + 1, None
        return True

    def provide(self, rank: int) -> int:
        """Enrich the basis until it has this rank, if the true rank allows, and return the rank that it has."""
        while self.n > rank > self.basis.size and self.enrich():
            pass
        return self.n if rank >= self.n else min(rank, self.basis.size)

    def subspace(self, rank: int) -> Subspace:
        """A subspace of about this rank whose projected closed loop is stable. The rank n gives the full basis."""
        if rank >= self.n:
            return Subspace.full(self.quadratic)
        while True:  # exact Gramians would guarantee stability, so the remedy for its loss is better ones
            for size in range(min(rank, self.basis.size), 0, -1)[: _NEIGHBOURS if self.can_enrich else None]:
                space = self.basis.subspace(size)
                if (self.equation.direction * np.linalg.eigvals(space.closed)).real.max() < 0:
                    return space
            if not self.enrich():
                raise SolveError(
                    f"no projection up to rank {rank} keeps the closed loop stable; raise it, or use Dense()"
                )

    def source_cores(self, space: Subspace, degree: int) -> Iterator[tuple[int, Core]]:
        """The source's coefficients of degree 3 and higher, restricted to the subspace."""
        for k, w in (self.source or {}).items():
            if 2 < k <= degree and w.rank:
                core, factor = parts(w)
                yield k, core.transformed(factor.T @ space.V)

    def coefficients(self, space: Subspace | None, cores: Mapping[int, Core]) -> dict[int, SymmetricTensor]:
        """The quadratic term, and the tensors of these cores."""
        if space is None:
            return {2: self._w2}
        factor = space.factor(self.quadratic)
        return {2: self._w2, **{k: SymmetricTensor(core, factor) for k, core in cores.items()}}

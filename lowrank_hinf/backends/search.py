"""What a compressed solve works with: the Riccati solution, the states, the basis, and the judge of its attempts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import SolveError
from ..hjb.equation import nonzero_degrees
from ..hjb.quadratic import refuse_singular_past, solve_quadratic
from ..hjb.recursion import higher_terms
from ..hjb.subspace import Subspace
from ..runtime.checks import Array
from ..runtime.memory import available, require
from ..tensors.symmetric import Core, SymmetricTensor, gram_tensor, parts
from .algebras import PackedAlgebra, TrainAlgebra
from .basis import Basis
from .costs import basis_cost, require_packed
from .judge import METHOD, Judge
from .protocol import Problem, Solution, equation_of
from .states import checked_sampler, checked_states, default_family, describe

DEFAULT_TOL = 1e-4
_MARGIN = 2.5  # an error measured on a few draws must be this far below tol, to hold on the next ones too
_MOST_ENRICHMENTS = 2
_AMPLE_SIZE = 300  # no affordable core uses more directions than this
_FINEST_RESIDUAL = 1e-14


@dataclass(frozen=True, eq=False)
class Attempt:
    coefficients: dict[int, SymmetricTensor]
    errors: dict[int, float]
    feedback_errors: dict[int, float]
    rank: int

    @property
    def error(self) -> float:
        return max(self.errors.values())


class Search:
    """With `source`, the cores are projections of existing coefficients instead of solutions of the recursion."""

    def __init__(
        self, problem: Problem, tol: float | None, states: Any, seed: int, source: Mapping[int, SymmetricTensor] | None
    ) -> None:
        self.equation, self.degree, self.tol, self.source = equation_of(problem), problem.degree, tol, source
        self.dynamics, self.described = self.equation.dynamics, describe(states)
        self.n, self.aim = self.dynamics.n, tol or DEFAULT_TOL
        self.degrees = nonzero_degrees(self.dynamics, self.degree, self.equation.a, self.equation.b)
        self._rng, held_out = np.random.default_rng(seed).spawn(2)
        count = int(np.clip(2**20 // self.n, 8, 24))
        self._draw = checked_sampler(states, self.n) if callable(states) else None
        if states is not None:
            self._states = self._draw(held_out, count) if self._draw else checked_states("states", states, self.n)
        refuse_singular_past(self.equation)
        require(basis_cost(self.dynamics, self.degree)[0], f"a compressed solve at {self.n} states")
        self.quadratic = solve_quadratic(self.equation, float(np.clip(self.aim * 1e-5, _FINEST_RESIDUAL, 1e-9)))
        if states is None:
            self._draw = default_family(self.quadratic)
            self._states = self._draw(held_out, count)
        self.draws = self._draw is not None
        self.judge = Judge(self.quadratic, self._states, self.degree, self.aim, self.draws)
        if self.judge.floor > self.aim / 10 and self.quadratic.open_loop and self.quadratic.error > _FINEST_RESIDUAL:
            # These states have so little energy that the residual left in the Riccati equation matters to them.
            self.quadratic = solve_quadratic(self.equation, _FINEST_RESIDUAL)
            self.judge = Judge(self.quadratic, self._states, self.degree, self.aim, self.draws)
        margin = _MARGIN * max(1, self.degree / 10) ** 5 if self.draws else 1.2  # the tails grow with the degree
        self.goal = max(self.aim / min(margin, 10), 1.5 * self.judge.floor)
        self.w2 = gram_tensor(self.quadratic.Z)
        self.enrichments, self.obstacle = 0, ""
        self._basis: Basis | None = None

    @property
    def basis(self) -> Basis:
        if self._basis is None:
            boost = 2**self.enrichments
            samples = boost * (48 if self.n < 50_000 else 24)
            states = self._draw(self._rng, samples) if self._draw else self._states
            accuracy = max(1e-13, min(1e-3, 10 * self.aim) / 100**self.enrichments)
            depth = self.enrichments + (len(self.degrees) > 2 and self.source is None)
            most = int(np.clip(available() // (8 * 12 * self.n), 40, 128 * boost))
            self._basis = Basis(
                self.quadratic, states, [k - 1 for k in self.degrees[1:]], self._rng, accuracy, depth, most, samples
            )
        return self._basis

    @property
    def can_enrich(self) -> bool:
        return self.enrichments < _MOST_ENRICHMENTS and self.basis.size <= _AMPLE_SIZE

    def enrich(self) -> bool:
        """Rebuild the basis from more states, more finely, and one step further along the nonlinear terms."""
        if not self.can_enrich:
            return False
        self.enrichments, self._basis = self.enrichments + 1, None
        return True

    def subspace(self, rank: int) -> Subspace:
        """A subspace of about this rank whose projected closed loop is stable. The rank n gives the full basis."""
        if rank >= self.n:
            return Subspace.full(self.quadratic)
        while True:  # exact Gramians would guarantee stability, so the remedy for its loss is better ones
            for size in range(min(rank, self.basis.size), 0, -1)[: 4 if self.can_enrich else None]:
                space = self.basis.subspace(size)
                if (self.equation.direction * np.linalg.eigvals(space.closed)).real.max() < 0:
                    return space
            if not self.enrich():
                raise SolveError(
                    f"no projection up to rank {rank} keeps the closed loop stable; raise it, or use Dense()"
                )

    def factor(self, space: Subspace) -> Array:
        return self.dynamics.mass.apply(space.W, transpose=True)

    def cores(self, space: Subspace, algebra: PackedAlgebra | TrainAlgebra, degree: int) -> Iterator[tuple[int, Any]]:
        if self.source is None:
            return higher_terms(self.equation, space, algebra, degree)
        given = {k: parts(w) for k, w in self.source.items() if 2 < k <= degree and w.rank}
        return ((k, algebra.adopted(core.transformed(old.T @ space.V))) for k, (core, old) in given.items())

    def measure(self, space: Subspace, cores: Mapping[int, Core], degree: int) -> Attempt:
        factor = self.factor(space)
        coefficients = {2: self.w2, **{k: SymmetricTensor(core, factor) for k, core in cores.items()}}
        return Attempt(coefficients, *self.judge.errors(coefficients, degree), space.size)

    def packed_attempt(self, rank: int, degree: int) -> Attempt:
        rank = self.n if rank >= self.n else min(rank, self.basis.size)
        require_packed(self.dynamics, degree, rank)
        space = self.subspace(rank).in_schur_form()
        return self.measure(space, dict(self.cores(space, PackedAlgebra(space.size), degree)), degree)

    def quadratic_only(self) -> Attempt:
        return Attempt({2: self.w2}, *self.judge.errors({2: self.w2}), 0)

    def remeasured(self, attempt: Attempt) -> Attempt:
        """The attempt against finer true terms, for as long as that changes the verdict on it."""
        while attempt.error > self.goal and self.judge.sharpen():
            before, degree = attempt.error, max(attempt.errors)
            attempt = Attempt(attempt.coefficients, *self.judge.errors(attempt.coefficients, degree), attempt.rank)
            if attempt.error > before / 2:
                break
        return attempt

    def solution(self, attempt: Attempt, advice: str) -> Solution:
        self.quadratic.loop.release()
        shortfall = self.quadratic.loss_of_digits(self.quadratic.error * self.degree)
        if self.tol is not None and not attempt.error <= self.tol:
            worst = max(attempt.errors, key=attempt.errors.__getitem__)
            cause = self.obstacle or advice
            if self.judge.floor > self.tol:
                cause = "rounding in the Riccati equation of this model allows no better"
            shortfall = (
                f"the error reached is {attempt.error:.1e} at degree {worst} and rank {attempt.rank}, above "
                f"tol={self.tol:g}: {cause}, or loosen tol"
            )
        method = METHOD + (f", at {len(self._states)} states that did not shape the basis" if self._draw else "")
        return Solution(
            attempt.coefficients, attempt.errors, method, attempt.feedback_errors, self.described, self.tol, shortfall
        )

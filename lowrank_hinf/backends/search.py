"""The search that both compressed backends run: grow the basis, and refine the rounding, until the measured error
meets the tolerance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import SolveError, TooLargeError
from ..hjb.equation import nonzero_degrees
from ..hjb.quadratic import refuse_singular_past, solve_quadratic
from ..hjb.recursion import higher_terms
from ..hjb.subspace import Subspace
from ..runtime.memory import available, format_bytes, require
from ..tensors.symmetric import SymmetricTensor, gram_tensor, parts
from .algebras import PackedAlgebra, TrainAlgebra
from .basis import Basis
from .costs import basis_cost, dense_cost, packed_cost
from .judge import METHOD, Judge
from .protocol import Problem, Solution, equation_of
from .states import checked_sampler, checked_states, default_family, describe

DEFAULT_TOL = 1e-4
MOST_FLOPS = 2e13  # no single attempt runs longer than some minutes unless `rank` asks for it
_MARGIN = 3  # an error measured on a few draws must be this far below tol, to hold on the next ones too
_MOST_ENRICHMENTS = 2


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
        self.quadratic = solve_quadratic(self.equation, float(np.clip(self.aim * 1e-6, 1e-14, 1e-10)))
        if states is None:
            self._draw = default_family(self.quadratic)
            self._states = self._draw(held_out, count)
        self.goal = self.aim / (_MARGIN if self._draw else 1.2)
        self.w2 = gram_tensor(self.quadratic.Z)
        self.enrichments, self.stabilise, self.obstacle = 0, False, ""
        self._basis: Basis | None = None
        self._judge: Judge | None = None

    @property
    def judge(self) -> Judge:
        if self._judge is None:
            self._judge = Judge(self.quadratic, self._states, self.degree, self.aim)
            self.goal = max(self.goal, 1.5 * self._judge.floor)
        return self._judge

    @property
    def basis(self) -> Basis:
        if self._basis is None:
            boost = 2**self.enrichments
            states = self._draw(self._rng, boost * (48 if self.n < 50_000 else 32)) if self._draw else self._states
            accuracy = max(1e-13, min(1e-3, 10 * self.aim) / 100**self.enrichments)
            depth = self.enrichments + (len(self.degrees) > 2 and self.source is None)
            most = int(np.clip(available() // (8 * 12 * self.n), 40, 128 * boost))
            self._basis = Basis(self.quadratic, states, accuracy, depth, most, self._rng)
        return self._basis

    def enrich(self) -> bool:
        """Rebuild the basis from more states, more finely, and one step further along the nonlinear terms."""
        if self.enrichments == _MOST_ENRICHMENTS:
            return False
        self.enrichments, self._basis = self.enrichments + 1, None
        return True

    def first_rank(self) -> int:
        weights = self.basis.weights
        return max(2, int((weights > weights[0] * self.goal**0.5).sum()))

    def subspace(self, rank: int) -> Subspace:
        """A subspace of about this rank whose projected closed loop is stable. The rank n gives the full basis."""
        if rank >= self.n:
            return Subspace.full(self.quadratic)
        rank = min(rank, self.basis.size)
        for size in (rank, *range(rank, max(0, rank - 4), -1)):
            try:
                space = self.basis.stabilised(size) if self.stabilise else self.basis.galerkin(size)
                if (self.equation.direction * np.linalg.eigvals(space.closed)).real.max() < 0:
                    return space
            except np.linalg.LinAlgError:
                pass
            self.stabilise = True
        raise SolveError(f"no projection of rank {rank} keeps the closed loop stable; try another rank, or Dense()")

    def attempt(self, space: Subspace, algebra: PackedAlgebra | TrainAlgebra, degree: int) -> Attempt:
        judge = self.judge
        factor = self.dynamics.mass.apply(space.W, transpose=True)
        if self.source is None:
            cores = dict(higher_terms(self.equation, space, algebra, degree))
        else:
            given = {k: parts(w) for k, w in self.source.items() if 2 < k <= degree and w.rank}
            cores = {k: algebra.adopted(core.transformed(old.T @ space.V)) for k, (core, old) in given.items()}
        coefficients = {2: self.w2, **{k: SymmetricTensor(core, factor) for k, core in cores.items()}}
        return Attempt(coefficients, *judge.errors(coefficients, degree), space.size)

    def packed_attempt(self, rank: int, degree: int) -> Attempt:
        rank = self.n if rank >= self.n else min(rank, self.basis.size)
        what = f"a Tucker core of rank {rank} and degree {degree}"
        require(packed_cost(self.dynamics, degree, rank)[0], what, 'lower the rank or the degree, or use backend="tt"')
        space = self.subspace(rank).in_schur_form()
        return self.attempt(space, PackedAlgebra(space.size), degree)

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

    def grow(self, degree: int, goal: float, full_basis: bool = True) -> Attempt:
        """Packed cores of rising rank, until one meets `goal`. Returns the best, and sets `obstacle` if none does."""
        nbytes, flops = dense_cost(self.dynamics, degree)
        full_basis = full_basis and nbytes < 0.9 * available() and flops < MOST_FLOPS
        best, rank, stalls = None, self._affordable(self.first_rank(), degree), 0
        while not (full_basis and rank > 0.7 * self.n):
            try:
                attempt = self.packed_attempt(rank, degree)
            except (SolveError, TooLargeError) as error:
                if best is None and not full_basis:
                    raise
                self.obstacle = str(error)
                break
            stalled = best is not None and attempt.error > best.error / 1.5
            best = attempt if best is None or attempt.error < best.error else best
            stalls += stalled
            if stalled and stalls == 2:
                best = self.remeasured(best)
            if best.error <= max(goal, 1.5 * self.judge.floor) or (self._draw and stalls > 1 and best.error <= self.aim / 1.5):
                return best
            if stalls > 4 or (self.source and rank >= 2 * max(w.rank for w in self.source.values())):
                self.obstacle = "the error has stopped falling, as it does for rough states; give smoother ones"
                break
            wanted = self.next_rank(rank, attempt.error / goal, degree)
            renewed = (wanted > self.basis.size or (stalled and stalls > 1)) and self.enrich()
            wanted = self._affordable(min(wanted, self.basis.size), degree)
            if wanted <= rank and not renewed:
                self.obstacle = self.obstacle or "the basis cannot grow further; give smoother states"
                break
            rank = wanted
        if full_basis:
            self.obstacle = ""
            return self.remeasured(self.packed_attempt(self.n, degree))
        assert best is not None
        return best

    def next_rank(self, rank: int, excess: float, degree: int) -> int:
        """Errors fall about as the weight of the first direction left out, to the power 1.5. Steps are bounded so
        that no attempt costs more than some twenty times the one before."""
        weights = self.basis.weights
        needed = int((weights > weights[min(rank, len(weights)) - 1] * (1.5 * excess) ** (-1 / 1.5)).sum()) + 1
        return int(np.clip(needed, max(rank + 2, rank * 2 ** (1 / (degree + 1))), max(rank + 2, rank * 20 ** (1 / (degree + 1)))))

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

    def _affordable(self, rank: int, degree: int) -> int:
        """The largest rank up to this one within the memory at hand and the bound on work."""
        memory = 0.8 * available()
        while rank > 2:
            nbytes, flops = packed_cost(self.dynamics, degree, rank)
            if nbytes <= memory and flops <= MOST_FLOPS:
                break
            self.obstacle = (
                f'a core of rank {rank} needs {format_bytes(nbytes)} of memory; lower the degree, use backend="tt"'
                if nbytes > memory
                else f'a core of rank {rank} takes {flops:.0e} flops; ask for it with rank=, use backend="tt"'
            )
            rank -= 1
        return rank

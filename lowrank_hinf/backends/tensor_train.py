"""The tensor-train backend."""

from collections.abc import Iterator

import numpy as np

from ..errors import TooLargeError
from ..hjb.subspace import Subspace
from ..hjb.trajectories import relative_norm
from ..runtime.memory import available, format_bytes, require
from ..systems.system import PolynomialSystem, dynamics_of
from ..tensors.indexing import packed_size
from ..tensors.train import TrainCore, rounded
from .algebras import TrainAlgebra
from .basis import whitening
from .compressed import TYPICAL_RANK, Compressed
from .costs import basis_cost, train_bytes
from .growth import grow, next_rank
from .protocol import Plan
from .search import Attempt, Search
from .states import describe, unit_norm

_MOST_RANK = 320  # work grows as the cube of the rank, and beyond this one attempt takes hours
_COSTLY_RANK = 100
_MOST_ATTEMPTS = 10
_FINEST = 1e-14


class TensorTrain(Compressed):
    """Tensor trains on the Tucker backend's basis, scaled by importance and rounded to the tolerance.

    Pick it from about degree 9, where even a Tucker core is too large. The options are those of `Tucker`; here `rank`
    fixes the size of the basis and also bounds the ranks of the trains.
    """

    name = "tt"

    def plan(self, system: PolynomialSystem, degree: int) -> Plan:
        size, rank = min(system.n, self.rank or TYPICAL_RANK), self.rank or 10 * degree
        nbytes, flops = basis_cost(dynamics_of(system), degree)
        note = (
            ""
            if self.rank
            else f"figures for a basis of {size} and train ranks of {rank}; both follow tol={self.tol:g}"
        )
        flops += 2000.0 * degree**2 * size * rank**3
        return Plan(self.name, nbytes + train_bytes(size, rank, degree), flops, describe(self.states), note)

    def _search(self, search: Search) -> Attempt:
        if self.rank is None:
            return _refine(search)
        size = min(search.n, self._reach(search))
        largest = min(self.rank, size ** (search.degree // 2))
        require(train_bytes(size, largest, search.degree), f"a train of rank {self.rank}", "lower rank")
        attempt = _Run(search, size, dict.fromkeys(search.degrees[1:], search.aim / 1000), self.rank).attempt
        return search.remeasured(attempt) if self.tol else attempt


class _Run:
    """One pass of the recursion with a rounding tolerance for each degree."""

    def __init__(self, search: Search, size: int, roundings: dict[int, float], most: int) -> None:
        space = search.basis.scaled(search.subspace(size))
        self.search, self.roundings, self.most = search, roundings, most
        if search.draws:  # like the states that shaped the basis, so that the measuring ones stay unseen
            spread = search.basis.start.T @ search.factor(space)
            self.samples = np.random.default_rng(0).standard_normal((64, len(spread))) @ spread
        else:
            self.samples = search.judge.X @ search.factor(space)
        self.reach = (search.dynamics.B.T @ space.W).T
        self.cores = dict(self._solve(space))
        self.largest = max((max(core.ranks) for core in self.cores.values()), default=0)
        self.attempt = search.measure(space, {k: self._shrunk(core) for k, core in self.cores.items()}, search.degree)

    def _solve(self, space: Subspace) -> Iterator[tuple[int, TrainCore]]:
        pending = iter(self.roundings.values())
        algebra = TrainAlgebra(space.size, next(pending), self.most)
        for k, core in self.search.cores(space, algebra, self.search.degree):
            yield k, core
            algebra.tol = next(pending, algebra.tol)

    def _change(self, core: TrainCore, other: TrainCore) -> tuple[float, float]:
        """How much the values at the sample states differ, and the feedback."""
        before, after = core.gradients(self.samples), other.gradients(self.samples)
        return (
            relative_norm(((after - before) * self.samples).sum(axis=1), (before * self.samples).sum(axis=1)),
            relative_norm((after - before) @ self.reach, before @ self.reach),
        )

    def _shrunk(self, core: TrainCore) -> TrainCore:
        """The recursion needs a core along whole trajectories, the user only at the states: round it for those."""
        right, left = whitening(np.hstack([unit_norm(self.samples.T), 0.1 * unit_norm(np.eye(core.size))]))
        allowed = self.search.goal / 3
        scaled = rounded(core.transformed(right).train, allowed / 100)
        for tol in allowed * 3.0 ** np.arange(1, -5, -1):
            smaller = TrainCore(rounded(scaled, tol), min(tol, core.tol)).transformed(left.T)
            value, feedback = self._change(core, smaller)
            if value <= allowed and feedback <= 5 * allowed:
                return smaller
        return core


def _refine(search: Search) -> Attempt:
    """Tighten the rounding or widen the basis, whichever limits the error, until the tolerance is met."""
    degrees = search.degrees[1:]
    # The lowest degrees are cheap in packed form, and show how large a basis the tolerance needs.
    cheap = [k for k in degrees[:-1] if packed_size(TYPICAL_RANK, k) < 3e6] or degrees[:1]
    size = grow(search, cheap[-1], search.goal / 1.5, search.n <= 40).rank
    # The Frobenius norm says less about a term's values the higher its degree. And lower degrees feed all the others,
    # at lower ranks, so they are rounded more finely still.
    top = search.goal / 4 ** np.clip(degrees[-1] - 8, 0, 4)
    roundings = {k: max(_FINEST, min(top, search.goal / 10 ** min(2, 0.7 * (degrees[-1] - k)))) for k in degrees}
    best, stalls, tighten = None, 0, True
    search.obstacle = ""
    for _ in range(_MOST_ATTEMPTS):
        most = int(np.clip(np.sqrt(0.7 * available() / train_bytes(size, 1, search.degree)), 2, _MOST_RANK))
        try:
            run = _Run(search, size, roundings, most)
        except TooLargeError as error:
            if best is None:
                raise
            search.obstacle = str(error)
            break
        stalled = best is not None and run.attempt.error > best.error / 1.5
        best = run.attempt if best is None or run.attempt.error < best.error else best
        stalls = stalls + 1 if stalled else 0
        if stalls == 2 or (stalled and size == search.n):
            best = search.remeasured(best)
        if best.error <= search.goal or ((stalled or run.largest > _COSTLY_RANK) and best.error <= search.aim / 1.5):
            break
        if run.largest >= most:
            search.obstacle = (
                f"the train ranks reached {most}, the most that memory and time allow (twice that needs "
                f"{format_bytes(train_bytes(size, 2 * most, search.degree))} and eight times the work); lower the "
                "degree, give smoother states"
            )
            break
        search.obstacle = "the error has stopped falling; give smoother states, lower the degree"
        worst = max(run.cores, key=run.attempt.errors.__getitem__)
        if stalls == 3 or (size == search.n and roundings[worst] <= _FINEST):
            break
        excess = run.attempt.errors[worst] / search.goal
        # The basis limits all degrees alike, while rounding shows first at the top.
        suspect = run.attempt.errors[worst] > 4 * max(e for k, e in run.attempt.errors.items() if k < worst)
        tighten = size == search.n or (not tighten if stalled else suspect)
        if tighten:
            finer = max(_FINEST, roundings[worst] / float(np.clip(1.5 * excess, 3, 30)))
            roundings = {k: min(tol, finer) if k <= worst else tol for k, tol in roundings.items()}
        else:
            size = _larger_basis(search, size, excess)
    assert best is not None
    return best


def _larger_basis(search: Search, size: int, excess: float) -> int:
    size = next_rank(search.basis.weights, size, excess, 6)
    if size > 0.7 * search.n and search.n <= 100:
        return search.n
    if size > search.basis.size:
        search.enrich()
    return min(size, search.basis.size)

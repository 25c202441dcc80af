"""The tensor-train backend."""

import numpy as np

from ..errors import TooLargeError
from ..runtime.memory import available, format_bytes, require
from ..systems.system import PolynomialSystem, dynamics_of
from ..tensors.indexing import packed_size
from ..tensors.train_core import TrainCore
from .algebras import TrainAlgebra
from .compressed import TYPICAL_RANK, Compressed
from .costs import basis_cost, train_bytes
from .growth import grow, next_rank
from .protocol import Plan
from .search import Attempt, Search
from .shrinking import shrunk
from .states import describe

_MOST_RANK = 320  # work grows as the cube of the rank, and beyond this one attempt takes hours
_COSTLY_RANK = 100
_MOST_ATTEMPTS = 10
_FINEST = 1e-14


class TensorTrain(Compressed):
    """Tensor trains on the Tucker backend's basis, scaled by importance and rounded to the tolerance.

    Pick it from about degree 10, where even a Tucker core is too large. The options are those of `Tucker`; here `rank`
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
        self.search, self.roundings, self.most = search, roundings, most
        self.space = search.basis.scaled(search.subspace(size))
        self.cores = self._solve(roundings)
        self.largest = max((max(core.ranks) for core in self.cores.values()), default=0)
        self.attempt = search.measure(self.space, self.cores, search.degree)

    def rounding_error(self, degree: int) -> float:
        """The part of this degree's error that rounding causes, from a cheap pass that rounds ten times coarser."""
        coarse = self._solve({k: min(0.1, 10 * tol) for k, tol in self.roundings.items() if k <= degree})[degree]
        judge = self.search.judge
        Z = judge.X @ self.search.factor(self.space)
        change = (coarse.values(Z) - self.cores[degree].values(Z)) / 2
        return judge.term_error(degree, judge.reference.values[degree] + change) / 4

    def _solve(self, roundings: dict[int, float]) -> dict[int, TrainCore]:
        pending, cores = iter(roundings.values()), {}
        algebra = TrainAlgebra(self.space.size, next(pending), self.most)
        for k, core in self.search.cores(self.space, algebra, max(roundings)):
            cores[k], algebra.tol = core, next(pending, algebra.tol)
        return cores


def _refine(search: Search) -> Attempt:
    """Tighten the rounding or widen the basis, whichever limits the error, until the tolerance is met."""
    degrees = search.degrees[1:]
    # The lowest degrees are cheap in packed form, and show how large a basis the tolerance needs.
    cheap = [k for k in degrees[:-1] if packed_size(TYPICAL_RANK, k) < 3e6] or degrees[:1]
    probe = grow(search, cheap[-1], search.n <= 40)
    size = probe.rank
    if probe.error > 30 * search.aim:  # the basis falls far short, and no finer rounding could make up for that
        return _Run(
            search, size, dict.fromkeys(degrees, min(0.01, probe.error / 10)), min(64, _most(search, size))
        ).attempt
    # The Frobenius norm says less about a term's values the higher its degree. And lower degrees feed all the others,
    # at lower ranks, so they are rounded more finely still.
    top = search.goal / 3 ** np.clip(degrees[-1] - 7, 0, 5)
    roundings = {k: max(_FINEST, min(top, search.goal / 10 ** min(2, degrees[-1] - k))) for k in degrees}
    best, stalls = None, 0
    search.obstacle = ""
    for _ in range(_MOST_ATTEMPTS):
        most = _most(search, size)
        try:
            run = _Run(search, size, roundings, most)
        except TooLargeError as error:
            if best is None:
                raise
            search.obstacle = str(error)
            break
        stalled = best is not None and run.attempt.error > best.attempt.error / 1.5
        best = run if best is None or run.attempt.error < best.attempt.error else best
        stalls = stalls + 1 if stalled else 0
        if stalls == 2 or (stalled and size == search.n):
            best.attempt = search.remeasured(best.attempt)
        costly = stalled or run.largest > _COSTLY_RANK
        if best.attempt.error <= max(search.goal, costly * search.aim / 1.5):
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
        blamed = size == search.n or run.rounding_error(worst) > run.attempt.errors[worst] / 2
        if blamed or stalled:
            factor = float(np.clip((1.5 * excess) ** 1.3, 3, 50))
            factors = {k: factor if k == worst else min(factor, 4) if k < worst else 1 for k in degrees}
            roundings = {k: max(_FINEST, tol / factors[k]) for k, tol in roundings.items()}
        if size < search.n and (not blamed or stalls == 2):
            size = _larger_basis(search, size, excess, stalls == 2)
    assert best is not None
    return shrunk(search, best.space, best.cores, best.attempt)


def _most(search: Search, size: int) -> int:
    """The largest train rank that memory and time allow."""
    return int(np.clip(np.sqrt(0.7 * available() / train_bytes(size, 1, search.degree)), 2, _MOST_RANK))


def _larger_basis(search: Search, size: int, excess: float, stalled: bool) -> int:
    if stalled or size >= search.basis.size:
        search.enrich()
    size = next_rank(search.basis.weights, size, excess, 6)
    return search.n if size > 0.7 * search.n and search.n <= 100 else min(size, search.basis.size)

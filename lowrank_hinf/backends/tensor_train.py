"""The tensor-train backend."""

import numpy as np

from ..errors import TooLargeError
from ..runtime.memory import available, format_bytes, require
from ..systems.system import PolynomialSystem, dynamics_of
from .algebras import TrainAlgebra
from .compressed import TYPICAL_RANK, Compressed
from .costs import basis_cost, train_bytes
from .protocol import Plan
from .search import Attempt, Search
from .states import describe

_MOST_RANK = 320  # work grows as the cube of the rank, and beyond this one attempt takes hours
_MOST_ATTEMPTS = 8
_FINEST = 1e-14


class TensorTrain(Compressed):
    """Tensor trains on the Tucker backend's basis, scaled by importance and rounded to the tolerance.

    Pick it from about degree 8, where even a Tucker core is too large. The options are those of `Tucker`; here `rank`
    fixes the size of the basis and also bounds the ranks of the trains.
    """

    name = "tt"

    def plan(self, system: PolynomialSystem, degree: int) -> Plan:
        size, rank = min(system.n, self.rank or TYPICAL_RANK), self.rank or 10 * degree
        nbytes, flops = basis_cost(dynamics_of(system), degree)
        note = "" if self.rank else f"figures for a basis of {size} and train ranks of {rank}; both follow tol={self.tol:g}"
        flops += 2000.0 * degree**2 * size * rank**3
        return Plan(self.name, nbytes + train_bytes(size, rank, degree), flops, describe(self.states), note)

    def _search(self, search: Search) -> Attempt:
        if self.rank is not None:
            size = min(search.n, self._reach(search))
            largest = min(self.rank, size ** (search.degree // 2))
            require(train_bytes(size, largest, search.degree), f"a train of rank {self.rank}", "lower rank")
            attempt = _attempt(search, size, search.aim / 1000, self.rank)
            return search.remeasured(attempt) if self.tol else attempt
        # The lowest degree is cheap in packed form, and shows how large a basis the tolerance needs.
        size = search.grow(search.degrees[1], search.goal / 3, search.n <= 40).rank
        rounding, best, tighten, stalls = search.goal / 3, None, True, 0
        search.obstacle = ""
        for _ in range(_MOST_ATTEMPTS):
            most = _largest_rank(size, search.degree)
            try:
                attempt = _attempt(search, size, rounding, most)
            except TooLargeError as error:
                if best is None:
                    raise
                search.obstacle = str(error)
                break
            stalled = best is not None and attempt.error > best.error / 2
            best = attempt if best is None or attempt.error < best.error else best
            stalls = stalls + 1 if stalled else 0
            if stalls == 2 or (stalled and size == search.n):
                best = search.remeasured(best)
            if best.error <= search.goal or (stalled and best.error <= search.aim / 1.5):
                return best
            if max(max(w.train_ranks, default=0) for w in attempt.coefficients.values()) >= most:
                needed = format_bytes(train_bytes(size, 2 * most, search.degree))
                search.obstacle = (
                    f"the train ranks reached {most}, the most that memory and time allow (twice that needs {needed} "
                    "and eight times the work); lower the degree, give smoother states"
                )
                break
            search.obstacle = "the error has stopped falling; give smoother states, lower the degree"
            if stalls == 3:
                break
            tighten = size == search.n or tighten != stalled
            if tighten:
                rounding = max(_FINEST, rounding / float(np.clip(2 * attempt.error / search.goal, 4, 100)))
            else:
                size = _larger_basis(search, size, attempt.error / search.goal)
        assert best is not None
        return best


def _attempt(search: Search, size: int, rounding: float, most: int) -> Attempt:
    space = search.basis.scaled(search.subspace(size))
    return search.attempt(space, TrainAlgebra(space.size, rounding, most), search.degree)


def _largest_rank(size: int, degree: int) -> int:
    return int(np.clip(np.sqrt(0.7 * available() / train_bytes(size, 1, degree)), 2, _MOST_RANK))


def _larger_basis(search: Search, size: int, excess: float) -> int:
    size = search.next_rank(size, excess, 4)
    if size > 0.7 * search.n and search.n <= 100:
        return search.n
    if size > search.basis.size:
        search.enrich()
    return min(size, search.basis.size)

"""Growing the rank of packed cores until the measured error meets the tolerance."""

import numpy as np

from ..errors import SolveError, TooLargeError
from ..runtime.checks import Array
from ..runtime.memory import available, format_bytes
from .costs import dense_cost, packed_cost
from .search import Attempt, Search

MOST_FLOPS = 5e12  # no single attempt runs longer than a few minutes unless `rank` asks for it
_FEEDBACK_SLACK = 15  # `tol` is about the terms, but growth goes on while the feedback is this much worse than the goal
_MOST_STALLS = 5


def grow(search: Search, degree: int, full_basis: bool = True) -> Attempt:
    """The first attempt that meets the search's goal; or the best one, with the reason in `search.obstacle`."""
    nbytes, flops = dense_cost(search.dynamics, degree)
    full_basis = full_basis and nbytes < 0.9 * available() and flops < MOST_FLOPS
    full_basis &= search.source is None or max(w.rank for w in search.source.values()) == search.n
    goal, weights = search.goal, search.basis.weights
    rank = _affordable(search, max(2, int((weights > goal * weights.max(initial=0)).sum())), degree)
    best, stalls = None, 0

    def excess(attempt: Attempt) -> float:
        feedback = max(attempt.feedback_errors.values()) / _FEEDBACK_SLACK
        return max(attempt.error, min(feedback, 10 * goal)) / goal

    while not (full_basis and rank > 0.7 * search.n):
        try:
            attempt = search.packed_attempt(rank, degree)
        except (SolveError, TooLargeError) as error:
            if best is None and not full_basis:
                raise
            search.obstacle = str(error)
            break
        stalled = best is not None and excess(attempt) > excess(best) / 1.5
        best = attempt if best is None or excess(attempt) <= excess(best) else best
        stalls += stalled
        if stalled and stalls == 2:
            best = search.remeasured(best)
        if excess(best) <= 1 or (stalls > 2 and best.error <= max(goal, search.aim / 1.5)):
            return best
        if search.source and rank >= 2 * max(w.rank for w in search.source.values()):
            search.obstacle = "the energy being compressed is no more accurate than that; solve it anew"
            break
        if stalls == _MOST_STALLS or _hopeless(search, rank, degree, excess(best)):
            search.obstacle = (
                "the error falls too slowly with the rank, as it does for rough states; give smoother ones"
            )
            break
        wanted = next_rank(search.basis.weights, rank, excess(attempt), degree)
        # A stall at a rank that the weights call ample means that the basis has missed something.
        renewed = (
            rank >= search.basis.size or (stalled and stalls > 1) or _ample(search, rank, attempt)
        ) and search.enrich()
        wanted = _affordable(search, min((rank + wanted) // 2 if renewed else wanted, search.basis.size), degree)
        if wanted <= rank and not renewed:
            search.obstacle = search.obstacle or "the basis cannot grow further; give smoother states"
            break
        rank = wanted
    if full_basis:
        search.obstacle = ""
        return search.remeasured(search.packed_attempt(search.n, degree))
    assert best is not None
    return best


def next_rank(weights: Array, rank: int, excess: float, degree: int) -> int:
    """Errors fall about as the weight of the first direction left out, to the power 2/3.

    The step is bounded so that an attempt costs between two and twenty times the one before.
    """
    needed = int((weights > weights[min(rank, len(weights)) - 1] / (1.5 * excess) ** 1.5).sum()) + 1
    least, most = (max(rank + 2, rank * factor ** (1 / (degree + 1))) for factor in (2, 20))
    return int(np.clip(needed, least, most))


def _ample(search: Search, rank: int, attempt: Attempt) -> bool:
    weights = search.basis.weights
    return bool(weights[min(rank, len(weights)) - 1] / weights[0] < 1e-3 * attempt.error > 1e-7)


def _hopeless(search: Search, rank: int, degree: int, excess: float) -> bool:
    """Whether attempts are costly already, and even an error falling as rank⁻⁴ would end beyond reach."""
    now, needed = (packed_cost(search.dynamics, degree, int(r))[1] for r in (rank, min(search.n, rank * excess**0.25)))
    return now > MOST_FLOPS / 30 and needed > 2 * MOST_FLOPS


def _affordable(search: Search, rank: int, degree: int) -> int:
    """The largest rank up to this one within the memory at hand and the bound on work."""
    memory = 0.8 * available()
    while rank > 2:
        nbytes, flops = packed_cost(search.dynamics, degree, rank)
        if nbytes <= memory and flops <= MOST_FLOPS:
            break
        search.obstacle = (
            f'a core of rank {rank} needs {format_bytes(nbytes)} of memory; lower the degree, use backend="tt"'
            if nbytes > memory
            else f'a core of rank {rank} takes {flops:.0e} flops; ask for it with rank=, use backend="tt"'
        )
        rank -= 1
    return rank

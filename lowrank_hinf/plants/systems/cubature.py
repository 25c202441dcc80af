"""A term in a basis, summed over a few of its points: the empirical cubature of Hernández, Caicedo and Ferrer (2017).

The weights are positive, so a term that dissipates still does, also far from the samples that chose them.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ...numerics.linalg.tall import inner, times
from ...numerics.runtime.checks import Array
from ...numerics.tensors.packed import spans
from .protocol import Term

Draw: TypeAlias = Callable[[int], Array]

_TINY = np.finfo(float).tiny
_EQUATIONS = 256, 768, 2304  # for each try; they pin down a third as many weights
_CANDIDATES, _TESTS = 3, 2  # points for each equation, and equations from each sample
_HELD_OUT, _SCOUTS = 32, 12  # samples that only check, and that show where the term is large
_ROUNDING = 1e-7  # of a cosine in float32
_ENTRIES = 2**22  # that are evaluated at one time
_SCOUTED_ENTRIES = 2**24  # the same for the scouts, whose values at all points are held


def cubature(
    term: Term, V: Array, W: Array | None, draw: Draw, accuracy: float, rng: np.random.Generator, tries: int = 3
) -> Term | None:
    """A term with few points whose  Wᵀ term(V z)  is nearly the same, for z like the columns of ``draw(count)``.

    The relative error is checked on all points, at samples that did not choose the weights. None if it stays above
    `accuracy`. Each of the `tries` takes ten times the work. Without W, all its rows count.
    """

    def sampled(count: int) -> tuple[Array, Array, Array]:
        """The coordinates, the values, and the sizes that their errors are relative to."""
        Z, width = draw(count), max(8, _ENTRIES // max(len(V), term.points))
        parts = (term(times(V, Z[:, start:stop])) for start, stop in spans(count, width))
        sizes = np.linalg.norm(true := np.hstack([part if W is None else inner(W, part) for part in parts]), axis=0)
        return Z, true, np.maximum(sizes, np.median(sizes)) + _TINY  # a small value may be one that has cancelled

    held, held_values, held_sizes = sampled(_HELD_OUT)
    tests = rng.standard_normal((len(held_values), _SCOUTS))
    scouts = draw(_SCOUTS)
    shares = np.full(term.points, 1 / term.points)
    for some in (slice(*span) for span in spans(_SCOUTS, _SCOUTED_ENTRIES // term.points)):
        weights = tests[:, some] if W is None else times(W, tests[:, some])
        parts = np.abs(term.contributions(times(V, scouts[:, some]), weights))
        shares += parts @ (1 / (parts.sum(axis=0) + _TINY)) / _SCOUTS
    shares = np.cumsum(shares)
    for count in _EQUATIONS[: min(tries, 1 + sum(count < term.points for count in _EQUATIONS[1:]))]:
        Z, true, sizes = (np.repeat(part, _TESTS, axis=-1) for part in sampled(count // _TESTS))
        if not (np.isfinite(sizes).all() and np.isfinite(shares[-1])):
            return None
        places = (np.arange(_CANDIDATES * count) + rng.random(_CANDIDATES * count)) / (_CANDIDATES * count)
        points = np.unique(np.searchsorted(shares[:-1], places * shares[-1]))
        points = np.arange(term.points) if term.points <= len(places) else points
        candidates = term.restricted(points, np.ones(len(points))).projected(None if W is None else W.T, V)
        tests = rng.standard_normal(true.shape) / sizes
        chosen, weights = _positive_solution(
            candidates.contributions(Z, tests), (tests * true).sum(axis=0), accuracy / 4
        )
        misses = candidates.restricted(chosen, weights)(held) - held_values
        if np.linalg.norm(misses / held_sizes) <= accuracy * np.linalg.norm(held_values / held_sizes):
            return term.restricted(points[chosen], weights)
    return None


def _positive_solution(rows: Array, target: Array, accuracy: float) -> tuple[Array, Array]:
    """A few rows and positive weights whose sum is near the target. Each step takes the row most like the rest."""
    norms = np.linalg.norm(rows, axis=1) + _TINY
    rows = rows / norms[:, None]
    rough = rows.astype(np.float32)  # it only chooses, and is read once in each step
    chosen, weights, rest = [int((rows @ target).argmax())], np.zeros(1), target
    Q, R = np.linalg.qr(rows[chosen].T)
    for _ in range(len(target)):
        weights = scipy.linalg.solve_triangular(R, projection := target @ Q, check_finite=False)
        if weights.min() < 0 and len(chosen) > 1:
            Q, R = scipy.linalg.qr_delete(Q, R, worst := int(weights.argmin()), which="col", check_finite=False)
            del chosen[worst]
            continue
        size = np.linalg.norm(rest := target - Q @ projection)
        if size <= accuracy * np.linalg.norm(target) or 3 * len(chosen) > len(target):
            break
        rest -= Q @ (rest @ Q)
        best = int((rough @ (rest / size).astype(np.float32)).argmax())
        if rows[best] @ rest <= _ROUNDING * size:  # no row adds anything
            break
        Q, R = scipy.linalg.qr_insert(Q, R, rows[best], len(chosen), "col", check_finite=False)
        chosen.append(best)
    return np.array(chosen), scipy.linalg.solve_triangular(R, target @ Q) / norms[chosen]

"""Where the states of a fit come from: those that train the law, and the validation set.

States are rows, in the user's units. `candidates` are to screen the law on and to choose from for training. The law
must at least bring the `others` to rest. `extremes` are the largest of very many draws, by rising size. `names` knows
only the states that it `includes`: the user's own.
"""

from typing import TypeAlias

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import Array
from ...solver.compression.states import Sampler, States, checked_sampler, checked_states
from ...solver.hjb.equation import Equation
from ..optimal.solve import moving_rows

VALIDATION_SIZE = 80  # if none of so many states fails, then fewer than 4% do, with a confidence of 95%
SCREENED = 1000  # states, on the surrogate before a law is validated, and then on the full model
_TRIED_ENTRIES = 2**20  # of all the states that are drawn for the second: a large model gets fewer
_EXTREMES, _SCOUTED, _SCOUTED_ENTRIES = 100, 20_000, 2**26  # the largest of so many draws, with so many entries at most
_FEW = 24  # given states: with fewer, a third is too few to validate on, and the rest too few to fit to
_MOST_TRIED = 2000 - VALIDATION_SIZE  # of the other given states; each takes a rough simulation
_SMALLER = 0.85, 0.6, 0.35  # multiples of few states, so that some trajectories can be left out to choose the kernel


def key(x: Array) -> int:
    return hash(x.tobytes())


class Drawn:
    """From a function. Each validation set is `renewed`, so one that has served may train the law."""

    renewed = independent = True

    def __init__(self, draw: Sampler, equation: Equation, rng: np.random.Generator) -> None:
        self._draw, self._equation, self._rng = draw, equation, rng

    def candidates(self, count: int) -> Array:
        X = np.array(self._draw(self._rng, count))
        return X[_moving(self._equation, X, "what states(rng, count) returns")]

    first = candidates

    def validation_set(self) -> Array:
        return self.candidates(VALIDATION_SIZE)

    def others(self) -> Array:
        count = min(SCREENED, _TRIED_ENTRIES // self._equation.system.n) - VALIDATION_SIZE
        return self.candidates(count) if count > 0 else np.zeros((0, self._equation.system.n))

    def extremes(self) -> Array:
        kept = np.zeros((0, n := self._equation.system.n))
        for _ in range(min(_SCOUTED, _SCOUTED_ENTRIES // n) // SCREENED):
            X = np.vstack([kept, self.candidates(SCREENED)])
            kept = X[np.argsort(np.abs(self._equation.solved_at(X)).max(axis=1))[-_EXTREMES:]]
        return kept

    def description(self, count: int) -> str:
        return f"{count} fresh draws from the given state function"

    def includes(self, x: Array) -> bool:
        return True

    def names(self, X: Array) -> list[str]:
        return [np.array2string(x, precision=3, threshold=4, edgeitems=2) for x in X]


class Given:
    """A third of the states only validate, unless there are few. Only then are they not `independent` of the law."""

    renewed = False

    def __init__(self, X: Array, equation: Equation, rng: np.random.Generator) -> None:
        self._rows = {key(X[row]): row for row in np.flatnonzero(_moving(equation, X, "states"))[::-1].tolist()}
        X = X[rng.permutation(list(self._rows.values()))]
        self._is_few, self._rng = len(X) < _FEW, rng
        self.independent = not self._is_few
        held = min(VALIDATION_SIZE, len(X) // 3)
        self._validation, self._pool = (X, X) if self._is_few else (X[:held], X[held:])

    def candidates(self, count: int) -> Array:
        if self._is_few:
            return np.vstack([multiple * self._pool for multiple in (1, *_SMALLER)])
        return self._pool[self._rng.permutation(len(self._pool))[:count]]

    def first(self, count: int) -> Array:
        return self._pool[:count]

    def validation_set(self) -> Array:
        return self._validation

    def others(self) -> Array:
        return self._pool[: 0 if self._is_few else _MOST_TRIED]

    def extremes(self) -> Array:
        return self._pool[:0]

    def description(self, count: int) -> str:
        if not self._is_few:
            tried, total = len(self._validation) + _MOST_TRIED, len(self._rows)
            untried = f"; only {tried} of all {total} were tried under it" if tried < total else ""
            return f"{count} of the given states that did not shape the law{untried}"
        return f"the {'given state' if count == 1 else f'{count} given states'} only, which also shaped the law"

    def includes(self, x: Array) -> bool:
        return key(x) in self._rows

    def names(self, X: Array) -> list[str]:
        return [f"row {self._rows[key(x)]}" for x in X]


StateSets: TypeAlias = Drawn | Given


def state_sets(states: States, equation: Equation, rng: np.random.Generator) -> StateSets:
    n = equation.system.n
    if states is None:
        raise InputError("states must be an array of typical states or a function (rng, count), as their size matters")
    if callable(states):
        return Drawn(checked_sampler(states, n), equation, rng)
    return Given(checked_states("states", states, n).copy(), equation, rng)


def _moving(equation: Equation, X: Array, name: str) -> Array:
    """Which rows are not at rest. There every law is optimal."""
    if not (moving := moving_rows(equation.solved_at(X))).any():
        raise InputError(f"{name} is all zero once it is on the constraint; give typical states")
    return np.asarray(moving)

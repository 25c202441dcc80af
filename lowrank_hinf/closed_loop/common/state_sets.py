"""Where the states of a design come from: those that shape the controller, and those that validate it.

States are rows, in the user's units. They are drawn from the user's function, or taken from the user's array.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import Array
from ...solver.compression.states import Sampler, States, checked_sampler, checked_states
from ...solver.hjb.equation import Equation

_RANGE = 1e140  # of a state and of its inverse, so that squares stay within float64
_TRIED_ENTRIES = 2**20  # of all the draws that a law is tried on, so that a large model gets fewer
_SCOUTED_ENTRIES = 2**26  # of all the draws among which the largest are sought, for the same reason
_MOST_NAMED = 5  # states that a warning lists

# These sizes are part of what a report promises, and so are not for tuning.
VALIDATION_SIZE = 80  # if none of so many states fails, then fewer than 4% do, with a confidence of 95%
TRIAL_SIZE = 1000  # the draws that a law must bring to rest, which lowers that bound to 0.3%
_MOST_GIVEN_TRIED = 2000  # of the given states, as each takes a rough simulation
_FEW = 24  # given states; with fewer, a third is too few to validate on, and the rest too few to design for


@dataclass(frozen=True)
class StateConstants:
    """How the states that shape a controller are widened beyond a plain sample."""

    scouted: int = 20_000  # draws, which reach the tails where the last failures lie
    extremes: int = 100  # the largest of those, which are kept
    smaller: tuple[float, ...] = (0.85, 0.6, 0.35)  # multiples of few states, so that cross-validation has runs to omit


STATES = StateConstants()


class StateSets(ABC):
    """The sets of states of one design.

    If they are `renewed`, each validation set is new, so one that has served may then shape the controller. If they are
    `independent`, no state of a validation set has shaped it before.
    """

    renewed: bool
    independent: bool

    @abstractmethod
    def first(self, count: int) -> Array:
        """Give up to so many states to start a design with."""

    @abstractmethod
    def candidates(self, count: int) -> Array:
        """Give about so many states to screen a controller on, and to improve it at."""

    @abstractmethod
    def validation_set(self) -> Array:
        """Give the states at which the figures of a report are measured."""

    @abstractmethod
    def others(self) -> Array:
        """Give further states, which a law must at least bring to rest."""

    @abstractmethod
    def extremes(self) -> Array:
        """Give the largest of very many draws, by rising size."""

    @abstractmethod
    def description(self, count: int) -> str:
        """Say for a report what so many states of the validation set are."""

    @abstractmethod
    def includes(self, x: Array) -> bool:
        """Tell whether this state is one of the user's own."""

    @abstractmethod
    def names(self, X: Array) -> list[str]:
        """Name some of the user's own states for a warning."""


class DrawnStates(StateSets):
    """States from a function, which gives as many as are needed."""

    renewed = True
    independent = True

    def __init__(self, draw: Sampler, equation: Equation, rng: np.random.Generator) -> None:
        self._draw = draw
        self._equation = equation
        self._rng = rng
        self._n = equation.system.n

    def first(self, count: int) -> Array:
        return self.candidates(count)

    def candidates(self, count: int) -> Array:
        X = np.array(self._draw(self._rng, count))
        return X[_require_moving(self._equation, X, "what states(rng, count) returns")]

    def validation_set(self) -> Array:
        return self.candidates(VALIDATION_SIZE)

    def others(self) -> Array:
        count = min(TRIAL_SIZE, _TRIED_ENTRIES // self._n) - VALIDATION_SIZE
        return self.candidates(count) if count > 0 else np.zeros((0, self._n))

    def extremes(self) -> Array:
        largest = np.zeros((0, self._n))
        for _ in range(min(STATES.scouted, _SCOUTED_ENTRIES // self._n) // TRIAL_SIZE):
            X = np.vstack([largest, self.candidates(TRIAL_SIZE)])
            sizes = np.abs(self._equation.solved_at(X)).max(axis=1)
            largest = X[np.argsort(sizes)[-STATES.extremes :]]
        return largest

    def description(self, count: int) -> str:
        return f"{count} fresh draws from the given state function"

    def includes(self, x: Array) -> bool:
        return True

    def names(self, X: Array) -> list[str]:
        return [np.array2string(x, precision=3, threshold=4, edgeitems=2) for x in X]


class GivenStates(StateSets):
    """States from an array. A third of them only validate, unless there are few: then all serve for both."""

    renewed = False

    def __init__(self, X: Array, equation: Equation, rng: np.random.Generator) -> None:
        moving = np.flatnonzero(_require_moving(equation, X, "states"))
        self._row_numbers = {state_key(X[row]): row for row in moving[::-1].tolist()}  # the first of equal rows
        self._rng = rng
        shuffled = X[rng.permutation(list(self._row_numbers.values()))]
        self.independent = len(shuffled) >= _FEW
        held_back = min(VALIDATION_SIZE, len(shuffled) // 3)
        self._validation = shuffled[:held_back] if self.independent else shuffled
        self._pool = shuffled[held_back:] if self.independent else shuffled

    def first(self, count: int) -> Array:
        return self._pool[:count]

    def candidates(self, count: int) -> Array:
        if self.independent:
            return self._pool[self._rng.permutation(len(self._pool))[:count]]
        return np.vstack([multiple * self._pool for multiple in (1, *STATES.smaller)])

    def validation_set(self) -> Array:
        return self._validation

    def others(self) -> Array:
        return self._pool[: _MOST_GIVEN_TRIED - VALIDATION_SIZE if self.independent else 0]

    def extremes(self) -> Array:
        return self._pool[:0]

    def description(self, count: int) -> str:
        if not self.independent:
            return f"the {'given state' if count == 1 else f'{count} given states'} only, which also shaped the law"
        tried = len(self._validation) + len(self.others())
        total = len(self._row_numbers)
        untried = f"; only {tried} of all {total} were tried under it" if tried < total else ""
        return f"{count} of the given states that did not shape the law{untried}"

    def includes(self, x: Array) -> bool:
        return state_key(x) in self._row_numbers

    def names(self, X: Array) -> list[str]:
        return [f"row {self._row_numbers[state_key(x)]}" for x in X]


def state_sets(states: States, equation: Equation, rng: np.random.Generator) -> StateSets:
    """Check the user's argument `states`."""
    n = equation.system.n
    if states is None:
        raise InputError("states must be an array of typical states or a function (rng, count), as their size matters")
    if callable(states):
        return DrawnStates(checked_sampler(states, n), equation, rng)
    return GivenStates(checked_states("states", states, n).copy(), equation, rng)


def state_key(x: Array) -> int:
    """Give a number by which a state is recognised when it comes again."""
    return hash(x.tobytes())


def abridged(names: list[str]) -> str:
    """List the first few names for a warning."""
    return ", ".join(names[:_MOST_NAMED]) + (", …" if names[_MOST_NAMED:] else "")


def moving_rows(X: Array) -> Array:
    """Tell which rows are not zero, and refuse any whose cost float64 cannot hold."""
    sizes = np.abs(X).max(axis=1)
    is_too_large = sizes > _RANGE
    is_too_small = (sizes < 1 / _RANGE) & (sizes > 0)
    extreme = sizes[is_too_large | is_too_small]
    if len(extreme):
        raise InputError(f"a state of size {extreme[0]:.0e} has no cost in float64; use states of a typical size")
    return sizes > 0


def _require_moving(equation: Equation, X: Array, name: str) -> Array:
    """Tell which of the user's rows are not at rest, where every law is optimal. There must be some."""
    moving = moving_rows(equation.solved_at(X))
    if not moving.any():
        raise InputError(f"{name} is all zero once it is on the constraint; give typical states")
    return moving

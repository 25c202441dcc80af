"""The states of interest: an array, or a function that draws them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, reason_for
from ...numerics.runtime.checks import Array, state_batch
from ..hjb.equation import Equation

Sampler: TypeAlias = Callable[[np.random.Generator, int], Array]
States: TypeAlias = ArrayLike | Callable[[np.random.Generator, int], ArrayLike] | None


@dataclass(frozen=True, eq=False)
class Interest:
    """The error is `measured` at these rows. With `draw` they stand for a family, whose other draws shape the basis.

    `reachable` is a factor of B's Gramian, if the family needed that. A family that we have made up, and that
    may not compress, is given up beyond `most_rank`.
    """

    measured: Array
    draw: Sampler | None = None
    reachable: Array | None = None
    most_rank: float = np.inf

    def samples(self, rng: np.random.Generator, count: int) -> Array:
        return self.draw(rng, count) if self.draw else self.measured


def given_interest(equation: Equation, states: States, rng: np.random.Generator, count: int) -> Interest | None:
    """In the variable that the equation is solved in, with `count` rows to measure if they are drawn."""
    if states is None:
        return None
    if not callable(states):
        return Interest(equation.solved_at(checked_states("states", states, equation.structure.n)))
    sampler = checked_sampler(states, equation.structure.n)

    def draw(rng: np.random.Generator, count: int) -> Array:
        return equation.solved_at(sampler(rng, count))

    return Interest(draw(rng, count), draw)


def describe(states: States, dual: bool = False) -> str:
    if states is None and dual:
        return "the default family of smooth and output-driven costates"
    if states is None:
        return "the default family of smooth and input-reachable states"
    if callable(states):
        return "fresh draws from the given state function"
    count = int(np.prod(np.shape(states)[:-1]))
    return "the given state" if count == 1 else f"the {count} given states"


def checked_states(name: str, states: ArrayLike, n: int) -> Array:
    X, _ = state_batch(name, states, n)
    if not X.any():
        raise InputError(f"{name} is empty or all zero, so no relative error can be measured; give typical states")
    return X


def checked_sampler(function: Callable[[np.random.Generator, int], ArrayLike], n: int) -> Sampler:
    def draw(rng: np.random.Generator, count: int) -> Array:
        try:
            drawn = function(rng, count)
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"states(rng, count) failed with {reason_for(error)}; it must take a NumPy Generator and a number, and "
                "return that many states as rows"
            ) from error
        X = checked_states("what states(rng, count) returns", drawn, n)
        if len(X) != count:
            raise InputError(f"states(rng, {count}) must return shape ({count}, {n}), not {X.shape}")
        return X

    return draw

"""The states of interest: an array, a function that draws them, or the default family."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..equations.adi import gramian_factor
from ..errors import InputError
from ..hjb.quadratic import Quadratic
from ..runtime.checks import Array, dense, state_batch

Sampler = Callable[[np.random.Generator, int], Array]


def describe(states: Any) -> str:
    if states is None:
        return "the default family of smooth and input-reachable states"
    if callable(states):
        return "fresh draws from the given state function"
    count = states.size // states.shape[-1] if states.ndim else 1
    return "the given state" if count == 1 else f"the {count} given states"


def checked_states(name: str, states: Any, n: int) -> Array:
    X, _ = state_batch(name, states, n)
    if not X.any():
        raise InputError(f"{name} is empty or all zero, so no relative error can be measured; give typical states")
    return X


def checked_sampler(function: Callable[..., Any], n: int) -> Sampler:
    def draw(rng: np.random.Generator, count: int) -> Array:
        X = checked_states("what states(rng, count) returns", function(rng, count), n)
        if len(X) != count:
            raise InputError(f"states(rng, {count}) must return shape ({count}, {n}), not {X.shape}")
        return X

    return draw


def default_family(quadratic: Quadratic) -> Sampler:
    """Each state is the sum of a smooth one and a reachable one, of equal norm.

    Smooth is white noise passed through the closed loop's resolvent at its slowest rate: twice, or up to six times
    until it moves at no more than a few times that rate. Reachable is a state of the loop under white-noise input.
    """
    loop, B = quadratic.loop, quadratic.equation.dynamics.B
    rate = 1.03 * loop.slowest_rate()
    forcing = dense(B) if B.shape[1] <= 32 else B @ np.random.default_rng(0).standard_normal((B.shape[1], 32))
    reachable = gramian_factor(loop, forcing, 1e-3, most=64, steps=100)

    def smoothed(X: Array, passes: int) -> Array:
        solve = loop.solver(rate)
        for _ in range(passes):
            X = unit_norm(solve(loop.mass(X)))
        return X

    passes, pilot = 2, smoothed(np.random.default_rng(0).standard_normal((loop.n, 2)), 2)
    while passes < 6 and np.linalg.norm(loop.apply(pilot)) > 8 * rate * np.linalg.norm(loop.mass(pilot)):
        passes, pilot = passes + 1, smoothed(pilot, 1)

    def draw(rng: np.random.Generator, count: int) -> Array:
        smooth = smoothed(rng.standard_normal((loop.n, count)), passes)
        reached = reachable @ rng.standard_normal((reachable.shape[1], count))
        return (smooth + unit_norm(reached)).T * np.sqrt(count)

    return draw


def unit_norm(block: Array) -> Array:
    block = block / (np.abs(block).max(initial=0) or 1.0)
    return block / (np.linalg.norm(block) or 1.0)

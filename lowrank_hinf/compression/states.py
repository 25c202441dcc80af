"""The states of interest: an array, a function that draws them, or the default family."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..hjb.quadratic import Quadratic
from ..linalg.gramians import Gramians
from ..linalg.lowrank import unit_norm
from ..linalg.tall import column_norms, times
from ..runtime.checks import Array, dense, state_batch
from .basis import KEPT_SHARE
from .error_estimate import ErrorEstimator

Sampler: TypeAlias = Callable[[np.random.Generator, int], Array]
States: TypeAlias = ArrayLike | Callable[[np.random.Generator, int], ArrayLike] | None

# The reachable half of the default family needs its shape only roughly, and leaves out what is rough in it.
REACH_ACCURACY, _REACH_TRUNCATION, _REACH_RANK, _REACH_INPUTS = 1e-3, 1e-4, 64, 32
_FEWEST_PASSES, _MOST_PASSES = 2, 6  # through the resolvent
_SMOOTH_RATE = 8  # a smooth state moves at no more than this multiple of the slowest rate
_NOISY_TERM = 4  # a term that sees only the smooth part changes by less with another pass


@dataclass(frozen=True)
class Deferred:
    """States that `build` makes from the Riccati solution, and their description.

    A caller that needs them afterwards brings its own Riccati solution, and makes the `estimator`.
    """

    build: Callable[[Quadratic], Array | Sampler]
    description: str
    quadratic: Quadratic | None = None
    estimator: Callable[..., ErrorEstimator] = ErrorEstimator


def describe(states: States | Deferred, dual: bool = False) -> str:
    if isinstance(states, Deferred):
        return states.description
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
        X = checked_states("what states(rng, count) returns", function(rng, count), n)
        if len(X) != count:
            raise InputError(f"states(rng, {count}) must return shape ({count}, {n}), not {X.shape}")
        return X

    return draw


def reachable_factor(quadratic: Quadratic, gramians: Gramians) -> Array:
    """A factor of the closed loop's controllability Gramian, of unit norm."""
    B = quadratic.equation.dynamics.B
    m = B.shape[1]
    sources = dense(B) if m <= _REACH_INPUTS else B @ np.random.default_rng(0).standard_normal((m, _REACH_INPUTS))
    return unit_norm(gramians.factor(sources, REACH_ACCURACY, 2 * _REACH_RANK, truncation=KEPT_SHARE))


def default_family(quadratic: Quadratic, reachable: Array | None = None) -> Sampler:
    """Each state is the sum of a smooth one and a reachable one, of equal norm.

    Smooth is white noise passed through the closed loop's resolvent at its slowest rate: twice, or up to six
    times while noise still shows in it. Reachable is a state of the loop under white-noise input.
    """
    loop, dynamics, rate = quadratic.loop, quadratic.equation.dynamics, quadratic.loop.slowest_rate
    reachable = reachable_factor(quadratic, Gramians(loop)) if reachable is None else reachable
    sizes = column_norms(reachable)
    reachable = reachable[:, : min(_REACH_RANK, (sizes > _REACH_TRUNCATION * sizes.max(initial=0)).sum())].copy()

    def smoothed(X: Array, passes: int) -> Array:
        solve = loop.solver(loop.shifts.near(rate))
        for _ in range(passes):
            X = unit_norm(solve(loop.mass(X)))
        return X

    def is_rough(X: Array) -> bool:
        return bool(np.linalg.norm(loop.apply(X)) > _SMOOTH_RATE * rate * np.linalg.norm(loop.mass(X)))

    def shows_noise(X: Array, smoother: Array) -> bool:
        """A term with derivatives in it sees noise long after the state's own rate has stopped showing any."""
        norm, terms = np.linalg.norm, dynamics.F.values()
        return any(norm(loop.apply(term(X))) > _NOISY_TERM * norm(loop.apply(term(smoother))) for term in terms)

    passes, pilot = _FEWEST_PASSES, smoothed(np.random.default_rng(0).standard_normal((loop.n, 2)), _FEWEST_PASSES)
    while passes < _MOST_PASSES:
        smoother = smoothed(pilot, 1)
        if not (is_rough(pilot) or shows_noise(pilot, smoother)):
            break
        passes, pilot = passes + 1, smoother

    def draw(rng: np.random.Generator, count: int) -> Array:
        smooth = smoothed(rng.standard_normal((loop.n, count)), passes)
        smooth += unit_norm(times(reachable, rng.standard_normal((reachable.shape[1], count))))
        return smooth.T * np.sqrt(count)

    return draw

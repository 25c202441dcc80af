"""The closed loops of one law from many states at once, each until it is at rest or lost.

They are stepped side by side as an `Ensemble`. A run for which that takes too many steps is repeated by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ...numerics.runtime.checks import EPS, Array
from ...numerics.runtime.progress import progress
from ...numerics.tensors.packed import spans
from ...plants.systems.equilibration import amplitude
from ...solver.feedback.law import Clipped, Law
from ..simulation.ensemble import SMALL, Ensemble
from .regulation import Regulation
from .rest import RestMonitor
from .single_run import LONGEST_WAIT, ROUGH, Response, single_response

Observer: TypeAlias = Callable[[Array, Array, Array], None]  # takes the numbers of some runs, their times and states

_BATCH_ENTRIES = 2**17  # of the states that are stepped together, which then stay in the cache
_LEAST_BATCH = 80  # runs, which are enough to share the cost of a solve
_BLOW_UP = 1e6  # times the first size of a state, or the size at which the nonlinear terms dominate


@dataclass(frozen=True)
class EnsembleConstants:
    """Lengths of steps are in slowest time scales, and counts of steps are for the tolerance `ROUGH`."""

    first_step: float = 2**-6  # short enough that few runs reject it
    longest_step: float = 8  # on a large model, where each further length costs a factorisation
    window: int = 60  # the steps over which a run must show some decay
    most_windows: int = 16  # after so many, Radau's method with the run's own Jacobian is faster
    oversampling: float = 2.5  # steps for each of a mesh for optimal trajectories, whose order is higher


ENSEMBLE = EnsembleConstants()


class Feedforward(NamedTuple):
    """What is added to a law over time: `inputs` has a column for each of the `times`, and after those it is zero."""

    times: Array
    inputs: Array

    def at(self, t: float) -> list[float]:
        return [float(np.interp(t, self.times, row, right=0.0)) for row in self.inputs]


def costs_under(
    regulation: Regulation,
    law: Law,
    X: Array,
    rtol: float,
    *,
    feedforwards: list[Feedforward] | None = None,
    observer: Observer | None = None,
    most_cost: Array | float = np.inf,
) -> Array:
    """Give the cost from each column of X under the law, within the limits. It is infinite unless that comes to rest.

    A run is given up at its `most_cost`. The `observer` sees the start and every step. With `feedforwards`, one for
    each column, a run that takes too many steps is not repeated, and its cost is NaN.
    """
    count = X.shape[1]
    costs = np.full(count, np.nan)
    bounds = np.broadcast_to(most_cost, count)
    is_worth_an_ensemble = bool(feedforwards) or count**2 >= _refinement(rtol)  # Radau is faster for a few fine runs
    with progress("closed loops", count) as advance:
        for start, stop in spans(count if is_worth_an_ensemble else 0, max(_LEAST_BATCH, _BATCH_ENTRIES // len(X))):
            batch = slice(start, stop)
            costs[batch] = _ensemble_costs(
                regulation,
                law,
                X[:, batch],
                rtol,
                feedforwards=feedforwards and feedforwards[batch],
                observer=observer and partial(_renumbered, observer, start),
                most_costs=bounds[batch],
            )
            advance(stop - start)
    if feedforwards is None:
        for run in np.flatnonzero(np.isnan(costs)).tolist():
            limited = Clipped(law, regulation.limits)
            response = single_response(regulation, limited, X[:, run], rtol, most_cost=bounds[run])
            costs[run] = response.cost
            if observer:
                _replay(observer, run, X[:, run], response, rtol)
    return costs


def responses(regulation: Regulation, law: Law, X: Array, rtol: float) -> list[Response]:
    """Give the same costs together with the states on the way, which are joined by straight lines."""
    observed: list[tuple[Array, Array, Array]] = []
    costs = costs_under(regulation, law, X, rtol, observer=lambda *step: observed.append(step))
    runs, times, states = (np.concatenate(parts, axis=-1) for parts in zip(*observed, strict=True))
    places_by_run = np.split(np.argsort(runs, kind="stable"), np.cumsum(np.bincount(runs))[:-1])
    found = []
    for cost, places in zip(costs.tolist(), places_by_run, strict=True):
        latest_start = np.flatnonzero(times[places] == 0)[-1]  # a run that was repeated starts twice
        kept = places[latest_start:]
        between = partial(interpolated, times[kept], states[:, kept])
        found.append(Response(cost, times[kept], between, ENSEMBLE.oversampling * _refinement(rtol)))
    return found


def interpolated(times: Array, columns: Array, at: Array) -> Array:
    """Interpolate linearly between the columns at these times. Beyond the ends the result is constant."""
    places = np.interp(at, times, np.arange(len(times)))
    before = places.astype(int)
    first = columns[:, before]
    second = columns[:, np.minimum(before + 1, len(times) - 1)]
    return first + (places - before) * (second - first)


def _refinement(rtol: float) -> float:
    """Give the number of steps that the ensemble takes for each one at the tolerance `ROUGH`."""
    return (ROUGH / rtol) ** (1 / 3)


def _renumbered(observer: Observer, first_run: int, runs: Array, t: Array, X: Array) -> None:
    observer(first_run + runs, t, X)


def _replay(observer: Observer, run: int, start: Array, response: Response, rtol: float) -> None:
    """Show a single run to the observer, at about as many times as the ensemble would have."""
    samples_a_step = round(2 * np.sqrt(_refinement(rtol)))
    steps = len(response.times) - 1
    places = np.arange(samples_a_step * steps + 1) / samples_a_step
    times = np.interp(places, np.arange(steps + 1), response.times)
    states = response.states(times) if steps else start[:, None]
    observer(np.full(len(times), run), times, states)


def _ensemble_costs(
    regulation: Regulation,
    law: Law,
    X: Array,
    rtol: float,
    feedforwards: list[Feedforward] | None,
    observer: Observer | None,
    most_costs: Array,
) -> Array:
    """Step all columns together. The cost is NaN for a run whose steps fell to rounding, or were too many."""

    def inputs(runs: Array, t: Array, Y: Array) -> Array:
        U = law(Y)
        if feedforwards:
            for place, run in enumerate(runs):
                U[:, place] += feedforwards[run].at(t[place])
        return regulation.clipped(U)

    linear = regulation.linear
    rate = linear.slowest_rate
    count = X.shape[1]
    window = ENSEMBLE.window * _refinement(rtol)
    longest_step = np.inf if len(X) <= SMALL else ENSEMBLE.longest_step / rate
    loops = Ensemble(regulation.equation, linear.at_origin, linear.gain, X, rtol, ENSEMBLE.first_step / rate)
    monitor = RestMonitor(regulation, count, window)
    most_sizes = _BLOW_UP * np.maximum(loops.peaks.max(axis=0), amplitude(regulation.equation.model) or 0.0)
    costs = np.full(count, np.nan)
    running = np.arange(count)
    if observer:
        observer(running, np.zeros(count), X)
    while len(running):
        moved = loops.attempt(running, inputs, longest_step)
        t = loops.t[moved]
        Y = loops.X[:, moved]
        peaks = loops.peaks[:, moved]
        if observer:
            observer(moved, t, Y)
        at_rest, lost = monitor.judged(moved, t, Y, peaks)
        lost |= peaks.max(axis=0) > most_sizes[moved]
        lost |= loops.cost[moved] > most_costs[moved]
        lost |= t * rate > LONGEST_WAIT
        costs[moved[lost]] = np.inf
        costs[moved[at_rest]] = loops.cost[moved[at_rest]] + regulation.cost_to_go.values(Y[:, at_rest])
        is_open = np.isnan(costs[running])
        can_step = loops.lengths[running] > 8 * EPS * np.maximum(loops.t[running], EPS**4 / rate)
        has_attempts_left = loops.attempts[running] < ENSEMBLE.most_windows * window
        running = running[is_open & can_step & has_attempts_left]
    return costs

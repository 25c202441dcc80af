"""The closed loops of one law from many states at once, each until it is at rest or lost."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...numerics.runtime.checks import EPS, Array
from ...numerics.runtime.progress import progress
from ...numerics.tensors.packed import spans
from ...plants.systems.equilibration import amplitude
from ...solver.feedback.law import Clipped, Law
from ..optimal.formulations import Departure
from ..optimal.starts import LONGEST_WAIT, ROUGH, Response, respond
from ..simulation.ensemble import SMALL, Ensemble
from .rest import Watch

_ENTRIES, _LEAST_COLUMNS = 2**17, 80  # that are stepped together: few enough for the cache, and enough to share a solve
_FIRST_STEP, _LONGEST_STEP = 2**-6, 8  # in slowest time scales; the second saves a large model factorisations
_WINDOW, _MOST_WINDOWS = 60, 16  # steps at the tolerance `ROUGH`: for the watch, and before Radau's method takes over
_BOUND = 1e6  # times its first size, or that of the nonlinearity: the state has blown up
_STEPS_A_CELL = 2.5  # at the tolerance `ROUGH`, for each step of a mesh for optimal trajectories

Schedule = tuple[Array, Array]  # times, and what to add to the law at each: a row for each input
Observer = Callable[[Array, Array, Array], None]  # of the numbers of some columns, their times and their states


def costs_under(
    kind: Departure,
    law: Law,
    X: Array,
    rtol: float,
    schedules: list[Schedule] | None = None,
    observer: Observer | None = None,
    most: Array | float = np.inf,
) -> Array:
    """From each column of X, in the model's units and within the limits. Infinite unless it comes to rest.

    A run that has cost the `most` is given up. The `observer` sees the start and every step. Where the steps are too
    many, Radau's method starts again from that state, unless there are `schedules`: then the cost is NaN.
    """
    costs, limits = np.full(X.shape[1], np.nan), np.broadcast_to(most, X.shape[1])
    with progress("closed loops", len(costs)) as advance:
        together = len(costs) if schedules or len(costs) ** 2 >= _finer(rtol) else 0  # a few fine runs are Radau's
        for start, stop in spans(together, max(_LEAST_COLUMNS, _ENTRIES // len(X))):
            shifted = observer and partial(_shifted, observer, start)
            own = schedules and schedules[start:stop], shifted, limits[start:stop]
            costs[start:stop] = _costs(kind, law, X[:, start:stop], rtol, *own)
            advance(stop - start)
    samples = round(2 * np.sqrt(_finer(rtol)))  # of each of its steps, which are about as many as the ensemble's
    for column in np.flatnonzero(np.isnan(costs)) if schedules is None else ():
        response = respond(kind, kind.problem_at(X[:, column]), Clipped(law, kind.limits), rtol, most=limits[column])
        places = np.arange(samples * (len(response.times) - 1) + 1) / samples
        costs[column], times = response.cost, np.interp(places, np.arange(len(response.times)), response.times)
        if observer:
            states = response.states(times) if len(times) > 1 else X[:, [column]]
            observer(np.full(len(times), column), times, states)
    return costs


def responses(kind: Departure, law: Law, X: Array, rtol: float) -> list[Response]:
    """The same with the states on the way, which are joined by straight lines."""
    seen = list[tuple[Array, Array, Array]]()
    costs = costs_under(kind, law, X, rtol, observer=lambda *step: seen.append(step))
    columns, times, states = (np.concatenate(parts, axis=-1) for parts in zip(*seen, strict=True))
    found, order = [], np.argsort(columns, kind="stable")
    for cost, own in zip(costs.tolist(), np.split(order, np.cumsum(np.bincount(columns))[:-1]), strict=True):
        own = own[np.flatnonzero(times[own] == 0)[-1] :]
        found.append(
            Response(cost, times[own], partial(interpolated, times[own], states[:, own]), _STEPS_A_CELL * _finer(rtol))
        )
    return found


def interpolated(times: Array, columns: Array, at: Array) -> Array:
    """Linearly, and constant beyond the ends."""
    places = np.interp(at, times, np.arange(len(times)))
    before = places.astype(int)
    first, second = columns[:, before], columns[:, np.minimum(before + 1, len(times) - 1)]
    return first + (places - before) * (second - first)


def _finer(rtol: float) -> float:
    """How many steps it takes for each at the tolerance `ROUGH`."""
    return (ROUGH / rtol) ** (1 / 3)


def _shifted(observer: Observer, start: int, columns: Array, t: Array, X: Array) -> None:
    observer(start + columns, t, X)


def _costs(
    kind: Departure,
    law: Law,
    X: Array,
    rtol: float,
    schedules: list[Schedule] | None,
    observer: Observer | None,
    most: Array,
) -> Array:
    def inputs(columns: Array, t: Array, Y: Array) -> Array:
        U = law(Y)
        for place, (times, rows) in enumerate([schedules[column] for column in columns] if schedules else ()):
            U[:, place] += [np.interp(t[place], times, row, right=0.0) for row in rows]
        return U if kind.limits is None else np.clip(U, *kind.limits)

    origin, count, window = kind.linear.origin, X.shape[1], _WINDOW * _finer(rtol)
    loops = Ensemble(kind.equation, origin, kind.linear.gain, X, rtol, _FIRST_STEP / origin.slowest_rate)
    watch, sizes = Watch(kind.problem_at(X[:, 0]), kind.cost_to_go.sizes, count, window), loops.peaks.max(axis=0)
    bounds = _BOUND * np.maximum(sizes, amplitude(kind.equation.model) or 0.0)
    costs, running = np.full(count, np.nan), np.arange(count)
    if observer:
        observer(running, np.zeros(count), X)
    while len(running):
        taken = loops.attempt(running, inputs, np.inf if len(X) <= SMALL else _LONGEST_STEP / origin.slowest_rate)
        t, Y, peaks = loops.t[taken], loops.X[:, taken], loops.peaks[:, taken]
        if observer:
            observer(taken, t, Y)
        returned, lost = watch.judged(taken, t, Y, peaks)
        lost |= (peaks.max(axis=0) > bounds[taken]) | (loops.cost[taken] > most[taken])
        costs[taken[lost | (t * origin.slowest_rate > LONGEST_WAIT)]] = np.inf
        costs[taken[returned]] = loops.cost[taken[returned]] + kind.cost_to_go.values(Y[:, returned])
        moving = loops.lengths[running] > 8 * EPS * np.maximum(loops.t[running], EPS**4 / origin.slowest_rate)
        running = running[np.isnan(costs[running]) & moving & (loops.attempts[running] < _MOST_WINDOWS * window)]
    return costs

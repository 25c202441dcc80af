"""One closed loop, followed by Radau's method until it is at rest or lost."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import SolveError
from ...numerics.runtime.checks import Array
from ...solver.feedback.law import Law
from ..simulation.loop import Loop
from ..simulation.radau import Step
from ..simulation.run import Options, Run
from ..simulation.simulate import COST_NODES, COST_WEIGHTS
from .regulation import Regulation
from .rest import RestMonitor, peaks_of

ROUGH = 1e-2  # the tolerance of a run that only tells whether a state returns, or serves as a first guess
LONGEST_WAIT = 1e12  # for rest, in slowest time scales of the linear loop


@dataclass(frozen=True)
class SingleRunConstants:
    """All counts of steps are for the tolerance `ROUGH`."""

    most_steps: int = 50_000  # after so many the run counts as lost, so that no state hangs a search
    window: int = 28  # the steps over which a run must show some decay
    oversampling: float = 1.4  # so that steps of a mesh, which are powers of two, are as long as ours in the mean


SINGLE_RUN = SingleRunConstants()


@dataclass(frozen=True, eq=False)
class Response:
    """A closed loop that has come to rest, or else has an infinite `cost`.

    The `times` of its steps rise from zero, and `states` gives a column for any times between them. A mesh for optimal
    trajectories needs only one step for every `oversampling` of these.
    """

    cost: float
    times: Array
    states: Callable[[Array], Array]
    oversampling: float


def single_response(
    regulation: Regulation,
    law: Law,
    start: Array,
    rtol: float = ROUGH,
    *,
    most_time: float | None = None,
    most_size: float = np.inf,
    most_cost: float = np.inf,
) -> Response:
    """Follow the closed loop from one state, until it is at rest, is lost, or goes beyond one of the bounds."""
    equation = regulation.equation
    refinement = (ROUGH / rtol) ** (1 / 6)  # the steps that it takes for each of a rough run
    duration = LONGEST_WAIT / regulation.linear.slowest_rate if most_time is None else most_time
    span = np.array([0.0, equation.direction * duration])
    monitor = RestMonitor(regulation, 1, SINGLE_RUN.window * refinement)
    peaks = peaks_of(equation.model, start[:, None])
    steps = []
    spent = 0.0
    at_rest = False
    with suppress(SolveError):
        for step in Run(Loop(equation, law, None), start, span, Options("Radau", rtol), SINGLE_RUN.most_steps):
            steps.append(step)
            x = step.x[:, None]
            peaks = np.maximum(peaks, peaks_of(equation.model, x))
            if most_cost < np.inf:
                spent += (step.end - step.start) * equation.running_cost(x, law(x))[0]
            (at_rest,), (is_lost,) = monitor.judged(np.zeros(1, int), np.abs([step.end]), x, peaks)
            if at_rest or is_lost or peaks.max() > most_size or spent > most_cost:
                break
    times = equation.direction * np.array([0.0, *(step.end for step in steps)])
    states = partial(_states_at, steps, times, equation.direction)
    cost = np.inf
    if at_rest:
        cost = (
            equation.direction * _running_cost(regulation, law, times, states) + regulation.cost_to_go(steps[-1].x)[0]
        )
    return Response(cost, times, states, SINGLE_RUN.oversampling * refinement)


def _states_at(steps: list[Step], edges: Array, direction: float, times: Array) -> Array:
    by_step = np.split(times, np.searchsorted(times, edges[1:-1]))
    return np.hstack([step.states(direction * own) for step, own in zip(steps, by_step, strict=True)])


def _running_cost(regulation: Regulation, law: Law, edges: Array, states: Callable[[Array], Array]) -> float:
    """Integrate the running cost over all steps, by Gauss's rule on each."""
    lengths = np.diff(edges)
    X = states((edges[:-1, None] + np.outer(lengths, (COST_NODES + 1) / 2)).ravel())
    rates = regulation.equation.running_cost(X, law(X)).reshape(len(lengths), -1)
    return lengths @ rates @ COST_WEIGHTS / 2

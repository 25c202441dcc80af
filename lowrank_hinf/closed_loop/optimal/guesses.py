"""First guesses for a trajectory: a rough simulation under some feedback, or rest."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...errors import SolveError
from ...numerics.runtime.checks import Array
from ...solver.feedback.law import Law
from ..common.rest import Watch, peaks_of
from ..simulation.loop import Loop
from ..simulation.run import Options, Run
from ..simulation.simulate import COST_NODES, COST_WEIGHTS
from .formulations import Departure
from .mesh import NODES, Mesh
from .sweeps import BoundaryProblem, Path

ROUGH = 1e-2  # the tolerance of a simulation that is only a first guess
LONGEST_WAIT = 1e12  # in slowest time scales
_COARSER = 1.4  # so that the steps of the mesh, which are powers of two, are as long as the simulation's in the mean
_MOST_STEPS, _WINDOW = 50_000, 28  # of a rough simulation: in all, and for the watch
_ASTRAY = 5  # times the size or the duration of a known path: a guess that goes further is no rival
_FIRST_HORIZON, _FIRST_HALVINGS = 4, 6  # of an arrival: in slowest time scales, and how far it is graded


@dataclass(frozen=True, eq=False)
class Response:
    """A closed loop that has come to rest, or else has an infinite `cost`. `times` rise from zero.

    A mesh for optimal trajectories may have steps `coarser` times as long as theirs.
    """

    cost: float
    times: Array
    states: Callable[[Array], Array]
    coarser: float

    def on_mesh(self) -> tuple[Mesh, Array]:
        mesh = Mesh.following(self.times, self.coarser)
        return mesh, self.states(np.minimum(mesh.times, self.times[-1]))

    def path(self, problem: BoundaryProblem, law: Law) -> Path | None:
        """As a first guess, if it returned."""
        if self.cost == np.inf:
            return None
        mesh, X = self.on_mesh()
        U, feedback, (lower, upper) = law(X), problem.linear.gain @ X, problem.limits or (-np.inf, np.inf)
        # An input that is at its limit is asked to go well beyond, or rounding would decide whether it is free.
        U = np.where((lower >= U) | (upper <= U), 2 * U + np.sign(U) * np.abs(feedback), U)
        return Path(mesh, U - feedback, X, np.zeros(X.shape))


def respond(
    kind: Departure,
    problem: BoundaryProblem,
    law: Law,
    rtol: float = ROUGH,
    known: Path | None = None,
    most: float = np.inf,
) -> Response:
    """Until the state is at rest, blows up, cycles or stays elsewhere, or has cost the `most`.

    With a `known` path, also until it goes far beyond that in size or in time.
    """
    direction, finer = problem.linear.direction, (ROUGH / rtol) ** (1 / 6)  # steps, for each of a rough simulation
    longest = LONGEST_WAIT / problem.linear.origin.slowest_rate if known is None else _ASTRAY * known.mesh.edges[-1]
    largest = np.inf if known is None else _ASTRAY * np.abs(known.X).max()
    loop, steps, peaks = Loop(problem.equation, law, None), [], peaks_of(problem, problem.start[:, None])
    watch, returned, spent = Watch(problem, kind.cost_to_go.sizes, 1, _WINDOW * finer), False, 0.0
    with suppress(SolveError):
        for step in Run(loop, problem.start, np.array([0.0, direction * longest]), Options("Radau", rtol), _MOST_STEPS):
            steps.append(step)
            peaks = np.maximum(peaks, peaks_of(problem, x := step.x[:, None]))
            if most < np.inf:
                spent += (step.end - step.start) * problem.equation.running_cost(x, law(x))[0]
            (returned,), (lost,) = watch.judged(np.zeros(1, int), np.abs([step.end]), x, peaks)
            if returned or lost or peaks.max() > largest or spent > most:
                break
    edges = direction * np.array([0.0, *(step.end for step in steps)])

    def states(times: Array) -> Array:
        parts = np.split(times, np.searchsorted(times, edges[1:-1]))
        return np.hstack([step.states(direction * part) for step, part in zip(steps, parts, strict=True)])

    if not returned:
        return Response(np.inf, edges, states, _COARSER * finer)
    X = states((edges[:-1, None] + np.outer(np.diff(edges), (COST_NODES + 1) / 2)).ravel())
    running = np.diff(edges) @ problem.equation.running_cost(X, law(X)).reshape(len(steps), -1) @ COST_WEIGHTS / 2
    return Response(direction * running + problem.end_cost(steps[-1].x)[0], edges, states, _COARSER * finer)


def at_rest(problem: BoundaryProblem) -> Path:
    """On steps that shorten towards the arrival."""
    longest = 2.0 ** np.round(np.log2(1 / problem.linear.origin.slowest_rate))
    graded = longest * 2.0 ** -np.append(np.arange(1, _FIRST_HALVINGS + 1), _FIRST_HALVINGS)
    mesh, (m, n) = Mesh(np.append(np.full(_FIRST_HORIZON - 1, longest), graded)), problem.linear.gain.shape
    offsets, X, costates = (np.zeros((rows, NODES * len(mesh))) for rows in (m, n, n))
    return Path(mesh, offsets, X, costates)

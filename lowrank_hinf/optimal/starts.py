"""First guesses for a trajectory: a rough simulation under some feedback, or rest."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from ..feedback.law import Law
from ..simulation.loop import Loop
from ..simulation.radau import Step
from ..simulation.run import Options, Run
from ..simulation.simulate import step_costs
from .mesh import NODES, Mesh
from .rest import AT_REST, is_nearly_linear, left_of
from .sweeps import BoundaryProblem, Path

ROUGH = 1e-2  # the tolerance of a simulation that is only a first guess
_COARSER = 1.4  # so that the steps of the mesh, which are powers of two, are as long as the simulation's in the mean
_LONGEST_WAIT, _MOST_STEPS = 1e12, 50_000  # the first is in slowest time scales
_ASTRAY = 5  # times the size or the duration of a known path: a guess that goes further is no rival
_WINDOW, _LEAST_DECAY = 28, 0.99  # steps, or all so far if those are more, over which a state or the energy must fall
_FIRST_HORIZON, _FIRST_HALVINGS = 4, 6  # of an arrival: in slowest time scales, and how far it is graded


@dataclass(frozen=True, eq=False)
class ClosedLoopRun:
    """The steps under a law, and whether they `returned` to rest."""

    problem: BoundaryProblem
    loop: Loop
    steps: list[Step]
    returned: bool
    rtol: float

    @property
    def cost(self) -> float:
        """Infinite unless it returned."""
        if not self.returned:
            return np.inf
        running = sum(step_costs(self.loop, step, np.array([step.end]))[0] for step in self.steps)
        return float(running + self.problem.end_cost(self.steps[-1].x)[0])

    def path(self) -> Path | None:
        """As a first guess, if it returned."""
        if not self.returned:
            return None
        steps, linear = self.steps, self.problem.linear
        edges = linear.direction * np.array([0.0, *(step.end for step in steps)])
        mesh = Mesh.following(edges, _COARSER * _finer(self.rtol))
        parts = np.split(np.minimum(mesh.times, edges[-1]), np.searchsorted(mesh.times, edges[1:-1]))
        X = np.hstack([step.states(linear.direction * times) for step, times in zip(steps, parts, strict=True)])
        U = self.loop.inputs(self.loop.forcing(mesh.times), X)
        feedback, (lower, upper) = linear.gain @ X, self.problem.limits or (-np.inf, np.inf)
        # An input that is at its limit is asked to go well beyond, or rounding would decide whether it is free.
        U = np.where((lower >= U) | (upper <= U), 2 * U + np.sign(U) * np.abs(feedback), U)
        return Path(mesh, U - feedback, X, np.zeros(X.shape))


def respond(problem: BoundaryProblem, law: Law, rtol: float = ROUGH, known: Path | None = None) -> ClosedLoopRun:
    """Until the state is at rest, blows up, cycles or stays elsewhere.

    With a `known` path, also until it goes far beyond that in size or in time.
    """
    slowest = problem.linear.origin.slowest_rate
    longest = _LONGEST_WAIT / slowest if known is None else _ASTRAY * known.mesh.edges[-1]
    largest = np.inf if known is None else _ASTRAY * np.abs(known.X).max()
    loop, steps, peaks, due = Loop(problem.equation, law, None), [], np.abs(problem.start), int(_WINDOW * _finer(rtol))
    before, latest, span = np.full(3, np.inf), np.zeros(3), np.array([0.0, problem.linear.direction * longest])
    with suppress(SolveError):
        for step in Run(loop, problem.start, span, Options("Radau", rtol), _MOST_STEPS):
            steps.append(step)
            size, peaks = np.abs(step.x).max(), np.maximum(peaks, np.abs(step.x))
            left = float(left_of(problem, step.x, peaks))
            if left <= AT_REST / 2 and is_nearly_linear(problem, step.x):
                return ClosedLoopRun(problem, loop, steps, True, rtol)
            # The state may grow for long on its way to rest, but near the origin the quadratic energy only falls.
            latest = np.maximum(latest, [size, left, abs(problem.end_cost(step.x)[0])])
            if size > largest:
                break
            if len(steps) >= due and abs(step.end) * slowest >= 1:
                if (latest >= _LEAST_DECAY * before).all():
                    break
                before, latest, due = latest, np.zeros(3), 2 * len(steps)
    return ClosedLoopRun(problem, loop, steps, False, rtol)


def _finer(rtol: float) -> float:
    """How many steps a simulation takes for each of a rough one."""
    return (ROUGH / rtol) ** (1 / 6)


def at_rest(problem: BoundaryProblem) -> Path:
    """On steps that shorten towards the arrival."""
    longest = 2.0 ** np.round(np.log2(1 / problem.linear.origin.slowest_rate))
    graded = longest * 2.0 ** -np.append(np.arange(1, _FIRST_HALVINGS + 1), _FIRST_HALVINGS)
    mesh, (m, n) = Mesh(np.append(np.full(_FIRST_HORIZON - 1, longest), graded)), problem.linear.gain.shape
    offsets, X, costates = (np.zeros((rows, NODES * len(mesh))) for rows in (m, n, n))
    return Path(mesh, offsets, X, costates)

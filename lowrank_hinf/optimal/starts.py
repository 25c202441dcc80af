"""First guesses for a trajectory: a rough simulation under some feedback, or rest."""

from contextlib import suppress

import numpy as np

from ..energy.controller import Law
from ..errors import SolveError
from ..runtime.checks import Array
from ..simulation.loop import Loop
from ..simulation.radau import Step
from ..simulation.run import Options, Run
from ..trajectories.mesh import NODES, Mesh
from ..trajectories.whole import BoundaryProblem, Path
from .refinement import AT_REST

_ROUGH = Options("Radau", 1e-2)
_COARSER = 1.4  # so that the steps of the mesh, which are powers of two, are as long as the simulation's in the mean
_LONGEST_WAIT = 1e4  # times the slowest time scale, which is that of a period where the damping is light
_ASTRAY = 5  # times the size or the duration of a known path: a guess that goes further is no rival
_WINDOW, _LEAST_DECAY, _MOST_WINDOWS = 28, 0.99, 100  # steps over which the largest state must fall to this share
_FIRST_HORIZON, _FIRST_HALVINGS = 4, 6  # of an arrival: in slowest time scales, and how far it is graded


class Limited(Law):
    """A multiple of another law, clipped to limits that are two columns in the units of the model."""

    def __init__(self, law: Law, limits: tuple[Array, Array] | None, multiple: float = 1.0) -> None:
        super().__init__(law._equation)
        self.law, self.limits, self.multiple = law, limits, multiple

    def _inputs(self, X: Array) -> Array:
        U = self.multiple * self.law._inputs(X)
        return U if self.limits is None else np.minimum(np.maximum(U, self.limits[0].T), self.limits[1].T)

    def _slopes(self, x: Array) -> Array:
        free = self._inputs(x[None]) == self.multiple * self.law._inputs(x[None])
        return self.multiple * free.T * self.law._slopes(x)


def steps_to_rest(
    problem: BoundaryProblem, loop: Loop, options: Options, at_rest: float, known: Path | None = None
) -> list[Step] | None:
    """Until the state has fallen to that share of its largest. None if it blows up, cycles or stays elsewhere.

    With a `known` path, also if it goes far beyond that in size or in time.
    """
    longest = _LONGEST_WAIT / problem.linear.origin.slowest_rate if known is None else _ASTRAY * known.mesh.edges[-1]
    largest = np.inf if known is None else _ASTRAY * np.abs(known.X).max()
    steps, sizes = [], [np.abs(problem.start).max()]
    window = int(_WINDOW * (_ROUGH.rtol / options.rtol) ** (1 / 6))  # as the steps shorten with the tolerance
    span, budget = np.array([0.0, problem.linear.direction * longest]), _MOST_WINDOWS * window
    with suppress(SolveError):
        for step in Run(loop, problem.start, span, options, budget):
            steps.append(step)
            sizes.append(np.abs(step.x).max())
            if sizes[-1] <= at_rest * max(sizes):
                return steps
            compared = len(steps) > window and len(steps) % window == 0
            if sizes[-1] > largest or (
                compared and max(sizes[-window:]) > _LEAST_DECAY * max(sizes[-2 * window : -window])
            ):
                break
    return None


def simulated(problem: BoundaryProblem, law: Law, known: Path | None = None) -> Path | None:
    """The path under this law, if that brings the state to rest."""
    if (steps := steps_to_rest(problem, Loop(problem.equation, law, None), _ROUGH, AT_REST / 2, known)) is None:
        return None
    direction = problem.linear.direction
    edges = direction * np.array([0.0, *(step.end for step in steps)])
    mesh = Mesh.following(edges, _COARSER)
    parts = np.split(np.minimum(mesh.times, edges[-1]), np.searchsorted(mesh.times, edges[1:-1]))
    X = np.hstack([step.states(direction * times) for step, times in zip(steps, parts, strict=True)])
    return Path(mesh, law._inputs(X.T).T - problem.linear.gain @ X, X, np.zeros(X.shape))


def at_rest(problem: BoundaryProblem) -> Path:
    """On steps that shorten towards the arrival."""
    longest = 2.0 ** np.round(np.log2(1 / problem.linear.origin.slowest_rate))
    graded = longest * 2.0 ** -np.append(np.arange(1, _FIRST_HALVINGS + 1), _FIRST_HALVINGS)
    mesh, (m, n) = Mesh(np.append(np.full(_FIRST_HORIZON - 1, longest), graded)), problem.linear.gain.shape
    offsets, X, costates = (np.zeros((rows, NODES * len(mesh))) for rows in (m, n, n))
    return Path(mesh, offsets, X, costates)

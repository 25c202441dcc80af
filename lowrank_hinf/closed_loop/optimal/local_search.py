"""From a guess to an optimal path whose error is measured: the mesh is refined and extended, and then all is halved."""

from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.memory import require
from ..common.rest import AT_REST, is_nearly_linear, left_of, peaks_of
from .descent import Descent, NoTrajectory
from .formulations import Formulation
from .mesh import NODES, Mesh, Transfer
from .sweeps import BoundaryProblem, Path, last_costate

_MOST_ROUNDS = 40
_MOST_STEPS, _MOST_ENTRIES = 20_000, 2**20  # a small model may have more steps, up to so many states on all of them
# A path that promises to gain this share of its cost is no optimum. For so many rounds the mesh may be to blame.
_UNSETTLED, _MOST_UNSETTLED = 0.1, 1
_MOST_EXTENSIONS = 10  # in a row that do not halve what lies beyond the horizon
_STEP_SHARE, _HORIZON_SHARE, _GAP_SHARE = 0.5, 0.1, 0.02  # of tol, on the mesh that is then halved
_LAST_GAP = 1e-4  # of tol; the gradient errs by about the root of the gap
_FIRST_GAP, _GAP_GAIN = 1e-3, 0.01  # before any error is known, and of the error that the latest mesh had
_GAIN_A_HALVING, _MOST_DEPTH, _LAYER_DEPTH = 30, 2, 4  # the order gives 128 at best; a layer at an end is graded
_LONGER, _CHECK_LONGER = 0.5, 0.25  # of the horizon, to extend it and to measure its error
_ARRAYS = 20  # of a path's size that a sweep holds


@dataclass(frozen=True, eq=False)
class Optimum:
    """`error` is relative to the value, and `cause` says what kept it above the tolerance, if anything did."""

    problem: BoundaryProblem
    path: Path
    descent: Descent
    error: float = np.inf
    cause: str | None = None


class Refinement:
    """One local search. `adapt` may be called again with a finer tolerance. A guess may be `near` the optimum."""

    def __init__(
        self, kind: Formulation, problem: BoundaryProblem, guess: Path, descent: Descent, near: bool = False
    ) -> None:
        self.kind, self.problem, self.path, self.descent = kind, problem, guess, descent
        self._most_steps = max(_MOST_STEPS, _MOST_ENTRIES // len(guess.X))
        self._error = 0.0 if near else _FIRST_GAP / _GAP_GAIN

    def adapt(self, tol: float) -> bool:
        """Whether the estimates of all errors have come below `tol`. Raises `NoTrajectory` if none is found."""
        least, stalls, unsettled = np.inf, 0, 0
        for _ in range(_MOST_ROUNDS):
            goal = max(_GAP_SHARE * tol, min(_FIRST_GAP, _GAP_GAIN * self._error))
            miss = self._minimise(goal)
            (errors, drift), scale = self._errors(self.problem), self._scale
            self._error, beyond = errors.sum() / scale, self._beyond(tol)
            size, resolved = max(scale, self.path.size), self._error <= _STEP_SHARE * tol and beyond <= 1
            unsettled = unsettled + 1 if max(self.descent.gap, drift) > _UNSETTLED * size else 0
            if unsettled > (0 if resolved else _MOST_UNSETTLED):
                stuck = self.descent.gap > drift
                raise NoTrajectory("the optimiser did not settle" if stuck else "the cost fell as the path took longer")
            if resolved:
                if (goal <= _GAP_SHARE * tol or self.descent.gap <= _GAP_SHARE * tol * scale) and miss**2 <= tol:
                    return True
                self._error = 0.0
                continue
            if len(self.path.mesh) > self._most_steps / 4:
                break
            least, stalls = (beyond, 0) if beyond <= max(1, least / 2) else (least, stalls + 1)
            if stalls > _MOST_EXTENSIONS or (stalls and beyond > _GAIN_A_HALVING * least > _GAIN_A_HALVING):
                raise NoTrajectory("the state did not come to rest")
            if self._error > _STEP_SHARE * tol:
                self._move(*self.path.mesh.halved(_depths(errors / (_STEP_SHARE * tol * scale), self.kind.arrives)))
            if beyond > 1:
                self._move(*self.path.mesh.extended(_LONGER * self.path.mesh.edges[-1], self.kind.arrives))
        if self._beyond(np.sqrt(tol)) > 1 / AT_REST:
            raise NoTrajectory(f"the state had not come to rest after {len(self.path.mesh)} time steps")
        self._minimise(_GAP_SHARE * tol)
        return False

    def verified(self, tol: float) -> Optimum:
        """The path on steps half as long and a longer horizon. Its change from the coarser one bounds its error."""
        while True:
            adapted = self.adapt(tol)
            self._trim(tol)
            before, mesh = self.path.objective - self.descent.gap, self.path.mesh
            self._move(*mesh.halved(np.ones(len(mesh), int)))
            self._move(*self.path.mesh.extended(_CHECK_LONGER * mesh.edges[-1], self.kind.arrives))
            for _ in range(_MOST_ROUNDS):
                problem = self.problem
                if (miss := self._minimise(_LAST_GAP * tol)) <= tol:
                    break
            if not (self.kind.arrives or is_nearly_linear(problem, self.path.end[:, None])):
                raise NoTrajectory("the state did not come to rest")
            errors, drift = self._errors(problem)
            of_steps, gap = max(abs(self.path.objective - before), errors.sum()), max(self.descent.gap, drift)
            error = (of_steps + self.kind.beyond(self.path) + gap) / self._scale + miss**2
            if error <= tol and miss <= np.sqrt(tol):
                return Optimum(problem, self.path, self.descent, error)
            if gap > tol * self._scale / 2 or miss > np.sqrt(tol):
                return Optimum(
                    problem,
                    self.path,
                    self.descent,
                    error,
                    "the optimiser stalled, as at rounding, at a kink, or where the optimum lingers at rest",
                )
            if not adapted or 4 * len(self.path.mesh) > self._most_steps:
                return Optimum(
                    problem, self.path, self.descent, error, f"{len(self.path.mesh)} time steps are not enough"
                )

    @property
    def _scale(self) -> float:
        """The value, unless that has cancelled."""
        return max(abs(self.path.objective), 1e-3 * self.path.size, self.kind.rounding(self.problem)) or 1.0

    def _errors(self, problem: BoundaryProblem) -> tuple[Array, float]:
        errors, drift = step_errors(problem, self.path)
        return np.maximum(errors, self.kind.damped(problem, self.path)), drift

    def _minimise(self, goal: float) -> float:
        """Returns the miss of a target, for which the problem then has better multipliers."""
        share = 1.0 if np.isnan(self.path.size) else self._scale / (self.path.size or self._scale)
        self.path = self.descent.minimise(self.problem, self.path, goal * share)
        self.problem, miss = self.kind.corrected(self.problem, self.path)
        return miss

    def _beyond(self, tol: float) -> float:
        """By what factor the horizon leaves out too much."""
        excess = self.kind.beyond(self.path) / (_HORIZON_SHARE * tol * self._scale)
        if self.kind.arrives:
            return excess
        end = self.path.end[:, None]
        excess = max(
            excess, (left_of(self.problem, end, peaks_of(self.problem, self.path.X))[0] / max(AT_REST, tol)) ** 2
        )
        return excess if excess > 1 or is_nearly_linear(self.problem, end) else 1 / AT_REST**2

    def _trim(self, tol: float) -> None:
        """A first guess may have taken far longer to come to rest than the optimal path does."""
        if not self.kind.arrives:
            mesh, X = self.path.mesh, self.path.X
            left = left_of(self.problem, X, peaks_of(self.problem, X))
            kept = np.flatnonzero(left > min(_HORIZON_SHARE * tol, AT_REST**2))[-1] // NODES + 2
            if kept < len(mesh) and is_nearly_linear(self.problem, X[:, [NODES * kept]]):
                self._move(*mesh.shortened(kept))

    def _move(self, mesh: Mesh, transfer: Transfer) -> None:
        what = f"a trajectory of {len(mesh)} steps"
        require(8 * _ARRAYS * NODES * len(mesh) * len(self.path.X), what, "loosen tol, or use a coarser model")
        self.path = self.path.moved(mesh, transfer)
        self.descent.move(transfer)


def step_errors(problem: BoundaryProblem, path: Path) -> tuple[Array, float]:
    """What each step is estimated to add to the error of the objective, and what another pace would gain.

    The first is the product of the errors in the state and the costate, which their jumps show, and the error of the
    nodes in the integral of the Hamiltonian, which twice as many nodes show.

    The second is the square of the Hamiltonian, which vanishes on an optimal path, over its parts. It shows what the
    optimiser cannot see: a gain that is nearly flat in the inputs, as from lingering at another state of rest.
    """
    mesh, equation = path.mesh, problem.equation
    jumps = equation.model.mass.apply(mesh.jumps(path.X, problem.start))
    products = np.abs(jumps * mesh.jumps(path.costates, last_costate(problem, path), backwards=True)).sum(axis=0)

    def hamiltonian(on: Path) -> tuple[Array, Array]:
        U = problem.inputs(on.offsets, on.X)[0]
        cost, work = equation.running_cost(on.X, U), on.costates * problem.forces(on.X, U)
        return on.mesh.integrals(cost + work.sum(axis=0)), on.mesh.integrals(np.abs(cost) + np.abs(work).sum(axis=0))

    finer = path.moved(*mesh.halved(np.ones(len(mesh), int)))
    halves, sizes = (part.reshape(-1, 2).sum(axis=1) for part in hamiltonian(finer))
    whole = hamiltonian(path)[0]
    drift = np.abs(whole) @ np.minimum(np.abs(whole) / np.maximum(sizes, np.finfo(float).tiny), 1)
    return products + np.abs(halves - whole), float(drift) if equation.a else 0.0


def _depths(excess: Array, arrives: bool) -> Array:
    """How often to halve each step, for errors that are shares of what all of them together may have."""
    allowed = 0.5 / max(1, (excess > 1 / len(excess)).sum())
    levels = np.log(np.maximum(excess / allowed, 1)) / np.log(_GAIN_A_HALVING)
    depths, pinned = np.minimum(np.ceil(levels), _MOST_DEPTH).astype(int), -1 if arrives else 0
    if depths[pinned] and excess[pinned] >= excess.max() and len(depths) > 1:
        depths[pinned] = -min(_LAYER_DEPTH, int(np.ceil(2 * levels[pinned])))
    return depths

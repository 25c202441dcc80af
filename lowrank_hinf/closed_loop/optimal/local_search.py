"""From a guess to an optimal path whose error is measured.

The path is optimised, and its mesh is refined and extended where the estimates of the errors ask for it. At the end
every step is halved and the horizon lengthened, and the change of the objective is the measured error.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.memory import require
from ..common.rest import REST, is_nearly_linear, peaks_of, remaining_share
from .formulations import Formulation, InitialValueFormulation
from .mesh import NODES, Transfer
from .optimiser import NoTrajectory, Optimiser
from .step_errors import StepErrors, step_errors
from .sweeps import BoundaryProblem, Path

_MOST_STEPS = 20_000  # of a mesh, which bounds the time of a sweep
_MOST_ENTRIES = 2**20  # a small model may have more steps, up to so many states on all of them
_ARRAYS = 20  # of a path's size, which a sweep holds at once
_CANCELLED = 1e-3  # of the objective's size; the error of a smaller value is relative to this


@dataclass(frozen=True)
class AdaptationConstants:
    """How the tolerance is shared out, and how a mesh is changed. A gap is the optimiser's, beside the value."""

    most_rounds: int = 40  # of optimising and changing the mesh
    step_share: float = 0.5  # of tol for the steps; they are then halved, which makes their error far smaller
    horizon_share: float = 0.1  # of tol for the cost beyond the horizon
    gap_share: float = 0.02  # of tol for the gap, which would else hide the error of the steps
    final_gap_share: float = 1e-4  # of tol on the last mesh, as the gradient errs by about the root of the gap
    unsettled_gain: float = 0.1  # a path that promises to gain this share of its cost is no optimum
    most_unsettled: int = 1  # rounds in a row in which the mesh may be to blame for that
    most_extensions: int = 10  # in a row that do not halve what lies beyond the horizon
    gain_a_halving: float = 30  # by which halving a step lowers its error; the order gives 128 at best
    most_depth: int = 2  # halvings of a step in one round, as the estimate on a coarse step is rough
    extension: float = 0.5  # of the horizon, by which one that is too short grows
    check_extension: float = 0.25  # of the horizon, by which it grows when its error is measured


ADAPTATION = AdaptationConstants()


@dataclass(frozen=True, eq=False)
class Optimum:
    """`error` is relative to the value, and `cause` says what kept it above the tolerance, if anything did."""

    problem: BoundaryProblem
    path: Path
    optimiser: Optimiser
    error: float = np.inf
    cause: str | None = None


class LocalSearch:
    """The search for the local optimum that one guess leads to."""

    def __init__(self, formulation: Formulation, problem: BoundaryProblem, guess: Path, optimiser: Optimiser) -> None:
        self.formulation = formulation
        self.problem = problem
        self.path = guess
        self.optimiser = optimiser
        # Only a path from an initial state has to come to rest at its end.
        self._regulation = formulation.regulation if isinstance(formulation, InitialValueFormulation) else None
        self._most_steps = max(_MOST_STEPS, _MOST_ENTRIES // len(guess.X))

    def adapt(self, tol: float) -> bool:
        """Tell whether the estimates of all errors have come below `tol`. It may be called again with a finer one.

        Raises `NoTrajectory` if the path is seen to be no optimum.
        """
        goal = ADAPTATION.gap_share * tol
        allowed = ADAPTATION.step_share * tol
        horizon = _HorizonProgress()
        unsettled_rounds = 0
        for _ in range(ADAPTATION.most_rounds):
            miss = self._optimise(goal)
            errors = self._errors(self.problem)
            scale = self._scale
            mesh_error = errors.by_step.sum() / scale
            tail = self._tail_over_allowance(tol)
            is_resolved = mesh_error <= allowed and tail <= 1
            promised = max(self.optimiser.gap, errors.pace_gain)
            is_unsettled = promised > ADAPTATION.unsettled_gain * max(scale, self.path.size)
            unsettled_rounds = unsettled_rounds + 1 if is_unsettled else 0
            if unsettled_rounds > (0 if is_resolved else ADAPTATION.most_unsettled):
                is_stuck = self.optimiser.gap > errors.pace_gain
                raise NoTrajectory(
                    "the optimiser did not settle" if is_stuck else "the cost fell as the path took longer"
                )
            if is_resolved:
                if miss**2 <= tol:
                    return True
                continue
            if len(self.path.mesh) > self._most_steps / 4:
                break
            horizon.require_progress(tail)
            if mesh_error > allowed:
                depths = _depths(errors.by_step / (allowed * scale))
                self._move(self.path.mesh.refined(depths))
            if tail > 1:
                self._extend(ADAPTATION.extension * self.path.mesh.horizon)
        if self._tail_over_allowance(np.sqrt(tol)) > 1 / REST.share:
            raise NoTrajectory(f"the state had not come to rest after {len(self.path.mesh)} time steps")
        self._optimise(goal)
        return False

    def estimated(self, tol: float) -> Optimum:
        """Give an optimum whose error is only estimated to be below `tol`, in half the time of measuring it."""
        return Optimum(self.problem, self.path, self.optimiser) if self.adapt(tol) else self.verified(tol)

    def verified(self, tol: float) -> Optimum:
        """Give the optimum on steps half as long and a longer horizon. Its change from the coarser one is its error."""
        while True:
            is_adapted = self.adapt(tol)
            self._trim(tol)
            coarse_objective = self.path.objective - self.optimiser.gap
            horizon = self.path.mesh.horizon
            self._move(self.path.mesh.halved())
            self._extend(ADAPTATION.check_extension * horizon)
            problem, miss = self._polish(tol)
            if self._regulation and not is_nearly_linear(self._regulation, self.path.end[:, None]):
                raise NoTrajectory("the state did not come to rest")
            errors = self._errors(problem)
            of_steps = max(abs(self.path.objective - coarse_objective), errors.by_step.sum())
            gap = max(self.optimiser.gap, errors.pace_gain)
            error = (of_steps + self.formulation.tail(self.path) + gap) / self._scale + miss**2
            hits_target = miss <= np.sqrt(tol)
            if error <= tol and hits_target:
                cause = None
            elif gap > tol * self._scale / 2 or not hits_target:
                cause = "the optimiser stalled, as at rounding, at a kink, or where the optimum lingers at rest"
            elif not is_adapted or 4 * len(self.path.mesh) > self._most_steps:
                cause = f"{len(self.path.mesh)} time steps are not enough"
            else:
                continue
            return Optimum(problem, self.path, self.optimiser, error, cause)

    @property
    def _scale(self) -> float:
        """What errors are relative to: the value, unless that has cancelled."""
        rounding = self.formulation.rounding(self.problem)
        return max(abs(self.path.objective), _CANCELLED * self.path.size, rounding) or 1.0

    def _errors(self, problem: BoundaryProblem) -> StepErrors:
        errors = step_errors(problem, self.path)
        losses = self.formulation.damping_losses(problem, self.path)
        return errors._replace(by_step=np.maximum(errors.by_step, losses))

    def _optimise(self, goal: float) -> float:
        """Optimise on this mesh. Give the miss of a target, for which the problem then has better multipliers."""
        share = 1.0 if np.isnan(self.path.size) else self._scale / (self.path.size or self._scale)
        self.path = self.optimiser.optimised(self.problem, self.path, goal * share)
        self.problem, miss = self.formulation.corrected(self.problem, self.path)
        return miss

    def _polish(self, tol: float) -> tuple[BoundaryProblem, float]:
        """Optimise closely until any target is met. Give the problem that the path solves, and its miss."""
        for _ in range(ADAPTATION.most_rounds):
            problem = self.problem
            miss = self._optimise(ADAPTATION.final_gap_share * tol)
            if miss <= tol:
                break
        return problem, miss

    def _tail_over_allowance(self, tol: float) -> float:
        """Give the factor by which the horizon leaves out too much: of the cost, or of the way to rest."""
        of_cost = self.formulation.tail(self.path) / (ADAPTATION.horizon_share * tol * self._scale)
        if self._regulation is None:
            return of_cost
        model = self.problem.equation.model
        end = self.path.end[:, None]
        remaining = remaining_share(model, end, peaks_of(model, self.path.X))[0]
        factor = max(of_cost, (remaining / max(REST.share, tol)) ** 2)
        if factor <= 1 and not is_nearly_linear(self._regulation, end):
            return 1 / REST.share**2  # as if nothing had decayed yet
        return factor

    def _trim(self, tol: float) -> None:
        """Cut off the time at rest, as a first guess may have taken far longer to get there than the optimum does."""
        if self._regulation is None:
            return
        model = self.problem.equation.model
        X = self.path.X
        is_moving = remaining_share(model, X, peaks_of(model, X)) > min(ADAPTATION.horizon_share * tol, REST.share**2)
        kept = np.flatnonzero(is_moving)[-1] // NODES + 2
        if kept < len(self.path.mesh) and is_nearly_linear(self._regulation, X[:, [NODES * kept]]):
            self._move(self.path.mesh.shortened(kept))

    def _extend(self, duration: float) -> None:
        self._move(self.path.mesh.extended(duration, at_start=self.formulation.arrives))

    def _move(self, transfer: Transfer) -> None:
        steps = len(transfer.mesh)
        nbytes = 8 * _ARRAYS * NODES * steps * len(self.path.X)
        require(nbytes, f"a trajectory of {steps} steps", "loosen tol, or use a coarser model")
        self.path = self.path.moved(transfer)
        self.optimiser.move(transfer)


class _HorizonProgress:
    """Follows the tail of a path from round to round, as a multiple of what it may be."""

    def __init__(self) -> None:
        self._least = np.inf
        self._stalls = 0

    def require_progress(self, tail: float) -> None:
        """Raise `NoTrajectory` if longer horizons no longer bring the state nearer to rest."""
        if tail <= max(1, self._least / 2):
            self._least = tail
            self._stalls = 0
            return
        self._stalls += 1
        if self._stalls > ADAPTATION.most_extensions:
            raise NoTrajectory("the state did not come to rest")


def _depths(errors: Array) -> Array:
    """Decide how often to halve each step, for errors that are shares of what all of them together may have."""
    offenders = (errors > 1 / len(errors)).sum()
    allowed = 0.5 / max(1, offenders)
    levels = np.log(np.maximum(errors / allowed, 1)) / np.log(ADAPTATION.gain_a_halving)
    return np.minimum(np.ceil(levels), ADAPTATION.most_depth).astype(int)

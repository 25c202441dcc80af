"""The work at each state: the cost of a law from there, and the optimal trajectory or an estimate of its cost.

States are columns, in the units of the model that they belong to, which is a surrogate or the full one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import muted_warnings
from ...numerics.runtime.checks import Array
from ...numerics.runtime.executors import AnyExecutor, gathered
from ...numerics.tensors.packed import spans
from ...solver.feedback.fitted import FittedLaw
from ...solver.feedback.law import Clipped, Law
from ..common.computing import computing
from ..common.excess import excess
from ..common.regulation import Regulation
from ..common.responses import Feedforward, costs_under, interpolated, responses
from ..common.single_run import ROUGH, Response
from ..optimal.continuation import OutOfReach
from ..optimal.descent import expected_saving
from ..optimal.formulations import InitialValueFormulation
from ..optimal.guesses import guess_from, on_mesh
from ..optimal.samples import Samples
from ..optimal.search import search
from ..optimal.sweeps import Path, swept_backwards
from .snapshots import Snapshots

_STATES_A_JOB = 4  # which share factorisations; it is fixed, so that a result does not depend on the executor


@dataclass(frozen=True)
class RolloutConstants:
    """The accuracy of the work at one state, and where it is thorough."""

    cost_share: float = 0.02  # of tol, for a cost that is reported or is the optimal one
    training_share: float = 0.1  # of tol, for the cost of a law in training, which only ranks the states
    finest_screening: float = 1e-4  # the tolerance of its simulations; the estimates err by far less than that
    thorough_first: int = 6  # states from which all first guesses are tried; from others, only the law's own run is
    thorough_every: int = 16  # and of the later states one in so many, in case several optima show up only there
    strayed: float = 0.1  # of the optimal trajectory's largest state; a law that is further off is on a detour
    runaway: float = 1.2  # times that state; beyond it a detour is no place to learn from


ROLLOUTS = RolloutConstants()


@dataclass(frozen=True, eq=False)
class Rollout:
    """What is known at one `state`. The law's `cost` is infinite if it does not bring that to rest.

    The `snapshots` are those of the optimal trajectory, and without them `reason` says why none was found. `detours`
    are states that the law passes and that trajectory does not. With the `feedforward` added, the law follows it.
    """

    state: Array
    cost: float
    snapshots: Snapshots | None = None
    disagreed: bool = False
    detours: tuple[Array, ...] = ()
    reason: str = ""
    feedforward: Feedforward | None = None

    @property
    def optimal_cost(self) -> float:
        """NaN if no trajectory was found."""
        return np.nan if self.snapshots is None else self.snapshots.value

    @property
    def excess(self) -> float:
        """The share by which the cost is above the optimal one, or NaN."""
        return np.nan if self.snapshots is None else excess(self.cost, self.optimal_cost)


def estimated_excesses(formulation: InitialValueFormulation, law: FittedLaw, X: Array, tol: float) -> Array:
    """Estimate the excess at each state, from the gradient of the cost in the inputs along the law's trajectory.

    That takes one sweep, where the optimum takes ten. On a large model it is zero, unless the law fails.
    """
    regulation = formulation.regulation
    if not formulation.linear.is_exact:
        return np.where(costs_under(regulation, law, X, ROUGH) < np.inf, 0.0, np.inf)
    runs = responses(regulation, law, X, float(np.clip(tol / 2, ROLLOUTS.finest_screening, ROUGH)))
    costs = regulation.without_rounding(X, np.array([run.cost for run in runs]))
    estimates = np.where(np.isfinite(costs), 0.0, np.inf)
    for column in np.flatnonzero(np.isfinite(costs) & (costs != 0)):
        problem = formulation.problem_from(X[:, column])
        mesh, states = on_mesh(runs[column])
        gains = law.jacobians(states)
        offsets = law(states) - formulation.linear.feedback(states, gains)
        swept = swept_backwards(problem, Path(mesh, offsets, states, costates=0 * states, gains=gains), accuracy=0.0)
        if swept is not None:
            estimates[column] = expected_saving(problem, swept) / abs(costs[column])
    return estimates


class RolloutRunner:
    """Runs rollouts, in this process or on an executor. `count` is the number of optimal trajectories so far."""

    def __init__(self, tol: float, executor: "AnyExecutor | None") -> None:
        self.tol = tol
        self.count = 0
        self._executor = executor
        self._has_several_optima = False

    def rollouts(self, regulation: Regulation, X: Array, law: Law | None, verify: bool = False) -> list[Rollout]:
        """Give one for each column. Without `verify` the errors of the optima are only estimated."""
        if not X.size:
            return []
        count = X.shape[1]
        rtol = (ROLLOUTS.cost_share if verify else ROLLOUTS.training_share) * self.tol
        runs = responses(regulation, law, X, rtol) if law else [None] * count
        thorough = [self._is_thorough(self.count + column) for column in range(count)]
        jobs = [
            _Job(
                regulation=regulation.unfactorised(),
                law=law,
                tol=ROLLOUTS.cost_share * self.tol,
                verify=verify,
                X=X[:, start:stop],
                runs=runs[start:stop],
                thorough=thorough[start:stop],
            )
            for start, stop in spans(count, _STATES_A_JOB)
        ]
        found = [rollout for part in gathered(self._executor, _Job.run, jobs, "trajectories") for rollout in part]
        self.count += count
        self._has_several_optima |= any(rollout.disagreed for rollout in found)
        return found

    def _is_thorough(self, number: int) -> bool:
        """Once two first guesses have led to different optima, all guesses are tried from every state."""
        is_spot_check = number < ROLLOUTS.thorough_first or number % ROLLOUTS.thorough_every == 0
        return self._has_several_optima or is_spot_check


@dataclass(frozen=True, eq=False)
class _Job:
    """The optimal trajectories from a few states, with the law's `runs` from there as first guesses."""

    regulation: Regulation
    law: Law | None
    tol: float
    verify: bool
    X: Array
    runs: Sequence[Response | None]
    thorough: Sequence[bool]

    def run(self) -> list[Rollout]:
        formulation = InitialValueFormulation(self.regulation.unfactorised())  # whose factors then go with the job
        with muted_warnings(), computing("trajectory"):
            cases = zip(self.X.T, self.runs, self.thorough, strict=True)
            return [self._rollout(formulation, x, run, thorough) for x, run, thorough in cases]

    def _rollout(self, formulation: InitialValueFormulation, x: Array, run: Response | None, thorough: bool) -> Rollout:
        regulation = formulation.regulation
        cost = np.inf
        guess = None
        if run and self.law:
            cost = float(regulation.without_rounding(x[:, None], np.array([run.cost]))[0])
            guess = guess_from(run, formulation.problem_from(x), Clipped(self.law, regulation.limits))
        argument = regulation.equation.arguments(x[None])[0]
        try:
            found = search(formulation, argument, self.tol, guess, thorough=thorough, verify=self.verify)
        except OutOfReach as failure:
            return Rollout(x, cost, reason=str(failure))
        problem = found.optimum.problem
        samples = Samples.of(problem, found.optimum.path)
        snapshots = Snapshots.of(problem, samples, formulation.value(problem, found.optimum.path))
        if not (run and self.law):
            return Rollout(x, cost, snapshots, found.disagreed)
        feedforward = Feedforward(samples.times, samples.wanted - self.law(samples.X))
        return Rollout(x, cost, snapshots, found.disagreed, detours=_detours(run, samples), feedforward=feedforward)


def _detours(run: Response, optimal: Samples) -> tuple[Array, ...]:
    """Give where the law first strays from the optimal trajectory, and where it is furthest off before it runs away."""
    size = np.abs(optimal.X).max()
    X = run.states(run.times)
    distances = np.abs(X - interpolated(optimal.times, optimal.X, run.times)).max(axis=0)
    has_run_away = np.logical_or.accumulate(np.abs(X).max(axis=0) > ROLLOUTS.runaway * size)
    distances[has_run_away] = 0
    has_strayed = distances > ROLLOUTS.strayed * size
    if not has_strayed.any():
        return ()
    return tuple(X[:, step] for step in sorted({int(has_strayed.argmax()), int(distances.argmax())}))

"""A tuned filter on the full plant: its figures, and the cause if it misses its tolerance."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from ...numerics.runtime.checks import Array
from ...numerics.runtime.executors import AnyExecutor, gathered
from ...plants.recording.operations import NUMPY, Operations
from ...plants.systems.protocol import Terms
from ...solver.feedback.law import Law
from ...solver.feedback.sampled import Recurrence
from ..common.excess import Excess, excesses
from .candidates import Choice
from .design import Design
from .filter import Filter
from .trials import Trial
from .tuning import TrialJob, Tuner

Cause: TypeAlias = Literal["law", "period", "order", "noise", "sensors"]


@dataclass(frozen=True, eq=False)
class ValidatedFilter:
    """The `controller` of a `choice`, with its excess over the law at each state, and that of LQG.

    `growth_rate` is that of its linearised loop, and `cause` is None unless it misses the tolerance.
    """

    choice: Choice
    controller: Filter
    excesses: Array
    lqg_excesses: Array
    law_failures: int
    tracking_error: float | None
    growth_rate: float
    cause: Cause | None


@dataclass(frozen=True, eq=False)
class _StateFeedback:
    """The law at each sample of the state itself, as a `Recurrence`. The user's inputs are `units` times its own."""

    law: Law
    units: Array
    sensors: int
    references: int = 0

    @property
    def initial(self) -> Array:
        return np.zeros(0)

    def step(self, memory: Array, y: Array, reference: Array, ops: Operations = NUMPY) -> tuple[Array, Array, Array]:
        return memory, self.law(y, ops) * self.units[:, None], y


class Validator:
    """Measures filters from the user's rows X. `order` is the one that the user gave, if any."""

    def __init__(
        self, design: Design, tuner: Tuner, X: Array, order: int | None, tol: float, executor: "AnyExecutor | None"
    ) -> None:
        self._design = design
        self._tuner = tuner
        self._order = order
        self._tol = tol
        self._executor = executor
        self._trial, self._law_costs = design.on_full(X)
        self._law_holds = self._law_costs < np.inf

    def validated(self, choice: Choice) -> ValidatedFilter:
        """If the tuning chose too low an order, the highest one takes its place."""
        found = self._measured(choice)
        highest = self._design.candidates.highest_order
        if found.cause == "order" and self._order is None and choice.order < highest:
            return self._measured(choice._replace(order=highest))
        return found

    def _measured(self, choice: Choice) -> ValidatedFilter:
        controller = self._design.candidates.filter(choice)
        lqg = self._design.candidates.filter(self._tuner.lqg(choice))
        jobs = [TrialJob(self._trial, controller), TrialJob(self._trial, lqg)]
        if controller.track:
            jobs.append(TrialJob(self._trial, controller, tracking=True))
        costs, lqg_costs, *tracking_errors = gathered(self._executor, TrialJob.run, jobs, "validation")
        found = excesses(costs, self._law_costs)
        return ValidatedFilter(
            choice=choice,
            controller=controller,
            excesses=found,
            lqg_excesses=excesses(lqg_costs, self._law_costs),
            law_failures=int((~self._law_holds).sum()),
            tracking_error=float(np.median(tracking_errors[0])) if tracking_errors else None,
            growth_rate=self._trial.linear_loop.growth_rate(controller),
            cause=None if self._meets_tol(found) else self._cause(choice, found),
        )

    def _meets_tol(self, found: Array) -> bool:
        """Only the median counts: at a state near rest, noise makes the excess as large as it likes."""
        figures = Excess.of(found)
        return not figures.failures and figures.median <= self._tol

    def _cause(self, choice: Choice, found: Array) -> Cause:
        """Take away one handicap after the other, on the surrogate, until the tolerance is met."""
        if not self._law_holds.any() or self._meets_tol(found[self._law_holds]):
            return "law"
        design = self._design
        Z = design.reduced.surrogate.coordinates(self._trial.X)
        trial = replace(design.trial, X=Z, seed=self._trial.seed, gain_error=0.0)
        whole_state = replace(trial.measurement_model, C=sp.eye_array(len(Z), format="csr"), D=None, terms=Terms())
        knowing = replace(trial, measurement_model=whole_state, noise=np.zeros(len(Z)))
        if not self._passes(knowing, _StateFeedback(design.reduced_law, trial.input_units, len(Z))):
            return "period"
        if self._passes(trial, design.candidates.filter(choice._replace(order=design.candidates.highest_order))):
            return "order"
        if trial.noise.any() and self._passes_without_noise(trial):
            return "noise"
        return "sensors"

    def _passes_without_noise(self, trial: Trial) -> bool:
        """Tune again, as the best filter for exact samples is another one."""
        design = self._design
        silence = np.zeros(len(trial.noise))
        candidates = replace(design.candidates, noise=silence)
        tuner = Tuner(candidates, replace(design.trial, noise=silence), design.law_costs, self._tol, self._executor)
        return self._passes(replace(trial, noise=silence), candidates.filter(tuner.best(self._order)))

    def _passes(self, trial: Trial, controller: Recurrence) -> bool:
        found = excesses(TrialJob(trial, controller).run(), self._law_costs)
        return self._meets_tol(found[self._law_holds])

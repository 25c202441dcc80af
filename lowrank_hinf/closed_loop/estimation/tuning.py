"""The choice of a filter by closed-loop trials, as its order cannot be read off singular values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, SolveError, muted_warnings
from ...numerics.runtime.checks import Array
from ...numerics.runtime.executors import AnyExecutor, gathered
from ...solver.feedback.sampled import Recurrence
from ..common.computing import computing
from ..common.excess import excesses
from .candidates import Candidates, Choice
from .filter import Filter
from .trials import Trial

_ORDERS = (2, 3, 4, 6, 8, 12, 16, 20, 24, 32, 48)  # that are tried, each about two or three times as costly as the last
_PROCESS_NOISES = 10.0 ** np.arange(1, -6, -1)  # in falling order, as a filter with more noise is more robust
_BIAS_NOISES = 10.0 ** np.arange(4, -2, -1)  # in the same order


@dataclass(frozen=True)
class TuningConstants:
    """A score is about the excess of a typical state."""

    whole_up_to: int = 5  # states; so few are all kept, as a lower order saves nothing
    aim: float = 0.4  # of tol, for the score, as the trial is a sample and is on the surrogate
    worthwhile: float = 0.8  # of the score, to which a higher order or less noise must bring it down
    most_stalls: int = 2  # orders in a row that are not worthwhile, after which no higher one is tried
    tracked_states: int = 32  # of the trial's, for the longer one of tracking
    highest_excess: float = 2.0  # that one state adds to a score, so that a state near rest does not decide it
    failure: float = 10.0  # the excess that a failure counts as


TUNING = TuningConstants()


@dataclass(frozen=True, eq=False)
class TrialJob:
    """The costs of a controller in a trial, or its errors in `tracking`."""

    trial: Trial
    controller: Recurrence
    tracking: bool = False

    def run(self) -> Array:
        with muted_warnings(), computing("trial"):
            if self.tracking and isinstance(self.controller, Filter):
                return self.trial.tracking_errors(self.controller)
            return self.trial.costs(self.controller)


class Tuner:
    """`law_costs` are those at the states of the trial, all of which the law brings to rest."""

    def __init__(
        self, candidates: Candidates, trial: Trial, law_costs: Array, tol: float, executor: "AnyExecutor | None"
    ) -> None:
        self._candidates = candidates
        self._trial = trial
        self._law_costs = law_costs
        self._aim = TUNING.aim * tol
        self._executor = executor
        self._scores: dict[Choice, float] = {}

    def best(self, order: int | None) -> Choice:
        """Choose the order, unless it is given, and then the noise. If that misses the aim, look at the order again."""
        orders = self._orders(order)
        choice = self._least_order(orders, Choice(0), TUNING.most_stalls)
        choice = self._most_noise([choice._replace(process=process) for process in _PROCESS_NOISES], choice)
        choice = self._most_noise([choice, choice._replace(inputs=0.0)], choice)
        if self._candidates.track:
            choice = self._most_noise([choice._replace(bias=bias) for bias in _BIAS_NOISES], choice)
        if self._score(choice) > self._aim and len(orders) > 1:
            choice = self._least_order([each for each in orders if each >= choice.order], choice, most_stalls=1)
        if self._score(choice) > self._aim and choice.order < self._candidates.highest_order:
            from_half = [each for each in orders if each >= choice.order / 2]
            balanced = self._least_order(from_half, choice._replace(basis="balanced"), most_stalls=1)
            choice = balanced if self._is_worthwhile(balanced, self._score(choice)) else choice
        return choice

    def lqg(self, beside: Choice) -> Choice:
        """Choose the linear filter and feedback to compare with, of a generous order and tuned in the same way."""
        choice = beside._replace(order=min(self._candidates.highest_order, 2 * beside.order + 4), linear=True)
        return self._most_noise([choice._replace(process=process) for process in _PROCESS_NOISES[::2]], choice)

    def _orders(self, given: int | None) -> list[int]:
        highest = self._candidates.highest_order
        if given:
            return [min(given, highest)]
        if highest <= TUNING.whole_up_to:
            return [highest]
        return [*(order for order in _ORDERS if order < highest), highest]

    def _least_order(self, orders: Sequence[int], like: Choice, most_stalls: int) -> Choice:
        """Raise the order until it meets the aim or no longer pays. A filter that loses its states is no stall."""
        best = like._replace(order=orders[0])
        stalls = 0
        for order in orders[1:]:
            if self._score(best) <= self._aim or stalls >= most_stalls:
                break
            choice = like._replace(order=order)
            if self._is_worthwhile(choice, self._score(best)):
                best = choice
                stalls = 0
            elif self._score(best) < TUNING.highest_excess / 2:
                stalls += 1
        return best

    def _most_noise(self, choices: Sequence[Choice], start: Choice) -> Choice:
        """Walk among choices of falling noise: to more while that hardly costs, or else to less while that pays."""
        first = choices.index(start) if start in choices else len(choices) // 2
        place = first
        least = self._score(choices[place])
        while place > 0 and TUNING.worthwhile * self._score(choices[place - 1]) <= least:
            place -= 1
            least = min(least, self._score(choices[place]))
        if place < first:
            return choices[place]
        while place + 1 < len(choices) and self._is_worthwhile(choices[place + 1], least):
            place += 1
            least = self._score(choices[place])
        return choices[place]

    def _is_worthwhile(self, choice: Choice, score: float) -> bool:
        return self._score(choice) < TUNING.worthwhile * score

    def _score(self, choice: Choice) -> float:
        if choice not in self._scores:
            self._scores[choice] = self._measured_score(choice)
        return self._scores[choice]

    def _measured_score(self, choice: Choice) -> float:
        """Average the median and the mean of the excess, and add the mean error in tracking."""
        try:
            controller = self._candidates.filter(choice)
            if controller.track:
                _ = controller.target
        except (SolveError, InputError):  # this projection has lost what the plant has
            return np.inf
        jobs = [TrialJob(self._trial, controller)]
        if controller.track:
            fewer = replace(self._trial, X=self._trial.X[:, : TUNING.tracked_states])
            jobs.append(TrialJob(fewer, controller, tracking=True))
        costs, *tracking_errors = gathered(self._executor, TrialJob.run, jobs, f"order {choice.order}")
        found = excesses(costs, self._law_costs)
        median = min(np.median(found), TUNING.highest_excess)
        mean = np.where(found < np.inf, np.minimum(found, TUNING.highest_excess), TUNING.failure).mean()
        return (median + mean) / 2 + sum(np.fmin(errors, TUNING.highest_excess).mean() for errors in tracking_errors)

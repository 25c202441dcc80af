"""The choice of a filter by closed-loop trials. Its order cannot be read off singular values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, SolveError, muted_warnings
from ...numerics.runtime.checks import Array
from ...numerics.runtime.executors import AnyExecutor, gathered
from ...solver.feedback.sampled import Recurrence
from ..fitting.rollouts import excess
from ..optimal.solve import searching
from .candidates import Candidates, Choice
from .filter import Filter
from .trials import Trial

_ORDERS = 2, 3, 4, 6, 8, 12, 16, 20, 24, 32, 48
_WHOLE_UP_TO = 5  # states: so few are all kept
_PROCESSES, _BIASES = 10.0 ** np.arange(1, -6, -1), 10.0 ** np.arange(4, -2, -1)  # a filter with more is more robust
_AIM, _GAIN = 0.4, 0.8  # of tol; and the share of the score that a higher order or less noise must bring it down to
_TRACKED_STATES = 32  # of the trial's, for the longer one of tracking
_MOST_STALLS = 2  # orders in a row; when the orders are tried again, one is enough
_FAILURE, _WORST = 10.0, 2.0  # what a failure counts as, and a state at most


def excesses(costs: Array, baseline: Array) -> Array:
    """Infinite for a failure, and zero where only the baseline fails."""
    return np.where(costs < np.inf, list(map(excess, costs, baseline)), np.inf)


@dataclass(frozen=True, eq=False)
class Job:
    trial: Trial
    controller: Recurrence
    tracking: bool = False

    def run(self) -> Array:
        with muted_warnings(), searching("trial"):
            if self.tracking and isinstance(self.controller, Filter):
                return self.trial.tracking_errors(self.controller)
            return self.trial.costs(self.controller)


class Tuner:
    """`baseline` has the law's costs at the states of the trial, all of which it brings to rest."""

    def __init__(
        self, candidates: Candidates, trial: Trial, baseline: Array, tol: float, executor: "AnyExecutor | None"
    ) -> None:
        self.candidates, self.trial, self.baseline, self.executor = candidates, trial, baseline, executor
        self.aim, self._scores = _AIM * tol, dict[Choice, float]()

    def best(self, order: int | None) -> Choice:
        top = self.candidates.top
        orders = (
            [min(order, top)] if order else [top] if top <= _WHOLE_UP_TO else [*(r for r in _ORDERS if r < top), top]
        )
        choice = self._least_order(orders, Choice(0), _MOST_STALLS)
        choice = self._most_noise([choice._replace(process=q) for q in _PROCESSES], choice)
        choice = self._most_noise([choice, choice._replace(inputs=0.0)], choice)
        if self.candidates.track:
            choice = self._most_noise([choice._replace(bias=bias) for bias in _BIASES], choice)
        if self.score(choice) > self.aim and len(orders) > 1:
            choice = self._least_order([r for r in orders if r >= choice.order], choice)
        if self.score(choice) > self.aim and choice.order < top:
            other = self._least_order([r for r in orders if r >= choice.order / 2], choice._replace(basis="balanced"))
            choice = other if self.score(other) < _GAIN * self.score(choice) else choice
        return choice

    def lqg(self, beside: Choice) -> Choice:
        """The linear filter and feedback, of a generous order and tuned in the same way."""
        choice = beside._replace(order=min(self.candidates.top, 2 * beside.order + 4), linear=True)
        return self._most_noise([choice._replace(process=q) for q in _PROCESSES[::2]], choice)

    def score(self, choice: Choice) -> float:
        """About the excess of a typical state, to which failures and an error in tracking add."""
        if choice not in self._scores:
            try:
                controller = self.candidates.filter(choice)
                _ = controller.track and controller.target
            except (SolveError, InputError):  # this projection has lost what the plant has
                return self._scores.setdefault(choice, np.inf)
            few = replace(self.trial, X=self.trial.X[:, :_TRACKED_STATES])
            jobs = [Job(self.trial, controller), Job(few, controller, tracking=True)][: 1 + bool(controller.track)]
            costs, *errors = gathered(self.executor, Job.run, jobs, f"order {choice.order}")
            found = excesses(costs, self.baseline)
            score = min(np.median(found), _WORST) + np.where(found < np.inf, np.minimum(found, _WORST), _FAILURE).mean()
            self._scores[choice] = score / 2 + sum(
                np.where(e < np.inf, np.minimum(e, _WORST), _WORST).mean() for e in errors
            )
        return self._scores[choice]

    def _least_order(self, orders: Sequence[int], like: Choice, most_stalls: int = 1) -> Choice:
        best, stalls = like._replace(order=orders[0]), 0
        for choice in (like._replace(order=order) for order in orders[1:]):
            if self.score(best) <= self.aim or stalls >= most_stalls:
                break
            is_better = self.score(choice) < _GAIN * self.score(best)
            best, stalls = (choice, 0) if is_better else (best, stalls + (self.score(best) < _WORST / 2))
        return best

    def _most_noise(self, choices: Sequence[Choice], start: Choice) -> Choice:
        """Among neighbours with falling noise: more while that hardly costs, or else less while that pays."""
        place = first = choices.index(start) if start in choices else len(choices) // 2
        least = self.score(choices[place])
        while place and _GAIN * self.score(choices[place - 1]) <= least:
            place, least = place - 1, min(least, self.score(choices[place - 1]))
        while place >= first and place + 1 < len(choices) and self.score(choices[place + 1]) < _GAIN * least:
            place, least = place + 1, self.score(choices[place + 1])
        return choices[place]

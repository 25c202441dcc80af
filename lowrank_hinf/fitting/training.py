"""The rounds of a fit: the law is tried on new states, and trajectories are added where it does worst."""

from dataclasses import replace

import numpy as np

from ..energy.controller import Law, Limited
from ..errors import SolveError
from ..hjb.limits import limit_columns
from ..runtime.checks import Array
from ..runtime.threads import own_threads
from .correction import Corrected
from .course import Course, least_known
from .regression import fitted, has_odd_feedback
from .report import Excess
from .supply import Supply
from .trials import Bench, Trial

_FIRST, _PROBES, _NOVEL, _DETOURED = 16, 20, 24, 6  # states: to start with, and of each sort in a round
_CHOICE = 24  # candidates for each novel state
_MOST_ROUNDS, _MOST_STALLS = 12, 4  # the second are rounds in a row that miss tol and do not lower the median
_MARGIN, _EARLY_ROUNDS = 0.25, 6  # those aim at this share of tol, as the judges' worst state is only a sample
_COVERED = range(2, 7)  # states; there all early rounds are run, as they are cheap and find thin strips of high cost
_EMPHASISED_FROM, _MOST_EMPHASIS = 2, 40  # the first is a multiple of tol


class Training:
    """`lost` has the user's states that have no trajectory, and `reason` says why for the first.

    `failed` has those that have one and do not judge, but that the last law does not bring to rest.
    """

    def __init__(self, bench: Bench, supply: Supply, tol: float, rng: np.random.Generator) -> None:
        self.bench, self.supply, self.tol, self.rng, self.equation = bench, supply, tol, rng, bench.energy._equation
        self.linear, self._is_odd = bench.energy.controller(), has_odd_feedback(self.equation, bench.limits)
        self.lost: dict[bytes, Array] = {}
        self.reason = ""
        self.failed: list[Trial] = []
        self._courses: dict[bytes, Course] = {}
        self._tried: set[bytes] = set()

    def limited(self, law: Law) -> Law:
        return Limited(law, limit_columns(self.equation, self.bench.limits))

    def run(self) -> tuple[Corrected, list[Trial]]:
        """The law, and the trials that judged it."""
        self._add(self._solved(self.supply.probes(_FIRST), None), emphasised=False)
        if not self._courses:
            raise SolveError(
                f"none of the first {len(self.lost)} states has a trajectory; for the first, {self.reason}"
            )
        law, least, stalls = self._fit(), np.inf, 0
        for turn in range(1, _MOST_ROUNDS + 1):
            self._add(novel := self._solved(self._novel(law), law, are_users=False))
            law, early = self._fit() if novel else law, turn < _EARLY_ROUNDS
            trials, aim = self._solved(self.supply.probes(_PROBES), law), _MARGIN * self.tol if early else self.tol
            figures, exploring = _figures(trials), early and novel and self.equation.model.dimension in _COVERED
            stalled = figures.median >= least and not figures.within(self.tol)
            least, stalls = min(least, figures.median), stalls + 1 if stalled else 0
            last = turn == _MOST_ROUNDS or stalls >= _MOST_STALLS
            if last or (figures.within(aim) and not exploring):
                judges = self._solved(self.supply.judges(), law, judging=True)
                if last or _figures(judges).within(self.tol):
                    self.failed = self._solved(self._unreturned(law), law)
                    self.failed = [trial for trial in self.failed if trial.cost == np.inf]
                    if last or not self.failed:
                        break
                    trials += self.failed
                trials += judges if self.supply.renewed else []
            worst = sorted((trial for trial in trials + novel if trial.excess > aim), key=lambda trial: -trial.excess)
            detours = [x for trial in worst[:_DETOURED] for x in trial.detours]
            self._add(trials + self._solved(np.array(detours), law, are_users=False))
            law = self._fit()
        if not judges:
            raise SolveError(f"none of the states that judge the law has a trajectory; for the first, {self.reason}")
        return law, judges

    def _unreturned(self, law: Law) -> Array:
        """Among the user's states that do not judge, and are not known to have no trajectory."""
        X = self.supply.others()
        return self.bench.unreturned(X[[x.tobytes() not in self.lost for x in X]], self.limited(law))

    def failures_of(self, law: Law) -> int:
        """At those states, for a law other than the fitted one."""
        return sum(trial.cost == np.inf for trial in self._solved(self._unreturned(law), law))

    def _solved(self, X: Array, law: Law | None, judging: bool = False, are_users: bool = True) -> list[Trial]:
        """The trials that have an optimal trajectory."""
        X = np.array([x for x in X if x.tobytes() not in self.lost])
        trials = self.bench.solved(X, law and self.limited(law), judging)
        self._tried |= {x.tobytes() for x in X}
        for trial in trials:
            if trial.course is None and are_users:
                self.lost[trial.state.tobytes()], self.reason = trial.state, self.reason or trial.reason
        return [trial for trial in trials if trial.course is not None]

    def _add(self, trials: list[Trial], emphasised: bool = True) -> None:
        """A trajectory weighs more the more the law lost on it, as where a small error tips a state over an edge."""
        for trial in trials:
            assert trial.course is not None
            emphasis = np.clip(trial.excess / (_EMPHASISED_FROM * self.tol), 1, _MOST_EMPHASIS) if emphasised else 1.0
            self._courses[trial.state.tobytes()] = replace(trial.course, emphasis=float(emphasis))

    def _fit(self) -> Corrected:
        with own_threads():
            return fitted(
                self.linear, [course for course in self._courses.values() if course.value], self._is_odd, self.rng
            )

    def _novel(self, law: Corrected) -> Array:
        X = np.array([x for x in self.supply.candidates(_CHOICE * _NOVEL) if x.tobytes() not in self._tried])
        if len(X) <= _NOVEL or not law.correction.weights.any():
            return X[:_NOVEL]
        with own_threads():
            Y = self.equation.solved_at(X) @ law.basis
            return X[least_known(Y, list(self._courses.values()), law.basis, self._is_odd, _NOVEL)]


def _figures(trials: list[Trial]) -> Excess:
    return Excess.of(np.array([trial.excess for trial in trials]))

"""How far above the optimal cost a fitted controller is, beside the laws that it competes with."""

from dataclasses import dataclass, field

from scipy.special import betaincinv

from ...numerics.runtime.checks import Array
from ...numerics.runtime.verdicts import verdict
from ..common.excess import Excess, excess_table

WORST_SHARE = 5  # of tol, which is what the worst state may have
_CONFIDENCE = 0.95  # of the bound on the share of the states that come to rest


def meets_tol(figures: Excess, tol: float) -> bool:
    return not figures.failures and figures.mean <= tol and figures.worst <= WORST_SHARE * tol


@dataclass(frozen=True, repr=False)
class FitReport:
    """The cost of a fitted controller on the full model, as the share by which it is above the optimal cost.

    Attributes
    ----------
    law : "fitted", "linear" or "series"
        The best of them, which the controller is. "series" is the energy's own feedback, if that is not linear.
    mean, median, worst, failures : the figures of that law; a failure is a state that it does not bring to rest,
        among all that were given
    laws : the same four figures for each law, by its name
    states : where they were measured
    unreachable : the names of the states for which no optimal trajectory was found; the figures leave them out
    unreachable_states : those states as rows; None if they are not known, as from a file of release 0.3
    trajectories : how many optimal trajectories were computed
    tol : the tolerance asked for
    converged : False if the call came with an `AccuracyWarning`, whose text is `warning`
    seconds : the time that the call took
    trials, returned : on how many states that did not shape it the law was tried, and how many it brought to rest
    at_rest, at_rest_bound : that share, and one that the true share exceeds with 95% confidence; None without trials
    order : that of the surrogate on which the trajectories were computed; None for the full model
    """

    law: str
    laws: dict[str, Excess]
    states: str
    unreachable: list[str]
    trajectories: int
    tol: float
    converged: bool
    warning: str | None
    seconds: float
    unreachable_states: Array | None = field(default=None, compare=False)
    trials: int = 0
    returned: int = 0
    order: int | None = None

    @property
    def mean(self) -> float:
        return self.laws[self.law].mean

    @property
    def median(self) -> float:
        return self.laws[self.law].median

    @property
    def worst(self) -> float:
        return self.laws[self.law].worst

    @property
    def failures(self) -> int:
        return self.laws[self.law].failures

    @property
    def at_rest(self) -> float | None:
        return self.returned / self.trials if self.trials else None

    @property
    def at_rest_bound(self) -> float | None:
        """The one-sided bound of Clopper and Pearson (1934)."""
        if not self.trials:
            return None
        if not self.returned:
            return 0.0
        return float(betaincinv(self.returned, self.trials - self.returned + 1, 1 - _CONFIDENCE))

    def __repr__(self) -> str:
        heading, *rows = excess_table(self.laws, "law", width=8)
        lines = [f"cost above the optimum on {self.states}", heading]
        lines += [f"{row}  (returned)" if name == self.law else row for name, row in zip(self.laws, rows, strict=True)]
        if self.law != "fitted":
            lines.append(f"the {self.law} feedback was at least as good as the fit, so the controller is that feedback")
        if self.trials:
            lines.append(
                f"it brings {self.returned} of {self.trials} states to rest, and so at least {self.at_rest_bound:.1%} "
                f"of all, with {_CONFIDENCE:.0%} confidence"
            )
        lines.append(f"tol={self.tol:g}, {self.trajectories} trajectories, {self.seconds:.3g} s, {verdict(self)}")
        return "\n".join(lines)

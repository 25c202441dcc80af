"""How far above the optimal cost a fitted controller is, beside the laws that it competes with."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import betaincinv

from ...numerics.runtime.checks import Array

WORST_SHARE = 5  # of tol: what the worst state may have
_DOUBT = 0.05


@dataclass(frozen=True)
class Excess:
    """A law's cost over the optimal one, minus 1, at the states that it brings to rest; `failures` counts others."""

    mean: float
    median: float
    worst: float
    failures: int

    @classmethod
    def of(cls, excesses: Array) -> "Excess":
        kept = excesses[np.isfinite(excesses)]
        figures = [float(f(kept)) if len(kept) else np.inf for f in (np.mean, np.median, np.max)]
        return cls(figures[0], figures[1], figures[2], len(excesses) - len(kept))

    def row(self) -> str:
        return (
            "".join(f"{percent(share):>10}" for share in (self.mean, self.median, self.worst)) + f"{self.failures:10}"
        )

    def within(self, tol: float) -> bool:
        return not self.failures and self.mean <= tol and self.worst <= WORST_SHARE * tol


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
        """Clopper and Pearson's."""
        if not self.trials:
            return None
        return float(betaincinv(self.returned, self.trials - self.returned + 1, _DOUBT)) if self.returned else 0.0

    def __repr__(self) -> str:
        lines = [
            f"cost above the optimum on {self.states}",
            f"{'law':8}{'mean':>10}{'median':>10}{'worst':>10}  failures",
        ]
        for name, excess in self.laws.items():
            lines.append(f"{name:8}{excess.row()}{'  (returned)' if name == self.law else ''}")
        if self.law != "fitted":
            lines.append(f"the {self.law} feedback was at least as good as the fit, so the controller is that feedback")
        if self.trials:
            lines.append(
                f"it brings {self.returned} of {self.trials} states to rest, and so at least {self.at_rest_bound:.1%} "
                f"of all, with {1 - _DOUBT:.0%} confidence"
            )
        verdict = "converged" if self.converged else f"NOT converged: {self.warning}"
        return "\n".join(
            [*lines, f"tol={self.tol:g}, {self.trajectories} trajectories, {self.seconds:.3g} s, {verdict}"]
        )


def percent(share: float) -> str:
    return "-" if not np.isfinite(share) else f"{share:.3%}" if share < 0.1 else f"{share:,.0%}"

"""The search for the smallest rank whose measured error meets the tolerance, for every compressed format.

Each attempt solves the recursion in a subspace and measures the result. The search then widens the basis, or tightens
the format's own rounding if that is what limits the error, until it has a reason to stop.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ...errors import SolveError, TooLargeError
from ...numerics.runtime.progress import annotate
from ...numerics.tensors.symmetric import Core, SymmetricTensor
from ..hjb.report import Reason
from ..hjb.subspace import Subspace
from .error_estimate import Errors
from .workspace import Workspace

_PROGRESS = 1.5  # an attempt that lowers the best error by less than this factor is a stall
_ENRICH_AT, _MOST_STALLS = 2, 4  # stalls in a row: one is common, as the error does not fall steadily with the rank
_SETTLING_MARGIN = 1.5  # an error this far below tol will do, where the goal itself would be costly to reach
# `tol` is about the terms, but the rank grows on while the feedback is this much worse than the goal. It then counts
# as no more than a tenfold excess, so that it cannot drive the rank far.
_FEEDBACK_SLACK, _FEEDBACK_EXCESS = 15, 10
_WEIGHT_POWER = 1.5  # errors fall about as the weight of the first direction left out, to the inverse of this power
_LEAST_GROWTH, _MOST_GROWTH = 2, 20  # of the cost from one attempt to the next, so that the last outweighs the rest
QUICK_FLOPS = 1e11  # a few seconds; an attempt that takes more is costly
_CAREFUL_GROWTH = 4  # of the cost of such attempts, as an overshoot then costs more than another one
_GENTLE_DEGREE = 4  # but not for packed cores up to this degree, whose cost rises slowly with the rank
_STEEPEST = 7  # that cost is taken to grow at least as the rank to the power degree - 1, up to this one
_FULL_SHARE = 0.7  # of n; a basis beyond this saves too little beside the full one, which is exact
_RELIABLE_SHARE = 0.7  # of a basis; its last directions are its least accurate, and not worth a slow attempt
_SOURCE_RANKS = 2  # a projection to this multiple of a tensor's own rank has nothing more to gain
_HOPEFUL_POWER = 4  # no error has been seen to fall faster than this power of the rank, once it falls slowly


@dataclass(frozen=True)
class Stop:
    """A reason, and in words what the user can do about it."""

    reason: Reason
    advice: str = "rounding allows no better"


FIXED_RANK = Stop(Reason.FIXED_RANK, "raise rank")
_STALLED = Stop(
    Reason.STALLED,
    "the error falls too slowly for any rank that we can afford, as it does at a high degree or for rough states; "
    "lower the degree, give smoother states",
)
_ROUGH = Stop(
    Reason.ROUGH_STATES,
    "the default states do not compress, as nothing in this model smooths them enough; give the states that you care "
    "about, such as a few disturbances or low modes, by Tucker(states=…) or --states",
)
_NO_BASIS = Stop(Reason.BASIS_EXHAUSTED, "the basis cannot grow further; give smoother states")
_NO_SOURCE = Stop(Reason.SOURCE_EXHAUSTED, "the energy being compressed is no more accurate than that; solve it anew")
_OVER_BUDGET = Stop(Reason.LIMIT, "the rank that it needs would cost as much as the dense solution; use that")


@dataclass(frozen=True)
class Setting:
    """The size of the basis and, by degree, the tolerance to which a format that rounds does so."""

    rank: int
    roundings: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Attempt:
    setting: Setting
    space: Subspace | None
    cores: Mapping[int, Core]
    coefficients: dict[int, SymmetricTensor]
    errors: Errors

    @property
    def rank(self) -> int:
        return self.space.size if self.space else 0

    @property
    def error(self) -> float:
        return self.errors.largest


@dataclass(frozen=True, eq=False)
class Outcome:
    best: Attempt
    stop: Stop


class Format(Protocol):
    """How the cores up to `degree` are stored and solved for. `full_basis` says whether the rank n is affordable."""

    workspace: Workspace
    degree: int
    full_basis: bool

    def solve(self, setting: Setting) -> tuple[Subspace, Mapping[int, Core]]:
        """The subspace that was used, and the cores in it."""

    def flops(self, rank: int) -> float:
        """The work of an attempt."""

    def limit(self, rank: int) -> Stop | None:
        """What forbids a basis of this size, if anything does."""

    def saturated(self, attempt: Attempt) -> Stop | None:
        """What forbids any more accurate attempt than this one, if anything does."""

    def is_costly(self, attempt: Attempt) -> bool:
        """Whether one more attempt is too high a price for a wider margin."""

    def limits_error(self, attempt: Attempt) -> bool:
        """Whether the format's own rounding causes most of the error."""

    def tightened(self, attempt: Attempt) -> Mapping[int, float]:
        """Finer roundings for the next attempt, or the same if there are none."""


@dataclass(frozen=True, eq=False)
class _State:
    """`stalls` counts the latest attempts in a row that made no progress, and `flops` the work of all."""

    best: Attempt
    latest: Attempt
    stalls: int
    flops: float


def measured(
    workspace: Workspace, setting: Setting, space: Subspace, cores: Mapping[int, Core], degree: int
) -> Attempt:
    coefficients = workspace.coefficients(space, cores)
    return Attempt(setting, space, cores, coefficients, workspace.estimator.errors(coefficients, degree))


def attempt(form: Format, setting: Setting) -> Attempt:
    return measured(form.workspace, setting, *form.solve(setting), form.degree)


def first_rank(form: Format) -> int:
    """The directions whose weights exceed the goal, or what a similar solve needed, as far as that is affordable."""
    weights = form.workspace.basis.weights
    rank = max(2, int((weights > form.workspace.goal * weights.max(initial=0)).sum()))
    return _within_limits(form, max(rank, form.workspace.known_rank or 0))[0]


def search(form: Format, first: Setting, most_flops: float = np.inf) -> Outcome:
    """The best attempt from `first` on, and the reason for stopping there. Only a first attempt that fails raises."""
    if form.flops(first.rank) > most_flops:
        raise SolveError(_OVER_BUDGET.advice)
    annotate(f"rank {first.rank}")
    latest = attempt(form, first)
    state = _State(latest, latest, 0, form.flops(first.rank))
    while True:
        step = _verdict(form, state) or _next_setting(form, state)
        if isinstance(step, Setting) and state.flops + form.flops(step.rank) > most_flops:
            step = _OVER_BUDGET
        if isinstance(step, Stop):
            return Outcome(state.best, step)
        annotate(f"rank {step.rank}, error so far {state.best.error:.1e}")
        try:
            state = _after(form, state, attempt(form, step))
        except (SolveError, TooLargeError) as error:
            return Outcome(state.best, Stop(Reason.FAILED, str(error)))


def _excess(form: Format, attempt: Attempt) -> float:
    """The error as a multiple of the goal."""
    return max(attempt.error / form.workspace.goal, min(_feedback_excess(form, attempt), _FEEDBACK_EXCESS))


def _feedback_excess(form: Format, attempt: Attempt) -> float:
    return max(attempt.errors.feedback.values()) / (_FEEDBACK_SLACK * form.workspace.goal)


def _after(form: Format, state: _State, latest: Attempt) -> _State:
    before, now = _excess(form, state.best), _excess(form, latest)
    stalls = state.stalls + 1 if now > before / _PROGRESS else 0
    return _State(latest if now <= before else state.best, latest, stalls, state.flops + form.flops(latest.rank))


def _verdict(form: Format, state: _State) -> Stop | None:
    """A reason to stop that the attempts so far give, whatever the next one would be."""
    workspace, best, latest = form.workspace, state.best, state.latest
    patience = 1 if form.flops(latest.rank) > QUICK_FLOPS else _ENRICH_AT
    if _feedback_excess(form, best) > 1:  # an enriched basis mends that, and so gets its turn
        patience = _ENRICH_AT + 1
    settling = state.stalls >= patience or (form.is_costly(latest) and not _is_gentle(form, latest))
    if _excess(form, best) <= 1 or (settling and best.error <= max(workspace.goal, workspace.tol / _SETTLING_MARGIN)):
        return Stop(Reason.CONVERGED)
    source_rank = max(w.rank for w in workspace.source.values()) if workspace.source else workspace.n
    if latest.rank >= _SOURCE_RANKS * source_rank:
        return _NO_SOURCE
    return form.saturated(latest)


def _next_setting(form: Format, state: _State) -> Setting | Stop:
    workspace, latest = form.workspace, state.latest
    full = latest.rank == workspace.n
    if state.stalls >= _MOST_STALLS or not (full or _has_hope(form, state)):
        return _last_resort(form, latest, _STALLED if workspace.interest.most_rank == np.inf else _ROUGH)
    blamed = full or form.limits_error(latest)
    roundings = form.tightened(latest) if blamed or state.stalls else latest.setting.roundings
    tighter = roundings != latest.setting.roundings
    if full:
        return Setting(latest.rank, roundings) if tighter else Stop(Reason.FULL_BASIS)
    if blamed and tighter and state.stalls < _ENRICH_AT:
        return replace(latest.setting, roundings=roundings)
    rank, obstacle = _wider(form, state)
    return _last_resort(form, latest, obstacle) if obstacle else Setting(rank, roundings)


def _last_resort(form: Format, latest: Attempt, stop: Stop) -> Setting | Stop:
    n = form.workspace.n
    return replace(latest.setting, rank=n) if form.full_basis and latest.rank < n else stop


def _wider(form: Format, state: _State) -> tuple[int, Stop | None]:
    """The next rank, on an enriched basis if this one is used up or stalls; or what prevents it."""
    workspace, rank = form.workspace, state.latest.setting.rank
    weights = workspace.basis.weights
    left_out = weights[min(rank, len(weights)) - 1]
    needed = int((weights > left_out / (_PROGRESS * _excess(form, state.latest)) ** _WEIGHT_POWER).sum()) + 1
    least = _MOST_GROWTH if _is_gentle(form, state.latest) else _CAREFUL_GROWTH
    most_growth = float(np.clip(QUICK_FLOPS / form.flops(rank), least, _MOST_GROWTH))
    wanted = min(max(needed, _grown(form, rank, _LEAST_GROWTH)), _grown(form, rank, most_growth))
    usable = len(weights) * (_RELIABLE_SHARE if form.flops(rank) > QUICK_FLOPS else 1)
    enriched = (rank >= usable or state.stalls >= _ENRICH_AT) and workspace.enrich()
    wanted, limit = _within_limits(form, min((rank + wanted) // 2 if enriched else wanted, workspace.basis.size))
    return wanted, None if wanted > rank or enriched else limit or _NO_BASIS


def _is_gentle(form: Format, attempt: Attempt) -> bool:
    """Whether the cost rises slowly with the rank."""
    return form.degree <= _GENTLE_DEGREE and not attempt.setting.roundings


def _grown(form: Format, rank: int, factor: float) -> int:
    """The rank at which an attempt costs that many times more, and at least one pair of poles more than now."""
    power = np.log2(form.flops(2 * rank) / form.flops(rank))
    return max(rank + 2, int(rank * factor ** (1 / max(power, min(form.degree - 1, _STEEPEST)))))


def _has_hope(form: Format, state: _State) -> bool:
    """False if attempts are costly already, and even a fast fall of the error would end beyond the limits."""
    rank = state.latest.rank
    hoped = int(min(form.workspace.n, rank * _excess(form, state.best) ** (1 / _HOPEFUL_POWER)))
    return not (form.is_costly(state.latest) and _limit(form, hoped))


def _limit(form: Format, rank: int) -> Stop | None:
    return _ROUGH if rank > form.workspace.interest.most_rank else form.limit(rank)


def _within_limits(form: Format, rank: int) -> tuple[int, Stop | None]:
    """The largest rank up to this one that the format allows, and what kept it lower. Near n it is the full basis."""
    n, limit = form.workspace.n, None
    if form.full_basis and rank > _FULL_SHARE * n:
        return n, None
    rank = min(rank, max(1, n - 1))
    while rank > 2 and (found := _limit(form, rank)):
        rank, limit = rank - 1, found
    return rank, limit

"""Tensor trains as a format for the search: beside the rank, the rounding of each degree limits the error."""

from collections.abc import Iterator, Mapping

import numpy as np

from ...numerics.kronecker.doubling import solve_train
from ...numerics.runtime.checks import Array
from ...numerics.runtime.memory import USABLE, available, format_bytes
from ...numerics.tensors.symmetric import Core
from ...numerics.tensors.train_algebra import TrainAlgebra
from ...numerics.tensors.train_core import TrainCore
from ..hjb.recursion import higher_terms
from ..hjb.report import Reason
from ..hjb.subspace import Subspace
from .search import Attempt, Setting, Stop
from .shrinking import white_coordinates
from .work import train_bytes, train_flops
from .workspace import Workspace

MOST_TRAIN_RANK = 320  # work grows as the cube of the rank, and beyond this one attempt takes hours
RANK_A_DEGREE = 10  # typical ranks while a train is solved for, which `plan` assumes
_COSTLY_RANK = 100  # an attempt takes a minute from here
_FULL_UP_TO = 100  # states; trains on more are slow, however low their ranks
_FINEST, _COARSEST = 1e-14, 0.1
_TRAJECTORY_WEIGHT = 2  # beside the states', in the coordinates that are rounded in; a tenth errs far more
_ROUNDING_SHARE, _LOWEST_SHARE = 1 / 15, 0.2  # of tol; and of that, for the low degrees, which feed all the others
_PROBE, _PROBE_GAIN = 10, 4  # rounding this much coarser changes a term by about this multiple of its rounding error
# Errors fall about as the rounding does, so it is tightened by the excess, within these bounds, and at the lower
# degrees by no more than the last figure.
_LEAST_STEP, _MOST_STEP, _LOWER_STEP = 2, 50, 4


class TrainFormat:
    """`most` fixes the largest train rank, which otherwise follows from the memory at hand."""

    def __init__(self, workspace: Workspace, most: int | None = None) -> None:
        self.workspace, self.degree, self.most = workspace, workspace.degree, most
        self.full_basis = workspace.n <= _FULL_UP_TO

    def first_roundings(self) -> dict[int, float]:
        degrees, rounding = self.workspace.degrees[1:], _ROUNDING_SHARE * self.workspace.tol
        return {k: max(_FINEST, rounding * max(_LOWEST_SHARE, (k / degrees[-1]) ** 2)) for k in degrees}

    def solve(self, setting: Setting) -> tuple[Subspace, Mapping[int, Core]]:
        space = self.workspace.subspace(setting.rank)
        space = space.changed(*white_coordinates(self.workspace, space, _TRAJECTORY_WEIGHT))
        return space, dict(self._cores(space, setting.roundings))

    def largest_rank(self, size: int) -> int:
        """The largest train rank that memory and time allow, on a basis of this size."""
        fitting = np.sqrt(USABLE * available() / train_bytes(size, 1, self.degree))
        return self.most or int(np.clip(fitting, 2, MOST_TRAIN_RANK))

    def flops(self, rank: int) -> float:
        return train_flops(rank, RANK_A_DEGREE * self.degree, self.degree)

    def limit(self, rank: int) -> None:
        return None

    def saturated(self, attempt: Attempt) -> Stop | None:
        most = self.largest_rank(attempt.rank)
        if _largest(attempt) < most:
            return None
        return Stop(
            Reason.LIMIT,
            f"the train ranks reached {most}, the most that memory and time allow (twice that needs "
            f"{format_bytes(train_bytes(attempt.rank, 2 * most, self.degree))} and eight times the work); lower the "
            "degree, give smoother states",
        )

    def is_costly(self, attempt: Attempt) -> bool:
        return _largest(attempt) > _COSTLY_RANK

    def limits_error(self, attempt: Attempt) -> bool:
        """Found from a cheap pass that rounds more coarsely."""
        assert attempt.space is not None
        worst, estimator = _worst(attempt), self.workspace.estimator
        roundings = {k: min(_COARSEST, _PROBE * tol) for k, tol in attempt.setting.roundings.items() if k <= worst}
        coarse = dict(self._cores(attempt.space, roundings))[worst]
        Z = estimator.X @ attempt.space.factor(self.workspace.quadratic)
        change = (coarse.values(Z) - attempt.cores[worst].values(Z)) / 2
        rounding_error = estimator.term_error(worst, estimator.reference.values[worst] + change) / _PROBE_GAIN
        return rounding_error > attempt.errors.terms[worst] / 2

    def tightened(self, attempt: Attempt) -> Mapping[int, float]:
        worst = _worst(attempt)
        aim = self.workspace.tol / 2 if self.is_costly(attempt) else self.workspace.goal / 1.5
        step = float(np.clip(attempt.errors.terms[worst] / aim, _LEAST_STEP, _MOST_STEP))
        steps = {
            k: step if k == worst else min(step, _LOWER_STEP) if k < worst else 1 for k in attempt.setting.roundings
        }
        return {k: max(_FINEST, tol / steps[k]) for k, tol in attempt.setting.roundings.items()}

    def _cores(self, space: Subspace, roundings: Mapping[int, float]) -> Iterator[tuple[int, TrainCore]]:
        """The algebra's tolerance moves on with the degree."""
        workspace, degree, pending = self.workspace, max(roundings), iter(roundings.values())
        algebra = TrainAlgebra(space.size, next(pending), self.largest_rank(space.size))

        def solve(M: Array, rhs: TrainCore) -> TrainCore:
            return TrainCore(solve_train(M, rhs.train, algebra.tol, algebra.most), algebra.tol)

        if workspace.source is None:
            cores = higher_terms(workspace.equation, space, algebra, solve, degree)
        else:
            cores = ((k, algebra.adopted(core)) for k, core in workspace.source_cores(space, degree))
        for k, core in cores:
            yield k, core
            algebra.tol = next(pending, algebra.tol)


def _worst(attempt: Attempt) -> int:
    return max(attempt.cores, key=attempt.errors.terms.__getitem__)


def _largest(attempt: Attempt) -> int:
    return max((rank for w in attempt.coefficients.values() for rank in w.train_ranks), default=0)

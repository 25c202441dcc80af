"""Sparse cores as a format for the search: beside the rank, the level of the monomials limits the error.

In balanced coordinates a variable matters as its Hankel singular value does, and a monomial as the product of its
variables' values. A *rounding* ε keeps the monomials for which that product, over the first value's power, exceeds ε.
"""

from bisect import bisect_left
from collections.abc import Mapping
from functools import partial

import numpy as np

from ...numerics.kronecker.sparse import solve_sparse
from ...numerics.runtime.checks import Array
from ...numerics.runtime.memory import USABLE, available, format_bytes
from ...numerics.tensors.indexing import packed_size
from ...numerics.tensors.monomials import Monomials
from ...numerics.tensors.sparse_algebra import Polynomial, SparseAlgebra
from ...numerics.tensors.symmetric import Core, parts
from ..hjb.recursion import higher_terms
from ..hjb.report import Reason
from ..hjb.subspace import Subspace
from .packed_format import MOST_FLOPS
from .search import FIXED_RANK, QUICK_FLOPS, Attempt, Setting, Stop
from .work import SparseCost, sparse_cost
from .workspace import Workspace

STEPS = 8  # weights are whole numbers, and so many stand for a factor of e
_ORDERINGS = 2  # off a variable's logarithm: in the place of the first, it multiplies the orderings by about the degree
_LEAST_SHARE = 0.3  # of that logarithm remains, so that the leading variables keep their order
_RANK_POWER = 2.7  # the first basis ends where the Hankel singular values have fallen by the goal to this power
_FIRST_MONOMIALS = 2000  # an attempt with fewer is no faster
_MOST_FIRST_MONOMIALS = 25_000  # one with no more takes a fraction of a second
_DEEPEST = 80 * STEPS  # a level beyond all that rounding lets matter
_USUAL_SLOPE = 0.7  # the error falls about as this power of the rounding
_SLOPES = 0.3, 1.2  # the least and the most that are believed of two attempts
_AIM = 0.55  # of the goal, so that one more attempt is usually enough
_LEAST_GROWTH = 2  # of the work from one attempt to the next
_MOST_GROWTH = 12  # the same; a longer step would trust the prediction too far
_CAREFUL_GROWTH = 4  # the same after a costly attempt, where too long a step takes minutes
_HOPEFUL_POWER = 2  # no error has been seen to fall faster than this power of the work
_MAGNIFICATION = 2.1  # a term errs by up to the residual of its Kronecker sum times this to the power of its degree
_STALLED = 2  # an error that falls by less may be that of the basis or of the iteration
_FINER_RESIDUAL = 10  # the residual then falls by this factor
_FINEST_RESIDUAL = 1e-13  # rounding allows no less

_TOO_FLAT = (
    "the Hankel singular values fall too slowly for a sparse core, which would need over {:.0e} monomials; lower the "
    'degree, give smoother states, use backend="tucker" if its core fits'
)
_NOT_SOLVED = 'the iteration for a sparse core has not converged, as happens with light damping; use backend="tucker"'


def weights_of(hankel_values: Array) -> Array:
    logarithms = np.log(hankel_values[:1] / hankel_values)
    return np.round(STEPS * np.maximum(logarithms - _ORDERINGS, _LEAST_SHARE * logarithms)).astype(np.int64)


class SparseFormat:
    """An attempt has fewer variables than the rank of its `Setting` if the others lie beyond its level.

    With `most_rank`, no setting has a larger rank. A model with very few monomials keeps them all, on its full basis.
    """

    def __init__(self, workspace: Workspace, most_rank: int | None = None) -> None:
        self.workspace = workspace
        self.degree = workspace.degree
        self.most_rank = most_rank
        self.full_basis = most_rank is None and packed_size(workspace.n, self.degree) <= _MOST_FIRST_MONOMIALS
        self._level = 0  # of the attempt that is planned
        self._errors: dict[int, float] = {}  # by level
        self._residual = workspace.goal / _MAGNIFICATION**self.degree
        self._is_solved = True

    def first_setting(self) -> Setting:
        """A cheap one, from which the next is predicted."""
        if self.full_basis:
            return Setting(self.workspace.n, self._roundings(1))
        values = self.workspace.basis.weights
        rank = self.most_rank or int((values >= self.workspace.goal**_RANK_POWER * values.max(initial=0)).sum())
        levels = range(1, _DEEPEST, STEPS // 2)
        level = next((level for level in levels if self._cost(rank, level).monomials >= _FIRST_MONOMIALS), _DEEPEST)
        while not self.most_rank and self._cost(rank, level).monomials > _MOST_FIRST_MONOMIALS:
            rank -= 1  # many variables weigh the same
        return Setting(rank, self._roundings(level))

    def solve(self, setting: Setting) -> tuple[Subspace, Mapping[int, Core]]:
        workspace = self.workspace
        level = _level_of(setting)
        if self.full_basis:
            space = workspace.subspace(workspace.n).in_schur_form()
            hankel_values = np.ones(space.size)
        else:
            space = workspace.balanced(len(self._weights(setting.rank, level)))
            hankel_values = workspace.basis.weights[: space.size]
        if space.size == workspace.n:  # no wider basis is left to try, so the iteration must not limit the error
            self._residual = 0.0
        monomials = Monomials(weights_of(hankel_values), level, self.degree)
        algebra = SparseAlgebra(monomials)
        if workspace.source is None:
            solve = partial(self._solved, monomials=monomials, sizes=np.sqrt(hankel_values))
            self._is_solved = True
            found = dict(higher_terms(workspace.equation, space, algebra, solve, self.degree))
        else:
            sources = {k: parts(w) for k, w in workspace.source.items() if k > 2 and w.rank}
            found = {k: algebra.adopted(core, factor.T @ space.V) for k, (core, factor) in sources.items()}
        return space, {k: algebra.core(polynomial) for k, polynomial in found.items()}

    def flops(self, rank: int) -> float:
        """At the level that was planned last."""
        return self._cost(rank, self._level).flops

    def limit(self, rank: int) -> Stop | None:
        return FIXED_RANK if self.most_rank and rank > self.most_rank else self._obstacle(rank, self._level)

    def saturated(self, attempt: Attempt) -> Stop | None:
        rank, level = attempt.setting.rank, _level_of(attempt.setting)
        cost = self._cost(rank, level)
        if not self._is_solved:
            return Stop(Reason.FAILED, _NOT_SOLVED)
        if self.full_basis:
            return Stop(Reason.FULL_BASIS)
        hoped = (attempt.error / self.workspace.tol) ** (1 / _HOPEFUL_POWER)
        if len(self._errors) > 1 and hoped * cost.flops > MOST_FLOPS:
            return Stop(Reason.LIMIT, _TOO_FLAT.format(hoped * cost.monomials))
        return self._obstacle(rank, self._grown(rank, level, _LEAST_GROWTH))

    def is_costly(self, attempt: Attempt) -> bool:
        return self._cost(attempt.setting.rank, _level_of(attempt.setting)).flops > QUICK_FLOPS

    def limits_error(self, attempt: Attempt) -> bool:
        """Unless every monomial is kept already, or more of them have just failed to help."""
        rank, level = attempt.setting.rank, _level_of(attempt.setting)
        has_all = self._cost(rank, level).monomials == self._cost(rank, _DEEPEST).monomials
        return not (has_all or self._has_stalled(attempt))

    def tightened(self, attempt: Attempt) -> Mapping[int, float]:
        """After a stall, the level waits for one attempt with a wider basis and a finer iteration."""
        rank, level = attempt.setting.rank, _level_of(attempt.setting)
        has_stalled = self._has_stalled(attempt)
        self._errors[level] = attempt.error
        if has_stalled:
            self._residual /= _FINER_RESIDUAL
            return attempt.setting.roundings
        aim = self.workspace.tol if self.is_costly(attempt) else self.workspace.goal
        wanted = level + STEPS * np.log(max(1.0, attempt.error / (_AIM * aim))) / self._slope()
        growth = _CAREFUL_GROWTH if self.is_costly(attempt) else _MOST_GROWTH
        least = self._grown(rank, level, _LEAST_GROWTH)
        level = int(np.clip(wanted, least, self._grown(rank, level, growth)))
        while level > least and self._obstacle(rank, level):
            level -= 1
        return self._roundings(level)

    def _has_stalled(self, attempt: Attempt) -> bool:
        """At the first attempt on its level, if that reaches beyond the last variable, and the rank may grow."""
        rank, level = attempt.setting.rank, _level_of(attempt.setting)
        if self.most_rank or level in self._errors or attempt.rank == self.workspace.n:
            return False
        is_beyond = level > weights_of(self.workspace.basis.weights[:rank])[-1]
        return bool(is_beyond and _STALLED * attempt.error > min(self._errors.values(), default=np.inf))

    def _solved(self, M: Array, rhs: Polynomial, monomials: Monomials, sizes: Array) -> Polynomial:
        found, is_solved = solve_sparse(M, rhs, monomials, sizes, max(self._residual, _FINEST_RESIDUAL))
        self._is_solved &= is_solved
        return found

    def _slope(self) -> float:
        """Of the logarithm of the error against that of the rounding, from the last attempts."""
        if len(self._errors) < 2:
            return _USUAL_SLOPE
        levels, errors = np.array(list(self._errors.items())[-3:]).T
        slope = -STEPS * np.polyfit(levels, np.log(np.maximum(errors, np.finfo(float).tiny)), 1)[0]
        return float(np.clip(slope, *_SLOPES))

    def _roundings(self, level: int) -> dict[int, float]:
        self._level = level
        return dict.fromkeys(self.workspace.degrees[1:], float(np.exp(-level / STEPS)))

    def _weights(self, rank: int, level: int) -> Array:
        """Of the variables that are kept."""
        weights = weights_of(self.workspace.basis.weights[:rank])
        return weights[weights <= level]

    def _cost(self, rank: int, level: int) -> SparseCost:
        return sparse_cost(self.workspace.dynamics, self.degree, self._weights(rank, level), level)

    def _grown(self, rank: int, level: int, factor: float) -> int:
        """The first level at which an attempt takes that many times the work, or else keeps every monomial."""
        wanted = min(factor * self._cost(rank, level).flops, self._cost(rank, _DEEPEST).flops)
        return level + bisect_left(range(level, _DEEPEST), wanted, key=lambda level: self._cost(rank, level).flops)

    def _obstacle(self, rank: int, level: int) -> Stop | None:
        cost = self._cost(rank, level)
        if cost.nbytes > USABLE * available():
            needs = f"need {format_bytes(cost.nbytes)} of memory"
        elif cost.flops > MOST_FLOPS:
            needs = f"take {cost.flops:.0e} flops"
        else:
            return None
        advice = f"the next {cost.monomials:.0e} monomials would {needs}; lower the degree, give smoother states"
        return Stop(Reason.LIMIT, advice)


def _level_of(setting: Setting) -> int:
    return round(-STEPS * np.log(min(setting.roundings.values())))

"""Sparse cores as a format for the search: the level of the monomials limits the error, and the rank follows from it.

In balanced coordinates a variable matters as its Hankel singular value does, and a monomial as the product of its
variables' values. A *rounding* ε keeps the monomials for which that product, over the first value's power, exceeds ε.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..hjb.recursion import higher_terms
from ..hjb.report import Reason
from ..hjb.subspace import Subspace
from ..kronecker.sparse import solve_sparse
from ..runtime.checks import Array
from ..runtime.memory import USABLE, available, format_bytes
from ..tensors.monomials import Monomials
from ..tensors.sparse_algebra import Polynomial, SparseAlgebra
from ..tensors.symmetric import Core, parts
from .packed_format import MOST_FLOPS
from .search import Attempt, Setting, Stop
from .work import SparseCost, sparse_cost
from .workspace import Workspace

STEPS = 8  # weights are whole numbers, and so many stand for a factor of e
_FIRST_MONOMIALS = 2000  # an attempt with fewer is no faster
_DEEPEST = 80 * STEPS  # a level beyond all that rounding lets matter
_USUAL_SLOPE = 0.7  # the error falls about as this power of the rounding
_SLOPES = 0.3, 1.2  # the least and the most that are believed of two attempts
_AIM = 0.7  # of the goal, so that one more attempt is usually enough
_LEAST_GROWTH = 2  # of the work from one attempt to the next
_MOST_GROWTH = 12  # the same; a longer step would trust the prediction too far
_COSTLY_FLOPS = MOST_FLOPS / 10  # about ten seconds
_HOPEFUL_POWER = 2  # no error has been seen to fall faster than this power of the work
_ITERATION_SHARE = 0.01  # of the error that an attempt is to reach, for the residual of its Kronecker sums
_FINEST_RESIDUAL = 1e-13
_COARSEST_RESIDUAL = 1e-4

_TOO_FLAT = (
    "the Hankel singular values fall too slowly for a sparse core, which would need over {:.0e} monomials; lower the "
    'degree, give smoother states, use backend="tucker" if its core fits'
)
_NOT_SOLVED = 'the iteration for a sparse core has not converged, as happens with light damping; use backend="tucker"'


def weights_of(hankel_values: Array) -> Array:
    return np.round(STEPS * np.log(hankel_values[:1] / hankel_values)).astype(np.int64)


class SparseFormat:
    """The rank of a `Setting` is only the largest that may be used."""

    full_basis = False

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.degree = workspace.degree
        self._level = 0  # of the attempt that is planned
        self._rank = 0
        self._errors: dict[int, float] = {}  # by level
        self._is_solved = True

    def first_setting(self, rank: int | None = None) -> Setting:
        """A cheap one, from which the next is predicted."""
        self._rank = rank or self.workspace.n
        levels = range(STEPS, _DEEPEST)
        level = next((level for level in levels if self._cost(level).monomials >= _FIRST_MONOMIALS), _DEEPEST)
        return Setting(self._rank, self._roundings(level))

    def solve(self, setting: Setting) -> tuple[Subspace, Mapping[int, Core]]:
        workspace = self.workspace
        level = _level_of(setting)
        space = workspace.balanced(len(self._weights(level)))
        hankel_values = workspace.basis.weights[: space.size]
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
        """At the level that was planned last, whatever the rank."""
        return self._cost(self._level).flops

    def limit(self, rank: int) -> None:
        return None

    def saturated(self, attempt: Attempt) -> Stop | None:
        level = _level_of(attempt.setting)
        cost = self._cost(level)
        if not self._is_solved:
            return Stop(Reason.FAILED, _NOT_SOLVED)
        if obstacle := self._obstacle(self._grown(level, _LEAST_GROWTH)):
            return Stop(Reason.LIMIT, obstacle)
        hoped = (attempt.error / self.workspace.tol) ** (1 / _HOPEFUL_POWER)
        if len(self._errors) > 1 and hoped * cost.flops > MOST_FLOPS:
            return Stop(Reason.LIMIT, _TOO_FLAT.format(hoped * cost.monomials))
        return None

    def is_costly(self, attempt: Attempt) -> bool:
        return self._cost(_level_of(attempt.setting)).flops > _COSTLY_FLOPS

    def limits_error(self, attempt: Attempt) -> bool:
        """Unless every monomial is kept already."""
        return self._cost(_level_of(attempt.setting)).monomials < self._cost(_DEEPEST).monomials

    def tightened(self, attempt: Attempt) -> Mapping[int, float]:
        level = _level_of(attempt.setting)
        self._errors[level] = attempt.error
        aim = self.workspace.tol if self.is_costly(attempt) else self.workspace.goal
        wanted = level + STEPS * np.log(max(1.0, attempt.error / (_AIM * aim))) / self._slope()
        least = self._grown(level, _LEAST_GROWTH)
        level = int(np.clip(wanted, least, self._grown(level, _MOST_GROWTH)))
        while level > least and self._obstacle(level):
            level -= 1
        return self._roundings(level)

    def _solved(self, M: Array, rhs: Polynomial, monomials: Monomials, sizes: Array) -> Polynomial:
        tol = float(np.clip(_ITERATION_SHARE * self.workspace.goal, _FINEST_RESIDUAL, _COARSEST_RESIDUAL))
        found, is_solved = solve_sparse(M, rhs, monomials, sizes, tol)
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

    def _weights(self, level: int) -> Array:
        """Of the variables that are kept at this level."""
        weights = weights_of(self.workspace.basis.weights[: self._rank])
        return weights[weights <= level]

    def _cost(self, level: int) -> SparseCost:
        return sparse_cost(self.workspace.dynamics, self.degree, self._weights(level), level)

    def _grown(self, level: int, factor: float) -> int:
        """The first level at which an attempt takes that many times the work, if there is one."""
        wanted = factor * self._cost(level).flops
        low, high = level, _DEEPEST
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self._cost(middle).flops < wanted else (low, middle)
        return high

    def _obstacle(self, level: int) -> str | None:
        cost = self._cost(level)
        if cost.nbytes > USABLE * available():
            needs = f"need {format_bytes(cost.nbytes)} of memory"
        elif cost.flops > MOST_FLOPS:
            needs = f"take {cost.flops:.0e} flops"
        else:
            return None
        return f"the next {cost.monomials:.0e} monomials would {needs}; lower the degree, give smoother states"


def _level_of(setting: Setting) -> int:
    return round(-STEPS * np.log(min(setting.roundings.values())))

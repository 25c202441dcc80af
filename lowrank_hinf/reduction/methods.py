"""The three ways to a reduced model. Each offers one or more candidates, among which a simulation decides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..backends.protocol import Backend
from ..runtime.checks import Array
from ..systems.system import PolynomialSystem
from ..tensors.indexing import packed_size
from ..tensors.polynomial_map import PolynomialMap
from .energy_pair import LinearPart, solve_pair
from .forced_gramians import forced_modes
from .manifold import balanced_manifold
from .modes import Modes
from .projection import own_degree, projected_system
from .transformation import Embedding
from .work import require_reduction

_MOST_MONOMIALS = 500  # of one degree; beyond, they cost more in a simulation than its overhead does


@dataclass(frozen=True, eq=False)
class Task:
    """`samples` are the simulated states and inputs, as columns, and the typical size of an input."""

    linear: LinearPart
    order: int
    degree: int
    backend: Backend
    samples: tuple[Array, Array, float] | None


@dataclass(frozen=True, eq=False)
class Candidate:
    """`embedding` is in the units of the model, and `warning` is that of an energy which it rests on."""

    system: PolynomialSystem
    embedding: Embedding
    warning: str | None = None


def _linear(task: Task) -> Iterator[Candidate]:
    yield _flat(task, task.linear.modes)


def _gramians(task: Task) -> Iterator[Candidate]:
    assert task.samples is not None
    yield _flat(task, forced_modes(task.linear, *task.samples))


def _flat(task: Task, modes: Modes) -> Candidate:
    modes.require("order", task.order)
    model, (U, L) = task.linear.future.equation.model, modes.bases(task.order)
    identity = PolynomialMap.linear(np.eye(task.order))
    return Candidate(projected_system(model, U, identity, L, identity, own_degree(model)), Embedding(U, identity, L))


def _manifold(task: Task) -> Iterator[Candidate]:
    """From the highest order of the manifold down, since a lower one can hold further from the origin."""
    modes, model = task.linear.modes, task.linear.future.equation.model
    modes.require("order", task.order)
    require_reduction(task.linear.future.equation, task.order, task.degree, task.backend, on_manifold=True)
    future, dual = solve_pair(task.linear, task.order, task.degree, task.backend)
    whole = balanced_manifold(modes, task.order, future.coefficients, dual.coefficients)
    warning = future.energy.report.warning or dual.energy.report.warning
    orders = sorted({*whole.x.parts, *whole.ell.parts} - {1}, reverse=True) or [1]
    for top in orders:
        manifold = replace(whole, x=whole.x.only(range(top + 1)), ell=whole.ell.only(range(top + 1)))
        degree = _expansion_degree(own_degree(model), top, task.order)
        system = projected_system(model, manifold.states, manifold.x, manifold.costates, manifold.ell, degree)
        yield Candidate(system, Embedding.of(manifold, np.ones(task.order)), warning)


def _expansion_degree(own: int, top: int, order: int) -> int:
    """That of the system on a manifold of degree `top`, and one more for the test space, as far as it stays small."""
    least, wanted = own + top - 1, own * top + (top > 1)
    return next((k for k in range(wanted, least, -1) if packed_size(order, k) <= _MOST_MONOMIALS), least)


METHODS: dict[str, Callable[[Task], Iterator[Candidate]]] = {
    "linear": _linear,
    "gramians": _gramians,
    "manifold": _manifold,
}

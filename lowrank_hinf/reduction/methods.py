"""The three ways to a reduced model. Each offers one or more candidates, among which a simulation decides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InfeasibleError
from ..numerics.runtime.checks import Array
from ..numerics.tensors.indexing import packed_size
from ..numerics.tensors.polynomial_map import PolynomialMap
from ..plants.systems.dynamics import Dynamics
from ..plants.systems.polynomial_system import PolynomialSystem
from ..plants.systems.system import System
from ..solver.backends.protocol import Backend
from .energy_pair import LinearPart, solve_pair
from .forced_gramians import forced_modes
from .manifold import balanced_manifold
from .modes import Modes
from .projection import projected_system
from .steady_gain import steady_bases
from .transformation import Embedding
from .unstable import Unstable
from .work import require_reduction

_MOST_MONOMIALS = 500  # of one degree; beyond, they cost more in a simulation than its overhead does


@dataclass(frozen=True, eq=False)
class Task:
    """`samples` are the simulated states and inputs, as columns, and the typical size of an input."""

    model: Dynamics
    linear: LinearPart | Unstable
    order: int
    degree: int
    backend: Backend
    match_dc: bool
    samples: tuple[Array, Array, float] | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """`embedding` is in the units of the model, and `warning` is that of an energy which it rests on."""

    system: System
    embedding: Embedding
    warning: str | None = None


def linear_bases(task: Task) -> tuple[Array, Array]:
    return (
        task.linear.bases(task.order) if isinstance(task.linear, Unstable) else _leading(task.linear.modes, task.order)
    )


def energies_of(task: Task, method: str) -> LinearPart:
    """Their quadratic terms, on which all methods but the linear one build."""
    if isinstance(task.linear, Unstable):
        raise InfeasibleError(
            f'method "{method}" needs the energies, which are infinite at eta=0 as the model is not stable; use '
            'method="linear", which keeps the unstable modes, or eta > 0'
        )
    return task.linear


def _leading(modes: Modes, order: int) -> tuple[Array, Array]:
    modes.require("order", order)
    return modes.bases(order)


def _linear(task: Task) -> Iterator[Candidate]:
    yield _flat(task, *linear_bases(task), task.model.degree)


def _gramians(task: Task) -> Iterator[Candidate]:
    assert task.samples is not None
    modes = forced_modes(energies_of(task, "gramians"), *task.samples)
    yield _flat(task, *_leading(modes, task.order), task.model.degree)


def _flat(task: Task, U: Array, L: Array, degree: int) -> Candidate:
    model, identity, tests = task.model, PolynomialMap.linear(np.eye(task.order)), L
    if task.match_dc:
        U, tests, D = steady_bases(model, U, L)
        model = replace(model, D=D)
    return Candidate(projected_system(model, U, identity, tests, identity, degree), Embedding(U, identity, L))


def _manifold(task: Task) -> Iterator[Candidate]:
    """From the highest order of the manifold down, since a lower one can hold further from the origin."""
    linear, model = energies_of(task, "manifold"), task.model
    (modes := linear.modes).require("order", task.order)
    require_reduction(linear.future.equation, task.order, task.degree, task.backend, on_manifold=True)
    future, dual = solve_pair(linear, task.order, task.degree, task.backend)
    whole = balanced_manifold(modes, task.order, future.coefficients, dual.coefficients)
    warning = future.energy.report.warning or dual.energy.report.warning
    orders = sorted({*whole.x.parts, *whole.ell.parts} - {1}, reverse=True) or [1]
    for top in orders:
        manifold = replace(whole, x=whole.x.only(range(top + 1)), ell=whole.ell.only(range(top + 1)))
        degree = _expansion_degree(model.degree, top, task.order)
        system = projected_system(model, manifold.states, manifold.x, manifold.costates, manifold.ell, degree)
        embedding = Embedding.of(manifold, np.ones(task.order))
        if task.match_dc:
            steady = _flat(task, embedding.basis @ embedding.x.parts[1].T, embedding.test, 1).system
            system = PolynomialSystem(steady.A, steady.B, steady.C, system.F, None, system.G, system.H, steady.D)
        yield Candidate(system, embedding, warning)


def _expansion_degree(own: int, top: int, order: int) -> int:
    """That of the system on a manifold of degree `top`, and one more for the test space, as far as it stays small."""
    least, wanted = own + top - 1, own * top + (top > 1)
    return next((k for k in range(wanted, least, -1) if packed_size(order, k) <= _MOST_MONOMIALS), least)


METHODS: dict[str, Callable[[Task], Iterator[Candidate]]] = {
    "linear": _linear,
    "gramians": _gramians,
    "manifold": _manifold,
}

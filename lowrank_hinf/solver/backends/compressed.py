"""What the compressed backends have in common: their options, and the way from a search to a solution."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...errors import SolveError
from ...numerics.runtime.checks import integer, real_array, tolerance
from ...numerics.runtime.memory import available, require
from ...numerics.runtime.progress import progress
from ...numerics.runtime.threads import own_threads
from ...numerics.tensors.symmetric import SymmetricTensor
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.system import System, dynamics_of
from ..compression.error_estimate import METHOD
from ..compression.preparation import DEFAULT_TOL, Request, may_project_first, prepared, projected_first
from ..compression.reuse import Reuse
from ..compression.search import Attempt, Outcome, Setting, Stop
from ..compression.states import States, describe
from ..compression.work import optional_bytes, setup_cost
from ..compression.workspace import Workspace
from ..hjb.equation import Equation
from ..hjb.report import Reason, Scope
from ..hjb.solve_quadratic import refuse_singular_past
from .protocol import Plan, Problem, Solution, checker_of, equation_of, reuse_of

_ON_ANY_ROUTE = (Reason.LIMIT, Reason.ROUGH_STATES, Reason.SOURCE_EXHAUSTED)  # these would end iterations too
_LEAST_TOL = 1e-13
_USELESS = 0.1  # an error that warns even if a rank was asked for, and no tol
_UNKNOWN = "not known beforehand: {}the fill of the sparse factors, and how long the trajectories oscillate"


@dataclass(frozen=True)
class CoreCost:
    """The bytes and flops of the cores at the `ranks` that a plan assumes, which are given in words."""

    nbytes: float
    flops: float
    ranks: str


@dataclass(frozen=True, eq=False, repr=False)
class Compressed:
    tol: float | None = None
    states: States = None
    rank: int | None = None
    seed: int = 0

    name: ClassVar[str]
    _way_out: ClassVar[str]

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", integer("rank", self.rank, 1))
        if self.tol is not None or self.rank is None:
            object.__setattr__(self, "tol", tolerance("tol", DEFAULT_TOL if self.tol is None else self.tol, _LEAST_TOL))
        if not (self.states is None or callable(self.states)):
            object.__setattr__(self, "states", real_array("states", self.states))
        integer("seed", self.seed, 0)

    def plan(self, system: System, degree: int) -> Plan:
        """At typical ranks, or at lower ones if only those fit. If it does not fit, `solve` refuses at once."""
        return self._plan(dynamics_of(system), degree)

    def _plan(self, dynamics: Dynamics, degree: int) -> Plan:
        setup, costs = setup_cost(dynamics, degree), self._core_costs(dynamics, degree)
        free = available() - setup[0]
        cores = next((cost for cost in costs if cost.nbytes <= free), costs[-1])
        note = f"figures for {cores.ranks}" + ("" if cores is costs[0] else ", as memory allows no more")
        note += "; " + _UNKNOWN.format("" if self.rank else f"the rank that tol={self.tol:g} needs, ")
        needed = setup[0] + cores.nbytes
        solves = dynamics.solves
        note += f"; linear solves by {solves.words}"
        if solves.advice and (needed > available() or dynamics.mass.constraint is None):
            note += f"; {solves.advice}"
        return Plan(
            self.name,
            needed + optional_bytes(dynamics, degree, needed),
            setup[1] + cores.flops,
            describe(self.states),
            note,
        )

    def solve(self, problem: Problem) -> Solution:
        return compress(self, problem)

    def _require_memory(self, equation: Equation, degree: int) -> None:
        least = self._core_costs(equation.structure, degree)[-1]
        what = f"a compressed solve at {equation.dynamics.n} states and degree {degree}, with {least.ranks},"
        solves = equation.structure.solves
        way_out = solves.advice if solves.advice and solves.nbytes > least.nbytes else self._way_out
        require(setup_cost(equation.structure, degree)[0] + least.nbytes, what, way_out)

    def _core_costs(self, dynamics: Dynamics, degree: int) -> list[CoreCost]:
        """From the typical ranks down to the least that are of any use."""
        raise NotImplementedError

    def _search(self, workspace: Workspace, most_flops: float) -> Outcome:
        raise NotImplementedError

    def __repr__(self) -> str:
        options = [f"{name}={value:g}" for name in ("tol", "rank") if (value := getattr(self, name)) is not None]
        if self.states is not None:
            options.append(f"states=<{describe(self.states)}>")
        if self.seed:
            options.append(f"seed={self.seed}")
        return f"{type(self).__name__}({', '.join(options)})"


def compress(
    backend: Compressed,
    problem: Problem,
    source: Mapping[int, SymmetricTensor] | None = None,
    most_flops: float = np.inf,
    check_flops: float = np.inf,
) -> Solution:
    """Solve `problem`, or project the coefficients `source` that solve it already.

    The search may take about `most_flops`, and a round of the check `check_flops`.
    """
    equation, degree = equation_of(problem), problem.degree
    refuse_singular_past(equation)
    backend._require_memory(equation, degree)
    reuse = reuse_of(problem)
    with progress(backend.name):
        request = Request(equation, degree, backend.tol, backend.states, backend.seed, source, checker_of(problem))
        earlier = reuse.taken(equation, degree) if reuse else None
        if may_project_first(request):
            with suppress(SolveError):  # iterations take over, and report what is the model's own fault
                solution = _searched(
                    backend, request, projected_first(request, check_flops, earlier), most_flops, reuse
                )
                if solution.shortfall is None or solution.stop in _ON_ANY_ROUTE:
                    return solution
                del solution
        del earlier
        if reuse:
            reuse.discard_source()
        return _searched(backend, request, prepared(request, check_flops), most_flops, reuse)


def _searched(
    backend: Compressed, request: Request, workspace: Workspace, most_flops: float, reuse: Reuse | None
) -> Solution:
    workspace.known_rank = reuse.rank if reuse else None
    try:
        with own_threads():
            outcome = backend._search(workspace, most_flops) if len(workspace.degrees) > 1 else _quadratic(workspace)
            solution = _solution(backend, workspace, outcome)
        if reuse and solution.shortfall is None:
            reuse.keep(workspace.route, outcome.best.rank)
        return solution
    finally:
        if request.checker is None and not (reuse and reuse.route):
            workspace.quadratic.loop.release()


def _quadratic(workspace: Workspace) -> Outcome:
    coefficients = workspace.coefficients(None, {})
    errors = workspace.estimator.errors(coefficients, workspace.degree)
    return Outcome(Attempt(Setting(0), None, {}, coefficients, errors), Stop(Reason.FULL_BASIS))


def _solution(backend: Compressed, workspace: Workspace, outcome: Outcome) -> Solution:
    best, estimator, quadratic, tol = outcome.best, workspace.estimator, workspace.quadratic, backend.tol
    errors = estimator.errors(best.coefficients, workspace.degree, sharp=True)
    shortfall = quadratic.loss_of_digits(quadratic.error * workspace.degree)
    if not errors.largest <= (limit := tol or _USELESS):
        cause = outcome.stop.advice
        if estimator.floor > limit:
            cause = "rounding in the Riccati equation of this model allows no better"
        elif workspace.w2.error > limit:
            cause = "the quadratic term is of full rank, and these states span too much of it; give smoother ones"
        elif not errors.resolved:
            cause = (
                "the trajectories that measure it are themselves no more accurate, so it may well be smaller; judge "
                "it by a coarser model"
            )
        worst = max(errors.terms, key=errors.terms.__getitem__)
        shortfall = f"the error reached is {errors.largest:.1e} at degree {worst} and rank {best.rank}, " + (
            f"above tol={tol:g}: {cause}, or loosen tol" if tol else f"which is of little use: {cause}"
        )
    method, scope = METHOD, Scope.GIVEN
    if estimator.draws:
        method, scope = f"{METHOD}, at {len(estimator.X)} states that did not shape the basis", Scope.DRAWN
    coefficients, reason = workspace.equation.for_user(best.coefficients), outcome.stop.reason
    states = describe(backend.states, workspace.equation.is_dual)
    feedback = errors.feedback | {2: max(errors.feedback[2], workspace.route.gain_error(estimator.quadratic))}
    return Solution(coefficients, errors.terms, method, feedback, states, tol, shortfall, scope, reason)

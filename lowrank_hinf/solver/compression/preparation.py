"""The steps before the first attempt of a compressed solve: the Riccati equation, the states, and the error check."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.linalg.gramians import Gramians
from ...numerics.runtime.threads import own_threads
from ...numerics.tensors.symmetric import SymmetricTensor
from ..hjb.equation import Equation
from ..hjb.quadratic import Quadratic
from ..hjb.solve_quadratic import solve_quadratic
from .default_states import default_interest, reachable_factor
from .error_estimate import FINE_RESIDUAL, Checker
from .iterations import Iterations
from .one_space import OneSpace, suits_one_space
from .quadratic_term import quadratic_term
from .states import Interest, States, given_interest
from .workspace import Workspace, first_samples, reach_accuracy

DEFAULT_TOL = 1e-4

_GIVEN_MARGIN = 1.2  # the goal lies this far below tol
_DRAWN_MARGIN = 2.5  # the same on draws, as their error must hold on the next ones too
_FLOOR_MARGIN = 1.5  # the goal stays this far above the error of the Riccati solution, which no rank can lower
_DRAWS = 24  # for the check, up to the next degree
_TAILS_FROM = 6  # beyond this degree a few large draws decide an error, and the draws grow as its square
_MOST_DRAWS = 192
_DRAWN_ENTRIES = 2**20  # there are fewer draws the longer they are
_FEWEST_LONG_DRAWS = 16  # with half as many, one measured error in twenty is off by a factor of four

# The Riccati residual is relative to |C|², and a state of interest may have 1e-3 of the largest energy.
_RESIDUAL_SHARE, _FINEST_RESIDUAL, _COARSEST_RESIDUAL = 1e-4, 1e-14, 1e-7
_IMPLICIT_SHARE = 0.02  # of tol, where the cost weighs every state alike
_FLOOR_SHARE = 0.1  # of tol; if the Riccati solution errs by more at the states, it is solved again

_GRAMIAN_STEPS = 250
_SPACE_SHARE = 0.3  # of the goal, for the estimated error of one space; the rank takes the rest
_QUADRATIC_SHARE = 0.7  # of the goal, for the measured error of its quadratic term


@dataclass(frozen=True, eq=False)
class Request:
    """What to compress. With `source`, the cores are projections of these coefficients, and no recursion runs.

    A caller that has solved the Riccati equation already brings it in a `checker`.
    """

    equation: Equation
    degree: int
    tol: float | None
    states: States
    seed: int
    source: Mapping[int, SymmetricTensor] | None = None
    checker: Checker | None = None


def prepared(request: Request, most_flops: float = np.inf) -> Workspace:
    """By iterations on the full model. With `most_flops`, an error check that would cost more raises `SolveError`."""
    equation, degree, tol = request.equation, request.degree, request.tol or DEFAULT_TOL
    rng, held_out = np.random.default_rng(request.seed).spawn(2)
    count = _measured_count(equation, degree)
    given = given_interest(equation, request.states, held_out, count)  # a mistake shows before any long work
    checker = request.checker or Checker(quadratic_for(equation, tol))
    gramians = Gramians(checker.quadratic.loop, _GRAMIAN_STEPS)
    interest = given or default_interest(
        checker.quadratic, reachable_factor(checker.quadratic, gramians, reach_accuracy(tol)), held_out, count
    )
    goal = _goal(tol, interest)
    options = interest.measured, degree, min(goal, tol / _DRAWN_MARGIN), interest.draw is not None, most_flops
    estimator = checker.estimator(*options)
    if estimator.floor > _FLOOR_SHARE * tol and _is_improvable(checker.quadratic):
        checker.quadratic = solve_quadratic(equation, _FINEST_RESIDUAL)
        estimator, gramians = checker.estimator(*options), Gramians(checker.quadratic.loop, _GRAMIAN_STEPS)
    with own_threads():
        w2 = quadratic_term(checker.quadratic, gramians, lambda count: interest.samples(rng, count), estimator, goal)
    goal = max(goal, _FLOOR_MARGIN * max(estimator.floor, w2.error))
    route = Iterations(checker.quadratic, w2, gramians, [k - 1 for k in equation.degrees(degree)[1:]])
    source = request.source and equation.for_solver(request.source)
    return Workspace(degree, tol, goal, interest, estimator, route, source, rng)


def may_project_first(request: Request) -> bool:
    """Whether `projected_first` is worth trying."""
    is_implicit = request.checker is not None and request.checker.quadratic.is_implicit
    return not is_implicit and suits_one_space(request.equation, request.degree, request.tol or DEFAULT_TOL)


def projected_first(request: Request, most_flops: float = np.inf, earlier: OneSpace | None = None) -> Workspace:
    """The same in one small space, which may grow on from an `earlier` one. `Unfit` is raised if none will serve."""
    equation, degree, tol = request.equation, request.degree, request.tol or DEFAULT_TOL
    rng, held_out = np.random.default_rng(request.seed).spawn(2)
    count = _measured_count(equation, degree)
    given = given_interest(equation, request.states, held_out, count)
    with own_threads():
        checker = request.checker
        route = OneSpace(equation, degree, tol, rng, checker.quadratic if checker else None, earlier)
        if given is None:
            reachable = route.reachable()
            interest = replace(default_interest(route.quadratic, reachable, held_out, count), reachable=None)
        else:
            interest = given
        goal = _goal(tol, interest)
        samples = interest.samples(rng, first_samples(equation.structure.dimension))
        route.grow_for(samples, _SPACE_SHARE * goal, depth=int(len(route.orders) > 1))
        del samples
        resolution = min(goal, tol / _DRAWN_MARGIN)
        estimator = route.checked_by(interest.measured, degree, resolution, interest.draw is not None, most_flops)
        route.confirm(estimator.quadratic, estimator.X, _QUADRATIC_SHARE * goal)
        if checker is not None:
            estimator = checker.adopted(estimator)
    source = request.source and equation.for_solver(request.source)
    return Workspace(degree, tol, goal, interest, estimator, route, source, rng)


def _measured_count(equation: Equation, degree: int) -> int:
    wanted = min(_MOST_DRAWS, _DRAWS * max(1, equation.degrees(degree)[-1] / _TAILS_FROM) ** 2)
    return int(np.clip(_DRAWN_ENTRIES // equation.structure.dimension, _FEWEST_LONG_DRAWS, wanted))


def quadratic_for(equation: Equation, tol: float) -> Quadratic:
    """As accurate as a compressed solve to `tol` usually needs it."""
    residual = float(np.clip(tol * _RESIDUAL_SHARE, _FINEST_RESIDUAL, _COARSEST_RESIDUAL))
    return solve_quadratic(equation, residual, min(tol, DEFAULT_TOL) * _IMPLICIT_SHARE)


def _goal(tol: float, interest: Interest) -> float:
    return tol / (_GIVEN_MARGIN if interest.draw is None else _DRAWN_MARGIN)


def _is_improvable(quadratic: Quadratic) -> bool:
    return quadratic.open_loop is not None and quadratic.error > FINE_RESIDUAL

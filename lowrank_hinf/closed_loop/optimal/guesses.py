"""First guesses for a trajectory: rough simulations under several feedbacks, or rest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from ...solver.feedback.law import Clipped, Law
from ..common.single_run import Response, single_response
from .formulations import Formulation, InitialValueFormulation
from .mesh import NODES, Mesh
from .sweeps import BoundaryProblem, Path


@dataclass(frozen=True)
class GuessConstants:
    """The feedbacks that are tried, and when a run under one of them is given up."""

    stiffer_gain: float = 6  # times the linear feedback, for a drift that this cannot hold
    gentle_limits: tuple[float, ...] = (0.2, 0.4)  # of the largest input so far, to let the drift carry the state round
    dearest: float = 2  # times the best cost so far; a gentle input that costs more is no rival
    furthest: float = 5  # times the size or the duration of the best path; a guess that goes further is no rival
    arrival_horizon: int = 4  # in slowest time scales, over which the cost of an arrival has mostly died away
    arrival_halvings: int = 6  # of the steps towards the arrival, where the fast modes matter


GUESSES = GuessConstants()


def first_guesses(
    formulation: Formulation, argument: Array, best_so_far: Callable[[], Path | None]
) -> Iterator[tuple[str, Path | None]]:
    """Give each guess with its name, and None for one that did not come to rest.

    The later ones depend on the best path that the caller has found from the earlier ones.
    """
    problem = formulation.problem(argument)
    if not isinstance(formulation, InitialValueFormulation):
        yield "rest", _at_rest(problem)
        return
    regulation = formulation.regulation
    equation = regulation.equation
    linear = regulation.linear_law

    def under(law: Law, multiple: float = 1.0, most_cost: float = np.inf) -> Path | None:
        limited = Clipped(law, regulation.limits, multiple)
        best = best_so_far()
        response = single_response(
            regulation,
            limited,
            problem.start,
            most_time=None if best is None else GUESSES.furthest * best.mesh.horizon,
            most_size=np.inf if best is None else GUESSES.furthest * np.abs(best.X).max(),
            most_cost=most_cost,
        )
        return guess_from(response, problem, limited)

    under_linear = under(linear)
    yield "linear feedback", under_linear
    series = formulation.series_law()
    if series is not None:
        yield "feedback of the series", under(series)
    if equation.is_game:
        return
    if equation.input_maximises:
        yield "no input", under(linear, 0.0)
    if equation.input_minimises:
        yield "stiffer feedback", under(linear, GUESSES.stiffer_gain)
        best = best_so_far()
        if best is None:
            yield "far stiffer feedback", under(linear, GUESSES.stiffer_gain**2)
        elif under_linear is not None:
            largest = np.abs(problem.inputs(best)).max(axis=1, keepdims=True)
            laws = (Clipped(linear, (-share * largest, share * largest)) for share in GUESSES.gentle_limits)
            paths = (under(law, most_cost=GUESSES.dearest * best.size) for law in laws)
            yield "gentler feedback", next(filter(None, paths), None)


def on_mesh(response: Response) -> tuple[Mesh, Array]:
    """Give a mesh that follows the steps of a simulation, and the states at its nodes."""
    mesh = Mesh.following(response.times, response.oversampling)
    return mesh, response.states(np.minimum(mesh.times, response.times[-1]))


def guess_from(response: Response, problem: BoundaryProblem, law: Law) -> Path | None:
    """Give the response under this law as a path, if it came to rest."""
    if response.cost == np.inf:
        return None
    mesh, X = on_mesh(response)
    U = law(X)
    feedback = problem.linear.gain @ X
    lower, upper = problem.limits or (-np.inf, np.inf)
    # An input that is at its limit is asked to go well beyond, or rounding would decide whether it is free.
    wanted = np.where((lower >= U) | (upper <= U), 2 * U + np.sign(U) * np.abs(feedback), U)
    return Path(mesh, wanted - feedback, X, np.zeros(X.shape))


def _at_rest(problem: BoundaryProblem) -> Path:
    """Give the path that stays at rest, on steps that shorten towards the arrival."""
    longest = 2.0 ** np.round(np.log2(1 / problem.linear.loop.slowest_rate))
    halvings = np.append(np.arange(1, GUESSES.arrival_halvings + 1), GUESSES.arrival_halvings)
    mesh = Mesh(np.append(np.full(GUESSES.arrival_horizon - 1, longest), longest * 2.0**-halvings))
    m, n = problem.linear.gain.shape
    nodes = NODES * len(mesh)
    return Path(mesh, offsets=np.zeros((m, nodes)), X=np.zeros((n, nodes)), costates=np.zeros((n, nodes)))

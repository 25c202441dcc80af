"""The smallest gamma of a game, and the small linear plant on which such limits are found."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError, SolveError
from ...numerics.linalg.lowrank import signed_factor
from ...numerics.linalg.norm import stable_norm
from ...numerics.linalg.riccati import SPARSE_FROM, require_dense_riccati
from ...numerics.linalg.truncation import balanced_bases, spanning_rows
from ...numerics.runtime.checks import Array, Matrix, dense
from ...numerics.runtime.threads import own_threads
from ...plants.systems.protocol import Terms
from ...plants.systems.scaling import UNSCALED
from .equation import Equation, GammaTooSmall
from .running_cost import RunningCost
from .solve_quadratic import Explanation, solve_quadratic
from .surrogate import ModelSystem, Surrogate

_RESIDUAL = 1e-6  # of the regulator that only stabilises the plant for its Gramians
_ACCURACY, _RANGE = 1e-8, 2.0**250  # of a limit, and beyond which it counts as zero or as infinite
_AGREEMENT = 1e-5  # of a limit with the norm of a controller, which is nearly singular so close to it
_REMEDY = "bring the fastest and the slowest time scale closer together, by damping, more noise or a larger weight"


class Limit(NamedTuple):
    """The least gamma. If it is only an upper bound, `doubt` says why."""

    value: float
    doubt: str | None


def linear_part(equation: Equation, sensors: Matrix | None = None, explain: Explanation | None = None) -> Surrogate:
    """A regulator's linearisation with the same response to all inputs, small and without E or a constraint.

    That holds for the cost and for the rows of `sensors`. It raises `InfeasibleError` if the controls cannot stabilise.
    A large plant is balanced in the closed loop of its regulator, so that unstable modes are no obstacle.
    """
    model = replace(equation.model, terms=Terms(), scaling=UNSCALED)  # or the cost would be scaled twice
    cost = replace(equation.cost, state_fields={}, weight_maps={})
    controls = equation.players > 0
    equation.model.taylor(1)  # refuses a plant that has no series
    linear = Equation(ModelSystem(model), "regulator", 1.0, cost)
    alone = replace(model, B=model.B[:, controls], D=None if model.D is None else model.D[:, controls])
    R, N = None if cost.R is None else cost.R[controls][:, controls], None if cost.N is None else cost.N[:, controls]
    regulator = solve_quadratic(
        Equation(ModelSystem(alone), "regulator", 1.0, RunningCost(cost.Q, R, N, {}, {}, {}, {})),
        _RESIDUAL,
        explain=explain,
    )
    if model.n >= SPARSE_FROM:
        B, cross = dense(model.B), [] if linear.cross is None else [linear.cross]

        def outputs(U: Array) -> list[Array]:
            seen = [] if sensors is None else [spanning_rows(lambda X: sensors.T @ (sensors @ X), U)]
            return [regulator.gain, spanning_rows(linear.state_weight, U), *cross, *seen]

        with own_threads():
            V, W = balanced_bases(regulator.loop, [B[:, controls], B[:, ~controls]], outputs)
        regulator.loop.release()
        if V.size:
            return Surrogate.of(linear, V, W, np.zeros, 0.0, np.random.default_rng(0))
    require_dense_riccati(model.n)
    V = model.mass.lifted(np.eye(model.dimension))
    return Surrogate.of(linear, V, model.mass.solve(V, transpose=True), np.zeros, 0.0, np.random.default_rng(0))


def least_feasible(is_feasible: Callable[[float], bool], guess: float) -> float:
    """By bisection, from above. Zero if every gamma is feasible, and infinite if none is."""
    low, high, factor = (0.0, guess, 2.0) if is_feasible(guess) else (guess, np.inf, 2.0)
    while low < (1 - _ACCURACY) * high:
        if factor > _RANGE:
            return high if low else 0.0
        middle = np.sqrt(low * high) if low and high < np.inf else low * factor if low else high / factor
        low, high = (low, middle) if is_feasible(middle) else (middle, high)
        factor = factor if low and high < np.inf else factor**2
    return float(high)


def confirmed(bisected: float, norm_at: Callable[[float], float], idle_norm: float = np.inf) -> Limit:
    """A limit from bisection, against the norms of the controllers for a gamma just above it and of no control.

    The bisection takes any failure of the Riccati solver for a gamma that is too small. A controller whose norm is
    below the result shows that rounding was the cause.
    """
    if bisected == np.inf:
        raise SolveError("no gamma was found that our Riccati solver can resolve in float64; " + _REMEDY)
    best = idle_norm
    with suppress(SolveError, np.linalg.LinAlgError):
        best = min(best, norm_at((1 + _AGREEMENT) * bisected)) if bisected else best
    if best >= (1 - _AGREEMENT) * bisected:
        return Limit(bisected, None)
    doubt = (
        f"the limit of gamma may be lower than {best:.7g}, which is the least norm that a controller was found to "
        f"reach: our Riccati solver cannot resolve a gamma below {bisected:.7g} in float64; {_REMEDY}"
    )
    return Limit(best, doubt)


def game_limit(equation: Equation) -> Limit:
    """Whatever gamma the equation has."""
    small = linear_part(equation).equation
    R, of_disturbances, gamma = small.cost.R, np.outer(small.players < 0, small.players < 0), small.cost.gamma
    assert R is not None and gamma is not None

    def game_at(trial: float) -> Equation:
        return replace(
            small, weights=replace(small.weights, R=np.where(of_disturbances, (trial / gamma) ** 2, 1.0) * R)
        )

    def is_feasible(trial: float) -> bool:
        try:
            solve_quadratic(game_at(trial))
        except SolveError:
            return False
        return True

    def norm_at(trial: float) -> float:
        disturbance_units = np.sqrt(-np.diagonal(R)[small.players < 0]) / gamma
        return _feedback_norm(game_at(0.0), -solve_quadratic(game_at(trial)).gain.T, disturbance_units)

    return confirmed(least_feasible(is_feasible, gamma), norm_at)


def _feedback_norm(game: Equation, gain: Array, disturbance_units: Array) -> float:
    """From w to the root of the cost, under the controls' rows of the gain. The game has no weight on w.

    It is infinite for a cost that is no sum of squares.
    """
    model = game.model
    controls = game.players > 0
    assert game.input_weight is not None
    cross = np.zeros(model.B.shape) if game.cross is None else game.cross
    weight = np.block([[game.state_weight(np.eye(model.n)), cross], [cross.T, game.input_weight]])
    root, signs = signed_factor(weight)
    if signs is not None:
        return np.inf
    feedback = gain * controls[:, None]
    entering = np.eye(len(controls))[:, ~controls] / disturbance_units
    of_states, of_inputs = np.hsplit(root.T, [model.n])
    return stable_norm(
        model.A + model.B @ feedback, model.B @ entering, of_states + of_inputs @ feedback, of_inputs @ entering
    )


@contextmanager
def naming_the_limit(equation: Equation) -> Iterator[None]:
    try:
        yield
    except GammaTooSmall as failure:
        gamma = equation.weights.gamma
        limit, doubt = game_limit(equation)
        if doubt:
            raise SolveError(f"the game at gamma = {gamma:.7g} could not be solved, and {doubt}") from None
        if gamma is not None and gamma > limit:
            raise SolveError(
                f"gamma = {gamma:.7g} is above the limit {limit:.7g} of this game, but too near it for our solver, to "
                f"which {failure}; raise gamma"
            ) from None
        raise InfeasibleError(
            f"gamma = {gamma:.7g} is not above the limit {limit:.7g} of this game: {failure}; raise gamma"
        ) from None

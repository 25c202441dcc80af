"""The smallest gamma of a game, and the small linear plant on which such limits are found."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..errors import InfeasibleError, SolveError
from ..linalg.riccati import SPARSE_FROM, require_dense_riccati
from ..linalg.truncation import balanced_bases, spanning_rows
from ..runtime.checks import Array, Matrix, dense
from ..runtime.threads import own_threads
from ..systems.protocol import Terms
from .equation import Equation, GammaTooSmall
from .running_cost import RunningCost
from .solve_quadratic import solve_quadratic
from .surrogate import ModelSystem, Surrogate

_RESIDUAL = 1e-6  # of the regulator that only stabilises the plant for its Gramians
_ACCURACY, _RANGE = 1e-8, 2.0**250  # of a limit, and beyond which it counts as zero or as infinite


def linear_part(equation: Equation, sensors: Matrix | None = None) -> Surrogate:
    """A regulator's linearisation with the same response to all inputs, small and without E or a constraint.

    That holds for the cost and for the rows of `sensors`. It raises `InfeasibleError` if the controls cannot stabilise.
    A large plant is balanced in the closed loop of its regulator, so that unstable modes are no obstacle.
    """
    model = replace(equation.model, terms=Terms())
    cost = replace(equation.cost, state_fields={}, weight_maps={})
    controls = equation.players > 0
    equation.model.taylor(1)  # refuses a plant that has no series
    linear = Equation(ModelSystem(model), "regulator", 1.0, cost)
    alone = replace(model, B=model.B[:, controls], D=None if model.D is None else model.D[:, controls])
    R, N = None if cost.R is None else cost.R[controls][:, controls], None if cost.N is None else cost.N[:, controls]
    regulator = solve_quadratic(
        Equation(ModelSystem(alone), "regulator", 1.0, RunningCost(cost.Q, R, N, {}, {}, {}, {})), _RESIDUAL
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


def game_limit(equation: Equation) -> float:
    """Whatever gamma the equation has."""
    small = linear_part(equation).equation
    R, of_disturbances, gamma = small.cost.R, np.outer(small.players < 0, small.players < 0), small.cost.gamma
    assert R is not None and gamma is not None

    def is_feasible(trial: float) -> bool:
        weights = replace(small.weights, R=np.where(of_disturbances, (trial / gamma) ** 2, 1.0) * R)
        try:
            solve_quadratic(replace(small, weights=weights))
        except SolveError:
            return False
        return True

    if (limit := least_feasible(is_feasible, gamma)) == np.inf:
        raise SolveError(
            "no gamma was found that the Riccati solver can resolve; add damping, or weigh the slow modes more"
        )
    return limit


@contextmanager
def naming_the_limit(equation: Equation) -> Iterator[None]:
    try:
        yield
    except GammaTooSmall as failure:
        gamma, limit = equation.weights.gamma, game_limit(equation)
        if gamma is not None and gamma > limit:
            raise SolveError(
                f"gamma = {gamma:.7g} is above the limit {limit:.7g} of this game, but too near it for our solver, to "
                f"which {failure}; raise gamma"
            ) from None
        raise InfeasibleError(
            f"gamma = {gamma:.7g} is not above the limit {limit:.7g} of this game: {failure}; raise gamma"
        ) from None

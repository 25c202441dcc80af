"""Continuation, for an argument at which no first guess serves: each optimum is the guess for a larger argument."""

from dataclasses import dataclass

import numpy as np

from ...errors import SolveError
from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import annotate
from ...solver.hjb.cost_sign import is_never_negative
from .descent import Descent
from .formulations import DualFormulation, Formulation, InitialValueFormulation, ReachFormulation
from .guesses import first_guesses
from .local_search import LocalSearch, Optimum
from .optimiser import NoTrajectory, SweepBudget
from .saddle import SaddleSearch
from .sweeps import Path

ROUGH_TOL = 1e-2  # to which a guess or a stage is optimised; it is enough to tell local optima apart
_SMALLEST_FRACTION = 1e-12  # of the argument; a model that is not linear even there has no series to start from


@dataclass(frozen=True)
class ContinuationConstants:
    """A ratio is that of the arguments of two stages in a row."""

    shrink: float = 4  # the factor by which the argument falls until a first guess serves
    most_ratio: float = 2.0  # beyond which a scaled optimum is a poor guess
    least_ratio: float = 1.004  # at which it gives up, and so the accuracy of the fraction that it names
    after_failure: float = 0.4  # the power to which the ratio is raised after a stage has failed
    after_success: float = 1.5  # the same after one has succeeded
    steepest: float = 6  # the offsets are taken to grow as a power of the argument, up to this one


CONTINUATION = ContinuationConstants()


class OutOfReach(SolveError):
    """No trajectory was found. The message says up to which fraction of the argument there was one."""


def rough_optimum(
    formulation: Formulation, argument: Array, guess: Path | None, budget: SweepBudget, tracking: bool = False
) -> LocalSearch | None:
    """Optimise a guess roughly. If that fails, the budget keeps the cause."""
    if guess is None:
        return None
    optimiser = SaddleSearch(budget) if formulation.equation.is_game else Descent(budget, tracking)
    local = LocalSearch(formulation, formulation.problem(argument), guess, optimiser)
    try:
        return local if local.adapt(ROUGH_TOL) else None
    except NoTrajectory as failure:
        budget.latest_failure = str(failure)
        return None


def continued(formulation: Formulation, argument: Array, tol: float, budget: SweepBudget) -> Optimum:
    """Start at a fraction of the argument at which a first guess serves, and go on to all of it or to `OutOfReach`."""
    fraction, stage = _first_stage(formulation, argument, budget)
    tracking = formulation.equation.input_minimises and not formulation.arrives
    next_ratio = CONTINUATION.most_ratio
    power = 1.0
    while stage is not None and next_ratio >= CONTINUATION.least_ratio and not budget.is_spent:
        annotate(f"continuation, at {fraction:.3g}")
        ratio = min(next_ratio, 1 / fraction)
        path = stage.path
        guess = Path(path.mesh, ratio**power * path.offsets, ratio * path.X, ratio * path.costates)
        following = rough_optimum(formulation, min(1.0, ratio * fraction) * argument, guess, budget, tracking)
        if following is not None and ratio == 1 / fraction:
            try:
                return following.verified(tol)
            except NoTrajectory as failure:
                budget.latest_failure = str(failure)
                following = None
        if following is None:
            next_ratio = ratio**CONTINUATION.after_failure
            continue
        power = _growth_power(path, following.path, ratio)
        next_ratio = min(CONTINUATION.most_ratio, ratio**CONTINUATION.after_success)
        fraction = ratio * fraction
        stage = following
    raise OutOfReach(
        f"the search for an optimal trajectory gave up, as {budget.latest_failure}. It found one only up to "
        f"{min(fraction, 0.999):.3g} times this {'argument' if formulation.arrives else 'state'}, so use a smaller "
        f"one. That is no proof that there is none, but {_obstacle(formulation)}"
    )


def _first_stage(formulation: Formulation, argument: Array, budget: SweepBudget) -> tuple[float, LocalSearch | None]:
    """Give the largest fraction that was tried at which the first of the guesses serves, or else zero."""
    fraction = 1.0
    while fraction > _SMALLEST_FRACTION and not budget.is_spent:
        fraction /= CONTINUATION.shrink
        _, guess = next(first_guesses(formulation, fraction * argument, lambda: None))
        stage = rough_optimum(formulation, fraction * argument, guess, budget)
        if stage is not None:
            return fraction, stage
    return 0.0, None


def _growth_power(before: Path, after: Path, ratio: float) -> float:
    """Give the power of the argument with which the offsets grew from one stage to the next."""
    squared_before, squared_after = (np.sum(path.offsets**2 @ path.mesh.weights) for path in (before, after))
    power = np.log(squared_after / squared_before) / np.log(ratio) / 2
    return float(np.clip(np.nan_to_num(power), 1, CONTINUATION.steepest))


def _obstacle(formulation: Formulation) -> str:
    """Say why a problem of this kind may have no solution."""
    equation = formulation.equation
    if isinstance(formulation, ReachFormulation):
        return "the inputs may not reach that far"
    if isinstance(formulation, DualFormulation):
        return "the dual may be infinite there"
    if isinstance(formulation, InitialValueFormulation) and formulation.regulation.limits is not None:
        return "the state may lie beyond what the limited inputs can hold"
    if equation.is_game or equation.input_maximises:
        return "the worst disturbance may have no bound there"
    if equation.a and not is_never_negative(equation):
        return "the cost may be unbounded below there"
    if equation.direction < 0:
        return "the inputs may not reach the state"
    return "the state may lie beyond what the inputs can steer" if equation.a else "it may not return without an input"

"""The design of a linear H∞ controller of low order: on the small plant, and then measured on the full one."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError, InputError, SolveError, out_of_memory, warn_accuracy
from ...numerics.linalg.norm import gain_within_rounding
from ...numerics.runtime.checks import Array, integer, real_number
from ...numerics.runtime.progress import progress
from ...numerics.runtime.threads import blas_for
from ...solver.hjb.equation import GammaTooSmall
from ...solver.hjb.running_cost import LEAST_GAMMA
from .controller_file import HinfDesign
from .measuring import measured_norm
from .plant import GeneralisedPlant, LinearSystem, for_feedthrough
from .problem import HinfProblem, Wiring
from .result import HinfController, HinfReport
from .synthesis import Synthesis
from .truncation import Truncations

_MARGIN = 1.05  # times the limit, which is the aim without a gamma
_NORM_ACCURACY = 1e-4  # of the aim, beyond which the rounding of a norm earns a warning
_NEGLIGIBLE = 1e-6  # of the open loop's gain, which is the aim if the limit is zero, as rounding never reaches that


@dataclass(frozen=True)
class OrderConstants:
    """For the search of the least order."""

    levels: tuple[float, ...] = (0.15, 0.5, 0.85)  # of the way from the limit to the aim; the rest is room to truncate
    farthest: float = 10  # times the limit; a level beyond that changes the controller little
    most_measured: int = 3  # controllers that meet the aim on the small plant, as each costs a solve of the full one


ORDERS = OrderConstants()


class _Candidate(NamedTuple):
    """A controller K for the small plant without its D_yu, the `basis` of its state, and its `norm` on that plant."""

    norm: float
    K: LinearSystem
    basis: Array


def designed(wiring: Wiring, gamma: float | None, order: int | None) -> HinfController:
    """Check the user's `gamma` and `order`, and give the controller with its report."""
    started = time.perf_counter()
    if gamma is not None and not real_number("gamma", gamma) > LEAST_GAMMA:
        raise InputError(f"gamma must be positive, and within the range of float64, not {gamma!r}")
    order = None if order is None else integer("order", order, 1)
    with progress("H∞ controller"), blas_for(wiring.system.n), out_of_memory("the controller", "use a coarser model"):
        problem = HinfProblem.of(wiring)
        synthesis = Synthesis(problem.small, problem.basis)
        limit, doubt = synthesis.limit
        aim = _default_aim(synthesis) if gamma is None else _feasible_aim(synthesis, float(gamma))
        norm, best = _best_on_full(problem, _candidates(synthesis, aim, order), aim)
    if norm <= aim:
        warning = doubt or _lost_digits(problem.small.closed_loop(best.K), best.norm, aim)
    else:
        warning = _shortfall(norm, aim, len(best.K.A), is_given=order is not None)
    report = HinfReport(
        order=len(best.K.A),
        gamma=norm,
        aim=aim,
        limit=min(limit, norm),
        stable=norm < np.inf,
        converged=not warning,
        warning=warning,
        seconds=time.perf_counter() - started,
    )
    if warning:
        warn_accuracy(warning)
    return HinfController(
        HinfDesign(wiring, problem.small, best.K, problem.merging, problem.basis @ best.basis), report
    )


def _default_aim(synthesis: Synthesis) -> float:
    if synthesis.limit.value:
        return _MARGIN * synthesis.limit.value
    open_loop = synthesis.plant.open_loop
    sizes = np.abs(np.linalg.eigvals(open_loop.A))
    frequencies = np.append(sizes[sizes > 0], 1.0) * np.e  # which no pole lies at, but by chance
    return _NEGLIGIBLE * float(open_loop.gains(frequencies).max())


def _feasible_aim(synthesis: Synthesis, gamma: float) -> float:
    limit, doubt = synthesis.limit
    if gamma > limit:
        return gamma
    if doubt:
        raise SolveError(f"no controller was found for gamma = {gamma:.7g}, and {doubt}")
    condition = synthesis.failing_condition(gamma) or "it is that limit, to rounding"
    raise InfeasibleError(
        f"gamma = {gamma:.7g} is not above the limit {limit:.7g} of any controller: {condition}; raise gamma, or "
        "leave it out"
    )


def _best_on_full(problem: HinfProblem, candidates: Iterator[_Candidate], aim: float) -> tuple[float, _Candidate]:
    """Give the first candidate that meets the aim on the full plant, or else the best one, with its norm there."""
    measured = []
    for candidate in islice(candidates, ORDERS.most_measured):
        norm = measured_norm(problem.full, problem.mass, for_feedthrough(candidate.K, problem.full.Dyu))
        measured.append((norm, candidate))
        if norm <= aim:
            break
    return min(measured, key=lambda pair: pair[0])


def _candidates(synthesis: Synthesis, aim: float, order: int | None) -> Iterator[_Candidate]:
    """Give the best of each order that meets the aim on the small plant, or else the best of all.

    A given order is lowered only if no controller of it is stable.
    """
    plant = synthesis.plant
    size = len(plant.A)
    families = _families(synthesis, aim)
    best = None
    for each in range(1, size + 1) if order is None else range(min(order, size), 0, -1):
        controllers = [pair for family in families for pair in family.of_order(each)]
        if each == 1:
            controllers.append(_idle(plant))
        most = np.inf if best is None else max(aim, best.norm)
        candidates = [_Candidate(plant.closed_loop(K).norm(most), K, basis) for K, basis in controllers]
        if not candidates:
            continue
        found = min(candidates, key=lambda candidate: candidate.norm)
        if best is None or found.norm < best.norm:
            best = found
        if found.norm <= aim:
            yield found
        if order is not None and best.norm < np.inf:
            break
    if best is not None and best.norm > aim:
        yield best


def _families(synthesis: Synthesis, aim: float) -> list[Truncations]:
    """Give the truncations of the central controllers for a few levels between the limit and the aim."""
    limit = synthesis.limit.value
    highest = min(aim, ORDERS.farthest * limit) if limit else aim
    families = []
    for share in ORDERS.levels:
        with suppress(GammaTooSmall, np.linalg.LinAlgError):  # a level within rounding of the limit
            families.append(Truncations(synthesis.plant, synthesis.central(limit + share * (highest - limit) or 1.0)))
    if not families and synthesis.plant.open_loop.norm(aim) > aim:
        raise SolveError(f"gamma = {aim:.9g} is too near the limit {limit:.9g} for float64; raise it")
    return families


def _idle(plant: GeneralisedPlant) -> tuple[LinearSystem, Array]:
    """Give the controller of order 1 that does nothing, with the basis of its state."""
    measurements, controls = plant.Dyu.shape
    rate = np.linalg.norm(plant.A, 2) or 1.0
    K = LinearSystem(
        A=-rate * np.eye(1),
        B=np.zeros((1, measurements)),
        C=np.zeros((controls, 1)),
        D=np.zeros((controls, measurements)),
    )
    return K, np.zeros((len(plant.A), 1))


def _lost_digits(loop: LinearSystem, norm: float, aim: float) -> str | None:
    """Say so if rounding leaves the norm of this loop in doubt."""
    highest = gain_within_rounding(*loop)
    if highest - norm <= _NORM_ACCURACY * aim:
        return None
    return (
        f"rounding alone may raise the norm from {norm:.6g} to {highest:.6g}, as the controller has to cancel a very "
        "large gain at low frequencies; move the slowest poles of the weights further from zero"
    )


def _shortfall(norm: float, aim: float, order: int, is_given: bool) -> str:
    outcome = (
        f"reaches the norm {norm:.6g}" if norm < np.inf else "does not stabilise the plant, so its norm is infinite,"
    )
    advice = "our reduction of the plant lost too much for a gamma so near the limit; raise it"
    if is_given:
        advice = "raise order, or leave it out"
    return f"the controller of order {order} {outcome} and misses gamma = {aim:.6g}; {advice}"

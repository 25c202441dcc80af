"""The call that designs a linear H∞ controller of low order."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InfeasibleError, InputError, SolveError, out_of_memory, warn_accuracy
from ...numerics.runtime.checks import Array, MatrixLike, integer, real_number
from ...numerics.runtime.progress import progress
from ...numerics.runtime.threads import blas_for
from ...plants.systems.system import System
from ...solver.hjb.equation import GammaTooSmall
from ...solver.hjb.running_cost import LEAST_GAMMA
from .measuring import measured_norm
from .plant import Linear, Plant, Small, closed
from .result import HinfController, HinfReport
from .synthesis import Central, controller_limit, solutions

_MARGIN = 1.05  # times the limit, without a gamma
_ROOM = 0.15, 0.5, 0.85  # of the way from the limit to gamma: the levels that are designed for, which leave room
_FARTHEST = 10  # times the limit: a level beyond that changes the controller little
_MOST_MEASURED = 3  # controllers that meet gamma on the projection


class _Candidate(NamedTuple):
    """`norm` is on the small plant."""

    norm: float
    K: Linear
    basis: Array


def hinf_controller(
    system: System,
    gamma: float | None = None,
    *,
    order: int | None = None,
    disturbances: ArrayLike | None = None,
    sensors: MatrixLike | None = None,
    noise: ArrayLike = 1.0,
) -> HinfController:
    """A linear controller from sensors that keeps the H∞ norm from (w, v) to (y, u) below gamma, on the linearisation.

    It measures ``sensors @ x + noise * v``. Its stability and its norm are measured on the full plant.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem, without a feedthrough
    gamma : float, optional
        By default it is 5% above the limit, ``smallest_gamma(system, "controller", ...)``.
    order : int, optional
        By default it is the least that was found to meet gamma. It is at most the order that the plant's response has.
    disturbances : list of inputs, optional
        These are w, and the others the controls u. By default w adds to u.
    sensors : (p, n) matrix, optional
        By default the output y is measured.
    noise : positive float or (p,) array

    Returns
    -------
    HinfController
        With an `AccuracyWarning` if its norm is above gamma, as it can be at a given `order`.

    Raises
    ------
    InfeasibleError
        If gamma is below the limit, or a mode that does not decay is hidden from the controls or the sensors.

    Examples
    --------
    >>> K = lh.hinf_controller(lh.PolynomialSystem(A=0, B=1, C=1), gamma=1.5)
    >>> print(K.report.order, K.report.limit < K.gamma < 1.5)
    1 True
    """
    start, plant = time.perf_counter(), Plant.checked(system, disturbances, sensors, noise)
    if gamma is not None and not real_number("gamma", gamma) > LEAST_GAMMA:
        raise InputError(f"gamma must be positive, and within the range of float64, not {gamma!r}")
    order = None if order is None else integer("order", order, 1)
    with progress("H∞ controller"), blas_for(system.n), out_of_memory("the controller", "use a coarser model"):
        small, basis, merging = plant.projection
        limit, doubt = controller_limit(small)
        aim = _MARGIN * limit if gamma is None else float(gamma)
        if doubt and aim <= limit:
            raise SolveError(f"no controller was found for gamma = {aim:.7g}, and {doubt}")
        _require_above(small, aim, limit)
        tried = []
        for candidate in _candidates(small, aim, limit, order):
            K = candidate.K._replace(B=candidate.K.B @ (merging * plant.sensors.noise))
            tried.append((measured_norm(plant, K), candidate))
            if tried[-1][0] <= aim or len(tried) == _MOST_MEASURED:
                break
    norm, best = min(tried, key=lambda pair: pair[0])
    warning = doubt if norm <= aim else _shortfall(norm, aim, len(best.K.A), order is not None)
    report = HinfReport(
        len(best.K.A), norm, aim, min(limit, norm), norm < np.inf, not warning, warning, time.perf_counter() - start
    )
    if warning:
        warn_accuracy(warning)
    return HinfController(plant, small, best.K, merging, basis @ best.basis, report)


def _require_above(small: Small, gamma: float, limit: float) -> None:
    if gamma <= limit > 0:
        condition = "it is that limit, to rounding"
        try:
            solutions(small, gamma)
        except GammaTooSmall as failure:
            condition = str(failure)
        raise InfeasibleError(
            f"gamma = {gamma:.7g} is not above the limit {limit:.7g} of any controller: {condition}; raise gamma, or "
            "leave it out"
        )


def _candidates(small: Small, aim: float, limit: float, order: int | None) -> Iterator[_Candidate]:
    """The best of each order that meets the aim on the small plant, or else the best of all."""
    centrals, size = [], len(small.A)
    for share in _ROOM:
        with suppress(GammaTooSmall, np.linalg.LinAlgError):  # a level within rounding of the limit
            centrals.append(Central(small, limit + share * (min(aim, _FARTHEST * limit or aim) - limit) or 1.0))
    if not centrals and Linear(small.A, small.Bw, small.C).norm(aim) > aim:
        raise SolveError(f"gamma = {aim:.9g} is too near the limit {limit:.9g} for float64; raise it")
    rate = np.linalg.norm(small.A, 2) or 1.0
    idle = Linear(-rate * np.eye(1), np.zeros((1, len(small.S))), np.zeros((small.Bu.shape[1], 1))), np.zeros((size, 1))
    best, met = None, False
    for r in range(1, size + 1) if order is None else range(min(order, size), 0, -1):
        truncations = [each for central in centrals for each in central.truncations(r)] + [idle] * (r == 1)
        most = np.inf if best is None else max(aim, best.norm)
        candidates = [_Candidate(closed(small, K).norm(most), K, V) for K, V in truncations]
        if (found := min(candidates, key=lambda each: each.norm, default=None)) is None:
            continue
        best = found if best is None or found.norm < best.norm else best
        if found.norm <= aim:
            met = True
            yield found
        if order is not None and (met or best.norm < np.inf):
            break
    if best is not None and not met:
        yield best


def _shortfall(norm: float, aim: float, order: int, is_given: bool) -> str:
    reaches = (
        f"reaches the norm {norm:.6g}" if norm < np.inf else "does not stabilise the plant, so its norm is infinite,"
    )
    advice = (
        "raise order, or leave it out"
        if is_given
        else "our reduction of the plant lost too much for a gamma so near the limit; raise it"
    )
    return f"the controller of order {order} {reaches} and misses gamma = {aim:.6g}; {advice}"

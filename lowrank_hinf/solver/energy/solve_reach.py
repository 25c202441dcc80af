"""The call that computes a reach energy: a dual energy, accurate on the costates that matter, and its transform."""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...errors import muted_warnings, out_of_memory, warn_accuracy
from ...numerics.runtime.checks import Array, energy_degree
from ...plants.systems.system import System
from ..backends.options import states_of, tolerance_of, will_compress, with_options
from ..backends.protocol import Backend
from ..backends.registry import BackendLike, resolve
from ..backends.tensor_train import TensorTrain
from ..compression.error_estimate import FEWEST_DRAWS, METHOD, Checker
from ..compression.preparation import quadratic_for
from ..compression.states import Sampler, States, checked_sampler, checked_states, describe
from ..hjb.equation import Equation
from ..hjb.quadratic import LOST_DIGITS
from ..hjb.report import Scope
from ..hjb.targets import Targets, checked_targets
from ..hjb.work import CALL_FLOPS, require_affordable, series_cost
from .function import Energy
from .reach import ReachEnergy, measured_errors, reach_sizes, transformed
from .solve import solve_energy

_NOISE = "the values that noise in the input reaches"
_DRAWS = 2 * FEWEST_DRAWS
_SUSPECT = LOST_DIGITS / 100  # an exact dual whose rounding may have grown beyond this is measured too
_FINEST_TOL = 1e-12
_RETRIES, _RETRY_MARGIN = 1, 3  # if the transform loses accuracy, the dual is solved again, that much finer than needed


def reach_energy(
    system: System,
    degree: int,
    eta: float | None = None,
    of: ArrayLike | None = None,
    *,
    gamma: float | None = None,
    backend: BackendLike = "auto",
) -> ReachEnergy:
    """The least past energy among the states with ``of @ x = z``, as a Taylor series in z.

    Unlike the past energy itself it has a limit as a mesh is refined, and exists for a model of any size.

    Parameters
    ----------
    system, degree, eta, gamma : as for `future_energy`
    of : (q, n) matrix, optional
        Independent rows that the inputs can move. By default C.
    backend : as for `future_energy`
        Its `states` are values of z. By default they are those that noise in the input reaches.

    Returns
    -------
    ReachEnergy
        An `Energy` of z, which also gives the `state` that attains it.

    Examples
    --------
    >>> system = lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1})  # x' = -x - x³ + u, y = x
    >>> reach = lh.reach_energy(system, degree=4, eta=0.0, of=[[2.0]])
    >>> print(f"{reach(2.0):.4f}")  # the past energy at the x with 2 x = 2
    1.5000
    """
    return solve_reach(Equation.checked(system, "dual", eta, gamma), degree, backend, of)


def solve_reach(equation: Equation, degree: int, backend: BackendLike, of: ArrayLike | None) -> ReachEnergy:
    start, L, chosen = time.perf_counter(), checked_targets(of, equation.model), resolve(backend)
    states, degree = states_of(chosen), energy_degree(degree)
    _require_transform(equation, len(L), degree, chosen)
    states = states if states is None or callable(states) else checked_states("states", states, len(L))
    checker, tol = None, None
    for retries_left in range(_RETRIES, -1, -1):
        with muted_warnings(), out_of_memory("the solve", "loosen tol, or use a coarser model"):
            if will_compress(chosen, equation, degree):
                checker = Checker(quadratic_for(equation, tolerance_of(chosen)))
                costates = _costates(states, Targets.of_dual(L, checker.quadratic), widened=retries_left < _RETRIES)
                chosen = with_options(chosen, states=costates)
            dual = solve_energy(equation, degree, chosen, checker)
        if checker:
            checker.quadratic.loop.release()
        tol = tol or dual.report.tol
        targets, coefficients = transformed(dual, L)
        inherited, measured = _inherited_errors(dual, targets, checker is not None)
        errors = inherited or measured_errors(dual, targets, coefficients, _values(states, targets))
        if not (tol and dual.report.converged and retries_left) or max(errors.values()) <= tol:
            break
        finer = tol * max(dual.report.errors.values()) / max(errors.values()) / _RETRY_MARGIN
        chosen = with_options(chosen, tol=max(finer, _FINEST_TOL))
    warning = _shortfall(dual, max(errors.values()), tol)
    where = _NOISE if states is None else describe(states)
    report = replace(dual.report, errors=errors, tol=tol, converged=not warning, warning=warning)
    scope = Scope.DRAWN if states is None or callable(states) else Scope.GIVEN
    if measured:
        report = replace(report, method=METHOD, states=where, scope=scope)
    else:
        report = replace(report, states="all values")
    report = replace(report, seconds=time.perf_counter() - start, **reach_sizes(dual, coefficients))
    if warning:
        warn_accuracy(warning)
    return ReachEnergy(dual, targets, coefficients, report)


def _require_transform(equation: Equation, q: int, degree: int, backend: Backend) -> None:
    """The Legendre transform has a part for each degree k and each power below k - 2, and multiplies them in pairs."""
    degrees = equation.degrees(degree)[1:]
    parts = {k: sum(j <= k for j in degrees) for k in degrees}
    products = {k: sum(parts[j] * parts.get(k + 2 - j, 0) for j in degrees) / 2 for k in degrees}
    nbytes, flops = 0.0, CALL_FLOPS * sum(products.values())
    if degrees and backend.plan(equation.system, degree).backend != TensorTrain.name:
        nbytes = sum(parts[k] * series_cost(q, k, 1)[0] for k in degrees)
        flops += sum(products[k] / k * series_cost(q, k, q)[1] for k in degrees)
    what = f"the reach energy of degree {degree} for {q} quantities"
    require_affordable(nbytes, flops, what, "lower the degree, or use fewer rows")


def _costates(states: States, targets: Targets, widened: bool) -> Array | Sampler:
    """Those of these values of z. The transform bends each away from its line, so `widened` adds others to an array."""
    q = len(targets.L)
    if states is None or callable(states):
        draw = targets.reached_by_noise if states is None else checked_sampler(states, q)
        return lambda rng, count: targets.linear_costates(draw(rng, count))
    given = np.asarray(states)
    size = np.linalg.norm(given @ targets.whitening.T) / np.sqrt(given.size)
    others = size * targets.reached_by_noise(np.random.default_rng(0), FEWEST_DRAWS if widened else 0)
    return targets.linear_costates(np.vstack([given, others]))


def _values(states: States, targets: Targets) -> Array:
    """Where to measure: the given values, or draws that the dual has not seen."""
    q, rng = len(targets.L), np.random.default_rng([0, 1])
    if states is None:
        return targets.reached_by_noise(rng, _DRAWS)
    return checked_sampler(states, q)(rng, _DRAWS) if callable(states) else checked_states("states", states, q)


def _inherited_errors(dual: Energy, targets: Targets, aimed: bool) -> tuple[dict[int, float] | None, bool]:
    """The errors, if the dual's own tell them, and whether they are or must be measured.

    A compressed dual was `aimed` at the costates of the values of interest, unless it is a plug-in's.
    """
    report = dual.report
    if aimed and report.scope is not Scope.ALL:  # the lowest nonlinear terms of the two are each other's negatives
        return report.errors if sum(map(bool, report.ranks.values())) <= 2 else None, True
    grown = {k: error * targets.condition ** (k / 2) for k, error in report.errors.items()}
    return (grown, False) if report.scope is Scope.ALL and max(grown.values()) <= _SUSPECT else (None, True)


def _shortfall(dual: Energy, error: float, tol: float | None) -> str | None:
    if tol is not None:
        cause = dual.report.warning or "the terms nearly cancel in the transform; loosen tol"
        return None if error <= tol else f"the reach energy errs by {error:.1e}, above tol={tol:g}: {cause}"
    if error <= LOST_DIGITS or dual.report.scope is not Scope.ALL:
        return dual.report.warning
    return (
        f"the reach energy has lost digits and keeps about {max(0, int(-np.log10(error)))}: the inputs barely move "
        "some combination of the rows of `of`; use fewer rows or more inputs"
    )

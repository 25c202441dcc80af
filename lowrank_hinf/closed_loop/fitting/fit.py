"""The call that fits a feedback, and compares it with the linear one and the series."""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...errors import warn_accuracy
from ...numerics.runtime.checks import integer, tolerance
from ...numerics.runtime.executors import AnyExecutor, require_executor
from ...plants.systems.system import is_truncated, warn_of_dropped_terms
from ...solver.compression.states import States
from ...solver.energy.function import Energy, checked_energy
from ...solver.energy.polynomial import equation_of
from ...solver.feedback.controller import law_of
from ...solver.hjb.limits import checked_limits, limit_columns, require_minimising, require_no_game
from ..common.state_sets import state_sets
from ..optimal.formulations import Departure
from ..optimal.solve import searching
from .controller import FittedController
from .report import Excess, FitReport, percent
from .rollouts import RolloutRunner, excess
from .training import Training, Trials
from .validation import Models

_LEAST_TOL = 1e-6
_NOISE = 0.01  # of tol: a simpler law that is no further above the best one is as good
_NAMED = 5
_TYPICAL = 160  # initial states, which the surrogate's basis must span


def fit_controller(
    energy: Energy,
    states: States,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    tol: float = 1e-2,
    seed: int = 0,
    executor: "AnyExecutor | None" = None,
) -> FittedController:
    """A state feedback that is fitted to optimal trajectories, so that its cost is near the optimum at your states.

    It is the linear feedback plus a correction, which vanishes to second order at the origin and fades far from the
    states. If the linear feedback or the energy's series does better, that is returned instead.

    Parameters
    ----------
    energy : Energy
        A future energy with eta > 0, or a regulator. It names the problem, so degree 2 will do.
    states : (count, n) array, or a function (rng, count) -> (count, n)
        The initial states that the law is for, at their true size. A third of an array is kept back for validation.
        With fewer than 24 states, the report holds for those states only. The law is simulated from every state, up
        to 2,000.
    limits : (lower, upper), optional
        On the inputs, as for `optimal_trajectory`. The law keeps them at every state.
    tol : float
        The share by which the cost may be above the optimal one in the mean. At worst it may be five times that.
    seed : int
    executor : a `concurrent.futures.Executor` or a Dask `Client`, optional
        For the trajectories. The result does not depend on it.

    Returns
    -------
    FittedController
        With an `AccuracyWarning` if it misses `tol`, or if some states have no optimal trajectory.

    Raises
    ------
    SolveError
        If none of the states has one.

    Examples
    --------
    >>> energy = lh.future_energy(lh.PolynomialSystem(A=1, B=1, C=1, F={3: -1}), degree=2, eta=1.0)
    >>> report = lh.fit_controller(energy, states=[[2.0], [4.0]]).report
    >>> print(report.law, report.worst < 0.01, f"{report.laws['linear'].worst:.1f}")
    fitted True 1.4
    """
    start = time.perf_counter()
    require_minimising(equation_of(checked_energy(energy)), "fit_controller applies")
    require_no_game(
        equation_of(energy), "fit_controller applies", "use game.controller(), or fit to the regulator without them"
    )
    bounds, tol = checked_limits(equation_of(energy), limits), tolerance("tol", tol, _LEAST_TOL)
    require_executor(executor)
    draws, choices = map(np.random.default_rng, np.random.SeedSequence(integer("seed", seed, 0)).spawn(2))
    sets = state_sets(states, equation := equation_of(energy), draws)
    with searching("fit", "use a coarser model, or loosen tol"):
        full = Departure(energy.truncate(2), limit_columns(equation, bounds))
        models = Models(full, RolloutRunner(tol, executor), sets.first(_TYPICAL), choices)
        law, trials = (training := Training(models, sets, choices)).run()
        laws, validation = {"fitted": law, "linear": full.linear_law}, training.validation
        if len(equation.degrees(energy.degree)) > 1:
            laws["series"] = law_of(energy.controller())
        reached = ~np.isnan(validation.least)
        costs = {
            name: validation.costs[reached] if name == "fitted" else models.costs(laws[name], validation)
            for name in laws
        }
        least = np.min([validation.least[reached], *costs.values()], axis=0)  # a law that beats it shows a local one
        excesses = {name: np.array(list(map(excess, of_law, least))) for name, of_law in costs.items()}
        figures, tried = {name: Excess.of(excesses[name]) for name in laws}, dict[str, Trials]()
        while (best := _best(figures, tol)) not in tried:  # the law that is returned has met all given states
            tried[best] = trials if best == "fitted" else training.tried(laws[best], costs[best])[0]
            figures[best] = replace(figures[best], failures=figures[best].failures + tried[best].failures)
    lost = np.reshape([x for x in models.lost.values() if sets.includes(x)], (-1, energy.system.n))
    unreachable = sets.names(lost)
    warning = _shortfall(figures[best], tol, unreachable, training)
    facts = sets.description(len(least)), unreachable, models.runner.count, tol, not warning, warning
    order = models.surrogate.order if models.is_reduced else None
    report = FitReport(best, figures, *facts, time.perf_counter() - start, lost, *tried[best][:2], order)
    if warning:
        warn_accuracy(warning)
    sizes = {"size": np.linalg.norm(validation.X[reached], axis=1)}
    controller = FittedController(energy, laws[best], bounds, report, sizes | excesses)
    if is_truncated(energy.system):
        X = training.visited()
        warn_of_dropped_terms(energy.system, X, controller(X.T).T, "fit", _NOISE * tol)
    return controller


def _best(figures: dict[str, Excess], tol: float) -> str:
    def rank(name: str) -> tuple[int, bool, float]:
        found, handicap = figures[name], ("linear", "series", "fitted").index(name) * _NOISE * tol
        return found.failures, not found.within(tol), found.mean + handicap

    return min(figures, key=rank)


def _shortfall(figures: Excess, tol: float, unreachable: list[str], training: Training) -> str | None:
    remarks = []
    if not figures.within(tol):
        fails = f", and it does not bring {figures.failures} state(s) to rest" if figures.failures else ""
        more = "" if training.sets.renewed else ", or give more"
        remarks.append(
            f"after {training.models.runner.count} trajectories the law misses tol={tol:g}: its cost is "
            f"{percent(figures.mean)} above the optimum in the mean and {percent(figures.worst)} at worst{fails}; "
            f"loosen tol, or use smaller or less varied states{more}"
        )
    if unreachable:
        named = ", ".join(unreachable[:_NAMED]) + (", …" if unreachable[_NAMED:] else "")
        remarks.append(
            f"{len(unreachable)} state(s) have no optimal trajectory that was found, so the law does not serve them "
            f"({named}); for the first, {training.models.reason}"
        )
    return ". ".join(remarks) or None

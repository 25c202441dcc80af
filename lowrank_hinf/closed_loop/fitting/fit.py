"""The call that fits a feedback, and compares it with the linear one and the series."""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import warn_accuracy
from ...numerics.runtime.checks import Array, tolerance
from ...numerics.runtime.executors import AnyExecutor, require_executor
from ...plants.systems.system import is_truncated, warn_of_dropped_terms
from ...solver.compression.states import States
from ...solver.energy.function import Energy, checked_energy
from ...solver.energy.polynomial import coefficients_of, equation_of
from ...solver.feedback.controller import law_of
from ...solver.feedback.law import Law
from ...solver.hjb.limits import checked_limits, limit_columns, require_minimising, require_no_game
from ..common.computing import computing, generators
from ..common.excess import Excess, excesses, percent
from ..common.regulation import Regulation
from ..common.state_sets import StateSets, abridged, state_sets
from .controller import FittedController
from .model_pair import ModelPair
from .report import FitReport, meets_tol
from .rollouts import RolloutRunner
from .training import RestTrials, TrainedLaw, Training

_LEAST_TOL = 1e-6  # the optimal costs are found to a small share of tol, which is then near their own limit
_NEGLIGIBLE = 0.01  # of tol; a simpler law that is no further above the best one is as good
_BY_SIMPLICITY = ("linear", "series", "fitted")


@dataclass(frozen=True)
class FitConstants:
    """For the start of a fit."""

    typical_states: int = 160  # initial states that the surrogate's basis must span


FIT = FitConstants()


class _Contest(NamedTuple):
    """The laws by name: the `winner` with its `trials`, and each one's `excesses` in the validation and `figures`."""

    winner: str
    trials: RestTrials
    excesses: dict[str, Array]
    figures: dict[str, Excess]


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
    started = time.perf_counter()
    equation = equation_of(checked_energy(energy))
    require_minimising(equation, "fit_controller applies")
    require_no_game(equation, "fit_controller applies", "use game.controller(), or fit to the regulator without them")
    bounds = checked_limits(equation, limits)
    tol = tolerance("tol", tol, _LEAST_TOL)
    require_executor(executor)
    for_states, for_choices = generators(seed)
    sets = state_sets(states, equation, for_states)
    with computing("fit", "use a coarser model, or loosen tol"):
        full = Regulation(equation, energy.coefficient(2), limit_columns(equation, bounds))
        models = ModelPair(full, RolloutRunner(tol, executor), sets.first(FIT.typical_states), for_choices)
        training = Training(models, sets, for_choices)
        trained = training.run()
        laws: dict[str, Law] = {"fitted": trained.law, "linear": full.linear_law}
        if len(equation.degrees(energy.degree)) > 1:
            laws["series"] = law_of(energy.controller())
        contest = _contest(laws, trained, training, models)
    validated = trained.validation.X[trained.validation.reachable]
    unreachable = np.reshape([x for x in models.unreachable.values() if sets.includes(x)], (-1, energy.system.n))
    warning = _shortfall(contest.figures[contest.winner], unreachable, sets, models)
    report = FitReport(
        law=contest.winner,
        laws=contest.figures,
        states=sets.description(len(validated)),
        unreachable=sets.names(unreachable),
        trajectories=models.runner.count,
        tol=tol,
        converged=not warning,
        warning=warning,
        seconds=time.perf_counter() - started,
        unreachable_states=unreachable,
        trials=contest.trials.states,
        returned=contest.trials.returned,
        order=models.reduced.surrogate.order if models.reduced.is_reduced else None,
    )
    if warning:
        warn_accuracy(warning)
    used = coefficients_of(energy) if contest.winner == "series" else {2: energy.coefficient(2)}
    validation = {"size": np.linalg.norm(validated, axis=1)} | contest.excesses
    controller = FittedController(laws[contest.winner], (used, energy.report), bounds, report, validation)
    if is_truncated(energy.system):
        X = training.visited()
        warn_of_dropped_terms(energy.system, X, controller(X.T).T, "fit", _NEGLIGIBLE * tol)
    return controller


def _contest(laws: dict[str, Law], trained: TrainedLaw, training: Training, models: ModelPair) -> _Contest:
    """Measure the other laws at the states of the validation. A law wins only once it has met the other states too."""
    validation = trained.validation
    costs = {"fitted": validation.costs[validation.reachable]}
    costs |= {name: models.rival_costs(law, validation) for name, law in laws.items() if name != "fitted"}
    # A law that beats the optimum shows that to be a local one.
    least = np.min([validation.least_costs[validation.reachable], *costs.values()], axis=0)
    found = {name: excesses(of_law, least) for name, of_law in costs.items()}
    figures = {name: Excess.of(of_law) for name, of_law in found.items()}
    trials: dict[str, RestTrials] = {}
    while (leader := _leader(figures, models.tol)) not in trials:
        if leader == "fitted":
            trials[leader] = trained.trials
        else:
            trials[leader], _ = training.tried(laws[leader], validation, costs[leader])
        figures[leader] = replace(figures[leader], failures=figures[leader].failures + trials[leader].failures)
    return _Contest(leader, trials[leader], found, figures)


def _leader(figures: dict[str, Excess], tol: float) -> str:
    """Rank the laws by their failures, then by whether they meet tol, and then by their mean."""

    def rank(name: str) -> tuple[int, bool, float]:
        handicap = _BY_SIMPLICITY.index(name) * _NEGLIGIBLE * tol
        return figures[name].failures, not meets_tol(figures[name], tol), figures[name].mean + handicap

    return min(figures, key=rank)


def _shortfall(figures: Excess, unreachable: Array, sets: StateSets, models: ModelPair) -> str | None:
    remarks = []
    if not meets_tol(figures, models.tol):
        fails = f", and it does not bring {figures.failures} state(s) to rest" if figures.failures else ""
        more = "" if sets.renewed else ", or give more"
        remarks.append(
            f"after {models.runner.count} trajectories the law misses tol={models.tol:g}: its cost is "
            f"{percent(figures.mean)} above the optimum in the mean and {percent(figures.worst)} at worst{fails}; "
            f"loosen tol, or use smaller or less varied states{more}"
        )
    if len(unreachable):
        remarks.append(
            f"{len(unreachable)} state(s) have no optimal trajectory that was found, so the law does not serve them "
            f"({abridged(sets.names(unreachable))}); for the first, {models.reason}"
        )
    return ". ".join(remarks) or None

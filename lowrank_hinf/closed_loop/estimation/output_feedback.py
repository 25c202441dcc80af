"""The call that designs a controller for a few noisy sensors, and measures it on the full plant."""

import time
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, warn_accuracy
from ...numerics.runtime.checks import Array, MatrixLike, integer, real_number, tolerance
from ...numerics.runtime.executors import AnyExecutor, gathered, require_executor
from ...plants.systems.system import is_truncated, warn_of_dropped_terms
from ...solver.compression.states import States
from ...solver.feedback.controller import Controller
from ...solver.hjb.limits import checked_limits, limit_columns, require_minimising
from ..common.law_file import energy_of, given_limits, unlimited
from ..common.state_sets import state_sets
from ..fitting.report import Excess, percent
from ..optimal.formulations import Undisturbed
from ..optimal.solve import searching
from ..simulation.sampled import Sensors
from .candidates import Choice
from .design import Design
from .filter import Filter
from .refusals import checked_track, require_detectable
from .result import OutputFeedback, OutputFeedbackReport, meets
from .tuning import Job, Tuner, excesses

_LEAST_TOL = 1e-4
_TRACKING_NOISE = 3  # standard deviations of a sample, which a tracked sensor may be off beside tol
_ADVICE = {
    "law": "the law, which loses those even with the whole state known; use smaller states, wider limits or "
    "fit_controller",
    "period": "the period: the law misses tol even with the whole state, if that is sampled so; shorten it",
    "order": "the filter's order of {order}, which leaves out too much of the plant; ask for a higher one, or give "
    "more varied states",
    "noise": "the noise, without which it meets tol; use better sensors, or sample faster",
    "sensors": "the sensors, from which no filter that was tried learns the state fast enough, even without noise; add "
    "some, or move them",
}
_HIGHEST_ORDER = (
    "our reduction of the plant, whose highest order of {order} leaves out too much of it; give more varied states"
)


class _Validation(NamedTuple):
    """A filter on the full plant: the excess costs by name, its errors in tracking if any, and the cause of a miss."""

    controller: Filter
    excesses: dict[str, Array]
    tracking_errors: list[Array]
    cause: str | None


def output_feedback(
    law: Controller,
    states: States,
    period: float,
    sensors: MatrixLike | None = None,
    noise: ArrayLike = 0.0,
    *,
    order: int | None = None,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    track: ArrayLike | None = None,
    tol: float = 0.05,
    seed: int = 0,
    executor: "AnyExecutor | None" = None,
) -> OutputFeedback:
    """A sampled controller that needs only sensors: an extended Kalman filter of low order, which feeds the law.

    The order and the filter's noise are chosen by closed-loop trials, and the linearised loop with the full plant is
    verified to be stable. All signals are those of the law's system, and
    so deviations if that came from `about`.

    Parameters
    ----------
    law : ``energy.controller()``, or the result of `fit_controller`
        It names the system and the cost.
    states : as for `fit_controller`
    period : float
        The time between two samples. The input is held for as long.
    sensors : (p, n) matrix, optional
        The measurement is ``sensors @ x``. By default it is the system's output.
    noise : float or (p,) array
        The standard deviation of one sample.
    order : int, optional
        That of the filter. A model with fewer directions that matter keeps only those.
    limits : (lower, upper), optional
        On the inputs. Those of the law hold too.
    track : list of sensors, optional
        At most as many as there are inputs. They settle at the reference, also under a constant load and on a plant
        that differs from the model.
    tol : float
        The share by which the median cost may be above that of the law with the whole state.
    seed : int
    executor : a `concurrent.futures.Executor` or a Dask `Client`, optional
        For the trials. The result does not depend on it.

    Returns
    -------
    OutputFeedback
        With an `AccuracyWarning` if it misses `tol` or loses a state. That names the cause.

    Raises
    ------
    InfeasibleError
        If no sensor sees an unstable mode, or the period is too long.

    Examples
    --------
    >>> import numpy as np
    >>> plant = lh.NonlinearSystem.from_function(lambda x, u: [x[1], np.sin(x[0]) + u[0]], 2, 1)
    >>> law = lh.regulator(plant, degree=4).controller()
    >>> loop = lh.output_feedback(law, [[0.5, 0], [-1, 0]], period=0.05, sensors=[1, 0], noise=1e-3, tol=0.1)
    >>> print(loop.report.order, loop.report.failures)
    2 0
    """
    start = time.perf_counter()
    if not isinstance(law, Controller):
        raise InputError(f"law must come from energy.controller() or fit_controller, not be a {type(law).__name__}")
    equation = unlimited(law).equation
    require_minimising(equation, "output_feedback applies")
    if not (period := real_number("period", period)) > 0:
        raise InputError(f"period must be positive, not {period}")
    read, tol = Sensors.checked(equation.system, sensors, noise), tolerance("tol", tol, _LEAST_TOL)
    tracked = checked_track(track, len(read.noise), int((equation.players > 0).sum()))
    order = None if order is None else integer("order", order, 1)
    require_executor(executor)
    draws, choices = map(np.random.default_rng, np.random.SeedSequence(integer("seed", seed, 0)).spawn(2))
    bounds = [b for b in (given_limits(law), checked_limits(equation, limits)) if b is not None]
    tightest = (np.max([b[0] for b in bounds], axis=0), np.min([b[1] for b in bounds], axis=0)) if bounds else None
    sets = state_sets(states, equation, draws)
    full = Undisturbed(energy_of(law).truncate(2), limit_columns(equation, tightest))
    with searching("output feedback", "use a coarser model, or a longer period"):
        require_detectable(read.gauge(equation))
        design = Design(full, unlimited(law), read, period, tracked, sets, tol, choices)
        tuner = Tuner(design.candidates, design.trial, design.baseline, tol, executor)
        choice, X = tuner.best(order), sets.validation_set()
        trial, baseline = design.on_full(X)
        lost = int((baseline == np.inf).sum())

        def validated(choice: Choice) -> _Validation:
            controller, lqg = design.candidates.filter(choice), design.candidates.filter(tuner.lqg(choice))
            jobs = [Job(trial, controller), Job(trial, lqg), Job(trial, controller, tracking=True)][: 2 + bool(tracked)]
            costs, linear_costs, *errors = gathered(executor, Job.run, jobs, "validation")
            found = {"filter": excesses(costs, baseline), "LQG": excesses(linear_costs, baseline)}
            if meets(Excess.of(found["filter"]), tol):
                cause = None
            elif lost == len(X) or meets(Excess.of(found["filter"][baseline < np.inf]), tol):
                cause = "law"
            else:
                cause = design.cause(tuner, choice, order, trial, baseline, tol)
            return _Validation(controller, found, errors, cause)

        controller, found, errors, cause = validated(choice)
        if cause == "order" and order is None and choice.order < design.candidates.top:
            choice = choice._replace(order=design.candidates.top)
            controller, found, errors, cause = validated(choice)
        figures = Excess.of(found["filter"])
        growth = trial.loop.growth_rate(controller)
    remarks = []
    if cause:
        advice = _HIGHEST_ORDER if cause == "order" and choice.order == design.candidates.top else _ADVICE[cause]
        remarks.append(_shortfall(figures, lost, len(X), tol, growth, advice.format(order=choice.order)))
    error = float(np.median(errors[0])) if errors else None
    if (
        error is not None
        and not error <= tol + _TRACKING_NOISE * (read.noise / controller.readings)[list(tracked)].max()
    ):
        remarks.append(
            f"under set points and loads the tracked sensors stay {percent(error)} of their typical size away; give "
            "states that cover the set points, or use more sensors or wider limits"
        )
    warning = ". ".join(remarks) or None
    report = OutputFeedbackReport(
        controller.model.n, choice.basis, figures.mean, figures.median, figures.worst, figures.failures,
        Excess.of(found["LQG"]), lost, error, trial.horizon,
        sets.description(len(X)), tol, not warning, cause, warning, time.perf_counter() - start,
    )  # fmt: skip
    if warning:
        warn_accuracy(warning)
    if is_truncated(equation.system):
        visited = design.visited()
        warn_of_dropped_terms(equation.system, visited, law(visited.T).T, "output feedback", tol / 100)
    validation = {"size": np.linalg.norm(X, axis=1)} | found
    return OutputFeedback(law, controller, read, design.candidates.basis(choice), report, validation)


def _shortfall(figures: Excess, lost: int, count: int, tol: float, growth: float, advice: str) -> str:
    """`growth` is the rate of the linearised loop."""
    fails = f"loses {figures.failures} of {count} states" + f" (the law itself loses {lost})" * bool(lost)
    if growth >= 0:
        fails += f", as its sampled loop is unstable, with a mode that grows at the rate {growth:.3g}"
    costs = f"costs {percent(figures.median)} more than the law in the median and {percent(figures.mean)} in the mean"
    parts = [fails] * bool(figures.failures) + [costs] * (figures.failures < count)
    return f"the controller misses tol={tol:g}: it {' and '.join(parts)}. The cause is {advice}"

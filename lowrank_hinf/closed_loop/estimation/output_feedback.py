"""The call that designs a controller for a few noisy sensors, and measures it on the full plant."""

import time

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, warn_accuracy
from ...numerics.runtime.checks import Array, MatrixLike, integer, tolerance
from ...numerics.runtime.executors import AnyExecutor, require_executor
from ...plants.systems.system import is_truncated, warn_of_dropped_terms
from ...solver.compression.states import States
from ...solver.feedback.controller import Controller, given_limits, source_of, unlimited
from ...solver.hjb.limits import Limits, checked_limits, limit_columns, require_minimising
from ..common.computing import computing, generators
from ..common.detectability import require_detectable
from ..common.excess import Excess, percent
from ..common.regulation import Regulation
from ..common.state_sets import state_sets
from ..simulation.sampled import Sensors, checked_period
from .design import Design
from .refusals import checked_track
from .result import OutputFeedback, OutputFeedbackReport
from .tuning import Tuner
from .validation import ValidatedFilter, Validator

_LEAST_TOL = 1e-4  # sampling alone costs more than that at any period for which trials can be run
_NEGLIGIBLE = 0.01  # of tol, for the terms that a Taylor polynomial left out of the plant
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
    started = time.perf_counter()
    if not isinstance(law, Controller):
        raise InputError(f"law must come from energy.controller() or fit_controller, not be a {type(law).__name__}")
    equation = unlimited(law).equation
    require_minimising(equation, "output_feedback applies")
    period = checked_period(period)
    sensing = Sensors.checked(equation.system, sensors, noise)
    tol = tolerance("tol", tol, _LEAST_TOL)
    tracked = checked_track(track, len(sensing.noise), int((equation.players > 0).sum()))
    order = None if order is None else integer("order", order, 1)
    require_executor(executor)
    for_states, for_choices = generators(seed)
    bounds = _tightest(given_limits(law), checked_limits(equation, limits))
    sets = state_sets(states, equation, for_states)
    coefficients, _ = source_of(law)
    full = Regulation(equation, coefficients[2], limit_columns(equation, bounds), undisturbed=True)
    with computing("output feedback", "use a coarser model, or a longer period"):
        require_detectable(sensing.measurement_model(equation))
        design = Design(full, unlimited(law), sensing, period, tracked, sets, tol, for_choices)
        tuner = Tuner(design.candidates, design.trial, design.law_costs, tol, executor)
        choice = tuner.best(order)
        X = sets.validation_set()
        found = Validator(design, tuner, X, order, tol, executor).validated(choice)
    figures = Excess.of(found.excesses)
    remarks = [_missed_cost(found, tol, design.candidates.highest_order), _missed_tracking(found, tol, sensing.noise)]
    warning = ". ".join(filter(None, remarks)) or None
    report = OutputFeedbackReport(
        order=found.controller.model.n,
        basis=found.choice.basis,
        mean=figures.mean,
        median=figures.median,
        worst=figures.worst,
        failures=figures.failures,
        lqg=Excess.of(found.lqg_excesses),
        law_failures=found.law_failures,
        tracking_error=found.tracking_error,
        horizon=design.trial.horizon,
        states=sets.description(len(X)),
        tol=tol,
        converged=not warning,
        cause=found.cause,
        warning=warning,
        seconds=time.perf_counter() - started,
    )
    if warning:
        warn_accuracy(warning)
    if is_truncated(equation.system):
        visited = design.visited()
        warn_of_dropped_terms(equation.system, visited, law(visited.T).T, "output feedback", _NEGLIGIBLE * tol)
    validation = {"size": np.linalg.norm(X, axis=1), "filter": found.excesses, "LQG": found.lqg_excesses}
    return OutputFeedback(law, found.controller, sensing, design.candidates.basis(found.choice), report, validation)


def _tightest(of_law: Array | None, given: Limits | None) -> Limits | None:
    bounds = [each for each in (of_law, given) if each is not None]
    if not bounds:
        return None
    return np.max([lower for lower, _ in bounds], axis=0), np.min([upper for _, upper in bounds], axis=0)


def _missed_cost(found: ValidatedFilter, tol: float, highest_order: int) -> str | None:
    if found.cause is None:
        return None
    figures = Excess.of(found.excesses)
    count = len(found.excesses)
    faults = []
    if figures.failures:
        loses = f"loses {figures.failures} of {count} states"
        if found.law_failures:
            loses += f" (the law itself loses {found.law_failures})"
        if found.growth_rate >= 0:
            loses += f", as its sampled loop is unstable, with a mode that grows at the rate {found.growth_rate:.3g}"
        faults.append(loses)
    if figures.failures < count:
        faults.append(
            f"costs {percent(figures.median)} more than the law in the median and {percent(figures.mean)} in the mean"
        )
    has_no_higher_order = found.cause == "order" and found.choice.order == highest_order
    advice = (_HIGHEST_ORDER if has_no_higher_order else _ADVICE[found.cause]).format(order=found.choice.order)
    return f"the controller misses tol={tol:g}: it {' and '.join(faults)}. The cause is {advice}"


def _missed_tracking(found: ValidatedFilter, tol: float, noise: Array) -> str | None:
    if found.tracking_error is None:
        return None
    relative_noise = (noise / found.controller.sensor_sizes)[list(found.controller.track)].max()
    if found.tracking_error <= tol + _TRACKING_NOISE * relative_noise:
        return None
    return (
        f"under set points and loads the tracked sensors stay {percent(found.tracking_error)} of their typical size "
        "away; give states that cover the set points, or use more sensors or wider limits"
    )

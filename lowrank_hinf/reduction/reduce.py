"""The call that reduces a system: it tries the methods, measures each, and keeps the best."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..closed_loop.simulation.run import Method, Options
from ..closed_loop.simulation.signals import Signal
from ..errors import InfeasibleError, InputError, LowrankHinfError, message_of, out_of_memory, warn_accuracy
from ..numerics.runtime.checks import energy_degree, integer, real_number
from ..numerics.runtime.progress import progress
from ..plants.systems.system import System
from ..solver.backends.registry import BackendLike, resolve
from ..solver.hjb.equation import Equation
from .energy_pair import LinearPart, is_dense
from .methods import METHODS, Task, energies_of, linear_bases
from .reduced_model import ReducedModel, ReductionReport
from .trial import ResponseComparison, Result
from .unstable import Unstable
from .work import require_reduction

_USELESS = 1.0  # a relative error that the output zero would achieve
_DENSE_UP_TO = 300  # states; up to here the dense Riccati solver, which resolves weaker modes, takes no time


def reduce(
    system: System,
    order: int,
    inputs: Signal | Sequence[Signal] | None = None,
    t_span: ArrayLike = (0, 10),
    eta: float = 0.0,
    degree: int = 4,
    method: Literal["auto", "linear", "gramians", "manifold"] = "auto",
    *,
    gamma: float | None = None,
    backend: BackendLike = "auto",
    rtol: float = 1e-8,
    integrator: Method = "Radau",
    match_dc: bool = False,
) -> ReducedModel:
    """A polynomial system of `order` states with nearly the same outputs, and its error on typical inputs.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    order : int
    inputs : function from time to (m,), or a list of them
        Typical of use. The full model is simulated once on each, from rest. Other inputs are not covered. "linear" and
        "manifold" also work without any, and then have no measured error.
    t_span : (start, end)
    eta, gamma : as for `future_energy`
        At eta = 0, unstable and integrating modes are kept exactly and the rest is balanced, by the method "linear".
    degree, backend : those of the energies behind "manifold"
    method : str
        "linear" projects on the modes of the linearisation, and "gramians" on those of Gramians that the nonlinear
        terms have added to. "manifold" restricts to the curved manifold of nonlinear balancing. "auto" keeps the best.
    rtol, integrator : the `rtol` and the `method` of `simulate`, for the full model and for each candidate
        A candidate that takes over ten times the steps of the full model counts as failed.
    match_dc : bool
        Make the linear part's gain at zero frequency exact, by singular perturbation. That adds a feedthrough.

    Returns
    -------
    ReducedModel
        One that blew up comes with an `AccuracyWarning`, and with ``report.converged`` False.

    Examples
    --------
    >>> system = lh.models.burgers(elements=32).system
    >>> lh.reduce(system, order=4, method="linear", match_dc=True).system
    PolynomialSystem(n=4, inputs=4, outputs=4, F=[2], dense, feedthrough)
    """
    start = time.perf_counter()
    by_gamma = gamma is not None and (eta is None or real_number("eta", eta) == 0)
    equation = Equation.checked(system, "future", None if by_gamma else eta, gamma)
    order, degree, chosen = integer("order", order, 1), energy_degree(degree), resolve(backend)
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        raise InputError(f"method must be one of auto, {', '.join(METHODS)}, not {method!r}")
    if order > system.n:
        raise InputError(f"order={order} exceeds the {system.n} states of the system, and so its numerical rank")
    if inputs is None and method in ("auto", "gramians"):
        raise InputError(f'method "{method}" needs inputs: a function of time, or a list of them, typical of use')
    if not isinstance(match_dc, bool | np.bool_):
        raise InputError(f"match_dc must be True or False, not {match_dc!r}")
    options = Options.checked("integrator", integrator, rtol)
    require_reduction(equation, order, degree, chosen, method == "manifold")
    trial = None if inputs is None else ResponseComparison(system, inputs, t_span, options)
    with progress("reducing"), out_of_memory("the reduction", "lower the order or the degree"):
        exact = system.n <= _DENSE_UP_TO or (method == "manifold" and is_dense(chosen, equation, degree))
        task = Task(equation.model, _linear_part(equation, exact, order), order, degree, chosen, bool(match_dc))
        try:
            if method in ("gramians", "manifold"):
                energies_of(task, method)
            if method in ("linear", "manifold") or isinstance(task.linear, Unstable):
                linear_bases(task)  # refuses the order before any simulation
            if trial is None:
                return _announced(_unmeasured(task, method, start))
            trial.run()
            task = replace(task, samples=(*trial.samples, trial.amplitude))
            return _announced(_best(task, trial, list(METHODS) if method == "auto" else [method], start))
        finally:
            if isinstance(task.linear, LinearPart):
                task.linear.release()


def _linear_part(equation: Equation, exact: bool, order: int) -> LinearPart | Unstable:
    try:
        return LinearPart.of(equation, exact).resolving(order)
    except InfeasibleError:
        if equation.eta:
            raise
    return Unstable.of(equation.model, order)


def _unmeasured(task: Task, method: str, start: float) -> ReducedModel:
    found = next(METHODS[method](task))
    report = ReductionReport(method, {}, {}, None, not found.warning, found.warning, time.perf_counter() - start)
    return ReducedModel(found.system, found.embedding.for_user(task.model.scaling), report, {})


def _best(task: Task, trial: ResponseComparison, methods: list[str], start: float) -> ReducedModel:
    results: dict[str, Result] = {}
    refusals: dict[str, LowrankHinfError] = {}
    for name in methods:
        try:
            with progress(name):
                results[name] = min(map(trial.result, METHODS[name](task)), key=lambda result: result.error)
        except LowrankHinfError as error:
            refusals[name] = error
    if not results:
        highest = refusals.get("gramians") if isinstance(task.linear, LinearPart) else None  # in its rank
        raise highest or next(iter(refusals.values()))
    method = min(results, key=lambda name: results[name].error)
    best, warning = results[method], None
    if best.error >= _USELESS:
        what = best.failure or f"has a relative output error of {best.error:.1e}"
        others = ", and no other method does better" if len(methods) > 1 else '; try method="auto"'
        warning = f'the reduced model of method "{method}" {what}{others}; use another order, or smaller inputs'
    failures = {name: result.failure for name, result in results.items() if result.failure}
    report = ReductionReport(
        method=method,
        errors={name: results[name].error if name in results else np.inf for name in methods},
        failures=failures | {name: message_of(error) for name, error in refusals.items()},
        speedup=None if best.failure else trial.seconds / best.seconds,
        converged=not warning,
        warning=warning,
        seconds=time.perf_counter() - start,
    )
    responses = {"t": trial.t, "full": trial.outputs} | {name: result.outputs for name, result in results.items()}
    embedding = best.candidate.embedding.for_user(task.model.scaling)
    return ReducedModel(best.candidate.system, embedding, report, responses)


def _announced(model: ReducedModel) -> ReducedModel:
    if model.report.warning:
        warn_accuracy(model.report.warning)
    return model

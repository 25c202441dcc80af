"""The calls that give an energy's true value at a state, and the error of its series there."""

import time

import numpy as np
from numpy.typing import ArrayLike

from ...errors import warn_accuracy
from ...numerics.runtime.checks import Array, Values, one_state, state_batch, tolerance
from ...numerics.runtime.progress import progress
from ...plants.systems.system import is_truncated, warn_of_dropped_terms
from ...solver.energy.function import Energy, checked_energy
from ...solver.energy.polynomial import series_value
from ..common.computing import computing
from ..common.state_sets import abridged, moving_rows
from .continuation import OutOfReach
from .formulations import Formulation, formulation_of
from .local_search import Optimum
from .samples import Samples
from .search import search_by_surrogate
from .trajectory import OptimalTrajectory, TrajectoryReport

_LEAST_TOL = 1e-12  # below that, rounding of the objective decides


def optimal_trajectory(
    energy: Energy, x: ArrayLike, *, limits: tuple[ArrayLike, ArrayLike] | None = None, tol: float = 1e-6
) -> OptimalTrajectory:
    """The energy itself at x, not its series, with the trajectory and the input that attain it.

    The optimum is local. Where it is far from the series, several first guesses are tried, and the best result is kept.

    Parameters
    ----------
    energy : Energy
        It names the problem: the system, the kind, eta and the weights. Any degree and backend will do.
    x : what ``energy(x)`` takes: one state, one costate for the dual, or one value z for a reach energy
    limits : (lower, upper), optional
        On the inputs, for a future energy with eta > 0 or a regulator. Each is a scalar or of shape (m,), with
        lower < 0 < upper, and may be infinite.
    tol : float
        For the relative error of the value. The gradient and the trajectory are less accurate, by up to its root.

    Returns
    -------
    OptimalTrajectory
        With an `AccuracyWarning` if it misses `tol`.

    Raises
    ------
    SolveError
        If the search gives up. It says why, and up to which fraction of x it found a trajectory.

    Examples
    --------
    >>> system = lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1})  # x' = -x - x³ + u, y = x
    >>> energy = lh.future_energy(system, degree=2, eta=0.0)
    >>> print(f"{lh.optimal_trajectory(energy, 1.0).value:.4f}")  # log(1 + x²) / 4
    0.1733
    """
    started = time.perf_counter()
    formulation = formulation_of(checked_energy(energy), limits)
    argument = one_state("x", x, energy.coefficient(2).shape[0])
    tol = tolerance("tol", tol, _LEAST_TOL)
    with computing("optimal trajectory"):
        if _is_at_rest(formulation, argument):
            return _resting(formulation, argument, tol, time.perf_counter() - started)
        found = search_by_surrogate(formulation, argument, tol)
        problem = found.optimum.problem
        path = found.optimum.path
        samples = Samples.of(problem, path)
        gradient = formulation.gradient(problem, path)
    warning = _shortfall(found.optimum, tol)
    report = TrajectoryReport(
        error=found.optimum.error,
        tol=tol,
        converged=not warning,
        warning=warning,
        starts=found.starts,
        disagreed=found.disagreed,
        sweeps=found.sweeps,
        seconds=time.perf_counter() - started,
    )
    if warning:
        warn_accuracy(warning)
    if is_truncated(energy.system):
        _warn_of_dropped_terms([found.optimum], "optimal trajectory")
    return OptimalTrajectory(formulation.value(problem, path), gradient, problem, samples, report)


def truncation_error(energy: Energy, states: ArrayLike, tol: float = 1e-6) -> Values:
    """The relative error of the series: ``energy(x) / optimal_trajectory(energy, x).value - 1``.

    `report.errors` covers the terms that an energy has. This also covers those that it leaves out.

    Parameters
    ----------
    energy : Energy
    states : one state (n,) or a batch (..., n), of what the energy takes
    tol : float
        For the true values, and so the absolute accuracy of a small result.

    Returns
    -------
    float, or (...) array
        In a batch, a state without a trajectory gives NaN, and all such states together one `AccuracyWarning`. A
        single one raises `SolveError`.

    Examples
    --------
    >>> system = lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1})  # x' = -x - x³ + u, y = x
    >>> energy = lh.future_energy(system, degree=4, eta=0.0)
    >>> print(lh.truncation_error(energy, [[0.3], [1.0]]).round(3))
    [-0.003 -0.279]
    """
    X, batch = state_batch("states", states, checked_energy(energy).coefficient(2).shape[0])
    values = true_values(energy, X, tol, strict=not batch)
    return relative_errors(energy, X, values).reshape(batch)[()]


def relative_errors(energy: Energy, X: Array, values: Array) -> Array:
    """Give the error of the series at each row, against the true values. It is zero where both vanish to rounding."""
    formulation = formulation_of(energy, None)
    series = series_value(energy, X)
    roundings = [
        0.0 if value else formulation.rounding(formulation.problem(x)) for x, value in zip(X, values, strict=True)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(series - values) <= roundings, 0.0, series / values - 1)


def true_values(energy: Energy, X: Array, tol: float, strict: bool = False) -> Array:
    """Give the true value at each row. All that went wrong is said in one warning.

    A row without a trajectory gives NaN, or raises `OutOfReach` if the call is `strict`.
    """
    formulation = formulation_of(energy, None)
    tol = tolerance("tol", tol, _LEAST_TOL)
    values = np.zeros(len(X))
    failures: dict[int, str] = {}
    shortfalls: dict[int, str] = {}
    optima: list[Optimum] = []  # kept only where they are needed for a warning
    with computing("true values"), progress("states", len(X)) as advance:
        for row, argument in enumerate(X):
            try:
                optimum = (
                    None
                    if _is_at_rest(formulation, argument)
                    else search_by_surrogate(formulation, argument, tol).optimum
                )
            except OutOfReach as failure:
                if strict:
                    raise
                optimum = None
                values[row] = np.nan
                failures[row] = str(failure)
            if optimum is not None:
                values[row] = formulation.value(optimum.problem, optimum.path)
                if shortfall := _shortfall(optimum, tol):
                    shortfalls[row] = shortfall
                if is_truncated(energy.system):
                    optima.append(optimum)
            advance(1)
    kinds = {"give NaN": failures, "miss tol": shortfalls}
    remarks = [_remark(reasons, len(X), what) for what, reasons in kinds.items() if reasons]
    if remarks:
        warn_accuracy(". ".join(remarks))
    if optima:
        _warn_of_dropped_terms(optima, "true value")
    return values


def _is_at_rest(formulation: Formulation, argument: Array) -> bool:
    x = argument if formulation.arrives else formulation.problem(argument).start
    return not moving_rows(x[None])[0]


def _resting(formulation: Formulation, argument: Array, tol: float, seconds: float) -> OptimalTrajectory:
    """Give the trajectory that stays at the origin."""
    problem = formulation.problem(argument)
    report = TrajectoryReport(
        error=0.0, tol=tol, converged=True, warning=None, starts={}, disagreed=False, sweeps=0, seconds=seconds
    )
    return OptimalTrajectory(0.0, np.zeros(len(argument)), problem, Samples.at_rest(problem), report)


def _remark(reasons: dict[int, str], count: int, what: str) -> str:
    """Say what happened to some rows, with the reason for the first."""
    rows = f"row{'s' if len(reasons) > 1 else ''} {abridged([str(row) for row in reasons])}"
    return f"{len(reasons)} of {count} states {what} ({rows}); for the first, {next(iter(reasons.values()))}"


def _warn_of_dropped_terms(optima: list[Optimum], what: str) -> None:
    """Warn if the terms that a Taylor polynomial left out of the plant matter along these trajectories."""
    equation = optima[0].problem.equation
    scaling = equation.model.scaling
    X = np.hstack([optimum.path.X for optimum in optima])
    U = np.hstack([optimum.problem.inputs(optimum.path) for optimum in optima])
    warn_of_dropped_terms(equation.system, scaling.states.times(X), scaling.inputs.times(U), what)


def _shortfall(optimum: Optimum, tol: float) -> str | None:
    if optimum.cause is None:
        return None
    return (
        f"the value of the optimal trajectory errs by {optimum.error:.1e}, above tol={tol:g}: {optimum.cause}; "
        "loosen tol"
    )

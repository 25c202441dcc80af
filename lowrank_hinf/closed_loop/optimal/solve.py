"""The calls that give an energy's true value at a state, and the error of its series there."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, out_of_memory, warn_accuracy
from ...numerics.runtime.checks import Array, Values, one_state, state_batch, tolerance
from ...numerics.runtime.progress import progress
from ...numerics.runtime.threads import own_threads
from ...plants.systems.system import is_truncated, warn_of_dropped_terms
from ...solver.energy.function import Energy, checked_energy
from ...solver.energy.polynomial import series_value
from .formulations import Formulation, formulation_of
from .search import Found, OutOfReach, search_by_surrogate
from .trajectory import OptimalTrajectory, Samples, TrajectoryReport

_LEAST_TOL = 1e-12
_RANGE = 1e140  # of a state and of its inverse, so that squares stay within float64
_NAMED = 5  # states that a warning lists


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
    start, kind = time.perf_counter(), formulation_of(checked_energy(energy), limits)
    argument, tol = one_state("x", x, energy.coefficient(2).shape[0]), tolerance("tol", tol, _LEAST_TOL)
    with searching("optimal trajectory"):
        if is_at_rest(kind, argument):
            problem = kind.problem(argument)
            n, m = len(problem.start), energy.system.inputs
            samples = Samples(np.zeros(1), np.zeros((n, 1)), np.zeros((n, 1)), np.zeros((m, 1)))
            report = TrajectoryReport(0.0, tol, True, None, {}, False, 0, time.perf_counter() - start)
            return OptimalTrajectory(0.0, np.zeros(len(argument)), problem, samples, report)
        found = search_by_surrogate(kind, argument, tol)
        problem, path, warning = found.optimum.problem, found.optimum.path, _shortfall(found, tol)
        samples, gradient = Samples.of(problem, path), kind.gradient(problem, path)
    facts = found.starts, found.disagreed, found.sweeps, time.perf_counter() - start
    report = TrajectoryReport(found.optimum.error, tol, not warning, warning, *facts)
    if warning:
        warn_accuracy(warning)
    _warn_of_dropped_terms([found], "optimal trajectory")
    return OptimalTrajectory(kind.value(problem, path), gradient, problem, samples, report)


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
    """Of the series at the rows of X. Zero where it vanishes to rounding, and the true value does too."""
    kind, series = formulation_of(energy, None), series_value(energy, X)
    rounding = [0.0 if value else kind.rounding(kind.problem(x)) for x, value in zip(X, values, strict=True)]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(series - values) <= rounding, 0.0, series / values - 1)


def true_values(energy: Energy, X: Array, tol: float, strict: bool = False) -> Array:
    """At each row. Unless `strict`, one without a trajectory gives NaN. All that went wrong is said in one warning."""
    kind, tol, values = formulation_of(energy, None), tolerance("tol", tol, _LEAST_TOL), np.zeros(len(X))
    lost: dict[int, OutOfReach] = {}
    inaccurate: dict[int, str] = {}
    truncated: list[Found] = []
    with searching("true values"), progress("states", len(X)) as advance:
        for row, argument in enumerate(X):
            try:
                if not is_at_rest(kind, argument):
                    found = search_by_surrogate(kind, argument, tol)
                    values[row] = kind.value(found.optimum.problem, found.optimum.path)
                    truncated += [found] if is_truncated(energy.system) else []
                    inaccurate |= {row: text} if (text := _shortfall(found, tol)) else {}
            except OutOfReach as failure:
                if strict:
                    raise
                values[row], lost[row] = np.nan, failure
            advance(1)
    remarks = [
        f"{len(rows)} of {len(X)} states {what} ({listed(list(rows))}); for the first, {next(iter(rows.values()))}"
        for rows, what in ((lost, "give NaN"), (inaccurate, "miss tol"))
        if rows
    ]
    if remarks:
        warn_accuracy(". ".join(remarks))
    _warn_of_dropped_terms(truncated, "true value")
    return values


def listed(rows: list[int]) -> str:
    return f"row{'s' if len(rows) > 1 else ''} {', '.join(map(str, rows[:_NAMED]))}{', …' if rows[_NAMED:] else ''}"


def is_at_rest(kind: Formulation, argument: Array) -> bool:
    return not moving_rows(argument[None] if kind.arrives else kind.problem(argument).start[None])[0]


def moving_rows(X: Array) -> Array:
    """Which are not zero. Refuses any whose cost float64 cannot hold."""
    sizes = np.abs(X).max(axis=1)
    if len(extreme := sizes[(sizes > _RANGE) | ((sizes < 1 / _RANGE) & (sizes > 0))]):
        raise InputError(f"a state of size {extreme[0]:.0e} has no cost in float64; use states of a typical size")
    return sizes > 0


@contextmanager
def searching(label: str, advice: str = "loosen tol") -> Iterator[None]:
    """A trial step may overflow, which only shortens it."""
    with progress(label), own_threads(), np.errstate(all="ignore"), out_of_memory(f"the {label}", advice):
        yield


def _warn_of_dropped_terms(found: list[Found], what: str) -> None:
    if found and is_truncated((equation := found[0].optimum.problem.equation).system):
        paths, scaling = [(each.optimum.problem, each.optimum.path) for each in found], equation.model.scaling
        X = np.hstack([path.X for _, path in paths])
        U = np.hstack([problem.inputs(path.offsets, path.X)[0] for problem, path in paths])
        warn_of_dropped_terms(equation.system, scaling.states.times(X), scaling.inputs.times(U), what)


def _shortfall(found: Found, tol: float) -> str | None:
    error, cause = found.optimum.error, found.optimum.cause
    return cause and f"the value of the optimal trajectory errs by {error:.1e}, above tol={tol:g}: {cause}; loosen tol"

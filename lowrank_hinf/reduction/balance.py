"""The call that balances a system: two energies, the transformation, and a second try where its error asks for one."""

import time
from dataclasses import dataclass, replace

import numpy as np

from ..errors import SolveError, out_of_memory, warn_accuracy
from ..numerics.runtime.checks import energy_degree, integer
from ..numerics.runtime.progress import progress
from ..numerics.runtime.threads import own_threads
from ..plants.systems.system import System
from ..solver.backends.options import tolerance_of, with_options
from ..solver.backends.protocol import Backend
from ..solver.backends.registry import BackendLike, resolve
from ..solver.hjb.equation import Equation
from ..solver.hjb.report import Scope
from .accuracy import Accuracy, measure
from .balancing import Balancing, BalancingReport
from .energy_pair import LinearPart, Side, is_dense, solve_pair
from .modes import Modes
from .transformation import Transformation, transformation
from .work import require_balancing

_EXACT_TOL = 1e-6  # what exact energies are held to, since weak modes lose digits
_LINEAR_SHARE = 0.01  # of the tolerance, for σ_i²(0) of a mode that is kept unasked: the higher terms lose more
_NEARLY_EQUAL = 5e-5  # a relative gap that magnifies the mixed terms of Φ beyond any use
_RETRIES, _RETRY_MARGIN, _MOST_TIGHTENING = 2, 2, 100
_FINEST_TOL = 1e-12
_METHODS = {
    True: "measured against the exact energies along curves, plus their rounding: estimated or, where large, measured",
    False: "measured against optimal trajectories of the full model, from curves along each mode and mixtures",
}


@dataclass(frozen=True, eq=False)
class _Attempt:
    sides: tuple[Side, Side]
    found: Transformation
    accuracy: Accuracy

    @property
    def exact(self) -> bool:
        return all(side.energy.report.scope is Scope.ALL for side in self.sides)

    @property
    def error(self) -> float:
        return float(self.accuracy.by_degree.max())


def balance(
    system: System,
    degree: int,
    eta: float | None = None,
    modes: int | None = None,
    *,
    gamma: float | None = None,
    backend: BackendLike = "auto",
) -> Balancing:
    """The singular value functions of a system, and its input-normal, output-diagonal transformation.

    Parameters
    ----------
    system, degree, eta, gamma : as for `future_energy`
        `degree` is that of the two energies.
    modes : int, optional
        How many leading modes to balance. By default, all that come out within the tolerance.
    backend : as for `future_energy`
        Its `tol` holds for each coefficient of each σ_i². The modes take the place of its `states`.

    Returns
    -------
    Balancing

    Raises
    ------
    SolveError
        If two of the singular values are equal, as the expansion is singular there.
    InputError
        If `modes` exceeds the numerical rank, or splits equal singular values.
    TooLargeError
        At once, if that degree and those modes would take more memory than there is, or more than about ten minutes.

    Examples
    --------
    >>> system = lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1})  # x' = -x - x³ + u, y = x
    >>> print(lh.balance(system, degree=4, eta=0.0).hankel_values.round(4))
    [0.5]
    """
    start, equation = time.perf_counter(), Equation.checked(system, "future", eta, gamma)
    degree, chosen = energy_degree(degree), resolve(backend)
    asked, dense = None if modes is None else integer("modes", modes, 1), is_dense(chosen, equation, degree)
    nonlinear = len({*equation.degrees(degree), *equation.of_kind("dual").degrees(degree)}) > 1
    tol = _EXACT_TOL if dense else tolerance_of(chosen)
    require_balancing(equation, asked or 1, degree, chosen)
    with progress("balancing"), out_of_memory("balancing", "use fewer modes, or a lower degree"):
        linear = LinearPart.of(equation, dense).resolving(asked or 1)
        try:
            count = asked or _untied(linear.modes, linear.modes.count(_LINEAR_SHARE * tol))
            linear.modes.require("modes", count)
            require_balancing(equation, count, degree, chosen)
            if nonlinear:
                _require_distinct(linear.modes, count)
            best = _best_attempt(linear, count, degree, chosen, tol, shorten=asked is None)
        finally:
            linear.release()
    warning = _shortfall(best, tol) or (_near_tie(linear.modes, len(best.found.sigma_squared)) if nonlinear else None)
    report = BalancingReport(
        backend=" and ".join(dict.fromkeys(side.energy.report.backend for side in best.sides)),
        errors=dict(enumerate(best.accuracy.by_degree.tolist(), 2)),
        mode_errors=best.accuracy.modes.tolist(),
        method=_METHODS[best.exact],
        tol=best.sides[0].energy.report.tol and tol,
        converged=not warning,
        warning=warning,
        seconds=time.perf_counter() - start,
    )
    if warning:
        warn_accuracy(warning)
    found = replace(best.found, embedding=best.found.embedding.for_user(equation.model.scaling))
    return Balancing(found, linear.modes.hankel_values, equation.eta, report)


def _best_attempt(linear: LinearPart, count: int, degree: int, backend: Backend, tol: float, shorten: bool) -> _Attempt:
    """With `shorten`, the trailing modes that miss `tol` are dropped."""
    best = _attempt(linear, solve_pair(linear, count, degree, backend), count, count, tol)
    for _ in range(_RETRIES):
        reports = [side.energy.report for side in best.sides]
        if best.error <= tol or not all(report.tol and report.converged for report in reports):
            break
        reached = max(error for report in reports for error in report.errors.values())
        finer = min(tol, reached / min(_MOST_TIGHTENING, _RETRY_MARGIN * best.error / tol))
        backend = with_options(backend, tol=max(_FINEST_TOL, finer))
        latest = _attempt(linear, solve_pair(linear, count, degree, backend, best.accuracy.bent), count, count, tol)
        if latest.error >= best.error:
            break
        best = latest
    accurate = _untied(linear.modes, int(np.logical_and.accumulate(best.accuracy.modes.max(axis=1) <= tol).sum()))
    return _attempt(linear, best.sides, accurate, count, tol) if shorten and accurate < count else best


def _attempt(linear: LinearPart, sides: tuple[Side, Side], count: int, solved_for: int, tol: float) -> _Attempt:
    with own_threads():
        found, manifold = transformation(linear.modes, count, sides[0].coefficients, sides[1].coefficients)
        return _Attempt(sides, found, measure(found, manifold, linear.modes, sides, tol, solved_for))


def _untied(modes: Modes, count: int) -> int:
    """The largest number up to this one that splits no pair, and at least 1."""
    return next((kept for kept in range(count, 1, -1) if not modes.is_tied(kept - 1)), 1)


def _require_distinct(modes: Modes, count: int) -> None:
    for i in filter(modes.is_tied, range(count - 1)):
        raise SolveError(
            f"the singular values {i + 1} and {i + 2} are equal, both {modes.values[i]:.6g}, and the expansion of the "
            f"balancing transformation is singular there; {f'use modes={i}, or ' if i else ''}break the symmetry, "
            "such as by weighting an output. `reduce` needs no distinct values"
        )


def _near_tie(modes: Modes, count: int) -> str | None:
    i = int(np.argmin(modes.gaps[:count]))
    if modes.gaps[i] >= _NEARLY_EQUAL:
        return None
    return (
        f"the singular values {i + 1} and {i + 2} are nearly equal, with squares {modes.gaps[i]:.0e} apart, so the "
        "expansion is nearly singular and holds only very close to the origin; keep fewer modes, or break the symmetry"
    )


def _shortfall(best: _Attempt, tol: float) -> str | None:
    if best.error <= tol:
        return None
    errors = best.accuracy.modes.max(axis=1)
    where = f"from mode {np.argmax(~(errors <= tol)) + 1} on" if not errors.max() <= tol else "where the modes mix"
    inherited = next(filter(None, (side.energy.report.warning for side in best.sides)), None)
    cause = inherited or "weak modes and nearly equal singular values magnify the errors of the energies"
    return (
        f"the balancing errs by {best.error:.1e} {where}, above {tol:g}; keep fewer modes or lower the degree: {cause}"
    )

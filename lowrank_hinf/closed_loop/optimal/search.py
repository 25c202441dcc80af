"""The search among local optima: several first guesses, and continuation from a smaller argument where none serves."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import annotate
from ...solver.energy.polynomial import series_terms
from ..common.pod import Pod, ReducedProblem, is_worth_reducing
from .continuation import ROUGH_TOL, OutOfReach, continued, rough_optimum
from .formulations import Formulation, InitialValueFormulation
from .guesses import first_guesses
from .local_search import LocalSearch, Optimum
from .optimiser import NoTrajectory, SweepBudget
from .sweeps import Path


@dataclass(frozen=True)
class SearchConstants:
    """The two ways in which a search saves work."""

    near_series: float = 0.05  # a result this close to the series is the one that it expands, so no other is sought
    surrogate_accuracy: float = 3e-3  # of its states; a value errs by about the square, and a few sweeps remove that


SEARCH = SearchConstants()


@dataclass(frozen=True, eq=False)
class SearchResult:
    """`starts` has the rough value that each first guess led to, and NaN for one that led nowhere."""

    optimum: Optimum
    starts: dict[str, float]
    disagreed: bool
    sweeps: int


def search(
    formulation: Formulation,
    argument: Array,
    tol: float,
    given: Path | None = None,
    *,
    thorough: bool = True,
    verify: bool = True,
) -> SearchResult:
    """Give the best local optimum that is found, with a `given` guess tried first.

    Unless it is `thorough`, it takes the first that is found. Without `verify`, the error is only estimated.
    """
    budget = SweepBudget()
    starts: dict[str, float] = {}
    optima: list[LocalSearch] = []

    def best_so_far() -> Path | None:
        return min((local.path for local in optima), key=lambda path: path.objective, default=None)

    guesses = chain([] if given is None else [("given", given)], first_guesses(formulation, argument, best_so_far))
    for name, guess in guesses:
        annotate(name)
        local = rough_optimum(formulation, argument, guess, budget)
        if local is None:
            starts[name] = np.nan
            continue
        starts[name] = float(formulation.value(local.problem, local.path))
        optima.append(local)
        if not thorough or formulation.equation.is_game or _is_near_series(local, argument):
            break
    values = [value for value in starts.values() if not np.isnan(value)]
    disagreed = bool(values and np.ptp(values) > ROUGH_TOL * np.abs(values).max())
    for local in sorted(optima, key=lambda local: local.path.objective):
        with suppress(NoTrajectory):
            optimum = local.verified(tol) if verify else local.estimated(tol)
            return SearchResult(optimum, starts, disagreed, budget.used)
    optimum = continued(formulation, argument, tol, budget)
    starts["continuation"] = float(formulation.value(optimum.problem, optimum.path))
    return SearchResult(optimum, starts, disagreed, budget.used)


def search_by_surrogate(formulation: Formulation, argument: Array, tol: float) -> SearchResult:
    """Give the same result. On a large model the guesses and the mesh are worked out on a surrogate.

    The full model starts from the surrogate's optimum and with its curvature, and gives the value and its error.
    """
    if not isinstance(formulation, InitialValueFormulation):
        return search(formulation, argument, tol)
    has_inputs_ahead = formulation.equation.a and formulation.equation.direction > 0
    if not (has_inputs_ahead and is_worth_reducing(formulation.regulation)):
        return search(formulation, argument, tol)
    problem = formulation.problem(argument)
    start = problem.start[:, None]
    pod = Pod(formulation.regulation, np.random.default_rng(0))
    pod.add_states(start)
    pod.add_linear_runs(start)
    reduced = pod.reduced(SEARCH.surrogate_accuracy)
    if not reduced.is_reduced:
        return search(formulation, argument, tol)
    try:
        found = search(formulation.on_surrogate(reduced), reduced.surrogate.coordinates(start)[:, 0], tol, verify=False)
        small = found.optimum
        guess = _lifted(small.path, reduced, problem.linear.gain)
        optimum = LocalSearch(formulation, problem, guess, small.optimiser).verified(tol)
    except (OutOfReach, NoTrajectory):
        return search(formulation, argument, tol)
    if abs(optimum.path.objective - small.path.objective) > ROUGH_TOL * small.path.size:
        return search(formulation, argument, tol, optimum.path)  # the surrogate may have ranked the guesses wrongly
    return replace(found, optimum=optimum, sweeps=small.optimiser.budget.used)


def _lifted(path: Path, reduced: ReducedProblem, gain: Array) -> Path:
    """Give a path of the surrogate as one of the full model with the same inputs. That model has this linear gain."""
    X = reduced.surrogate.states(path.X)
    offsets = path.offsets + reduced.regulation.linear.gain @ path.X - gain @ X
    return Path(path.mesh, offsets, X, reduced.surrogate.costates(path.costates), path.objective, path.size)


def _is_near_series(local: LocalSearch, argument: Array) -> bool:
    """Compare the value and the slope along the argument, as one of them alone may agree by chance."""
    formulation = local.formulation
    terms = {k: values[0] for k, values in series_terms(formulation.coefficients, argument[None]).items()}
    series = np.array([sum(terms.values()), sum(k * term for k, term in terms.items())])
    value = formulation.value(local.problem, local.path)
    slope = formulation.gradient(local.problem, local.path) @ argument
    true = np.array([value, slope])
    return bool((np.abs(series - true) <= SEARCH.near_series * np.abs(true)).all())

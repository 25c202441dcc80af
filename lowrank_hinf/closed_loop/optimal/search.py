"""The search among local optima: several first guesses, and continuation from a smaller argument where none serves."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...errors import SolveError
from ...numerics.runtime.checks import Array
from ...numerics.runtime.progress import annotate
from ...solver.feedback.law import Clipped, Law
from ...solver.hjb.cost_sign import is_never_negative
from ..common.pod import REDUCED_FROM, Pod
from .descent import Descent, NoTrajectory, Tally
from .formulations import Departure, Formulation
from .refinement import Optimum, Refinement
from .saddle import Saddle
from .starts import at_rest, respond
from .sweeps import Path

_MOST_SWEEPS = 4000
_ROUGH = 1e-2  # the tolerance to which each guess is optimised, before the best is chosen
_SURROGATE_ACCURACY = 3e-3  # of its states; a value errs by about the square, and a few sweeps remove that
_DISAGREE = _ROUGH
_NEAR_SERIES = 0.05  # a result this close to the series is the one that the series expands, and no other is sought
_STIFFER = 6  # times the linear feedback
_GENTLER = 0.2, 0.4  # of the largest input so far: the first at which the linear feedback still returns
_DEARER = 2  # times the best cost so far: a gentle input that costs more is no rival
_STEEPEST = 6  # the offsets are taken to grow as a power of the argument, up to this one
_SHRINK, _SMALLEST = 4, 1e-12  # of the argument, until a first guess serves
_FIRST_GROWTH, _LEAST_GROWTH = 2.0, 1.004  # from one stage of the continuation to the next


@dataclass(frozen=True, eq=False)
class Found:
    """`starts` has the rough value that each first guess led to, and NaN for one that led nowhere."""

    optimum: Optimum
    starts: dict[str, float]
    disagreed: bool
    sweeps: int


class OutOfReach(SolveError):
    """No trajectory was found. `fraction` is the largest share of the argument that had one."""

    def __init__(self, message: str, fraction: float) -> None:
        super().__init__(message, fraction)
        self.fraction = fraction

    def __str__(self) -> str:
        return str(self.args[0])


def search(
    kind: Formulation,
    argument: Array,
    tol: float,
    given: Path | None = None,
    thorough: bool = True,
    verify: bool = True,
) -> Found:
    """The best local optimum that is found, with a `given` guess first. Unless `thorough`, the first that is found.

    Without `verify`, its error is only estimated to be below `tol`, in half the time.
    """
    tally, starts = Tally(_MOST_SWEEPS), {}
    found: list[Refinement] = []
    for name, guess in _guesses(kind, argument, given, found):
        annotate(name)
        starts[name] = np.nan
        if local := _settled(kind, argument, guess, tally):
            starts[name] = float(kind.value(local.problem, local.path))
            found.append(local)
            if not thorough or kind.equation.is_game or _is_near_series(kind, argument, local):
                break
    values = [value for value in starts.values() if not np.isnan(value)]
    disagreed = bool(values and np.ptp(values) > _DISAGREE * np.abs(values).max())
    for local in sorted(found, key=lambda local: local.path.objective):
        try:
            settled = not verify and local.adapt(tol)
            optimum = Optimum(local.problem, local.path, local.descent) if settled else local.verified(tol)
            return Found(optimum, starts, disagreed, tally.sweeps)
        except NoTrajectory:
            continue
    optimum = _continued(kind, argument, tol, tally)
    starts["continuation"] = float(kind.value(optimum.problem, optimum.path))
    return Found(optimum, starts, disagreed, tally.sweeps)


def search_by_surrogate(kind: Formulation, argument: Array, tol: float) -> Found:
    """The same result. On a large model the guesses and the mesh are worked out on a surrogate.

    The full model starts from the surrogate's optimum and with its curvature, and gives the value and its error.
    """
    if (
        not isinstance(kind, Departure)
        or kind.equation.model.dimension < REDUCED_FROM
        or not kind.equation.a
        or kind.equation.direction < 0
    ):
        return search(kind, argument, tol)
    problem, pod, given = kind.problem(argument), Pod(kind, np.random.default_rng(0)), None
    pod.add_states(x := problem.start[:, None])
    pod.add_linear_runs(x)
    surrogate, small = pod.surrogate(_SURROGATE_ACCURACY)
    with suppress(OutOfReach, NoTrajectory):
        if small is not kind:
            found = search(small, surrogate.coordinates(x)[:, 0], tol, verify=False)
            path, descent = found.optimum.path, found.optimum.descent
            X = surrogate.states(path.X)
            offsets = path.offsets + small.linear.gain @ path.X - kind.linear.gain @ X
            guess = Path(path.mesh, offsets, X, surrogate.costates(path.costates), path.objective, path.size)
            optimum = Refinement(kind, problem, guess, descent, near=True).verified(tol)
            if abs(optimum.path.objective - path.objective) <= _ROUGH * path.size:  # or it ranked the guesses wrongly
                return replace(found, optimum=optimum, sweeps=descent.tally.sweeps)
            given = optimum.path
    return search(kind, argument, tol, given)


def _is_near_series(kind: Formulation, argument: Array, local: Refinement) -> bool:
    """In its value and in its gradient along the argument, as one of them alone may be so by chance."""
    terms, found = kind.energy.terms(argument), (local.problem, local.path)
    series = np.array([sum(terms.values()), sum(k * term for k, term in terms.items())])
    true = np.array([kind.value(*found), kind.gradient(*found) @ argument])
    return bool((np.abs(series - true) <= _NEAR_SERIES * np.abs(true)).all())


def _guesses(
    kind: Formulation, argument: Array, given: Path | None, found: list[Refinement]
) -> Iterator[tuple[str, Path | None]]:
    """The later ones depend on what the caller has `found` from the earlier ones."""
    problem, equation = kind.problem(argument), kind.equation
    if not isinstance(kind, Departure):
        yield "rest", at_rest(problem)
        return

    def best() -> Path | None:
        return min((local.path for local in found), key=lambda path: path.objective, default=None)

    def under(law: Law, multiple: float = 1.0, most: float = np.inf) -> Path | None:
        law = Clipped(law, kind.limits, multiple)
        return respond(kind, problem, law, known=best(), most=most).path(problem, law)

    if given is not None:
        yield "given", given
    yield "linear feedback", (linear := under(kind.linear_law))
    if equation.a and any(rank for k, rank in kind.energy.report.ranks.items() if k > 2):
        yield "feedback of the series", under(kind.series_law(kind.energy.degree - 1))
    if equation.is_game:
        return
    if equation.a * equation.direction > 0:
        yield "no input", under(kind.linear_law, 0.0)
    elif equation.a:
        yield "stiffer feedback", under(kind.linear_law, _STIFFER)
        if (path := best()) is None:
            yield "far stiffer feedback", under(kind.linear_law, _STIFFER**2)
        if path is None or linear is None:
            return
        # Rather than fight the drift, it may be cheaper to let it carry the state round.
        largest = np.abs(problem.inputs(path.offsets, path.X)[0]).max(axis=1, keepdims=True)
        laws = (Clipped(kind.linear_law, (-share * largest, share * largest)) for share in _GENTLER)
        gentler = (under(law, most=_DEARER * path.size) for law in laws)
        yield "gentler feedback", next(filter(None, gentler), None)


def _settled(
    kind: Formulation, argument: Array, guess: Path | None, tally: Tally, tracking: bool = False
) -> Refinement | None:
    if guess is None:
        return None
    local = Refinement(
        kind, kind.problem(argument), guess, Saddle(tally) if kind.equation.is_game else Descent(tally, tracking)
    )
    try:
        return local if local.adapt(_ROUGH) else None
    except NoTrajectory as failure:
        tally.failure = str(failure)
        return None


def _continued(kind: Formulation, argument: Array, tol: float, tally: Tally) -> Optimum:
    """From a fraction of the argument at which a first guess serves, with each stage as the guess for the next."""
    fraction, local = 1.0, None
    while local is None and fraction > _SMALLEST and tally.sweeps < tally.most:
        fraction /= _SHRINK
        _, guess = next(_guesses(kind, fraction * argument, None, []))
        local = _settled(kind, fraction * argument, guess, tally)
    growth, power, tracking = _FIRST_GROWTH, 1.0, kind.equation.a * kind.equation.direction < 0 and not kind.arrives
    while local is not None and growth >= _LEAST_GROWTH and tally.sweeps < tally.most:
        annotate(f"continuation, at {fraction:.3g}")
        ratio, path = min(growth, 1 / fraction), local.path
        scaled = Path(path.mesh, ratio**power * path.offsets, ratio * path.X, ratio * path.costates)
        latest = _settled(kind, min(1.0, ratio * fraction) * argument, scaled, tally, tracking)
        if latest is not None and ratio == 1 / fraction:
            try:
                return latest.verified(tol)
            except NoTrajectory as failure:
                latest, tally.failure = None, str(failure)
        if latest is None:
            growth = ratio**0.4
            continue
        before, after = (np.sum(stage.offsets**2 @ stage.mesh.weights) for stage in (path, latest.path))
        power = float(np.clip(np.nan_to_num(np.log(after / before) / np.log(ratio) / 2), 1, _STEEPEST))
        fraction, local, growth = ratio * fraction, latest, min(_FIRST_GROWTH, ratio**1.5)
    fraction = 0.0 if local is None else fraction
    raise OutOfReach(
        f"the search for an optimal trajectory gave up, as {tally.failure}. It found one only up to "
        f"{min(fraction, 0.999):.3g} times this {'argument' if kind.arrives else 'state'}, so use a smaller one. "
        f"That is no proof that there is none, but {_obstacle(kind)}",
        fraction,
    )


def _obstacle(kind: Formulation) -> str:
    equation = kind.equation
    if kind.arrives:
        return "the inputs may not reach that far" if kind.energy.kind == "reach" else "the dual may be infinite there"
    if kind.limits is not None:
        return "the state may lie beyond what the limited inputs can hold"
    if equation.is_game or equation.a * equation.direction > 0:
        return "the worst disturbance may have no bound there"
    if equation.a and not is_never_negative(equation):
        return "the cost may be unbounded below there"
    if equation.direction < 0:
        return "the inputs may not reach the state"
    return "the state may lie beyond what the inputs can steer" if equation.a else "it may not return without an input"

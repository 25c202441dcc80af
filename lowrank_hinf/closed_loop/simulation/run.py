"""One run of an integrator, from stretch to stretch of the input, until it ends or has a reason to stop."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import scipy.integrate

from ...errors import InputError, SolveError
from ...numerics.runtime.checks import Array, dense, real_number, tolerance
from ...numerics.runtime.progress import progress
from ...plants.systems.equilibration import amplitude
from .loop import Loop
from .radau import Radau, Step, StepTooShort

Method: TypeAlias = Literal["Radau", "BDF", "RK23", "RK45", "DOP853"]

_BDF_UP_TO = 500  # states; SciPy's BDF takes a mass matrix or a feedback only within a dense Jacobian
_FEWEST_STEPS = 50  # under inputs, so that no step passes over a feature too wide and faint for the scan
_ATOL_SHARE, _BOUND = 0.01, 1e6  # of rtol times the size of the state, and of that size
_MEAN_RATE = 2.6 + 0.8j  # over the duration, for the size of a response; complex, as no textbook pole is
_FIRST_CHANGE = 0.03  # of the state's size, over the first step
_STEPS_A_LOOK, _SUPERLINEAR = 5, 2.2  # the second is the ratio of the rates at a state and at half of it
_EDGE, _EDGE_PROBES = 100, 4  # tolerances from the state at which the end of the domain is looked for, and directions
_GROWN = 10  # times its first size: a state that has stopped the integrator there has blown up
# Every so many steps, a run is given up if at its present pace it would take more than the most.
_WINDOW, _MOST_STEPS = 1000, 10**6
_RECOVERING, _DIVERGING = 1.5, 1.05  # growth over a window: of the pace, and of the largest state so far


class Unfinished(SolveError):
    """Its arguments say how a run ended, and what to do about it."""

    def __str__(self) -> str:
        return "the simulation {}; {}".format(*self.args)


@dataclass(frozen=True)
class Options:
    """`atol` and `bound` are in the user's units, and None asks for one that suits each state."""

    method: Method
    rtol: float
    atol: float | None = None
    bound: float | None = None
    patience: int = 10_000  # steps, before the pace is judged

    @classmethod
    def checked(
        cls, name: str, method: Method, rtol: float, atol: float | None = None, bound: float | None = None
    ) -> "Options":
        """`name` is that of the argument for the method."""
        if not isinstance(method, str) or method not in get_args(Method):
            raise InputError(f"{name} must be one of {get_args(Method)}, not {method!r}")
        atol, bound = (None if v is None else real_number(key, v) for key, v in (("atol", atol), ("bound", bound)))
        if any(value is not None and value <= 0 for value in (atol, bound)):
            raise InputError(f"atol and bound must be positive, not {atol} and {bound}")
        return cls(method, tolerance("rtol", rtol, 3e-14), atol, bound)


class Run:
    """Iterate over it for the steps, each with the loop set to its stretch. Then `message` says how it ended.

    Raises `Unfinished` if it can neither end nor be called a blow-up, or takes more than `budget` steps.
    """

    def __init__(self, loop: Loop, x0: Array, span: Array, options: Options, budget: float = np.inf) -> None:
        self.loop, self.x0, self.span, self.options, self.budget = loop, x0, span, options, budget
        self.t, self.count, self.blew_up, self._left = float(span[0]), 0, False, False
        self._duration = abs(span[1] - span[0])
        self._stretches = loop.stretches(span)
        self._longest = np.inf if loop.signal is None else self._duration / _FEWEST_STEPS
        loop.stretch = self._stretches[0]
        loop.require_defined(x0)
        sizes, scales, ones = self._sizes(), loop.dynamics.scaling.states, np.ones(len(x0))
        self._size = self._peak = float(sizes.max())
        self._atol = _ATOL_SHARE * options.rtol * sizes if options.atol is None else scales.over(options.atol * ones)
        self._atol = np.maximum(self._atol, np.finfo(float).tiny)
        largest = _BOUND * max(self._size, amplitude(loop.dynamics) or 0.0)
        self.bound = largest * ones if options.bound is None else scales.over(options.bound * ones)
        self._window = self.t, np.inf, np.inf  # its start, and the time that the one before covered and its peak

    @property
    def message(self) -> str:
        ending = "left the domain where the plant is defined near" if self._left else "blew up near"
        return f"{ending if self.blew_up else 'reached'} t = {self.t:.6g}"

    def __iter__(self) -> Iterator[Step]:
        x, loop = self.x0, self.loop
        try:
            with progress("simulating", self._duration) as advance:
                for step in self._steps():
                    if not np.isfinite(x := step.x).all():
                        self.blew_up = True
                        return
                    self.t, self.count, loop.undefined_at = self.time_of(step), self.count + 1, None
                    yield step
                    advance(abs(step.end - step.start))
                    if self.options.atol is None and self.count % _STEPS_A_LOOK == 0:
                        self._follow_down(step)
                    self._peak = max(self._peak, np.abs(x).max())
                    if (np.abs(x) > self.bound).any() or self._is_diverging():
                        self.blew_up = True
                        return
        except StepTooShort as failure:
            # Near a blow-up in finite time the steps can fall to rounding before the state reaches the bound.
            self._left = self._is_at_the_edge(x)
            self.blew_up = self._left or bool(np.abs(x).max() > _GROWN * self._size)
            if not self.blew_up:
                loop.refuse_undefined()
                raise self._failure(str(failure)) from None

    def time_of(self, step: Step) -> float:
        """The user's time at the end of the latest step."""
        start, end, *_ = self.loop.stretch
        return end if step.end == end - start else start + step.end

    def _steps(self) -> Iterator[Step]:
        loop, x, (method, rtol) = self.loop, self.x0, (self.options.method, self.options.rtol)
        radau = None
        if method == "Radau" or (method == "BDF" and len(x) > _BDF_UP_TO):
            speed = np.abs(loop.rates(loop.forcing(np.zeros(1)), x[:, None])).max()
            first = _FIRST_CHANGE * self._size / speed if speed else self._duration
            radau = Radau(loop, rtol, self._atol, first, self._longest)
        for loop.stretch in self._stretches:  # noqa: B020
            duration = loop.stretch.end - loop.stretch.start
            loop.arrive(loop.stretch.start, x)
            for step in radau.steps(x, duration) if radau else self._scipy_steps(x, duration):
                x = step.x
                yield step
        loop.arrive(self.span[1], x)

    def _scipy_steps(self, x: Array, duration: float) -> Iterator[Step]:
        loop, options = self.loop, {"rtol": self.options.rtol, "atol": self._atol, "max_step": self._longest}
        if self.options.method == "BDF":
            options["jac"] = lambda t, x: np.nan_to_num(loop.jacobian(loop.forcing(np.array([t]))[:, 0], x))

        def rate(t: float, x: Array) -> Array:
            return loop.rates(loop.forcing(np.array([t])), x[:, None])[:, 0]

        integrator = getattr(scipy.integrate, self.options.method)(rate, 0.0, x, duration, **options)
        while integrator.status == "running":
            if integrator.step():
                raise StepTooShort("its steps fell to rounding")
            yield Step(integrator.t_old, integrator.t, integrator.y.copy(), integrator.dense_output())

    def _sizes(self) -> Array:
        """About how large each state gets: the largest, among those coupled to it, of x0 and of linear responses."""
        loop, dynamics, x0 = self.loop, self.loop.dynamics, self.x0
        m, rate = dynamics.B.shape[1], _MEAN_RATE / (self.span[1] - self.span[0])
        peaks = loop.input_peaks
        held = loop.inputs(np.zeros((m, 1)), np.zeros((len(x0), 1)))[:, 0] if not x0.any() else np.zeros(m)
        pushes = dense(dynamics.B @ np.column_stack([peaks, peaks * (-1.0) ** np.arange(m), held]))
        sources = np.column_stack([rate * dynamics.mass.apply(x0), pushes])
        if dynamics.fault:  # it moves even from the origin
            sources = np.hstack([sources, dynamics.forces(x0[:, None], np.zeros((m, 1)))])
        try:
            responses = np.abs(loop.pencil(np.zeros(m), x0).solver(rate)(sources)).max(axis=1)
        except SolveError:
            responses = np.zeros(len(x0))
        sizes = dynamics.largest_coupled(np.fmax(np.abs(x0), responses))
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def _follow_down(self, step: Step) -> None:
        """Where the rate grows faster than the state, a later state does not scale with the first, and nor may atol."""
        loop, x = self.loop, step.x
        wanted = _ATOL_SHARE * self.options.rtol * loop.dynamics.largest_coupled(np.abs(x))
        if (fallen := (wanted > 0) & (_GROWN * wanted < self._atol)).any():
            forces = np.abs(loop.forces(loop.forcing(np.full(2, step.end)), np.column_stack([x, x / 2])))
            whole, half = map(loop.dynamics.largest_coupled, forces.T)
            np.copyto(self._atol, wanted, where=fallen & (whole > _SUPERLINEAR * half))  # the integrator holds it too

    def _is_at_the_edge(self, x: Array) -> bool:
        """Whether the plant is undefined at x, or at a state that the tolerance hardly tells from it."""
        margin = _EDGE * (self._atol + self.options.rtol * np.abs(x))[:, None]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(x), _EDGE_PROBES))
        X = x[:, None] + margin * np.hstack([0 * margin, signs, -signs])
        return bool(np.isnan(self.loop.dynamics.forces(X, np.zeros((self.loop.dynamics.B.shape[1], X.shape[1])))).any())

    def _is_diverging(self) -> bool:
        """Whether the steps have shrunk to a crawl under a growing state. Any other crawl is an error."""
        if self.count > self.budget:
            raise self._failure(f"it had used up its {self.budget} steps")
        if self.count % _WINDOW:
            return False
        (start, before, peak), patient = self._window, self.count < self.options.patience
        covered = abs(self.t - start)
        self._window = self.t, covered, self._peak
        most = _MOST_STEPS + _FEWEST_STEPS * len(self._stretches)
        if patient or covered > _RECOVERING * before or _WINDOW * abs(self.span[1] - self.t) <= most * covered:
            return False
        if self._peak > max(_GROWN * self._size, _DIVERGING * peak) and covered < before:
            return True
        raise self._failure(f"at the pace of its latest steps it would take more than {most:.0e} others")

    def _failure(self, cause: str) -> Unfinished:
        advice = ["if the model oscillates or changes too fast for this t_span, shorten that or loosen rtol"]
        if self.loop.controller is not None:
            advice.insert(0, "if the controller switches, it may chatter, so smooth it")
        if self.options.method not in ("Radau", "BDF"):
            advice.insert(0, 'if the model is stiff, use "Radau"')
        return Unfinished(f"was given up at t = {self.t:.6g}, as {cause}", "; ".join(advice))

"""The full model's response to typical inputs, and a reduced model's error against it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from ..closed_loop.simulation.loop import Loop
from ..closed_loop.simulation.radau import STAGES
from ..closed_loop.simulation.run import Options, Run, Unfinished
from ..closed_loop.simulation.signals import ScannedSignal, Signal, checked_span
from ..errors import InputError, SolveError
from ..numerics.runtime.checks import Array
from ..numerics.runtime.memory import require
from ..numerics.runtime.threads import blas_for
from ..numerics.tensors.packed import spans
from ..plants.systems.system import System, dynamics_of, warn_of_dropped_terms
from ..solver.hjb.equation import Equation
from .methods import Candidate

_TIMES = 257  # at which the outputs are kept for a plot, and the states for the Gramians
_ASTRAY = 100  # a reduced state this many times larger than any of the full model has blown up
# A candidate gets this many times the steps of the full model, and no fewer than the least. One that follows the full
# model takes about as many as that does.
_BUDGET, _LEAST_BUDGET = 10, 2000
_SMALLEST, _LARGEST = 1e-140, 1e140  # of inputs and outputs, whose squares must stay within float64
_NODES, _WEIGHTS = legendre.leggauss(STAGES + 1)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, STAGES))
_ENTRIES = 2**20  # of the outputs that are evaluated at one time


@dataclass(frozen=True, eq=False)
class Result:
    """`outputs` are by input, time and output, and NaN after a failure. `failure` says why `error` is infinite."""

    candidate: Candidate
    error: float
    outputs: Array
    seconds: float
    failure: str | None = None


class _Response:
    """The outputs of a run as one polynomial for each step, and its states at some times, as columns.

    If it ended early, `failure` says how, and `advice` what might help.
    """

    def __init__(self, run: Run, times: Array) -> None:
        loop, edges, values, states = run.loop, [run.t], [], [run.x0[:, None][:, :0]]
        self.advice = "use smaller inputs, or a shorter t_span"
        try:
            for step in run:
                due = times[np.searchsorted(times, edges[-1], "right") : np.searchsorted(times, run.t, "right")]
                states += [step.states(due - loop.stretch.start)] if len(due) else []
                if run.t > edges[-1]:
                    nodes = step.start + (step.end - step.start) * (_NODES + 1) / 2
                    values.append(_TO_LEGENDRE @ loop.dynamics.outputs(step.states(nodes), loop.forcing(nodes)).T)
                    edges.append(run.t)
                if run.count % _TIMES == 0:
                    require(
                        sum(part.nbytes for part in values), "keeping the outputs of each step", "use fewer outputs"
                    )
            self.failure = run.message if run.blew_up else None
        except Unfinished as stop:
            self.failure, self.advice = stop.args
        self.edges, self.steps, self.states = np.array(edges), run.count, np.hstack(states)
        self._coefficients = np.reshape(values, (len(values), STAGES + 1, loop.dynamics.C.shape[0]))

    def __call__(self, times: Array) -> Array:
        """A row for each time, of NaN beyond the end of the run."""
        outputs, reached = np.full((len(times), self._coefficients.shape[2]), np.nan), times <= self.edges[-1]
        if len(self._coefficients):
            steps = np.clip(np.searchsorted(self.edges, times[reached], "right"), 1, len(self.edges) - 1) - 1
            places = 2 * (times[reached] - self.edges[steps]) / np.diff(self.edges)[steps] - 1
            outputs[reached] = np.einsum("tk,tko->to", legendre.legvander(places, STAGES), self._coefficients[steps])
        return outputs

    @property
    def peak(self) -> float:
        return float(np.abs(self._coefficients).max(initial=0))

    def distance(self, other: "_Response") -> float:
        """The L² norm of the difference over that of these outputs, by quadrature on the steps of both."""
        edges, squares = np.union1d(self.edges, other.edges), np.zeros(2)
        for first, last in spans(len(edges) - 1, _ENTRIES // self._coefficients[0].size):
            lengths = np.diff(edges[first : last + 1])
            times = (edges[first:last, None] + np.outer(lengths, _NODES + 1) / 2).ravel()
            own = self(times)
            squares += [np.outer(lengths, _WEIGHTS).ravel() @ (y**2).sum(axis=1) for y in (other(times) - own, own)]
        return float(np.sqrt(squares[0] / squares[1]))


class ResponseComparison:
    """After `run`, `samples` are states and inputs of the full model, as columns and in the model's units."""

    def __init__(self, system: System, inputs: Signal | Sequence[Signal], t_span: ArrayLike, options: Options) -> None:
        given, self.span = list(inputs) if isinstance(inputs, Sequence) else [inputs], checked_span(t_span)
        if not given or self.span[1] < self.span[0]:
            raise InputError("inputs must hold at least one function of time, and t_span must run forwards")
        self.system, self.options, self.t = system, options, np.linspace(self.span[0], self.span[1], _TIMES)
        self.signals = [ScannedSignal(signal, self.span, system.inputs) for signal in given]
        for number, signal in enumerate(self.signals):
            if not signal.peaks.any():
                raise InputError(f"{self._name(number)} is zero throughout t_span, so nothing can be measured with it")
            self._require_in_range(signal.peaks.max(), self._name(number))

    @property
    def amplitude(self) -> float:
        """The root-mean-square size of an input that is in use."""
        U = np.hstack([signal.samples for signal in self.signals])
        return float(np.sqrt((U**2).mean(axis=1).sum() / U.any(axis=1).sum()))

    def run(self) -> None:
        """Simulate the full model."""
        start, inputs = time.perf_counter(), []
        self._responses: list[_Response] = []
        for number, signal in enumerate(self.signals):
            # A pulse that falls between the even times leaves its largest states at its end.
            times = np.union1d(self.t[1:], signal.jumps[:: 1 + len(signal.jumps) // _TIMES])
            times = times[times > self.span[0]]
            self._responses.append(response := self._response(self.system, signal, times))
            if response.failure:
                raise SolveError(f"under {self._name(number)} the full model {response.failure}; {response.advice}")
            if not response.peak:
                raise InputError(f"the outputs stay zero under {self._name(number)}, so they have no relative error")
            self._require_in_range(response.peak, f"the outputs under {self._name(number)}")
            inputs.append(signal(times))
        self.seconds, self.outputs = time.perf_counter() - start, np.array([full(self.t) for full in self._responses])
        self.samples = X, U = np.hstack([full.states for full in self._responses]), np.hstack(inputs)
        warn_of_dropped_terms(self.system, dynamics_of(self.system).scaling.states.times(X), U, "reduced model's error")

    def result(self, candidate: Candidate) -> Result:
        outputs, start, errors = np.full(self.outputs.shape, np.nan), time.perf_counter(), []
        bound = _ASTRAY * np.abs(candidate.embedding.test.T @ self.samples[0]).max()
        for number, (signal, full) in enumerate(zip(self.signals, self._responses, strict=True)):
            response = self._response(
                candidate.system, signal, self.t[:0], bound, max(_LEAST_BUDGET, _BUDGET * full.steps)
            )
            outputs[number] = response(self.t)
            if response.failure:
                return Result(candidate, np.inf, outputs, np.inf, f"{response.failure} under {self._name(number)}")
            errors.append(full.distance(response))
        return Result(candidate, max(errors), outputs, time.perf_counter() - start)

    def _response(
        self, system: System, signal: ScannedSignal, times: Array, bound: float = 0, budget: float = np.inf
    ) -> _Response:
        loop = Loop(Equation(system, "future", 1.0), None, signal)
        with blas_for(system.n), np.errstate(all="ignore"):
            return _Response(
                Run(loop, np.zeros(system.n), self.span, replace(self.options, bound=bound or None), budget), times
            )

    def _require_in_range(self, size: float, what: str) -> None:
        if not _SMALLEST < size < _LARGEST:
            raise InputError(f"the size of {what}, {size:.0e}, has no square in float64; use inputs of a typical size")

    def _name(self, number: int) -> str:
        return f"inputs[{number}]" if len(self.signals) > 1 else "the given inputs"

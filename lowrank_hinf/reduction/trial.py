"""The full model's response to typical inputs, and a reduced model's error against it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, SolveError
from ..runtime.checks import Array
from ..simulation.signals import Signal, checked_span, sampled_signal
from ..simulation.simulate import simulate
from ..systems.system import PolynomialSystem
from .methods import Candidate

_TIMES = 257  # at which the outputs are compared
_ASTRAY = 100  # a reduced state this many times larger than any of the full model has blown up


@dataclass(frozen=True, eq=False)
class Result:
    """`outputs` are by input, time and output, and NaN after a blow-up. `failure` says why `error` is infinite."""

    candidate: Candidate
    error: float
    outputs: Array
    seconds: float
    failure: str | None = None


class Trial:
    def __init__(self, system: PolynomialSystem, inputs: Signal | Sequence[Signal], t_span: ArrayLike) -> None:
        self.signals = list(inputs) if isinstance(inputs, Sequence) else [inputs]
        self.span = checked_span(t_span)
        if not self.signals or self.span[1] < self.span[0]:
            raise InputError("inputs must hold at least one function of time, and t_span must run forwards")
        self.system, self.t = system, np.linspace(self.span[0], self.span[1], _TIMES)
        for number, signal in enumerate(self.signals):
            if not sampled_signal(signal, self.span, system.inputs).any():
                raise InputError(f"{self._name(number)} is zero throughout t_span, so nothing can be measured with it")

    def run(self) -> None:
        """Simulate the full model."""
        start, runs = time.perf_counter(), []
        for number, signal in enumerate(self.signals):
            runs.append(run := simulate(self.system, np.zeros(self.system.n), self.span, t_eval=self.t, inputs=signal))
            if run.blew_up:
                raise SolveError(
                    f"under {self._name(number)} the full model {run.message}; use smaller inputs, or a shorter t_span"
                )
            if not run.outputs.any():
                raise InputError(f"the outputs stay zero under {self._name(number)}, so they have no relative error")
        self.seconds, self.outputs = time.perf_counter() - start, np.array([run.outputs for run in runs])
        self.samples = np.vstack([run.states for run in runs]).T, np.vstack([run.inputs for run in runs]).T

    def result(self, candidate: Candidate) -> Result:
        system, outputs, start = candidate.system, np.full(self.outputs.shape, np.nan), time.perf_counter()
        bound = _ASTRAY * np.abs(candidate.embedding.test.T @ self.samples[0]).max() or None
        for number, signal in enumerate(self.signals):
            try:
                run = simulate(system, np.zeros(system.n), self.span, t_eval=self.t, bound=bound, inputs=signal)
            except SolveError:  # its steps fell to rounding before its state grew large
                return Result(candidate, np.inf, outputs, np.inf, f"blew up under {self._name(number)}")
            outputs[number, : len(run.t)] = run.outputs
            if run.blew_up:
                return Result(candidate, np.inf, outputs, np.inf, f"{run.message} under {self._name(number)}")
        errors = np.linalg.norm(outputs - self.outputs, axis=(1, 2)) / np.linalg.norm(self.outputs, axis=(1, 2))
        return Result(candidate, float(errors.max()), outputs, time.perf_counter() - start)

    def _name(self, number: int) -> str:
        return f"inputs[{number}]" if len(self.signals) > 1 else "the given inputs"

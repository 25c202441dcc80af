"""The Radau IIA method with five stages, of order 9, for E x' = F(t, x) (Hairer and Wanner, 1996).

SciPy's implicit integrators take neither a mass matrix nor a Jacobian that is sparse plus low rank. The steps are held
to the error of the polynomial between them, which is of order 6, because the cost and `t_eval` are read from that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from ...errors import SolveError
from ...numerics.runtime.checks import EPS, Array

Solver: TypeAlias = Callable[[Array], Array]

STAGES = 5
_NODES = np.append(np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real)[:-1] + 1, 2) / 2
_POWERS = np.arange(1, STAGES + 1)
_TO_POWERS = np.linalg.inv(_NODES ** _POWERS[:, None])  # from the increments at the nodes to the polynomial
_PROBES = np.array([0.0, (_NODES[-3] + _NODES[-2]) / 2])  # where the defect is taken: the start, and the widest gap
_TIMES = np.append(_NODES, _PROBES)
_AT_PROBES = _TO_POWERS @ _PROBES ** _POWERS[:, None]
_SLOPES, _PROBE_SLOPES = np.hsplit(_TO_POWERS * _POWERS @ _TIMES ** (_POWERS[:, None] - 1), [STAGES])

_NEWTON_STEPS, _NEWTON_SHARE = 8, 0.003  # of the tolerance
_NEWTON_NOISE = 0.1  # of the tolerance: corrections this small that no longer fall are rounding, as on a fine mesh
_SLOW_NEWTON = 0.05  # a slower contraction asks for a new Jacobian
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 8.0
_SHORTEST = 1e-300  # so that its inverse is a float
_KEPT_UP_TO = 1.4  # a step grows only by more than this, as each new length costs factorisations


def _decoupling() -> tuple[Array, Array, Array]:
    """The real pole and one of each conjugate pair, and the maps from the stages to these and back."""
    poles, vectors = np.linalg.eig(_SLOPES)
    kept = np.argsort(poles.imag)[STAGES // 2 :]
    return poles[kept], vectors[:, kept], np.linalg.inv(vectors)[kept] * np.where(poles[kept].imag, 2, 1)[:, None]


_POLES, _TO_POLES, _TO_STAGES = _decoupling()


class Field(Protocol):
    """The equations. `forcing` is whatever F needs to know of some times, with a column for each."""

    def forcing(self, times: Array) -> Array: ...

    def forces(self, forcing: Array, X: Array) -> Array: ...

    def mass(self, X: Array) -> Array: ...

    def admissible(self, X: Array) -> Array:
        """The nearest columns that keep a constraint."""

    def linearised(self, forcing: Array, x: Array) -> Callable[[Array], tuple[Solver, Solver]]:
        """From shifts σ to solvers of (σE - F') x = b: one with a column for each shift, and one for the first."""


@dataclass(frozen=True, eq=False)
class Step:
    """`states` gives a column for each time from `start` to `end`."""

    start: float
    end: float
    x: Array
    states: Callable[[Array], Array]


class StepTooShort(SolveError):
    """No step that float64 can tell from zero meets the tolerance."""


class Radau:
    """It keeps its step and its factors from one stretch of time to the next. `atol` may change between steps."""

    def __init__(self, field: Field, rtol: float, atol: Array, first: float, longest: float) -> None:
        self.field, self.rtol, self.atol, self.longest = field, rtol, atol[:, None], longest
        self._length = min(first, longest)
        self._linearised: Callable[[Array], tuple[Solver, Solver]] | None = None
        self._solvers: tuple[float, Solver, Solver] | None = None

    def steps(self, x: Array, duration: float) -> Iterator[Step]:
        """From time zero to `duration`, which may be negative."""
        t, previous, current = 0.0, None, False
        while t != duration:
            last = abs(duration - t) <= 1.01 * self._length
            h = duration - t if last else np.copysign(self._length, duration)
            if not last and not abs(h) > max(8 * EPS * abs(t), _SHORTEST):
                raise StepTooShort("its steps fell to rounding")
            forcing = self.field.forcing(t + h * _TIMES)
            if self._linearised is None:
                self._linearised, self._solvers, current = self.field.linearised(forcing[:, STAGES], x), None, True
            Z, contraction = self._stages(x, h, forcing[:, :STAGES], _extrapolated(previous, h, len(x)))
            if Z is None:
                self._length, self._linearised = (abs(h) / 3, self._linearised) if current else (self._length, None)
                previous = None if current else previous
                continue
            error = self._error(x, h, forcing[:, STAGES:], Z)
            factor = _SAFETY * max(error, 1e-12) ** (-1 / (STAGES + 1)) if error < np.inf else 0.0
            factor = min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
            if not error <= 1:
                self._length = abs(h) * factor
                continue
            previous, end = (h, Z @ _TO_POWERS), duration if last else t + h
            step = Step(t, end, x + Z[:, -1], _polynomial(t, x, *previous))
            t, x, current = end, step.x, False
            if contraction > _SLOW_NEWTON:
                self._linearised = None
            if factor < _SAFETY**0.5 or self._linearised is None or factor > _KEPT_UP_TO:
                shortened = last and factor > 1  # by the end of the stretch, which says nothing of the next step
                self._length = min(max(abs(h) * factor, self._length if shortened else 0), self.longest)
            yield step

    def _stages(self, x: Array, h: float, forcing: Array, Z: Array) -> tuple[Array | None, float]:
        """The increments at the nodes by simplified Newton steps from Z, or None; and how fast those contracted."""
        field, start, Z = self.field, x[:, None], self.field.admissible(Z)  # extrapolation would magnify any drift
        assert self._linearised is not None
        if self._solvers is None or self._solvers[0] != h:
            try:
                self._solvers = h, *self._linearised(_POLES / h)
            except np.linalg.LinAlgError:  # a shift hit a pole
                return None, np.inf
        before, enough = np.inf, max(_NEWTON_SHARE, 10 * EPS / self.rtol)
        for count in range(_NEWTON_STEPS):
            residual = field.forces(forcing, start + Z) - field.mass(Z @ (_SLOPES / h))
            correction = (self._solvers[1](residual @ _TO_POLES) @ _TO_STAGES).real
            Z = Z + correction
            size = self._norm(correction, start, Z)
            rate, before = size / before, size
            if size <= enough / 10 or (count and (rate * size <= enough * (1 - rate) or size <= _NEWTON_NOISE < rate)):
                return Z, rate if size > _NEWTON_NOISE * rate else 0.0
            if not rate ** (_NEWTON_STEPS - count) * size <= enough * (1 - rate):
                break
        return None, np.inf

    def _error(self, x: Array, h: float, forcing: Array, Z: Array) -> float:
        """The defect's effect on the state, over the tolerance: h times the defect, or less in a stiff mode."""
        assert self._solvers is not None
        start = x[:, None]
        defect = self.field.forces(forcing, start + Z @ _AT_PROBES) - self.field.mass(Z @ (_PROBE_SLOPES / h))
        return self._norm(self._solvers[2](defect), start, Z) * len(_PROBES) ** 0.5

    def _norm(self, change: Array, start: Array, Z: Array) -> float:
        relative = (change / (self.atol + self.rtol * np.maximum(np.abs(start), np.abs(start + Z[:, -1:])))).ravel()
        return float(relative @ relative / relative.size) ** 0.5


def _extrapolated(previous: tuple[float, Array] | None, h: float, n: int) -> Array:
    if previous is None:
        return np.zeros((n, STAGES))
    length, coefficients = previous
    return coefficients @ ((1 + _NODES * (h / length)) ** _POWERS[:, None] - 1)


def _polynomial(start: float, x: Array, h: float, coefficients: Array) -> Callable[[Array], Array]:
    return lambda times: x[:, None] + coefficients @ ((times - start) / h) ** _POWERS[:, None]

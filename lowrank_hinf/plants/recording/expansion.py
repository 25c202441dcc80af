"""The Taylor series of a tape, by running it on truncated power series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.runtime.checks import EPS, Array
from .elementary import DERIVATIVES, JUMPS, Operand, Quantity
from .operations import NUMPY, Point
from .power_series import PowerSeries
from .tape import Tape

MOVED_BY_ROUNDING = 8 * EPS  # of a function's argument: a value that this much explains, such as sin π, is zero


def expanded(tape: Tape, at: Array, order: int) -> list[PowerSeries]:
    """`at` and the coefficients have a column for each point. They are not finite where there is no series."""
    inputs = [_Jet.variable(order, row, i) for i, row in enumerate(at)]
    with np.errstate(all="ignore"):
        return [jet.series for jet in tape.run(inputs, inputs[0].lifted, inputs[0].function)]


@dataclass(frozen=True, eq=False)
class _Jet(Quantity):
    series: PowerSeries

    @classmethod
    def variable(cls, order: int, at: Array, number: int | None) -> "_Jet":
        return cls(PowerSeries.affine(order, at, number))

    @property
    def value(self) -> Array:
        return self.coefficient(0)

    def coefficient(self, degree: int) -> Array:
        """Of a series in one variable, or its constant."""
        return self.series.values[self.series.degrees == degree].sum(axis=0)

    def lifted(self, value: Operand) -> "_Jet":
        if isinstance(value, _Jet):
            return value
        return self.variable(
            self.series.order, np.broadcast_to(np.ravel(np.asarray(value)), self.series.values.shape[1:]), None
        )

    def apply(self, primitive: str, *operands: Operand) -> "_Jet":
        a, b = self.lifted(operands[0]), self.lifted(operands[-1])
        if primitive in ("add", "sub"):
            return _Jet(PowerSeries.sum([a.series, b.series.times(1.0 if primitive == "add" else -1.0)]))
        if primitive in ("mul", "truediv"):
            return _Jet(a.series * (b if primitive == "mul" else b**-1.0).series)
        if primitive == "when":  # an undefined condition spoils the result even where the value vanishes
            return _Jet(replace(b.series, values=NUMPY.when(a.value, b.series.values))) + 0 * a.value
        if primitive in JUMPS:
            varies, x = a.series.values[a.series.degrees > 0].any(axis=0), a.value
            on_jump = x == 0 if primitive == "step" else np.abs(x - np.round(x)) <= MOVED_BY_ROUNDING * np.abs(x)
            return a.lifted(np.where(on_jump & varies, np.nan, NUMPY.primitive(primitive)(x)))
        if primitive == "pow":
            return a._composed([_power_coefficient(a.value, b.value, k) for k in range(a.series.order + 1)])
        return a._composed(_coefficients(primitive, a.value, a.series.order))

    def _composed(self, coefficients: Sequence[Array]) -> "_Jet":
        """A function of it, from that function's series about its value."""
        step, parts = self.series.where(self.series.degrees > 0), [self.lifted(coefficients[0]).series]
        power = step
        for coefficient in coefficients[1:]:
            parts += [power.times(coefficient), self.lifted(0 * coefficient).series]  # the second keeps any NaN
            power = power * step
        return _Jet(PowerSeries.sum(parts))


def _power_coefficient(x: Array, exponent: Array, k: int) -> Array:
    choices = np.prod([(exponent - j) / (j + 1) for j in range(k)], axis=0)
    return np.where(choices == 0, 0.0, choices * x ** (exponent - k))


def _coefficients(primitive: str, x: Array, order: int) -> list[Array]:
    """The series of a function about x is the integral of its derivative's."""
    found = [NUMPY.primitive(primitive)(x)]
    if order:
        derivative = DERIVATIVES[primitive](_Jet.variable(order - 1, x, 0))
        assert isinstance(derivative, _Jet)
        found += [derivative.coefficient(k) / (k + 1) for k in range(order)]
    slope = DERIVATIVES[primitive](Point(x))
    assert isinstance(slope, Point)
    rounding = MOVED_BY_ROUNDING * np.abs(x * slope.value)
    return [np.where((np.abs(found[0]) <= rounding) & (rounding < np.inf), 0.0, found[0]), *found[1:]]

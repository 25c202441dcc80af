"""Taylor series of SymPy expressions, by arithmetic on truncated series. A shared subexpression is expanded once."""

from collections.abc import Iterator, Mapping
from functools import cache, reduce
from operator import mul

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from ...numerics.runtime.checks import EPS
from ..recording.expansion import MOVED_BY_ROUNDING
from ..recording.power_series import PowerSeries

_DEEPEST_ZERO = 24  # a divisor that vanishes to a higher degree is taken for zero


class NotAnalytic(Exception):
    """The expression is singular, not smooth or complex at the point."""


class Unknown(Exception):
    """The expression holds this symbol or undefined function, which is no state."""


class TaylorSeries:
    """`point` maps each state, in order, to its value."""

    def __init__(self, point: Mapping[sympy.Expr, float]) -> None:
        self._states = {state: (number, value) for number, (state, value) in enumerate(point.items())}
        self.series = cache(self._series)
        self._derivative = cache(self._differentiate)
        self._arguments = cache(lambda position: sympy.Dummy(real=True))  # real, so that Abs has a derivative

    def _series(self, expression: sympy.Expr, order: int) -> PowerSeries:
        try:
            return self._by_parts(expression, order)
        except NotAnalytic:
            roots = [p.base for p in expression.atoms(sympy.Pow) if p.exp.is_Number and float(p.exp) % 1 == 0.5]
            roots += [size.args[0] ** 2 for size in expression.atoms(sympy.Abs)]
            for square in sorted(roots, key=sympy.default_sort_key):
                if not self.series(square, 0).constant:
                    return self._even_in_root(expression, square, order)
            raise

    def _even_in_root(self, expression: sympy.Expr, square: sympy.Expr, order: int) -> PowerSeries:
        """A root r of something that vanishes has no series, but an even function of it is a series in r²."""
        r, radius = sympy.Dummy(positive=True), sympy.Dummy(real=True)
        sizes = {size: r for size in expression.atoms(sympy.Abs) if size.args[0] ** 2 == square}
        in_root = sympy.nsimplify(expression.xreplace(sizes).subs(square, r**2), rational=True).xreplace({r: radius})
        if not in_root.has(radius) or sympy.simplify(in_root - in_root.xreplace({radius: -radius})) != 0:
            raise NotAnalytic
        of_square, number = self.series(square, order), len(self._states)
        expander = TaylorSeries({state: value for state, (_, value) in self._states.items()} | {radius: 0.0})
        series = expander.series(in_root, order * (2 if of_square.lowest == 1 else 1))
        parts, power = [], PowerSeries.affine(order, 1.0)
        for exponent in range(0, series.order + 1, 2):
            parts.append(series.factor_of(number, exponent, order) * power)
            power = power * of_square
        return PowerSeries.sum(parts)

    def _step(self, expression: sympy.Expr, order: int) -> float:
        """The value of a floor or a ceiling, which is constant unless it jumps at the point."""
        argument = self.series(expression.args[0], max(order, 1))
        value = argument.constant
        if argument.degrees.any() and abs(value - round(value)) <= MOVED_BY_ROUNDING * abs(value):
            raise NotAnalytic
        return float(expression.func(value))

    def _by_parts(self, expression: sympy.Expr, order: int) -> PowerSeries:
        if expression in self._states:
            number, value = self._states[expression]
            return PowerSeries.affine(order, value, number)
        if isinstance(expression, sympy.Symbol | AppliedUndef):
            raise Unknown(expression)
        if not expression.args:
            return PowerSeries.affine(order, _real(expression))
        if isinstance(expression, sympy.Mod | sympy.frac):
            value, period = (*expression.args, sympy.S.One)[:2]
            return self.series(value - period * sympy.floor(value / period), order)
        if isinstance(expression, sympy.floor | sympy.ceiling):
            return PowerSeries.affine(order, self._step(expression, order))
        if isinstance(expression, sympy.Piecewise):
            return self.series(self._branch(expression), order)
        if isinstance(expression, sympy.Derivative | sympy.Integral | sympy.Sum | sympy.Subs):
            if (done := expression.doit()) == expression:
                raise Unknown(expression)
            return self.series(done, order)
        if not (expression.is_Add or expression.is_Mul or expression.is_Pow):
            return self._function(expression, order)
        try:
            return self._arithmetic(expression, order)
        except NotAnalytic:  # the poles of its summands may cancel
            numerator, denominator = sympy.fraction(
                sympy.together(expression.replace(sympy.cot, lambda u: 1 / sympy.tan(u)))
            )
            if denominator == 1 or numerator / denominator == expression:
                raise
            return self._quotient([numerator], [denominator], order)

    def _arithmetic(self, expression: sympy.Expr, order: int) -> PowerSeries:
        if expression.is_Add:
            return PowerSeries.sum([self.series(term, order) for term in expression.args])
        factors = sympy.Mul.make_args(expression)
        poles = [
            f for f in factors if f.is_Pow and f.exp.is_Number and f.exp < 0 and not self.series(f.base, order).constant
        ]
        if poles:
            return self._quotient([f for f in factors if f not in poles], [f.base**-f.exp for f in poles], order)
        return self._product(list(factors), order) if expression.is_Mul else self._power(expression, order)

    def _product(self, factors: list[sympy.Expr], order: int) -> PowerSeries:
        parts = sorted((self.series(factor, order) for factor in factors), key=lambda part: len(part.keys))
        return reduce(mul, parts) if parts else PowerSeries.affine(order, 1.0)

    def _quotient(self, above: list[sympy.Expr], below: list[sympy.Expr], order: int) -> PowerSeries:
        low = next((k for k in range(_DEEPEST_ZERO) if self._product(below, k).lowest <= k), None)
        quotient = None if low is None else self._product(above, order + low).over(self._product(below, order + low))
        if quotient is None:
            raise NotAnalytic
        return quotient

    def _power(self, expression: sympy.Expr, order: int) -> PowerSeries:
        base, exponent = expression.args
        if exponent.is_Number and exponent > 0 and float(exponent).is_integer():
            count = int(exponent)
            half = self.series(base.args[0] if isinstance(base, sympy.Abs) and count % 2 == 0 else base, order)
            total = PowerSeries.affine(order, 1.0)
            while count:
                total, count = total * half if count % 2 else total, count // 2
                half = half * half if count else half
            return total
        return self._function(expression, order)

    def _branch(self, expression: sympy.Piecewise) -> sympy.Expr:
        for value, condition in expression.args:
            gaps = {rule: self.series(rule.lhs - rule.rhs, 0).constant for rule in condition.atoms(sympy.Rel)}
            if not all(gaps.values()):
                raise NotAnalytic
            if condition.xreplace({rule: rule.func(gap, 0) for rule, gap in gaps.items()}):
                return value
        raise NotAnalytic

    def _function(self, expression: sympy.Expr, order: int) -> PowerSeries:
        """Its own Taylor series at its arguments' values, with what the arguments add to those put in."""
        varying = {
            self._arguments(position): self.series(argument, order)
            for position, argument in enumerate(expression.args)
            if isinstance(argument, sympy.Expr) and not (argument.is_Atom and argument.is_number)
        }
        arguments = [self._arguments(j) if self._arguments(j) in varying else a for j, a in enumerate(expression.args)]
        point = {argument: series.constant for argument, series in varying.items()}
        steps = [(argument, series.where(series.degrees > 0)) for argument, series in varying.items()]
        terms = self._terms(expression.func(*arguments), point, steps, PowerSeries.affine(order, 1.0))
        return PowerSeries.sum(list(terms))

    def _terms(
        self,
        derivative: sympy.Expr,
        point: dict[sympy.Dummy, float],
        steps: list[tuple[sympy.Dummy, PowerSeries]],
        power: PowerSeries,
    ) -> Iterator[PowerSeries]:
        """Those that have `power` as a factor, and further powers of the `steps` alone."""
        if not steps:
            yield power.times(self._value(derivative, point))
            return
        (argument, step), count = steps[0], 0
        while len(power.keys):
            yield from self._terms(derivative, point, steps[1:], power)
            count += 1
            power = (power * step).times(1 / count)
            derivative = self._derivative(derivative, argument) if len(power.keys) else derivative

    def _differentiate(self, expression: sympy.Expr, argument: sympy.Dummy) -> sympy.Expr:
        if (derivative := expression.diff(argument)).has(sympy.Derivative):
            raise NotAnalytic
        return derivative

    def _value(self, expression: sympy.Expr, point: dict[sympy.Dummy, float]) -> float:
        exact = {argument: sympy.Float(value, 30) if value else sympy.S.Zero for argument, value in point.items()}
        kinks = [step.args[0] for step in expression.atoms(sympy.sign, sympy.Heaviside, sympy.Abs)]
        if any(kink.xreplace(exact) == 0 for kink in kinks):
            raise NotAnalytic
        if expression.has(sympy.sinc) or (len(point) == 1 and expression.xreplace(exact) is sympy.nan):
            return _real(_limit(expression, exact))
        value = _real(expression.xreplace(exact))
        if 0 < abs(value) < np.sqrt(EPS):
            slopes = (
                x * _real(self._derivative(expression, argument).xreplace(exact)) for argument, x in point.items() if x
            )
            return value if abs(value) > MOVED_BY_ROUNDING * sum(map(abs, slopes)) else 0.0
        return value


def _limit(expression: sympy.Expr, point: dict[sympy.Dummy, sympy.Expr]) -> sympy.Expr:
    """The value of a derivative whose formula divides by zero, as those of sinc do."""
    ((argument, value),) = point.items()
    plain = expression.replace(sympy.sinc, lambda u: sympy.sin(u) / u)
    return plain.xreplace(point) if value else sympy.limit(plain, argument, 0, "+-")


def _real(number: sympy.Expr) -> float:
    try:
        value = complex(number.evalf())
    except (TypeError, ValueError, AttributeError):
        raise NotAnalytic from None
    if not np.isfinite(value) or value.imag:
        raise NotAnalytic
    return value.real

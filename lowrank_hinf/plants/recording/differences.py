"""φ(a + δ) - φ(a), step by step in forms that do not cancel.

Subtracting the two values would leave a noise of fixed size, which swamps a state that is small beside its operating
point: an integrator then crawls, and a residual means nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ...numerics.runtime.checks import Array
from .elementary import FUNCTIONS, Operand, Quantity, angle, where
from .recorder import Node, Recorder
from .tape import Tape

_UNDERFLOW = -300  # below this exponent a value is as good as zero, and the factor of its change could overflow


def differences(recorder: Recorder, tape: Tape, at: Array) -> list[Node]:
    """Of each output. The recorder's inputs are δ, and `at` has a row for each."""
    inputs = [_Moved(recorder.lifted(a), step + a, step) for step, a in zip(recorder.inputs, at, strict=True)]
    return [moved.change for moved in tape.run(inputs, inputs[0].lifted, inputs[0].function)]


@dataclass(frozen=True, eq=False)
class _Moved(Quantity):
    """A value `before` the step, which is a constant, `after` it, and its `change`."""

    before: Node
    after: Node
    change: Node

    def lifted(self, value: Operand) -> "_Moved":
        lifted = self.before.recorder.lifted
        return value if isinstance(value, _Moved) else _Moved(lifted(value), lifted(value), lifted(0.0))

    def apply(self, primitive: str, *operands: Operand) -> "_Moved":
        moved = [self.lifted(operand) for operand in operands]
        before = self.before.apply(primitive, *(each.before for each in moved))
        after = self.before.apply(primitive, *(each.after for each in moved))
        if not after.inputs:
            return self.lifted(before)
        if len(moved) == 1 and moved[0].before.is_number(0) and before.is_number(0) and primitive in _CHANGES:
            return _Moved(before, after, moved[0].change.of(primitive))
        change = _CHANGES[primitive](*moved) if primitive in _CHANGES else after - before
        return _Moved(before, after, self.before.recorder.lifted(change))


def _of_choice(condition: _Moved, x: _Moved) -> Quantity:
    was, now = condition.before, condition.after
    return where(was, where(now, x.change, -x.before), now.apply("when", now, x.after))


def _of_power(x: _Moved, exponent: _Moved) -> Quantity:
    p = exponent.before
    relative = (p * (x.change / x.before).of("log1p")).of("expm1")
    return where(FUNCTIONS["not_equal"](x.before, 0 * p), x.before**p * relative, x.change**p)


def _of_exp(x: _Moved) -> Quantity:
    before, near = x.before.of("exp"), x.before.of("exp") * x.change.of("expm1")
    return where((x.before - _UNDERFLOW).of("step"), near, x.after.of("exp") - before)


def _of_arcsinh(x: _Moved) -> Quantity:
    """By the logarithm of a sum, on the side where that has no cancellation."""
    sign = 2 * x.before.of("step") - 1
    near = sign * (x * sign + (x * x + 1).of("sqrt")).of("log").change
    return where((sign * x.after + 1).of("step"), near, x.after.of("arcsinh") - x.before.of("arcsinh"))


def _chord(x: _Moved, wave: str, sine: str) -> Quantity:
    return 2 * (x.before + x.change / 2).of(wave) * (x.change / 2).of(sine)


def _of_arcsin(x: _Moved) -> Quantity:
    return 2 * (x / (1 + (1 - x * x).of("sqrt"))).of("arctan").change


_CHANGES: dict[str, Callable[..., Quantity]] = {
    "add": lambda a, b: a.change + b.change,
    "sub": lambda a, b: a.change - b.change,
    "mul": lambda a, b: a.before * b.change + a.change * (b.before + b.change),
    "truediv": lambda a, b: (a.change - a.before / b.before * b.change) / (b.before + b.change),
    "pow": _of_power,
    "when": _of_choice,
    "sqrt": lambda x: _of_power(x, x.lifted(0.5)),
    "exp": _of_exp,
    "expm1": _of_exp,
    "log": lambda x: (x.change / x.before).of("log1p"),
    "log1p": lambda x: (x.change / (1 + x.before)).of("log1p"),
    "sin": lambda x: _chord(x, "cos", "sin"),
    "cos": lambda x: -_chord(x, "sin", "sin"),
    "sinh": lambda x: _chord(x, "cosh", "sinh"),
    "cosh": lambda x: _chord(x, "sinh", "sinh"),
    "tan": lambda x: x.change.of("sin") / (x.before.of("cos") * x.after.of("cos")),
    "tanh": lambda x: x.change.of("tanh") * (1 - x.before.of("tanh") * x.after.of("tanh")),
    "arctan": lambda x: angle(x.change, 1 + x.before * x.after),
    "arcsin": _of_arcsin,
    "arccos": lambda x: -_of_arcsin(x),
    "arctanh": lambda x: (x.change / (1 - x.before * x.after)).of("arctanh"),
    "arcsinh": _of_arcsinh,
    "arccosh": lambda x: (x + (x * x - 1).of("sqrt")).of("log").change,
}

"""The few primitives that a tape holds, with their derivatives, and every other function in terms of those."""

from collections.abc import Callable
from functools import partial
from math import factorial, log, pi, sqrt
from typing import Self, TypeAlias

from ...numerics.runtime.checks import Array

# A file stores the place of each in this list, so new ones go at its end.
PRIMITIVES = (
    "input", "number", "array", "add", "sub", "mul", "truediv", "pow", "when", "step", "floor", "sin", "cos", "tan",
    "exp", "expm1", "log", "log1p", "sqrt", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh",
    "arctanh", "erf",
)  # fmt: skip
LEAVES, BINARY = PRIMITIVES[:3], PRIMITIVES[3:9]
JUMPS = ("step", "floor")  # constant between their jumps
COMPARISONS = ("greater", "less", "greater_equal", "less_equal", "equal", "not_equal")
LOGIC = (
    "logical_and",
    "logical_or",
    "logical_xor",
    "logical_not",
    "bitwise_and",
    "bitwise_or",
    "bitwise_xor",
    "invert",
)
_SINC_TERMS = 12  # of its series, which then holds to rounding below 1
# Two forms of a function meet at an odd number, where no operating point lies.
_EXPIT_TAIL = -1.2347  # below it exp(-x) grows, and would overflow at last
_ERFC_TAIL = 2.6137  # above it 1 - erf x has lost four digits
_ERFC_LEVELS = 18  # of the continued fraction, which then holds to rounding from there on


class Quantity:
    """Whatever the primitives apply to.

    `step` is 1 above zero and otherwise 0. `when(c, x)` is x for c = 1, and zero for c = 0 even if x is undefined. The
    exponent of `pow` is a constant.
    """

    def apply(self, primitive: str, *operands: "Operand") -> Self:
        """To these operands, among which it is itself."""
        raise NotImplementedError

    def defined(self) -> "Quantity":
        """1 where it is a number, and 0 where it is outside the domain of one of its functions."""
        raise NotImplementedError

    def function(self, primitive: str) -> Callable[..., Self]:
        return partial(self.apply, primitive)

    def of(self, primitive: str) -> Self:
        return self.apply(primitive, self)

    def __add__(self, other: "Operand") -> Self:
        return self.apply("add", self, other)

    def __sub__(self, other: "Operand") -> Self:
        return self.apply("sub", self, other)

    def __rsub__(self, other: "Operand") -> Self:
        return self.apply("sub", other, self)

    def __mul__(self, other: "Operand") -> Self:
        return self.apply("mul", self, other)

    def __truediv__(self, other: "Operand") -> Self:
        return self.apply("truediv", self, other)

    def __rtruediv__(self, other: "Operand") -> Self:
        return self.apply("truediv", other, self)

    def __pow__(self, exponent: "Operand") -> Self:
        return self.apply("pow", self, exponent)

    def __neg__(self) -> Self:
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


Operand: TypeAlias = Quantity | float | Array

DERIVATIVES: dict[str, Callable[[Quantity], Quantity]] = {
    "sin": lambda x: x.of("cos"),
    "cos": lambda x: -x.of("sin"),
    "tan": lambda x: 1 + x.of("tan") ** 2,
    "exp": lambda x: x.of("exp"),
    "expm1": lambda x: x.of("exp"),
    "log": lambda x: 1 / x,
    "log1p": lambda x: 1 / (1 + x),
    "sqrt": lambda x: 0.5 / x.of("sqrt"),
    "sinh": lambda x: x.of("cosh"),
    "cosh": lambda x: x.of("sinh"),
    "tanh": lambda x: 1 - x.of("tanh") ** 2,
    "arcsin": lambda x: (1 - x * x) ** -0.5,
    "arccos": lambda x: -((1 - x * x) ** -0.5),
    "arctan": lambda x: 1 / (1 + x * x),
    "arcsinh": lambda x: (1 + x * x) ** -0.5,
    "arccosh": lambda x: (x * x - 1) ** -0.5,
    "arctanh": lambda x: 1 / (1 - x * x),
    "erf": lambda x: 2 / sqrt(pi) * (-x * x).of("exp"),
}


def where(condition: Quantity, first: Operand, second: Operand) -> Quantity:
    """For a condition that is 0 or 1."""
    return condition.apply("when", condition, first) + condition.apply("when", 1 - condition, second)


def _above(a: Quantity, b: Operand) -> Quantity:
    return (a - b).of("step")


def _if_numbers(comparison: Callable[[Quantity, Quantity], Quantity]) -> Callable[[Quantity, Quantity], Quantity]:
    """The comparison, but false where either side is NaN."""
    return lambda a, b: a.apply("when", (a - b).defined(), comparison(a, b))


def _ignoring_nan(choice: Callable[[Quantity, Quantity], Quantity]) -> Callable[[Quantity, Quantity], Quantity]:
    return lambda a, b: where(a.defined(), where(b.defined(), choice(a, b), a), b)


_equal = _if_numbers(lambda a, b: 1 - _above(a, b) - (b - a).of("step"))


def _absolute(x: Quantity) -> Quantity:
    return x * (2 * x.of("step") - 1)


def _maximum(a: Quantity, b: Quantity) -> Quantity:
    return where(_above(a, b), a, b)


def _minimum(a: Quantity, b: Quantity) -> Quantity:
    return where(_above(a, b), b, a)


def _hypot(a: Quantity, b: Quantity) -> Quantity:
    return (a * a + b * b).of("sqrt")


def angle(y: Quantity, x: Quantity) -> Quantity:
    """That of a point other than the origin, by the half angle. Its two forms meet at x = -0.61 r, an odd angle."""
    r = _hypot(x, y)
    return 2 * where(_above(x, -0.61 * r), y / (r + x), (r - x) / y).of("arctan")


def _expit(x: Quantity) -> Quantity:
    return where(_above(x, _EXPIT_TAIL), 1 / (1 + (-x).of("exp")), x.of("exp") / (1 + x.of("exp")))


def _erfc(x: Quantity) -> Quantity:
    """Its tail is the even part of Laplace's continued fraction."""
    twice_square = 2 * x * x
    fraction = twice_square + (4 * _ERFC_LEVELS + 1)
    for k in range(_ERFC_LEVELS, 0, -1):
        fraction = twice_square + (4 * k - 3) - 2 * k * (2 * k - 1) / fraction
    tail = 2 / sqrt(pi) * x * (-x * x).of("exp") / fraction
    return where(_above(x, _ERFC_TAIL), tail, 1 - x.of("erf"))


def _nearest_integer(x: Quantity) -> Quantity:
    """Halves go to the even neighbour."""
    above = (x + 0.5).of("floor")
    is_odd = above - 2 * (above / 2).of("floor")
    return above - is_odd * (1 - _above(x + 0.5, above))


def sine_over_angle(x: Quantity) -> Quantity:
    near = 0 * x
    for k in reversed(range(_SINC_TERMS)):
        near = near * (x * x) + (-1) ** k / factorial(2 * k + 1)
    return where(_above(x * x, pi / 4), x.of("sin") / x, near)


def _primitive(name: str) -> Callable[[Quantity], Quantity]:
    return lambda x: x.of(name)


# By NumPy's names, and a few of `scipy.special`.
FUNCTIONS: dict[str, Callable[..., Quantity]] = {name: _primitive(name) for name in (*DERIVATIVES, "floor")} | {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "power": lambda a, b: a**b,
    "float_power": lambda a, b: a**b,
    "negative": lambda x: -x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "absolute": _absolute,
    "fabs": _absolute,
    "sign": lambda x: x.of("step") - (-x).of("step"),
    "copysign": lambda a, b: _absolute(a) * (1 - 2 * (-b).of("step")),
    "heaviside": lambda x, middle: x.of("step") + middle * (1 - x.of("step") - (-x).of("step")),
    "maximum": _maximum,
    "fmax": _ignoring_nan(_maximum),
    "minimum": _minimum,
    "fmin": _ignoring_nan(_minimum),
    "clip": lambda x, lower, upper: _minimum(_maximum(x, lower), upper),
    "greater": _if_numbers(_above),
    "less": _if_numbers(lambda a, b: _above(b, a)),
    "greater_equal": _if_numbers(lambda a, b: 1 - _above(b, a)),
    "less_equal": _if_numbers(lambda a, b: 1 - _above(a, b)),
    "equal": _equal,
    "not_equal": lambda a, b: 1 - _equal(a, b),
    "logical_and": lambda a, b: a * b,
    "logical_or": lambda a, b: a + b - a * b,
    "logical_xor": lambda a, b: a + b - 2 * a * b,
    "logical_not": lambda x: 1 - x,
    "where": where,
    "ceil": lambda x: -(-x).of("floor"),
    "rint": _nearest_integer,
    "floor_divide": lambda a, b: (a / b).of("floor"),
    "remainder": lambda a, b: a - b * (a / b).of("floor"),
    "hypot": _hypot,
    "arctan2": lambda y, x: y.apply("when", (x * x + y * y).of("step"), angle(y, x)),
    "cbrt": lambda x: (2 * x.of("step") - 1) * _absolute(x) ** (1 / 3),
    "exp2": lambda x: (log(2) * x).of("exp"),
    "log2": lambda x: x.of("log") / log(2),
    "log10": lambda x: x.of("log") / log(10),
    "deg2rad": lambda x: x * (pi / 180),
    "radians": lambda x: x * (pi / 180),
    "rad2deg": lambda x: x * (180 / pi),
    "degrees": lambda x: x * (180 / pi),
    "sinc": lambda x: sine_over_angle(pi * x),
    "expit": _expit,
    "erfc": _erfc,
}
FUNCTIONS |= {
    "bitwise_and": FUNCTIONS["logical_and"],
    "bitwise_or": FUNCTIONS["logical_or"],
    "bitwise_xor": FUNCTIONS["logical_xor"],
    "invert": FUNCTIONS["logical_not"],
}

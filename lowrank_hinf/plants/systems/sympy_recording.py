"""A SymPy expression on a tape. A shared subexpression is visited once."""

from functools import reduce
from typing import cast

import sympy
from sympy.core.function import AppliedUndef

from ..recording.elementary import FUNCTIONS, Quantity, sine_over_angle, where
from ..recording.recorder import Node, Recorder
from .taylor import Unknown

_NUMPY_NAMES = {
    "Add": "add", "Mul": "multiply", "Pow": "power", "Abs": "absolute", "Max": "maximum", "Min": "minimum",
    "asin": "arcsin", "acos": "arccos", "atan": "arctan", "asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh",
    "atan2": "arctan2", "ceiling": "ceil", "Mod": "remainder", "Heaviside": "heaviside", "re": "positive",
    "StrictGreaterThan": "greater", "StrictLessThan": "less", "GreaterThan": "greater_equal", "LessThan": "less_equal",
    "Equality": "equal", "Unequality": "not_equal", "And": "logical_and", "Or": "logical_or", "Not": "logical_not",
}  # fmt: skip
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


class NotRecorded(Exception):
    """The expression holds this function or number, which a tape cannot."""


def recorded(expression: sympy.Basic, known: dict[sympy.Basic, Node], recorder: Recorder) -> Node:
    """`known` has the states, and gains every subexpression."""
    if expression not in known:
        known[expression] = cast(Node, _by_parts(expression, known, recorder))
    return known[expression]


def _by_parts(expression: sympy.Basic, known: dict[sympy.Basic, Node], recorder: Recorder) -> Quantity:
    name = type(expression).__name__
    if isinstance(expression, sympy.Symbol | AppliedUndef):
        raise Unknown(expression)
    if not expression.args:
        if not (expression in (sympy.true, sympy.false) or expression.is_extended_real):
            raise NotRecorded(expression)
        return recorder.lifted(float(expression if expression.is_number else bool(expression)))
    if isinstance(expression, sympy.Derivative | sympy.Integral | sympy.Sum | sympy.Subs):
        if (done := expression.doit()) == expression:
            raise Unknown(expression)
        return recorded(done, known, recorder)
    if isinstance(expression, sympy.Piecewise):
        found: Quantity = recorder.applied("log", -1.0)  # beyond its last piece it is not defined
        for value, condition in reversed(expression.args):
            found = where(recorded(condition, known, recorder), recorded(value, known, recorder), found)
        return found
    operands: list[Quantity] = [recorded(argument, known, recorder) for argument in expression.args]
    if name in _RECIPROCALS:
        return 1 / operands[0].of(_RECIPROCALS[name])
    if name in ("sinc", "frac"):
        return sine_over_angle(*operands) if name == "sinc" else operands[0] - operands[0].of("floor")
    if (function := FUNCTIONS.get(_NUMPY_NAMES.get(name, name))) is None:
        if expression.is_number and expression.is_real:
            return recorder.lifted(float(expression))
        raise NotRecorded(name)
    return function(*operands) if len(operands) == 1 else reduce(function, operands)

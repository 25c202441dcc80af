"""A record against the function that it was made from, at real arguments near the origin and far from it.

The two round differently, so each value of the record comes with a bound on what rounding can do to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...numerics.runtime.checks import EPS, Array
from .elementary import DERIVATIVES, JUMPS, Operand, Quantity
from .operations import NUMPY, Point
from .tape import Tape

_SIZES = np.array([1.0, 0.3, 3.0, 1e-3, 30.0, 1e-6, 1e3])  # of the arguments; the units of a model are not known
_DRAWS = 4 * len(_SIZES)  # two of each size with any signs, and two that are positive, as levels and pressures are
_LEAST_CALLS = 3  # of a pointwise function, whose points each take another draw
_MOST_POINTS = 500  # of those, where the record is run
_AGREEMENT = 1e4 * EPS  # times the bound: the function may use other formulas, and sum in another order
_BESIDE = np.geomspace(1e-6, 1e-2, 5)  # distances from the origin, beyond the usual guards against 0 / 0
_SETTLED = 10  # a slope that differs from its neighbours by this many times their own spread is another slope


class Mismatch(NamedTuple):
    """Where a record and its function differ: the entry of the result, the arguments, and both values."""

    entry: int
    arguments: Array
    recorded: float
    true: float


class Comparison(NamedTuple):
    """`unseen` has the entries for which the function gave no number at any argument."""

    mismatch: Mismatch | None
    unseen: list[int]


class SlopeJump(NamedTuple):
    """The derivative of an entry in one argument at the origin, and just beside it."""

    entry: int
    argument: int
    at_origin: float
    beside: float


def compared(tape: Tape, function: Callable[[Array], Array | None], inputs: int, points: int) -> Comparison:
    """`function` takes an array (inputs, points) to one (outputs, points), or to None outside its domain."""
    rng = np.random.default_rng(0)
    tape, kept = _at_few_points(tape, points)
    arguments, results = [], []
    for call in range(max(_LEAST_CALLS, _DRAWS // points)):
        drawn = _drawn(rng, inputs, call * points + np.arange(points))
        result = function(drawn.copy())
        arguments.append(drawn[:, kept])
        results.append(np.full((len(tape.outputs), len(kept)), np.nan) if result is None else result[:, kept])
    X = np.stack(arguments, axis=-1)
    true = np.stack(results, axis=-1)
    record = _bounded(tape, X, np.zeros(inputs))
    with np.errstate(invalid="ignore"):
        is_close = np.abs(record.value - true) <= _AGREEMENT * record.size + np.finfo(float).tiny / EPS
    is_undecided = np.isfinite(record.value) & ~np.isfinite(record.size)
    differs = np.isfinite(true) & ~is_close & ~is_undecided
    unseen = np.flatnonzero(~np.isfinite(true).any(axis=(1, 2))).tolist()
    if not differs.any():
        return Comparison(None, unseen)
    entry, point, call = np.argwhere(differs)[0]
    return Comparison(
        Mismatch(entry, X[:, point, call], record.value[entry, point, call], true[entry, point, call]), []
    )


def slope_jump(tape: Tape, inputs: int, points: int) -> SlopeJump | None:
    """An entry that runs through the origin with another slope than the record has there, if there is one.

    That is what a guard such as ``np.where(abs(x) < 1e-8, 0, (1 - np.cos(x)) / x)`` does.
    """
    tape, kept = _at_few_points(tape, points)
    along = np.random.default_rng(0).uniform(1.5, 3.0, inputs)
    if _jump_along(tape, along, len(kept)) is None:
        return None
    # Halve the arguments that take part until one is left.
    first, end = 0, inputs
    while end - first > 1:
        middle = (first + end) // 2
        part = np.where((np.arange(inputs) >= first) & (np.arange(inputs) < middle), along, 0.0)
        first, end = (middle, end) if _jump_along(tape, part, len(kept)) is None else (first, middle)
    found = _jump_along(tape, np.eye(1, inputs, first)[0] * along[first], len(kept))
    if found is None:
        return None
    return SlopeJump(found.entry, first, found.at_origin / along[first], found.beside / along[first])


def _jump_along(tape: Tape, direction: Array, points: int) -> SlopeJump | None:
    """The secants from the origin, on both sides, settle as they shorten, but not on the slope of the record.

    Those of a function that is merely steep, or that has a kink, do not settle.
    """
    distances = np.concatenate([[0.0], _BESIDE, -_BESIDE])
    X = np.broadcast_to(direction[:, None, None] * distances, (len(direction), points, len(distances)))
    record = _bounded(tape, X, direction)
    slope = record.slope[..., 0]
    with np.errstate(all="ignore"):
        secants = (record.value[..., 1:] - record.value[..., :1]) / distances[1:]
        noise = 4 * EPS * (record.size[..., 1:] + record.size[..., :1]) / np.abs(distances[1:])
        right, left = np.split(secants, 2, axis=-1)
        for k in range(len(_BESIDE) - 2):
            near = np.abs(right[..., k] - right[..., k + 1]) + np.abs(right[..., k] - left[..., k])
            far = np.abs(right[..., k + 1] - right[..., k + 2]) + np.abs(right[..., k + 1] - left[..., k + 1])
            settles = near <= far + noise[..., k]
            jumps = settles & (np.abs(right[..., k] - slope) > _SETTLED * (near + far + noise[..., k]))
            if jumps.any():
                entry, point = np.argwhere(jumps)[0]
                return SlopeJump(entry, 0, slope[entry, point], right[entry, point, k])
    return None


def _drawn(rng: np.random.Generator, inputs: int, draws: Array) -> Array:
    """A column of arguments for each of these numbers of a draw."""
    kinds, sizes = np.divmod(draws % _DRAWS, len(_SIZES))
    magnitudes = rng.uniform(0.1, 1.0, (inputs, len(draws)))
    falling = -np.sort(-magnitudes, axis=0)  # as the levels of a chain of tanks are
    signed = magnitudes * rng.choice([-1.0, 1.0], magnitudes.shape)
    return np.choose(kinds, [signed, signed, magnitudes, falling]) * _SIZES[sizes]


def _at_few_points(tape: Tape, points: int) -> tuple[Tape, Array]:
    kept = np.sort(np.random.default_rng(0).permutation(points)[:_MOST_POINTS])
    return replace(tape, arrays=tape.arrays[:, kept]), kept


@dataclass(frozen=True, eq=False)
class _Bounded(Quantity):
    """A `value` with its `slope` in one direction, and a `size` of which rounding may change it by a few ulps.

    The size is infinite where rounding may have decided a jump.
    """

    value: Array
    slope: Array
    size: Array

    @classmethod
    def constant(cls, value: Operand) -> "_Bounded":
        if isinstance(value, _Bounded):
            return value
        number = np.asarray(value, float)
        return cls(number, np.zeros(()), np.where(np.isfinite(number), np.abs(number), 0.0))

    def apply(self, primitive: str, *operands: Operand) -> "_Bounded":
        given = [self.constant(operand) for operand in operands]
        a, b = given[0], given[-1]
        value = NUMPY.primitive(primitive)(*(operand.value for operand in given))
        if primitive in JUMPS:
            distance = np.abs(a.value if primitive == "step" else a.value - np.round(a.value))
            return _Bounded(value, np.zeros(()), np.where(distance < _AGREEMENT * a.size, np.inf, 0.0))
        if primitive == "when":
            size = np.where(np.isinf(a.size), np.inf, NUMPY.when(a.value, b.size))
            return _Bounded(value, NUMPY.when(a.value, b.slope), size)
        slope = np.zeros(())
        size = np.abs(value)
        for partial, operand in zip(_partials(primitive, a.value, b.value, value), given, strict=False):
            slope = slope + NUMPY.when(operand.slope, np.asarray(partial))
            size = size + NUMPY.when(operand.size, np.abs(partial))
        return _Bounded(value, slope, size)


def _partials(primitive: str, a: Array, b: Array, value: Array) -> Sequence[Array | float]:
    """The derivatives of a smooth primitive in its operands."""
    match primitive:
        case "add":
            return 1.0, 1.0
        case "sub":
            return 1.0, -1.0
        case "mul":
            return b, a
        case "truediv":
            return 1 / b, -value / b
        case "pow":
            return (b * a ** (b - 1),)
    derivative = DERIVATIVES[primitive](Point(a))
    assert isinstance(derivative, Point)
    return (derivative.value,)


def _bounded(tape: Tape, X: Array, direction: Array) -> _Bounded:
    """At the arguments (input, point, draw). The arrays of the result are (output, point, draw)."""
    inputs = [_Bounded(x, np.asarray(slope), np.zeros(())) for x, slope in zip(X, direction, strict=True)]
    with np.errstate(all="ignore"):
        outputs = tape.run(inputs, _Bounded.constant, inputs[0].function)
    return _Bounded(
        np.stack([np.broadcast_to(output.value, X.shape[1:]) for output in outputs]),
        np.stack([np.broadcast_to(output.slope, X.shape[1:]) for output in outputs]),
        np.stack([np.broadcast_to(output.size, X.shape[1:]) for output in outputs]),
    )

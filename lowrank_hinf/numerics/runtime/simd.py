"""Vectors of eight float64 for the short inner loops of kernels.

The compiler's own vectorised loops take 32 entries a pass and the rest one by one, and most fibres of a packed tensor
are shorter than that. These also compile several times faster. LLVM splits them for a CPU with narrower registers.
Arrays must be C-contiguous, and offsets count through them as if they were flat.
"""

from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_DOUBLES, _INT32 = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)
_ZEROS = ir.Constant(_DOUBLES, [0.0] * WIDTH)
_Arguments = tuple[ir.Value, ...]
_Typed = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, _Arguments], ir.Value | None]]


class Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("lowrank_hinf.vector")


_VECTOR = Vector()
register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


@intrinsic
def zeros(_: object) -> _Typed:
    return _VECTOR(), lambda *_: _ZEROS


@intrinsic
def load(_: object, array: types.Array, offset: types.Integer, count: types.Integer) -> _Typed:
    """The first `count` entries from `offset`, or eight if there are more, and zeros after them."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments) -> ir.Value:
        place, mask = _place(context, builder, signature, arguments)
        return _call(builder, "llvm.masked.load.v8f64.p0", _DOUBLES, place, _INT32(8), mask, _ZEROS)

    return _VECTOR(array, types.int64, types.int64), generate


@intrinsic
def store(_: object, array: types.Array, offset: types.Integer, count: types.Integer, vector: Vector) -> _Typed:
    """Write as many entries as `load` reads."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments) -> None:
        place, mask = _place(context, builder, signature, arguments)
        with builder.if_else(builder.icmp_signed(">=", arguments[2], arguments[2].type(WIDTH))) as (whole, part):
            with whole:  # some CPUs are slow to store under a mask
                builder.store(arguments[3], place, align=8)
            with part:
                _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), arguments[3], place, _INT32(8), mask)

    return types.void(array, types.int64, types.int64, vector), generate


@intrinsic
def gathered(
    _: object,
    array: types.Array,
    base: types.Integer,
    indices: types.Array,
    offset: types.Integer,
    count: types.Integer,
) -> _Typed:
    """The entries at `base` plus each of the int64 `indices` that `load` would read."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments) -> ir.Value:
        data, places = (context.make_array(signature.args[j])(context, builder, arguments[j]).data for j in (0, 2))
        out, last = _ZEROS, builder.sub(arguments[4], arguments[4].type(1))
        for lane in map(last.type, range(WIDTH)):  # the lanes beyond the count repeat the last entry
            which = builder.add(arguments[3], builder.select(builder.icmp_signed("<", lane, last), lane, last))
            place = builder.add(arguments[1], builder.load(builder.gep(places, [which])))
            out = builder.insert_element(out, builder.load(builder.gep(data, [place])), lane)
        return out

    return _VECTOR(array, types.int64, indices, types.int64, types.int64), generate


@intrinsic
def plus_product(_: object, vector: Vector, first: Vector | types.Float, second: Vector) -> _Typed:
    """vector + first * second, where `first` may be a number."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments) -> ir.Value:
        factor = arguments[1] if first == _VECTOR else _repeated(builder, arguments[1])
        return _call(builder, "llvm.fmuladd.v8f64", _DOUBLES, factor, arguments[2], arguments[0])

    return _VECTOR(vector, first if first == _VECTOR else types.float64, second), generate


@intrinsic
def total(_: object, vector: Vector) -> _Typed:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments) -> ir.Value:
        value, half = arguments[0], WIDTH
        while half := half // 2:
            low, high = (builder.shuffle_vector(value, value, _counting(_INT32, start, half)) for start in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT32(0))

    return types.float64(vector), generate


def _place(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
) -> tuple[ir.Value, ir.Value]:
    """The address and the mask for (array, offset, count)."""
    kind, (array, offset, count) = signature.args[0], arguments[:3]
    if kind.dtype != types.float64 or kind.layout != "C":
        raise TypeError(f"vectors need a C-contiguous float64 array, not {kind}")
    address = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    mask = builder.icmp_signed("<", _counting(count.type, 0, WIDTH), _repeated(builder, count))
    return builder.bitcast(address, _DOUBLES.as_pointer()), mask


def _counting(kind: ir.Type, start: int, length: int) -> ir.Constant:
    return ir.Constant(ir.VectorType(kind, length), list(range(start, start + length)))


def _repeated(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT32, WIDTH), [0] * WIDTH))


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    if name.endswith(".p0") and "*" in str(_DOUBLES.as_pointer()):  # an LLVM with typed pointers names their type
        name += "v8f64"
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

"""Sixteen float32 lanes as a Numba value. LLVM lowers them to whatever the processor has.

Numba's own vectoriser cannot keep several sums in registers across a loop, which scoring needs.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_FUSE = ("contract",)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("jaxpmm.Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_vector = _VectorType()


def _constant(value: float, kind: Any = _FLOATS) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Element `arguments[1]` of the contiguous float32 array `arguments[0]`, counted as if it were flat."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _in_every_lane(builder: Any, scalar: Any) -> Any:
    one_lane = builder.insert_element(_constant(0.0), scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(one_lane, one_lane, _constant(0, _INTEGERS))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = _constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = builder.fadd(builder.fmul(total, x, flags=_FUSE), _constant(coefficient), flags=_FUSE)
    return total


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _across(builder: Any, x: Any, join: Callable[[Any, Any], Any]) -> Any:
    """Joins all the lanes, and leaves the result in each."""
    for bit in range(LANES.bit_length() - 1):
        x = join(x, builder.shuffle_vector(x, x, ir.Constant(_INTEGERS, [i ^ (1 << bit) for i in range(LANES)])))
    return x


def aligned_zeros(shape: int | tuple[int, ...]) -> np.ndarray:
    """A float32 array that starts on a cache line, so that none of its vectors lies across two."""
    room = np.zeros(np.prod(shape) + LANES, np.float32)
    return room[-room.ctypes.data // room.itemsize % LANES :][: len(room) - LANES].reshape(shape)


def read_only(values: Any) -> np.ndarray:
    """Contiguous float32 that is read-only, as arrays from JAX and from disk are, so that Numba compiles only once."""
    array = np.ascontiguousarray(values, np.float32).view()
    array.flags.writeable = False
    return array


@intrinsic
def zeros(_: Any) -> Any:
    return _vector(), lambda *_: _constant(0.0)


@intrinsic
def full(_: Any, value: Any) -> Any:
    return _vector(types.float32), lambda context, builder, signature, arguments: _in_every_lane(builder, *arguments)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return _vector(array, types.intp), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Starts to bring an element of any contiguous array into the cache. The index may be out of bounds."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # Data, to be read, and soon.

    return types.void(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return types.void(array, types.intp, _vector), build


@intrinsic
def multiply_add(_: Any, array: Any, index: Any, x: Any, total: Any) -> Any:
    """`array.flat[index] * x + total`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor = _in_every_lane(builder, builder.load(_address(context, builder, signature, arguments)))
        return builder.fadd(builder.fmul(factor, arguments[2], flags=_FUSE), arguments[3], flags=_FUSE)

    return _vector(array, types.intp, _vector, _vector), build


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: builder.fsub(*arguments)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@intrinsic
def divide(_: Any, a: Any, b: Any) -> Any:
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: builder.fdiv(*arguments)


@intrinsic
def summed(_: Any, x: Any) -> Any:
    return _vector(_vector), lambda context, builder, signature, arguments: _across(builder, arguments[0], builder.fadd)


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes, as a scalar."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = arguments[0]
        while half := x.type.count // 2:
            lanes = ir.VectorType(ir.IntType(32), half)
            x = builder.fadd(*(builder.shuffle_vector(x, x, lanes(list(range(i, i + half)))) for i in (0, half)))
        return builder.extract_element(x, cgutils.int32_t(0))

    return types.float32(_vector), build


@intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """`total + a * b`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], builder.fmul(*arguments[1:], flags=_FUSE), flags=_FUSE)

    return _vector(_vector, _vector, _vector), build


@intrinsic
def largest(_: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _across(builder, arguments[0], lambda a, b: _larger(builder, a, b))

    return _vector(_vector), build


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: _larger(builder, *arguments)


@intrinsic
def add_exp(_: Any, total: Any, x: Any, peak: Any) -> Any:
    """`total + exp(x - peak)`, for `x <= peak`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        exponent = builder.fmul(builder.fsub(arguments[1], arguments[2]), _constant(1 / math.log(2)))
        exponent = _larger(builder, exponent, _constant(-100.0))
        whole = builder.fptosi(builder.fsub(exponent, _constant(0.5)), _INTEGERS)
        fraction = builder.fsub(exponent, builder.sitofp(whole, _FLOATS))
        power = builder.shl(builder.add(whole, _constant(127, _INTEGERS)), _constant(23, _INTEGERS))
        series = _polynomial(builder, fraction, [math.log(2) ** k / math.factorial(k) for k in range(6)])
        return builder.fadd(arguments[0], builder.fmul(series, builder.bitcast(power, _FLOATS)))

    return _vector(_vector, _vector, _vector), build


@intrinsic
def add_log(_: Any, total: Any, x: Any) -> Any:
    """`total + log(x)`, for a positive, finite x."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[1], _INTEGERS)
        whole = builder.sub(builder.lshr(bits, _constant(23, _INTEGERS)), _constant(127, _INTEGERS))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(whole, _constant(23, _INTEGERS))), _FLOATS)
        ratio = builder.fdiv(builder.fsub(mantissa, _constant(1.0)), builder.fadd(mantissa, _constant(1.0)))
        series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / k for k in range(1, 11, 2)])
        octaves = builder.fmul(builder.sitofp(whole, _FLOATS), _constant(math.log(2)))
        return builder.fadd(arguments[0], builder.fadd(octaves, builder.fmul(series, ratio)))

    return _vector(_vector, _vector), build

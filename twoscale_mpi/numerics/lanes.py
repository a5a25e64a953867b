"""Short vectors of float32 or int32 for kernels, where the compiler would not find the vector form itself.

They are LLVM's portable vectors, so the same code becomes AVX2, AVX-512 or NEON. Operators work lane by lane,
and a plain number stands for the same number in every lane. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Lanes = Any  # for annotations: these values exist only inside compiled code
NUMBERS = np.arange(16, dtype=np.int32)  # load these to number the lanes


class LanesType(types.Type):
    def __init__(self, element: Any, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(name=f"{element}x{width}")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: LanesType) -> Any:
    if isinstance(kind, LanesType):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.element), cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(cgutils.int32_t, lanes.width), None))


def _lanewise(emit: Callable[..., Any], *operands: Any, gives: Any = None) -> Any:
    """The signature and code of an intrinsic that applies `emit` to operands spread to one vector type."""
    lanes = next(kind for kind in operands if isinstance(kind, LanesType))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, value, kind, lanes) for value, kind in pairs))

    return LanesType(gives or lanes.element, lanes.width)(*operands), generate


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        vector = values[0].type
        kind = ir.FunctionType(vector, [vector] * len(values))
        full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)

    return emit


def _integers_like(vector: Any) -> Any:
    return ir.VectorType(cgutils.int32_t, vector.type.count)


def _is_less(builder: Any, a: Any, b: Any) -> Any:
    return (builder.fcmp_ordered if a.type.element == ir.FloatType() else builder.icmp_signed)("<", a, b)


def _less_as_mask(builder: Any, a: Any, b: Any) -> Any:
    """-1, all bits set, where a < b; 0 where it is not, or a lane is NaN."""
    return builder.sext(_is_less(builder, a, b), _integers_like(a))


def _define(symbol: Any, on_floats: Any, on_integers: Any, gives: Any = None) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        element = (a if isinstance(a, LanesType) else b).element
        return _lanewise(on_floats if element == types.float32 else on_integers, a, b, gives=gives)

    def select(a: Any, b: Any) -> Any:
        if isinstance(a, LanesType) or isinstance(b, LanesType):
            return lambda a, b: apply(a, b)
        return None

    # `overload` compares the two signatures, annotations included.
    select.__annotations__ = {}
    overload(symbol, jit_options={"forceinline": True})(select)


_define(operator.add, ir.IRBuilder.fadd, ir.IRBuilder.add)
_define(operator.sub, ir.IRBuilder.fsub, ir.IRBuilder.sub)
_define(operator.mul, ir.IRBuilder.fmul, ir.IRBuilder.mul)
_define(operator.and_, None, ir.IRBuilder.and_)
_define(operator.lt, _less_as_mask, _less_as_mask, gives=types.int32)


def _address(context: Any, builder: Any, signature: Any, values: Any, lanes: LanesType) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(lanes).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, start: Any, width: Any) -> Any:
    """array[start : start + width], for a constant width."""
    lanes = LanesType(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, lanes), align=4)

    return lanes(array, start, width), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Starts to bring array[index] into the cache. It need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        place = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [place, *map(cgutils.int32_t, (0, 3, 1))])  # to read, to keep, of data

    return types.void(array, types.intp), generate


@intrinsic
def difference_of_halves(_: Any, table: Any, first: Any, second: Any, start: Any) -> Any:
    """table[first[n]] - table[second[n]] for 8 n from `start`, for each int32 half of the 64-bit entries."""
    column = LanesType(types.int32, 8)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows, *indices = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:3], values, strict=False)
        )
        fetched = []
        for index in indices:
            vector = ir.Constant(ir.VectorType(ir.IntType(64), 8), ir.Undefined)
            for lane in range(8):
                row = builder.load(builder.gep(index, [builder.add(values[3], cgutils.intp_t(lane))]))
                value = builder.load(builder.gep(rows, [builder.zext(row, cgutils.intp_t)]))
                vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
            fetched.append(builder.bitcast(vector, ir.VectorType(cgutils.int32_t, 16)))
        both = builder.sub(*fetched)
        picks = (ir.Constant(context.get_value_type(column), list(range(axis, 16, 2))) for axis in (0, 1))
        return context.make_tuple(
            builder, signature.return_type, [builder.shuffle_vector(both, both, pick) for pick in picks]
        )

    return types.UniTuple(column, 2)(table, first, second, types.intp), generate


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, lanes), align=4)

    return types.void(array, start, lanes), generate


@intrinsic(prefer_literal=True)
def filled(_: Any, value: Any, width: Any) -> Any:
    """An int32 in every lane."""
    lanes = LanesType(types.int32, width.literal_value)
    return lanes(value, width), lambda context, builder, _, values: _spread(context, builder, values[0], value, lanes)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, rounded once or twice, whichever is faster on this CPU."""
    return _lanewise(_llvm("fmuladd"), a, b, c)


@intrinsic
def square_root(_: Any, a: Any) -> Any:
    return _lanewise(_llvm("sqrt"), a)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return _lanewise(_llvm("fabs"), a)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, a, b: builder.select(_is_less(builder, b, a), a, b), a, b)


@intrinsic
def smaller(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, a, b: builder.select(_is_less(builder, a, b), a, b), a, b)


@intrinsic
def nan_unless(_: Any, mask: Any, a: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[1], values[0].type)
        return builder.bitcast(builder.or_(bits, builder.not_(values[0])), values[1].type)

    return a(mask, a), generate


@intrinsic
def to_float(_: Any, a: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return builder.sitofp(value, ir.VectorType(ir.FloatType(), a.width))

    return _lanewise(emit, a, gives=types.float32)


@intrinsic
def truncated(_: Any, a: Any) -> Any:
    return _lanewise(lambda builder, value: builder.fptosi(value, _integers_like(value)), a, gives=types.int32)


@intrinsic
def sign_mask(_: Any, a: Any) -> Any:
    """An integer whose bit n is set if lane n is negative."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        negative = builder.icmp_signed("<", values[0], ir.Constant(values[0].type, None))
        return builder.zext(builder.bitcast(negative, ir.IntType(a.width)), ir.IntType(64))

    return types.int64(a), generate


@intrinsic
def less_mask(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit n is set if lane n of a is less than that of b."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(_is_less(builder, *values), ir.IntType(a.width)), ir.IntType(64))

    return types.int64(a, b), generate


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of int32 lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(cgutils.int32_t, [values[0].type])
        name = f"llvm.vector.reduce.add.v{a.width}i32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return types.int32(a), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest set bit."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.true_bit)

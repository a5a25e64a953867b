"""Explicit SIMD vectors of float32 or int32, for loops that the compiler would not vectorise by itself.

A SIMD (single instruction, multiple data) vector holds several numbers, called its lanes, and its width is their count.
These are LLVM's portable vector types, so the same code becomes AVX2, AVX-512 or NEON. The operators +, -, *, /, &, >>
and < work lane by lane, and a scalar operand is broadcast to every lane. Nothing here checks bounds.

A comparison gives a lane mask, which is an int32 vector with -1 (all bits set) for true and 0 for false. A bit mask is
one integer whose bit n stands for lane n.

Each function is a Numba intrinsic. It is called at compile time with the types of its arguments, and returns a
signature and a `codegen` function, which emits the LLVM instructions.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Lanes = Any  # This is for annotations only, since vectors exist only inside compiled code.
LANE_NUMBERS = np.arange(16, dtype=np.int32)  # Loading these gives each lane its own number.

_ALIGNMENT = 4  # A vector may start at any element of an array.
_GATHER_WIDTH = 8
# These arguments of llvm.prefetch ask for a read, into every level of the data cache.
_PREFETCH_FOR_READING = 0
_PREFETCH_MAX_LOCALITY = 3
_PREFETCH_DATA_CACHE = 1


class VectorType(types.Type):
    """Numba's type for a SIMD vector."""

    def __init__(self, element: Any, width: int) -> None:
        self.element = element
        self.width = width
        super().__init__(name=f"{element}x{width}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to represent a `VectorType` as an LLVM vector."""

    def __init__(self, manager: Any, vector_type: VectorType) -> None:
        element = manager.lookup(vector_type.element).get_value_type()
        super().__init__(manager, vector_type, ir.VectorType(element, vector_type.width))


def _broadcast(context: Any, builder: Any, value: Any, value_type: Any, vector_type: VectorType) -> Any:
    """Emits a vector with a scalar in every lane. A value that is a vector already is returned as it is."""
    if isinstance(value_type, VectorType):
        return value
    undefined = ir.Constant(context.get_value_type(vector_type), ir.Undefined)
    element = context.cast(builder, value, value_type, vector_type.element)
    in_first_lane = builder.insert_element(undefined, element, cgutils.int32_t(0))
    all_from_first_lane = ir.Constant(ir.VectorType(cgutils.int32_t, vector_type.width), None)
    return builder.shuffle_vector(in_first_lane, undefined, all_from_first_lane)


def _first_vector_type(*operand_types: Any) -> VectorType:
    return next(operand for operand in operand_types if isinstance(operand, VectorType))


def _lanewise(emit: Callable[..., Any], *operand_types: Any, result_element: Any = None) -> Any:
    """Returns the signature and codegen of an intrinsic that broadcasts its operands and then applies `emit`."""
    vector_type = _first_vector_type(*operand_types)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            _broadcast(context, builder, value, value_type, vector_type)
            for value, value_type in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *vectors)

    result_type = VectorType(result_element or vector_type.element, vector_type.width)
    return result_type(*operand_types), codegen


def _llvm_intrinsic(name: str) -> Callable[..., Any]:
    """Returns a function that emits a call of `llvm.<name>`, whose operands and result share one vector type."""

    def emit(builder: Any, *vectors: Any) -> Any:
        llvm_type = vectors[0].type
        function_type = ir.FunctionType(llvm_type, [llvm_type] * len(vectors))
        full_name = f"llvm.{name}.v{llvm_type.count}{llvm_type.element.intrinsic_name}"
        return builder.call(cgutils.get_or_insert_function(builder.module, function_type, full_name), vectors)

    return emit


def _int32_type_like(vector: Any) -> Any:
    return ir.VectorType(cgutils.int32_t, vector.type.count)


def _is_less(builder: Any, a: Any, b: Any) -> Any:
    """Emits a < b as one bit for each lane. It is false where either lane is NaN."""
    if a.type.element == ir.FloatType():
        return builder.fcmp_ordered("<", a, b)
    return builder.icmp_signed("<", a, b)


def _less_as_lane_mask(builder: Any, a: Any, b: Any) -> Any:
    return builder.sext(_is_less(builder, a, b), _int32_type_like(a))


def _as_bit_mask(builder: Any, lane_bits: Any) -> Any:
    packed = builder.bitcast(lane_bits, ir.IntType(lane_bits.type.count))
    return builder.zext(packed, ir.IntType(64))


def _overload_operator(python_operator: Any, emit_float: Any, emit_integer: Any, result_element: Any = None) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        emit = emit_float if _first_vector_type(a, b).element == types.float32 else emit_integer
        return _lanewise(emit, a, b, result_element=result_element)

    def choose_implementation(a: Any, b: Any) -> Any:
        if isinstance(a, VectorType) or isinstance(b, VectorType):
            return lambda a, b: apply(a, b)
        return None

    # Numba requires this function and the lambda to have equal signatures, annotations included.
    choose_implementation.__annotations__ = {}
    overload(python_operator, jit_options={"forceinline": True})(choose_implementation)


_overload_operator(operator.add, ir.IRBuilder.fadd, ir.IRBuilder.add)
_overload_operator(operator.sub, ir.IRBuilder.fsub, ir.IRBuilder.sub)
_overload_operator(operator.mul, ir.IRBuilder.fmul, ir.IRBuilder.mul)
_overload_operator(operator.truediv, ir.IRBuilder.fdiv, None)
_overload_operator(operator.rshift, None, ir.IRBuilder.ashr)
_overload_operator(operator.and_, None, ir.IRBuilder.and_)
_overload_operator(operator.lt, _less_as_lane_mask, _less_as_lane_mask, result_element=types.int32)


def _data_pointer(context: Any, builder: Any, signature: Any, values: Any, argument: int) -> Any:
    """Emits a pointer to the first element of the array that is the argument with this number."""
    return context.make_array(signature.args[argument])(context, builder, values[argument]).data


def _vector_pointer(context: Any, builder: Any, signature: Any, values: Any, vector_type: VectorType) -> Any:
    """Emits a pointer to the vector at array[start], for an intrinsic whose first arguments are (array, start)."""
    data = _data_pointer(context, builder, signature, values, argument=0)
    start = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [start]), context.get_value_type(vector_type).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, start: Any, width: Any) -> Any:
    """Returns array[start : start + width] as a vector. The width must be a compile-time constant."""
    vector_type = VectorType(array.dtype, width.literal_value)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_vector_pointer(context, builder, signature, values, vector_type), align=_ALIGNMENT)

    return vector_type(array, start, width), codegen


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Writes a vector to array[start : start + width]."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _vector_pointer(context, builder, signature, values, vector), align=_ALIGNMENT)

    return types.void(array, start, vector), codegen


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Starts to bring array[index] into the CPU's cache. The index may be out of bounds."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = _data_pointer(context, builder, signature, values, argument=0)
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        hints = [cgutils.int32_t(n) for n in (_PREFETCH_FOR_READING, _PREFETCH_MAX_LOCALITY, _PREFETCH_DATA_CACHE)]
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(hint.type for hint in hints)])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], function_type)
        builder.call(function, [address, *hints])

    return types.void(array, types.intp), codegen


def _gather_pairs(builder: Any, table: Any, indices: Any, start: Any) -> Any:
    """Emits a gather of the 64-bit entries table[indices[start + n]], as a vector of twice as many int32 lanes."""
    entries = ir.Constant(ir.VectorType(ir.IntType(64), _GATHER_WIDTH), ir.Undefined)
    for lane in range(_GATHER_WIDTH):
        index = builder.load(builder.gep(indices, [builder.add(start, cgutils.intp_t(lane))]))
        entry = builder.load(builder.gep(table, [builder.zext(index, cgutils.intp_t)]))
        entries = builder.insert_element(entries, entry, cgutils.int32_t(lane))
    return builder.bitcast(entries, ir.VectorType(cgutils.int32_t, 2 * _GATHER_WIDTH))


def _deinterleave(builder: Any, interleaved: Any) -> list[Any]:
    """Emits two vectors, with the even and with the odd lanes of a vector."""
    width = interleaved.type.count
    half_type = ir.VectorType(cgutils.int32_t, width // 2)
    selections = [ir.Constant(half_type, list(range(axis, width, 2))) for axis in (0, 1)]
    return [builder.shuffle_vector(interleaved, interleaved, selection) for selection in selections]


@intrinsic
def load_pairs(_: Any, table: Any, start: Any) -> Any:
    """Returns table[start : start + 8] as two vectors (x, y). Each 64-bit entry of the table packs a pair of int32."""
    vector_type = VectorType(types.int32, _GATHER_WIDTH)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _vector_pointer(context, builder, signature, values, VectorType(types.int32, 2 * _GATHER_WIDTH))
        interleaved = builder.load(pointer, align=_ALIGNMENT)
        return context.make_tuple(builder, signature.return_type, _deinterleave(builder, interleaved))

    return types.UniTuple(vector_type, 2)(table, start), codegen


@intrinsic
def gather_differences(_: Any, table: Any, first: Any, second: Any, start: Any) -> Any:
    """Returns table[first[n]] - table[second[n]] for the 8 values of n from `start`, as two vectors (dx, dy).

    Each 64-bit entry of the table packs a pair of int32 (x, y), which are subtracted separately.
    """
    vector_type = VectorType(types.int32, _GATHER_WIDTH)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table_data = _data_pointer(context, builder, signature, values, argument=0)
        first_data = _data_pointer(context, builder, signature, values, argument=1)
        second_data = _data_pointer(context, builder, signature, values, argument=2)
        start_value = values[3]
        interleaved = builder.sub(
            _gather_pairs(builder, table_data, first_data, start_value),
            _gather_pairs(builder, table_data, second_data, start_value),
        )
        return context.make_tuple(builder, signature.return_type, _deinterleave(builder, interleaved))

    return types.UniTuple(vector_type, 2)(table, first, second, types.intp), codegen


@intrinsic
def gather_adjacent(_: Any, table: Any, indices: Any) -> Any:
    """Returns table[indices] and table[indices + 1] as two vectors, with one 64-bit load for each lane."""
    vector_type = VectorType(table.dtype, indices.width)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = _data_pointer(context, builder, signature, values, argument=0)
        entries = ir.Constant(ir.VectorType(ir.IntType(64), indices.width), ir.Undefined)
        for lane in map(cgutils.int32_t, range(indices.width)):
            index = builder.zext(builder.extract_element(values[1], lane), cgutils.intp_t)
            pointer = builder.bitcast(builder.gep(data, [index]), ir.IntType(64).as_pointer())
            entries = builder.insert_element(entries, builder.load(pointer, align=_ALIGNMENT), lane)
        interleaved = builder.bitcast(entries, context.get_value_type(VectorType(table.dtype, 2 * indices.width)))
        return context.make_tuple(builder, signature.return_type, _deinterleave(builder, interleaved))

    return types.UniTuple(vector_type, 2)(table, indices), codegen


@intrinsic(prefer_literal=True)
def broadcast(_: Any, value: Any, width: Any) -> Any:
    """Returns an int32 vector with `value` in every lane. The width must be a compile-time constant."""
    vector_type = VectorType(types.int32, width.literal_value)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(context, builder, values[0], value, vector_type)

    return vector_type(value, width), codegen


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Returns a * b + c, rounded once or twice, whichever is faster on this CPU."""
    return _lanewise(_llvm_intrinsic("fmuladd"), a, b, c)


@intrinsic
def square_root(_: Any, a: Any) -> Any:
    return _lanewise(_llvm_intrinsic("sqrt"), a)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return _lanewise(_llvm_intrinsic("fabs"), a)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Returns the maximum in each lane, or b where either is NaN."""
    return _lanewise(lambda builder, a, b: builder.select(_is_less(builder, b, a), a, b), a, b)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Returns the minimum in each lane, or b where either is NaN."""
    return _lanewise(lambda builder, a, b: builder.select(_is_less(builder, a, b), a, b), a, b)


@intrinsic
def nan_unless(_: Any, mask: Any, a: Any) -> Any:
    """Returns `a` where the lane mask is true, and NaN elsewhere."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lane_mask, vector = values
        bits = builder.bitcast(vector, lane_mask.type)
        # A float with all bits set is a NaN.
        return builder.bitcast(builder.or_(bits, builder.not_(lane_mask)), vector.type)

    return a(mask, a), codegen


@intrinsic
def to_float(_: Any, a: Any) -> Any:
    """Converts int32 lanes to float32."""

    def emit(builder: Any, vector: Any) -> Any:
        return builder.sitofp(vector, ir.VectorType(ir.FloatType(), a.width))

    return _lanewise(emit, a, result_element=types.float32)


@intrinsic
def truncated(_: Any, a: Any) -> Any:
    """Converts float32 lanes to int32, rounding towards zero."""

    def emit(builder: Any, vector: Any) -> Any:
        return builder.fptosi(vector, _int32_type_like(vector))

    return _lanewise(emit, a, result_element=types.int32)


@intrinsic
def sign_mask(_: Any, a: Any) -> Any:
    """Returns the bit mask of the int32 lanes that are negative. So it turns a lane mask into a bit mask."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = values
        zeros = ir.Constant(vector.type, None)
        return _as_bit_mask(builder, builder.icmp_signed("<", vector, zeros))

    return types.int64(a), codegen


@intrinsic
def less_mask(_: Any, a: Any, b: Any) -> Any:
    """Returns the bit mask of the lanes in which a < b. Both must be vectors."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_bit_mask(builder, _is_less(builder, *values))

    return types.int64(a, b), codegen


@intrinsic
def reduce_add(_: Any, a: Any) -> Any:
    """Returns the sum of the lanes of an int32 vector."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(cgutils.int32_t, [values[0].type])
        name = f"llvm.vector.reduce.add.v{a.width}i32"
        return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), values)

    return types.int32(a), codegen


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """Returns the position of the lowest set bit of a bit mask, which must not be 0."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), codegen

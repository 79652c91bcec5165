"""Numba types with which a per-item kernel, unchanged, does several consecutive items at once in SIMD registers.

Called with a `first_lane` index in place of an integer, a kernel loads `WIDTH` consecutive floats wherever it would
load one, and its arithmetic follows. An integer array gives the first item's entry, which the others must share.
A comparison gives 0.0 or 1.0 in each lane, and is true as a condition if it holds in all of them.
LLVM does not vectorise these loops by itself: it cannot tell that the many gathers miss the output.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_cast, models, overload, register_model

from .numba_internals import cgutils

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float | types.Boolean) else None


class _FirstLane(types.Type):
    pass


_lanes, _first_lane = _Lanes("gcgpu_lanes"), _FirstLane("gcgpu_first_lane")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_FirstLane)(lambda manager, kind: models.PrimitiveModel(manager, kind, ir.IntType(64)))


@intrinsic
def first_lane(context: Any, item: Any) -> Any:
    return _first_lane(types.int64), lambda context, builder, signature, args: args[0]


@intrinsic
def unsigned(context: Any, index: Any) -> Any:
    """Stands in for uint64(index), which a first lane passes through."""
    kind = index if index == _first_lane else types.uint64
    return kind(kind), lambda context, builder, signature, args: args[0]


@lower_cast(types.Number, _Lanes)
@lower_cast(types.Boolean, _Lanes)
def _broadcast(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    if kind == _lanes:
        return value
    value, vector = context.cast(builder, value, kind, types.float64), _VECTOR(ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _define(function: Callable[..., Any], arity: int, emit: Callable[..., Any], result: Any = _lanes) -> None:
    """Give `function` a meaning when any argument is lanes. `emit` takes the builder and the vectors."""

    @intrinsic
    def apply(context: Any, operands: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = zip(operands, cgutils.unpack_tuple(builder, args[0]), strict=True)
            return emit(builder, *(_broadcast(context, builder, kind, _lanes, value) for kind, value in values))

        return result(operands), generate

    if arity == 1:
        overload(function)(lambda a: (lambda a: apply((a,))) if a == _lanes else None)
    else:
        overload(function)(lambda a, b: (lambda a, b: apply((a, b))) if _lanes in (a, b) else None)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), vectors)

    return emit


def _all(builder: Any, a: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("==", a, _VECTOR(None)), ir.IntType(WIDTH))
    return builder.icmp_unsigned("==", bits, bits.type(0))


for _name in ("add", "sub", "mul", "truediv"):
    for _form in (_name, f"i{_name}"):
        _instruction = operator.attrgetter("f" + _name.removeprefix("true"))
        _define(getattr(operator, _form), 2, lambda builder, a, b, i=_instruction: i(builder)(a, b, flags=["contract"]))
_define(operator.gt, 2, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _VECTOR))
_define(max, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
_define(min, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
_define(operator.pow, 2, _llvm("pow"))
_define(math.sqrt, 1, _llvm("sqrt"))
_define(bool, 1, _all, types.boolean)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def _shifted(context: Any, index: Any, shift: Any) -> Any:
    return _first_lane(index, types.int64), lambda context, builder, signature, args: builder.add(*args)


@intrinsic
def _load(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        if array.dtype != types.float64:
            return builder.load(address)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return (_lanes if array.dtype == types.float64 else array.dtype)(array, index), generate


@intrinsic
def _store(context: Any, array: Any, index: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(
            args[2], builder.bitcast(_address(context, builder, array, *args[:2]), _VECTOR.as_pointer()), align=8
        )

    return types.none(array, index, values), generate


def _is_vector_access(array: Any, index: Any) -> bool:
    return index == _first_lane and array.ndim == 1 and array.layout == "C"


overload(operator.add)(lambda a, b: (lambda a, b: _shifted(a, b)) if a == _first_lane else None)
overload(operator.getitem)(lambda a, i: (lambda a, i: _load(a, i)) if _is_vector_access(a, i) else None)
overload(operator.setitem)(lambda a, i, v: (lambda a, i, v: _store(a, i, v)) if _is_vector_access(a, i) else None)

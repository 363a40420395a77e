"""A vector register as a Numba value, and raw pointers to load it from.

The auto-vectoriser does not keep a tile of sums in registers across a loop, which is what makes
small matrix algebra fast. These intrinsics emit LLVM's portable vector instructions instead.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from .numba_internals import cpu_features

#: Doubles in a vector. Twelve vectors must fit the register file with room to spare.
LANES = 8 if "+avx512f" in cpu_features() else 4

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"pymc_gf.vector{LANES}")


_vector = _VectorType()
_pointer = types.CPointer(types.float64)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


def _call(builder: Any, name: str, arguments: Any) -> Any:
    signature = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, arguments)


def _at(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), _LLVM_VECTOR.as_pointer())


@intrinsic
def address(typing: Any, array: Any) -> Any:
    """Return a pointer to the first entry of `array`, which the caller must keep alive."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def shift(typing: Any, pointer: Any, offset: Any) -> Any:
    """Return `pointer` moved on by `offset` entries."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return pointer(pointer, types.int64), generate


@intrinsic
def add_to_eight(typing: Any, source: Any, amount: Any, target: Any) -> Any:
    """Write eight unsigned integers from `source`, plus `amount`, to `target`, of 32 bits."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        narrow = ir.VectorType(context.get_value_type(source.dtype), 8)
        wide = ir.VectorType(ir.IntType(32), 8)
        loaded = builder.load(builder.bitcast(args[0], narrow.as_pointer()), align=1)
        amounts, one = ir.Constant(wide, ir.Undefined), builder.trunc(args[1], wide.element)
        for lane in range(8):
            amounts = builder.insert_element(amounts, one, ir.IntType(32)(lane))
        total = builder.add(builder.zext(loaded, wide), amounts)
        builder.store(total, builder.bitcast(args[2], wide.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(source, types.int64, target), generate


@intrinsic
def keep(typing: Any, array: Any) -> Any:
    """Count as a use of `array`, so that it outlives the pointers taken from it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_dummy_value()

    return types.none(array), generate


@intrinsic
def load(typing: Any, pointer: Any, offset: Any) -> Any:
    """Return the vector that starts at ``pointer[offset]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_at(builder, *args), align=8)

    return _vector(_pointer, types.int64), generate


@intrinsic
def pick(typing: Any, pointer: Any, indices: Any) -> Any:
    """Return the vector of ``pointer[indices[lane]]``. Single loads beat a hardware gather."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(_LLVM_VECTOR, ir.Undefined)
        for lane in map(ir.IntType(32), range(LANES)):
            index = builder.zext(builder.load(builder.gep(args[1], [lane])), ir.IntType(64))
            vector = builder.insert_element(
                vector, builder.load(builder.gep(args[0], [index])), lane
            )
        return vector

    return _vector(_pointer, indices), generate


@intrinsic
def store(typing: Any, pointer: Any, offset: Any, value: Any) -> Any:
    """Write a vector from ``pointer[offset]`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _at(builder, args[0], args[1]), align=8)
        return context.get_dummy_value()

    return types.none(_pointer, types.int64, _vector), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Return the vector with `value` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        blank = ir.Constant(_LLVM_VECTOR, ir.Undefined)
        first = builder.insert_element(blank, args[0], ir.IntType(32)(0))
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        return builder.shuffle_vector(first, blank, lanes)

    return _vector(types.float64), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "fmuladd", args)

    return _vector(_vector, _vector, _vector), generate


@intrinsic
def fnma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``c - a * b``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "fmuladd", [builder.fneg(args[0]), args[1], args[2]])

    return _vector(_vector, _vector, _vector), generate


@intrinsic
def root(typing: Any, a: Any) -> Any:
    """Return the square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "sqrt", args)

    return _vector(_vector), generate


@intrinsic
def lane_sum(typing: Any, a: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(LANES)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(x, y) for x, y in zip(terms[:half], terms[half:], strict=True)]
        return terms[0]

    return types.float64(_vector), generate


def _define_operator(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return _vector(_vector, _vector), generate

    @overload(python_operator)
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's.
        return (lambda a, b: apply(a, b)) if a == b == _vector else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def pointer_to(typing_context: Any, location: Any) -> Any:
    """Return the pointer to the float64 at an integer `location`."""
    pointer = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(types.int64), generate

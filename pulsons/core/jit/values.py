"""Values that record their arithmetic as LLVM instructions.

A vector value holds one number in each lane. Arithmetic never mixes lanes and is never reordered, so a lane's
bits do not depend on its neighbours.
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias, Union

import numpy as np
from llvmlite import ir

REAL, INTEGER, TRUTH = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
_LANE = ir.IntType(32)
#: A traced value, or a number that is known while tracing.
Number: TypeAlias = Union["Value", float]
Index: TypeAlias = Union["Value", int]


class Builder(ir.IRBuilder):
    """Writes one function, all of whose vectors have `width` lanes."""

    def __init__(self, block: ir.Block, width: int) -> None:
        super().__init__(block)
        self.width = width
        #: Whether products may be fused with sums; and whether the exponential may be good to 1e-8 only.
        self.fused = self.rough = False

    def vector(self, element: ir.Type) -> ir.VectorType:
        return ir.VectorType(element, self.width)

    def code_of(self, operand: Number, element: ir.Type, spread: bool = False) -> ir.Value:
        """A number or a value as LLVM code; if `spread`, in every lane."""
        if not isinstance(operand, Value):
            number = ir.Constant(element, float(operand) if element == REAL else int(operand))
            return ir.Constant(self.vector(element), [number] * self.width) if spread else number
        if operand.is_vector or not spread:
            return operand.code
        empty = ir.Constant(self.vector(element), ir.Undefined)
        first = self.insert_element(empty, operand.code, _LANE(0))
        return self.shuffle_vector(first, empty, ir.Constant(self.vector(_LANE), None))

    def aligned(self, *operands: Number, spread: bool = False) -> list[ir.Value]:
        """Numbers, scalars and vectors, all in one LLVM type. Numbers alone are reals."""
        values = [each for each in operands if isinstance(each, Value)]
        element = values[0].element if values else REAL
        return [self.code_of(each, element, spread or any(v.is_vector for v in values)) for each in operands]

    def external(self, name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
        """Call one of LLVM's intrinsics, or a function of the C library."""
        signature = ir.FunctionType(returns, [each.type for each in arguments])
        return self.call(self.module.globals.get(name) or ir.Function(self.module, signature, name), arguments)


def _operator(real: str | None, integer: str | None, reflected: bool = False) -> Callable[["Value", Number], "Value"]:
    def method(self: "Value", other: Number) -> Number:
        name = real if self.element == REAL else integer
        if not isinstance(other, Value):
            if not isinstance(other, int | float):
                return NotImplemented
            # Folding zeros and ones here makes sparse Jacobians cost nothing.
            if other == 0 and name in ("fmul", "mul"):
                return 0
            neutral = {"fadd": 0, "add": 0, "fmul": 1, "mul": 1} | ({} if reflected else {"fsub": 0})
            if name in neutral and other == neutral[name]:
                return self
        a, b = self.builder.aligned(other, self) if reflected else self.builder.aligned(self, other)
        flags = {"flags": ("contract", "nsz")} if self.builder.fused and self.element == REAL else {}
        return Value(self.builder, getattr(self.builder, str(name))(a, b, **flags))

    return method  # type: ignore[return-value]  # a folded zero serves wherever a value does


def _comparison(sign: str) -> Callable[["Value", Number], "Value"]:
    def method(self: "Value", other: Number) -> "Value":
        compare = self.builder.fcmp_ordered if self.element == REAL else self.builder.icmp_signed
        return Value(self.builder, compare(sign, *self.builder.aligned(self, other)))

    return method


class Value:
    """A float64, an int64 or a truth value: one, or one in each lane. Comparisons with NaN are false."""

    def __init__(self, builder: Builder, code: ir.Value) -> None:
        self.builder, self.code = builder, code
        self.is_vector = isinstance(code.type, ir.VectorType)
        self.ndim = int(self.is_vector)
        self.element = code.type.element if self.is_vector else code.type

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", True)
    __truediv__, __rtruediv__ = _operator("fdiv", None), _operator("fdiv", None, True)
    __lshift__, __rlshift__ = _operator(None, "shl"), _operator(None, "shl", True)
    __and__ = __rand__ = _operator(None, "and_")
    __or__ = __ror__ = _operator(None, "or_")
    __xor__ = __rxor__ = _operator(None, "xor")
    __rshift__ = _operator(None, "lshr")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    equals = _comparison("==")

    def __neg__(self) -> "Value":
        return Value(self.builder, self.builder.fneg(self.code)) if self.element == REAL else 0 - self

    def __invert__(self) -> "Value":
        return self ^ -1

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth yet; use where() or Routine.when()")

    def _cast(self, operation: Callable[[ir.Value, ir.Type], ir.Value], element: ir.Type) -> "Value":
        return Value(self.builder, operation(self.code, self.builder.vector(element) if self.is_vector else element))

    def reinterpreted(self) -> "Value":
        """The same 64 bits, as an integer if they were a real and the other way round."""
        return self._cast(self.builder.bitcast, INTEGER if self.element == REAL else REAL)

    def to_real(self) -> "Value":
        return self._cast(self.builder.sitofp, REAL)

    def to_integer(self) -> "Value":
        """A whole real as an integer, or a truth value as 0 or 1."""
        return self._cast(self.builder.fptosi if self.element == REAL else self.builder.zext, INTEGER)

    def lane(self, index: int) -> "Value":
        return Value(self.builder, self.builder.extract_element(self.code, _LANE(index)))

    def bits(self) -> "Value":
        """Truth values as one integer, with lane k in bit k."""
        packed = self.builder.bitcast(self.code, ir.IntType(self.builder.width)) if self.is_vector else self.code
        return Value(self.builder, self.builder.zext(packed, INTEGER))

    def any(self) -> "Value":
        return ~self.bits().equals(0)

    def count(self) -> "Value":
        """How many lanes are true."""
        return Value(self.builder, self.builder.ctpop(self.bits().code))

    def rotated(self, lanes: int) -> "Value":
        """Each lane takes the value that is so many lanes on, round the end."""
        builder = self.builder
        sources = ir.Constant(builder.vector(_LANE), [(lane + lanes) % builder.width for lane in range(builder.width)])
        return Value(builder, builder.shuffle_vector(self.code, self.code, sources))

    def across(self, combine: Callable[["Value", "Value"], "Value"]) -> "Value":
        """Combine all lanes into one number, pairwise."""
        if not self.is_vector:
            return self
        folded, builder = self, self.builder
        for level in range(builder.width.bit_length() - 1):
            partners = ir.Constant(builder.vector(_LANE), [lane ^ (1 << level) for lane in range(builder.width)])
            folded = combine(folded, Value(builder, builder.shuffle_vector(folded.code, folded.code, partners)))
        return folded.lane(0)


def row(values: Iterable[Number]) -> np.ndarray:
    """Traced values as an array, so that vectors of them can be added and multiplied."""
    return np.array(list(values), dtype=object)


def where(condition: Value | bool, yes: Number, no: Number) -> Value:
    if not isinstance(condition, Value):
        return yes if condition else no  # type: ignore[return-value]
    builder = condition.builder
    return Value(builder, builder.select(condition.code, *builder.aligned(yes, no, spread=condition.is_vector)))


def intrinsic(name: str, *operands: Number) -> Value:
    """One of LLVM's floating-point intrinsics, such as fma or sqrt. NumPy has those that meet plain numbers."""
    builder = next((each.builder for each in operands if isinstance(each, Value)), None)
    if builder is None:
        return getattr(np, name)(*operands).item()
    codes = builder.aligned(*operands)
    suffix = f"v{builder.width}f64" if isinstance(codes[0].type, ir.VectorType) else "f64"
    return Value(builder, builder.external(f"llvm.{name}.{suffix}", codes[0].type, *codes))


def library_call(name: str, x: Value) -> Value:
    """A function of the C library, called lane by lane."""
    builder, code = x.builder, x.code
    if not x.is_vector:
        return Value(builder, builder.external(name, REAL, code))
    for lane in range(builder.width):
        code = builder.insert_element(code, builder.external(name, REAL, x.lane(lane).code), _LANE(lane))
    return Value(builder, code)

"""Values that record their arithmetic as LLVM instructions, and the loops and memory around them.

A vector value holds WIDTH lanes, one path in each. No operation mixes lanes or reorders floating-point
arithmetic, so a path's bits never depend on its neighbours.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir

#: Lanes in a vector. Four hardware vectors hide latency; more would make all lanes wait for a slow Newton solve.
WIDTH = 32 if binding.get_host_cpu_features().get("avx512f") else 16
REAL, INTEGER = ir.DoubleType(), ir.IntType(64)


def vector(element: Any) -> Any:
    return ir.VectorType(element, WIDTH)


def _operator(real: str | None, integer: str | None, reflected: bool = False) -> Callable[["Value", Any], Any]:
    def method(self: "Value", other: Any) -> Any:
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
        a, b = align(other, self) if reflected else align(self, other)
        return Value(self.builder, getattr(self.builder, str(name))(a, b))

    return method


def _comparison(sign: str) -> Callable[["Value", Any], "Value"]:
    def method(self: "Value", other: Any) -> "Value":
        compare = self.builder.fcmp_ordered if self.element == REAL else self.builder.icmp_signed
        return Value(self.builder, compare(sign, *align(self, other)))

    return method


class Value:
    """A float64, an int64 or a truth value: one, or one in each lane. Comparisons with NaN are false."""

    def __init__(self, builder: Any, code: Any) -> None:
        self.builder, self.code = builder, code
        self.is_vector = isinstance(code.type, ir.VectorType)
        self.ndim = int(self.is_vector)
        self.element = code.type.element if self.is_vector else code.type

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", True)
    __truediv__, __rtruediv__ = _operator("fdiv", None), _operator("fdiv", None, True)
    __lshift__, __rlshift__ = _operator(None, "shl"), _operator(None, "shl", True)
    __and__, __or__, __xor__ = _operator(None, "and_"), _operator(None, "or_"), _operator(None, "xor")
    __rshift__ = _operator(None, "lshr")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    equals = _comparison("==")

    def __neg__(self) -> "Value":
        return Value(self.builder, self.builder.fneg(self.code))

    def __invert__(self) -> "Value":
        return self ^ -1

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth yet; use where() or Routine.when()")

    def _retyped(self, element: Any) -> Any:
        return vector(element) if self.is_vector else element

    def reinterpreted(self) -> "Value":
        """The same 64 bits, as an integer if they were a real and the other way round."""
        other = INTEGER if self.element == REAL else REAL
        return Value(self.builder, self.builder.bitcast(self.code, self._retyped(other)))

    def to_real(self) -> "Value":
        return Value(self.builder, self.builder.sitofp(self.code, self._retyped(REAL)))

    def any(self) -> "Value":
        return ~Value(self.builder, self.builder.bitcast(self.code, ir.IntType(WIDTH))).equals(0)


def align(*operands: Any, spread: bool = False) -> list[Any]:
    """Give Python numbers, scalars and vectors one LLVM type."""
    values = [each for each in operands if isinstance(each, Value)]
    element = values[0].element if values else REAL
    spread = spread or any(each.is_vector for each in values)

    def convert(operand: Any) -> Any:
        if not isinstance(operand, Value):
            number = ir.Constant(element, float(operand) if element == REAL else int(operand))
            return ir.Constant(vector(element), [number] * WIDTH) if spread else number
        if operand.is_vector or not spread:
            return operand.code
        empty = ir.Constant(vector(element), ir.Undefined)
        first = operand.builder.insert_element(empty, operand.code, ir.IntType(32)(0))
        return operand.builder.shuffle_vector(first, empty, ir.Constant(vector(ir.IntType(32)), None))

    return [convert(each) for each in operands]


def _declared(builder: Any, name: str, kind: Any, arity: int) -> Any:
    module = builder.module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * arity), name)


def intrinsic(name: str, *operands: Any) -> Value:
    """One of LLVM's floating-point intrinsics, such as fma or sqrt."""
    builder = next(each.builder for each in operands if isinstance(each, Value))
    codes = align(*operands)
    suffix = f"v{WIDTH}f64" if isinstance(codes[0].type, ir.VectorType) else "f64"
    return Value(builder, builder.call(_declared(builder, f"llvm.{name}.{suffix}", codes[0].type, len(codes)), codes))


def library_call(name: str, x: Value) -> Value:
    """A function of the C library, called lane by lane."""
    builder, function = x.builder, _declared(x.builder, name, REAL, 1)
    if not x.is_vector:
        return Value(builder, builder.call(function, [x.code]))
    code = x.code
    for lane in map(INTEGER, range(WIDTH)):
        code = builder.insert_element(code, builder.call(function, [builder.extract_element(code, lane)]), lane)
    return Value(builder, code)


def where(condition: Value, yes: Any, no: Any) -> Value:
    return Value(
        condition.builder, condition.builder.select(condition.code, *align(yes, no, spread=condition.is_vector))
    )


class Memory:
    """A flat array of float64 or int64. Indexing reads one number, and `load` a vector of consecutive ones."""

    def __init__(self, builder: Any, pointer: Any, element: Any) -> None:
        self.builder, self.pointer, self.element = builder, pointer, element

    def _address(self, index: Any, kind: Any) -> Any:
        offset = index.code if isinstance(index, Value) else INTEGER(int(index))
        return self.builder.bitcast(self.builder.gep(self.pointer, [offset]), kind.as_pointer())

    def __getitem__(self, index: Any) -> Value:
        return Value(self.builder, self.builder.load(self._address(index, self.element)))

    def __setitem__(self, index: Any, value: Value) -> None:
        self.builder.store(value.code, self._address(index, self.element))

    def load(self, index: Any) -> Value:
        return Value(self.builder, self.builder.load(self._address(index, vector(self.element)), align=8))

    def store(self, index: Any, value: Any) -> None:
        self.builder.store(align(value, spread=True)[0], self._address(index, vector(self.element)), align=8)


class Routine:
    """The function being traced."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def scratch(self, rows: int) -> Memory:
        """Room for `rows` vectors, which LLVM keeps in registers where it can."""
        with self.builder.goto_block(self.builder.function.entry_basic_block):
            pointer = self.builder.alloca(ir.ArrayType(REAL, max(rows, 1) * WIDTH))
            pointer.align = 64
            return Memory(self.builder, self.builder.bitcast(pointer, REAL.as_pointer()), REAL)

    def variables(self, initial: Collection[Any]) -> "Variables":
        return Variables(self.scratch(len(initial)), initial)

    @contextmanager
    def loop(self, stop: Any, step: int = 1) -> Iterator[Value]:
        """for index in range(0, stop, step)"""
        builder, before = self.builder, self.builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        index = Value(builder, builder.phi(INTEGER))
        index.code.add_incoming(INTEGER(0), before)
        builder.cbranch((index < stop).code, body, after)
        builder.position_at_end(body)
        yield index
        index.code.add_incoming((index + step).code, builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    @contextmanager
    def repeat(self, most: int) -> Iterator[Callable[[Value], None]]:
        """A loop of up to `most` rounds, left early by calling the yielded function on a true value."""
        builder, after = self.builder, self.builder.append_basic_block()

        def leave_if(condition: Value) -> None:
            rest = builder.append_basic_block()
            builder.cbranch(condition.code, after, rest)
            builder.position_at_end(rest)

        with self.loop(most):
            yield leave_if
        builder.branch(after)
        builder.position_at_end(after)

    def when(self, condition: Value) -> Any:
        return self.builder.if_then(condition.code)


class Variables:
    """Vectors of reals that change inside a loop or a branch."""

    def __init__(self, memory: Memory, initial: Collection[Any]) -> None:
        self.memory, self.count = memory, len(initial)
        self.set(initial)

    def get(self) -> list[Value]:
        return [self.memory.load(row * WIDTH) for row in range(self.count)]

    def set(self, values: Collection[Any]) -> None:
        for row, value in enumerate(values):
            self.memory.store(row * WIDTH, value)

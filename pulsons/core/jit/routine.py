"""The function being traced: its loops, its branches and its room."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from llvmlite import ir

from pulsons.core.jit.memory import Memory, Variable
from pulsons.core.jit.values import INTEGER, REAL, Builder, Index, Number, Value

#: Bytes in a cache line, on which every array starts.
_LINE = 64
#: Numbers in an array that is kept on the stack, at most. LLVM holds small ones in registers.
_ON_STACK = 2048
_RAW = ir.IntType(8).as_pointer()


class Routine:
    def __init__(self, builder: Builder) -> None:
        self.builder, self.width = builder, builder.width
        self._allocated: list[ir.Value] = []

    def constant(self, number: Number, element: ir.Type = REAL, is_vector: bool = False) -> Value:
        return Value(self.builder, self.builder.code_of(number, element, is_vector))

    @property
    def lane_numbers(self) -> Value:
        return Value(self.builder, ir.Constant(self.builder.vector(INTEGER), list(range(self.width))))

    def variable(self, initial: Number, element: ir.Type = REAL, is_vector: bool = False) -> Variable:
        variable = Variable(self.builder, element, is_vector)
        variable.set(initial)
        return variable

    def at_entry(self) -> AbstractContextManager[None]:
        """What is traced inside runs first of all, and may use the routine's arguments alone."""
        return self.builder.goto_block(self.builder.function.entry_basic_block)

    def array(self, size: Index, element: ir.Type = REAL) -> Memory:
        """Room that lasts to the routine's end, and starts as zeros. A traced size must be worked out `at_entry`."""
        builder = self.builder
        with self.at_entry():
            size_in_bytes = builder.code_of((size * 8 + _LINE) & -_LINE, INTEGER)
            if isinstance(size, int) and size <= _ON_STACK:
                room = builder.alloca(ir.ArrayType(element, size + _LINE // 8))
                room.align = _LINE
            else:
                room = builder.external("aligned_alloc", _RAW, INTEGER(_LINE), size_in_bytes)
                self._allocated.append(room)
            builder.external("memset", _RAW, builder.bitcast(room, _RAW), ir.IntType(32)(0), size_in_bytes)
            return Memory(builder, builder.bitcast(room, element.as_pointer()), element)

    def finish(self) -> None:
        for room in self._allocated:
            self.builder.external("free", ir.VoidType(), room)
        self.builder.ret_void()

    def range(self, start: Index, stop: Index, step: Index = 1) -> Iterator[Value]:
        """A loop at run time. The body of `for index in routine.range(...)` is traced once, and cannot break."""
        builder, before = self.builder, self.builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        index = Value(builder, builder.phi(INTEGER))
        index.code.add_incoming(builder.code_of(start, INTEGER), before)
        builder.cbranch((index < stop).code, body, after)
        builder.position_at_end(body)
        yield index
        index.code.add_incoming((index + step).code, builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    @contextmanager
    def repeat(self, most: Index = 2**62) -> Iterator[Callable[[Value], None]]:
        """A loop of up to `most` rounds, left early by calling the yielded function on a true value."""
        builder, after = self.builder, self.builder.append_basic_block()

        def leave_if(condition: Value) -> None:
            rest = builder.append_basic_block()
            builder.cbranch(condition.code, after, rest)
            builder.position_at_end(rest)

        for _ in self.range(0, most):
            yield leave_if
        builder.branch(after)
        builder.position_at_end(after)

    def lanes_where(self, condition: Value) -> Iterator[Value]:
        """A loop over the lanes in which the condition holds."""
        left = self.variable(condition.bits(), INTEGER)
        with self.repeat() as leave_if:
            leave_if(left.get().equals(0))
            yield Value(self.builder, self.builder.cttz(left.get().code, ir.IntType(1)(1)))
            left.set(left.get() & (left.get() - 1))

    def when(self, condition: Value) -> AbstractContextManager[None]:
        """A branch. A vector's condition takes it if any lane is true."""
        return self.builder.if_then((condition.any() if condition.is_vector else condition).code)

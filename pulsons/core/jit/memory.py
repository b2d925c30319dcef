"""What traced code reads and writes: arrays and variables."""

from llvmlite import ir

from pulsons.core.jit.values import INTEGER, Builder, Index, Number, Value, where

_BYTES = 8


class Memory:
    """A flat array of float64 or int64.

    Indexing reads one number, or with a vector of indices, one for each lane. `load` reads consecutive ones.
    """

    def __init__(self, builder: Builder, pointer: ir.Value, element: ir.Type) -> None:
        self.builder, self.pointer, self.element = builder, pointer, element

    def _address(self, index: Index, kind: ir.Type) -> ir.Value:
        address = self.builder.gep(self.pointer, [self.builder.code_of(index, INTEGER)])
        return self.builder.bitcast(address, kind.as_pointer())

    def __getitem__(self, index: Index) -> Value:
        builder = self.builder
        if not (isinstance(index, Value) and index.is_vector):
            return Value(builder, builder.load(self._address(index, self.element)))
        places, gathered = self._spilt(index), self._spilt(Value(builder, builder.code_of(0, self.element, True)))
        for lane in range(builder.width):
            gathered[lane] = self[places[lane]]
        self._hide(gathered)
        return gathered.load(0)

    def __setitem__(self, index: Index, value: Number) -> None:
        builder = self.builder
        if not (isinstance(index, Value) and index.is_vector):
            builder.store(builder.code_of(value, self.element), self._address(index, self.element))
            return
        places, values = self._spilt(index), self._spilt(Value(builder, builder.code_of(value, self.element, True)))
        for lane in range(builder.width):
            self[places[lane]] = values[lane]

    def _spilt(self, vector: Value) -> "Memory":
        """A vector's lanes in memory. Scalar loads from there leave the vector units free, as shuffles would not."""
        variable = Variable(self.builder, vector.element, is_vector=True)
        variable.set(vector)
        self._hide(variable.lanes)
        return variable.lanes

    def _hide(self, memory: "Memory") -> None:
        """An empty instruction that LLVM takes to change the memory, so that it keeps the trip through it."""
        signature = ir.FunctionType(ir.VoidType(), [memory.pointer.type])
        self.builder.asm(signature, "", "r,~{memory}", [memory.pointer], side_effect=True)

    def load(self, index: Index) -> Value:
        address = self._address(index, self.builder.vector(self.element))
        return Value(self.builder, self.builder.load(address, align=_BYTES))

    def store(self, index: Index, value: Number) -> None:
        address = self._address(index, self.builder.vector(self.element))
        self.builder.store(self.builder.code_of(value, self.element, spread=True), address, align=_BYTES)


class Variable:
    """A scalar or a vector that changes inside a loop or a branch."""

    def __init__(self, builder: Builder, element: ir.Type, is_vector: bool) -> None:
        self.builder, self.element, self.is_vector = builder, element, is_vector
        with builder.goto_block(builder.function.entry_basic_block):
            self.pointer = builder.alloca(builder.vector(element) if is_vector else element)

    def get(self) -> Value:
        return Value(self.builder, self.builder.load(self.pointer))

    def set(self, value: Number, when: Value | bool = True) -> None:
        chosen = value if when is True else where(when, value, self.get())
        self.builder.store(self.builder.code_of(chosen, self.element, self.is_vector), self.pointer)

    def add(self, value: Number) -> None:
        self.set(self.get() + value)

    @property
    def lanes(self) -> Memory:
        """Its lanes, to be read and written one at a time."""
        return Memory(self.builder, self.builder.bitcast(self.pointer, self.element.as_pointer()), self.element)

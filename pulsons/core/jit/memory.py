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
        gathered = ir.Constant(builder.vector(self.element), ir.Undefined)
        for lane in range(builder.width):
            gathered = builder.insert_element(gathered, self[index.lane(lane)].code, INTEGER(lane))
        return Value(builder, gathered)

    def __setitem__(self, index: Index, value: Number) -> None:
        builder = self.builder
        if not (isinstance(index, Value) and index.is_vector):
            builder.store(builder.code_of(value, self.element), self._address(index, self.element))
            return
        spread = Value(builder, builder.code_of(value, self.element, spread=True))
        for lane in range(builder.width):
            self[index.lane(lane)] = spread.lane(lane)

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

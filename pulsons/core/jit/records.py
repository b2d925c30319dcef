"""The arguments of a traced routine: numbers, arrays, and records of them with named fields."""

from collections.abc import Hashable, Iterator
from functools import cache, cached_property
from typing import Annotated, Any, cast, get_type_hints

import numpy as np

from pulsons.core.jit.memory import Memory
from pulsons.core.jit.values import Value

Int = Annotated[Value, "int"]
Real = Annotated[Value, "real"]
Ints = Annotated[Memory, "ints"]
Reals = Annotated[Memory, "reals"]


class Record:
    """Fields are declared by annotation. A caller fills them with numbers and arrays; the routine sees them traced."""

    def __init__(self, **fields: "float | np.ndarray | Value | Memory | Record") -> None:
        assert fields.keys() == declared(cast(Hashable, type(self))).keys(), sorted(fields)
        vars(self).update(fields)

    @cached_property
    def machine_arguments(self) -> list[Any]:
        """Fields are never replaced, so a record that is passed again costs nothing."""
        return [each for name in declared(cast(Hashable, type(self))) for each in flattened(getattr(self, name))]


@cache
def declared(record: type) -> dict[str, Any]:
    return get_type_hints(record, include_extras=True)


def is_record(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Record)


def kinds_in(annotation: Any) -> list[str]:
    """ "int", "real", "ints" or "reals", for each machine argument that an annotation stands for."""
    if is_record(annotation):
        return [kind for field in declared(annotation).values() for kind in kinds_in(field)]
    return [annotation.__metadata__[0]]


def flattened(argument: object) -> list[Any]:
    """An argument's machine arguments, in the order of `kinds_in`."""
    if isinstance(argument, Record):
        return argument.machine_arguments
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous and argument.itemsize == 8
        return [argument.ctypes.data]
    return [argument]


def rebuilt(annotation: Any, traced: Iterator[Value | Memory]) -> Value | Memory | Record:
    if is_record(annotation):
        return annotation(**{name: rebuilt(field, traced) for name, field in declared(annotation).items()})
    return next(traced)

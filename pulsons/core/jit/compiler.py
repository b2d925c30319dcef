"""Trace a routine, compile it for this processor, and keep the machine code on disk."""

import ctypes
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable, Hashable
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
from llvmlite import ir

from pulsons.core.jit.memory import Memory
from pulsons.core.jit.records import flattened, kinds_in, rebuilt
from pulsons.core.jit.routine import Routine
from pulsons.core.jit.values import INTEGER, REAL, Builder, Value
from pulsons.core.store.files import cache_folder, keep_checked, read_checked

#: Lanes in a vector. Four hardware vectors hide latency; more would make all lanes wait for a slow Newton solve.
WIDTH = 32 if llvm.get_host_cpu_features().get("avx512f") else 16

_LLVM_TYPES = {"int": INTEGER, "real": REAL, "ints": INTEGER.as_pointer(), "reals": REAL.as_pointer()}
_C_TYPES: dict[str, type] = {
    "int": ctypes.c_int64,
    "real": ctypes.c_double,
    "ints": ctypes.c_void_p,
    "reals": ctypes.c_void_p,
}
_lock = threading.RLock()


class Compiled:
    """`trace(routine, structure, *arguments)` as machine code. A call takes the arguments, and frees the GIL.

    `structure` holds all that the traced code depends on, and its repr keys the cache.
    """

    def __init__(self, trace: Callable[..., None], structure: Hashable, width: int = WIDTH) -> None:
        self.trace, self.structure, self.width = trace, structure, width
        self.declared = [each.annotation for each in list(inspect.signature(trace).parameters.values())[2:]]
        self.kinds = [kind for annotation in self.declared for kind in kinds_in(annotation)]
        self.engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self.engine.add_object_file(llvm.ObjectFileRef.from_data(self._object_code()))
        self.engine.finalize_object()
        prototype = ctypes.CFUNCTYPE(None, *(_C_TYPES[kind] for kind in self.kinds))
        self.function = prototype(self.engine.get_function_address("routine"))

    def __call__(self, *arguments: object) -> None:
        """Arrays must be contiguous, of float64 or int64, and as long as the routine expects."""
        self.function(*[each for argument in arguments for each in flattened(argument)])

    def assembly(self) -> str:
        return _machine().emit_assembly(self._optimised())

    def _traced(self) -> ir.Module:
        module = ir.Module()
        module.triple = llvm.get_process_triple()
        signature = ir.FunctionType(ir.VoidType(), [_LLVM_TYPES[kind] for kind in self.kinds])
        function = ir.Function(module, signature, "routine")
        builder, body = Builder(function.append_basic_block(), self.width), function.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        traced = (
            Memory(builder, code, _LLVM_TYPES[kind[:-1]]) if kind.endswith("s") else Value(builder, code)
            for code, kind in zip(function.args, self.kinds)
        )
        routine = Routine(builder)
        self.trace(routine, self.structure, *[rebuilt(annotation, traced) for annotation in self.declared])
        routine.finish()
        return module

    def _optimised(self) -> llvm.ModuleRef:
        parsed = llvm.parse_assembly(str(self._traced()))
        parsed.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        passes = llvm.create_pass_builder(_machine(), options)
        passes.getModulePassManager().run(parsed, passes)
        return parsed

    def _object_code(self) -> bytes:
        """From the cache if it is there and whole."""
        source = Path(str(sys.modules[".".join(self.trace.__module__.split(".")[:2])].__file__)).parent
        key = f"{_fingerprint(source)} {self.trace.__qualname__} {self.width} {self.structure!r}"
        path = cache_folder() / "lanes" / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.bin"
        if (code := read_checked(path)) is None:
            keep_checked(path, code := _machine().emit_object(self._optimised()))
        return code


_remembered = cache(Compiled)


def compiled(trace: Callable[..., None], structure: Hashable = None, width: int = WIDTH) -> Compiled:
    with _lock:
        return _remembered(trace, structure, width)


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _machine() -> llvm.TargetMachine:
    cpu, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


@cache
def _fingerprint(source: Path) -> str:
    """Changes with the processor, LLVM, and any source file that tracing can reach."""
    digest = hashlib.sha256(f"{_processor()} {llvmlite.__version__}".encode())
    for folder in (source, Path(__file__).parents[1]):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()

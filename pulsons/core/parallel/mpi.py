"""MPI, loaded only when the process was started by an MPI launcher."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from pulsons.core.errors import PulsonsError, SolverError, UnsupportedError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
#: Seconds for the launcher to pass on a failing rank's message. It drops what it has not read when ranks abort.
_LAST_WORDS = 0.5
_alone: ContextVar[bool] = ContextVar("alone", default=False)


def world() -> "Intracomm | None":
    """The communicator that shares the current work, or None if this process does all of it."""
    launched = "PMIX_RANK" in os.environ or any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES)
    return _communicator() if (launched or "mpi4py.MPI" in sys.modules) and not _alone.get() else None


@cache
def _communicator() -> "Intracomm | None":
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise UnsupportedError('running under mpiexec needs mpi4py and an MPI library: pip install ".[mpi]".') from None
    if MPI.COMM_WORLD.size == 1:
        return None
    report = sys.excepthook

    def end_all_ranks(*error: Any) -> None:
        report(*error)
        abort(MPI.COMM_WORLD, 1)

    sys.excepthook = end_all_ranks
    return MPI.COMM_WORLD


def abort(comm: "Intracomm", status: int) -> None:
    """End every rank, once what this one has written has got out."""
    sys.stderr.flush()
    time.sleep(_LAST_WORDS)
    comm.Abort(status)


def is_root() -> bool:
    comm = world()
    return comm is None or comm.rank == 0


@contextmanager
def alone() -> Iterator[None]:
    """Inside, this rank works by itself, on a share that is already its own."""
    if world() is not None:
        _cores_per_rank()
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def on_every_rank(work: Callable[[], T]) -> list[T]:
    """Each rank works alone, and all get all results. An error on one rank is raised on all."""
    comm = world()
    if comm is None:
        return [work()]
    outcome: Any
    try:
        with alone():
            outcome = work()
    except PulsonsError as error:
        outcome = error
    except (OSError, MemoryError) as error:
        outcome = SolverError(f"rank {comm.rank} failed: {error!r}.")
    outcomes = comm.allgather(outcome)
    for each in outcomes:
        if isinstance(each, PulsonsError):
            raise each
    return outcomes


def on_root(work: Callable[[], T]) -> T:
    """Rank 0 works, and every rank gets its result or its error."""
    root = is_root()
    result: Any = on_every_rank(lambda: work() if root else None)[0]
    return result


def thread_count(asked: int | None) -> int:
    """What the user asked for, here or in the environment; else this rank's share of the cores."""
    for value in (asked, os.environ.get("NUMBA_NUM_THREADS"), os.environ.get("OMP_NUM_THREADS")):
        if str(value).isdecimal() and int(str(value)) > 0:
            return int(str(value))
    return _cores_per_rank() if _alone.get() or world() is not None else len(_own_cores())


def _own_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@cache
def _cores_per_rank() -> int:
    """Collective on first use. Ranks of one machine whose cores overlap split them."""
    comm, own = world(), _own_cores()
    if comm is None:
        return len(own)
    from mpi4py import MPI

    here = MPI.Get_processor_name()
    rivals = sum(name == here and bool(cores & own) for name, cores in comm.allgather((here, own)))
    return max(1, len(own) // rivals)

"""Share numbered tasks among ranks and threads, and hand back their results in order."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from pulsons.core.parallel import mpi
from pulsons.core.parallel.progress import bar

T = TypeVar("T")
#: A task calls this often, with the share of itself just done. It raises if the run was interrupted.
Tick = Callable[[float], None]
#: Tasks per thread between two exchanges of results. More wait less for the slowest rank, and hold more in memory.
_ROUND = 16


def in_order(task: Callable[[int, Tick], T], count: int, label: str, threads: int = 1, later: int = 0) -> Iterator[T]:
    """Yield task(0), task(1), ... on every rank. The order makes sums independent of who computed what.

    `later` tasks of the same kind will follow, and count in the time left.
    """
    comm = mpi.world()
    size, rank = (comm.size, comm.rank) if comm else (1, 0)
    with bar(label, len(range(rank, count + later, size))) as advance:
        if comm is None:
            yield from _on_threads(task, range(count), threads, advance)
            return
        per_round = size * max(comm.allgather(threads)) * _ROUND

        def own_share(indices: range) -> list[T]:
            return list(_on_threads(task, indices[rank::size], threads, advance))

        for start in range(0, count, per_round):
            indices = range(start, min(start + per_round, count))
            shares = mpi.on_every_rank(partial(own_share, indices))
            yield from (shares[i % size][i // size] for i in range(len(indices)))


def _on_threads(task: Callable[[int, Tick], T], indices: Sequence[int], threads: int, advance: Tick) -> Iterator[T]:
    if threads == 1 or len(indices) == 1:
        yield from (task(index, advance) for index in indices)
        return
    interrupted = threading.Event()

    def tick(amount: float) -> None:
        if interrupted.is_set():
            raise CancelledError
        advance(amount)

    waiting: deque[Future[T]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for index in indices:
                waiting.append(pool.submit(task, index, tick))
                if len(waiting) > 2 * threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            interrupted.set()
            pool.shutdown(cancel_futures=True)


def batches(paths: int, smallest: int, largest: int) -> list[range]:
    """About 8 batches or more. They depend on the problem alone, never on the threads or the ranks."""
    count = 8 * math.ceil(paths / (8 * largest))
    size = smallest * math.ceil(paths / (count * smallest))
    return [range(start, min(start + size, paths)) for start in range(0, paths, size)]

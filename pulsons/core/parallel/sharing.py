"""Share numbered tasks among ranks and threads, and hand back their results in order."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar, cast

from pulsons.core.parallel import mpi
from pulsons.core.parallel.progress import bar

T = TypeVar("T")
#: A task calls this often, with the share of itself just done. It raises if the run was interrupted.
Tick = Callable[[float], None]
#: Between two exchanges a thread does up to so many tasks, and a rank holds up to so many bytes of their results.
#: More wait less for the slowest rank, and take more memory.
_ROUND, _HELD = 16, 50e6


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
        most_threads, each_thread, start = max(comm.allgather(threads)), 1, 0
        own: deque[T] = deque()

        def do_share(indices: range) -> int:
            own.extend(_on_threads(task, indices[rank::size], threads, advance))
            return max(map(_bytes_in, own), default=0)

        while start < count:
            indices = range(start, min(start + size * most_threads * each_thread, count))
            largest = max(mpi.on_every_rank(partial(do_share, indices)))
            for owner in (i % size for i in range(len(indices))):  # one result at a time, however many ranks there are
                yield mpi.broadcast(own.popleft() if owner == rank else cast(T, None), owner)
            start, each_thread = indices.stop, min(max(int(_HELD / (most_threads * largest + 1)), 1), _ROUND)


def _bytes_in(result: object) -> int:
    return sum(map(_bytes_in, result.values())) if isinstance(result, dict) else getattr(result, "nbytes", 0)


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

"""Progress on standard error. The solvers always report, and it is shown only inside `show_progress`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pulsons.core.parallel.mpi import is_root

#: Seconds between lines of progress in a log file, where no bar can be drawn.
_LOG_INTERVAL = 30.0
_display: ContextVar[Any] = ContextVar("display", default=None)


@contextmanager
def show_progress() -> Iterator[None]:
    """Show the progress of the runs inside this block: bars on a terminal, and else a line now and then."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    drawn = is_root() and (console.is_terminal or console.is_jupyter)
    with Progress(console=console, transient=True, redirect_stdout=False, disable=not drawn) as display:
        token = _display.set(display if is_root() else None)
        try:
            yield
        finally:
            _display.reset(token)


@contextmanager
def bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances one bar. Any thread may call it."""
    display = _display.get()
    if display is None:
        yield lambda amount: None
        return
    task, logged = display.add_task(label, total=total), time.monotonic()

    def advance(amount: float) -> None:
        nonlocal logged
        display.advance(task, amount)
        if display.disable and time.monotonic() > logged + _LOG_INTERVAL:
            logged = time.monotonic()
            print("; ".join(f"{each.description} {each.percentage:.0f}%" for each in display.tasks), file=sys.stderr)

    try:
        yield advance
    finally:
        display.remove_task(task)

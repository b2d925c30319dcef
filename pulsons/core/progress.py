"""Progress bars on standard error. The solvers report always; bars are drawn only inside `show_progress`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pulsons.core.mpi import is_root

_display: ContextVar[Any] = ContextVar("display", default=None)


@contextmanager
def show_progress() -> Iterator[None]:
    """Draw bars for the runs inside this block, if standard error is a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    shown = is_root() and (console.is_terminal or console.is_jupyter)
    with Progress(console=console, transient=True, redirect_stdout=False, disable=not shown) as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


@contextmanager
def bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances one bar. Any thread may call it."""
    display = _display.get()
    if display is None or display.disable:
        yield lambda amount: None
        return
    task = display.add_task(label, total=total)
    try:
        yield lambda amount: display.advance(task, amount)
    finally:
        display.remove_task(task)

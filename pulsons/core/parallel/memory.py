"""Refuse a run that cannot fit, before it starts."""

from pathlib import Path

import psutil

from pulsons.core.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(needed: float, remedy: str) -> None:
    """`needed` is in bytes. The limit is what is installed, not what is free, so that all ranks judge alike."""
    limit = psutil.virtual_memory().total
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdecimal():
            limit = min(limit, int(text))
    if needed > 0.8 * limit:
        raise InputError(f"this needs about {needed / 1e9:.3g} GB of memory, and there is {limit / 1e9:.3g}; {remedy}.")

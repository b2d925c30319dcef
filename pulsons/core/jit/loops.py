"""Numba for loops that run along a grid or a row of particles, and so do not depend on the model."""

from collections.abc import Callable
from typing import Any

import numba

from pulsons.core.store.files import cache_folder


def loop(function: Callable[..., Any]) -> Any:
    """Compile with fused multiply-adds and without the GIL, and cache where the rest of the compiled code is kept."""
    users = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = users or str(cache_folder() / "numba")
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
    finally:
        numba.config.CACHE_DIR = users

"""Finished parts of a long run, kept on disk so that it can go on after any interruption."""

import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pulsons import __version__
from pulsons.core.digest import digest
from pulsons.core.errors import InputError, SolverError
from pulsons.core.parallel import mpi
from pulsons.core.store.files import replacing, require_writable
from pulsons.core.store.results import load, write

Arrays = dict[str, np.ndarray]


class Checkpoint:
    """Parts live in a folder named by a digest of all that decides them, so two scenarios never mix.

    A part is renamed into place once it is whole. One that cannot be read is computed again.
    """

    def __init__(self, folder: str | Path | None, *identity: Any) -> None:
        self.folder = None
        if folder is not None:
            self.folder = own = Path(folder) / digest([__version__, identity])
            mpi.on_every_rank(lambda: require_writable(own))

    def arrays(self, index: int, compute: Callable[[], Arrays]) -> Arrays:
        def read(path: Path) -> Arrays:
            with path.open("rb") as file, np.load(file) as stored:
                return dict(stored)

        return self._part(f"{index}.npz", compute, read, lambda part, path: np.savez(path, **part))

    def dataset(self, index: int, compute: Callable[[], xr.Dataset]) -> xr.Dataset:
        """Collective, unless the rank works alone."""
        return self._part(f"{index}.nc", compute, load, write, mpi.on_root)

    def _part(self, name: str, compute: Callable, read: Callable, store: Callable, by: Callable | None = None) -> Any:
        if self.folder is None:
            return compute()
        path, run = self.folder / name, by or (lambda work: work())

        def stored() -> Any:
            with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile, InputError):
                return read(path)

        def keep() -> None:
            try:
                with replacing(path) as temporary:
                    store(part, temporary)
            except OSError as error:
                reason = f"cannot write in {path.parent}: {error.strerror}"
                raise SolverError(f"{reason}. Finished parts are kept: make room, and run again.") from None

        part = run(stored)
        if part is None:
            part = compute()
            run(keep)
        return part

"""Compile forms in a folder of this process's own, and share only finished, checked libraries through the cache.

FFCx marks a compile with a lock file, and waits for any that it finds, so an interrupted run would block the next.
"""

import atexit
import os
import shutil
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

import ufl
from dolfinx import fem

from pulsons.core.errors import SolverError, UnsupportedError
from pulsons.core.store.files import cache_folder, keep_checked, read_checked


def compiled_form(form: ufl.Form) -> fem.Form:
    folder, shared = _own_folder()
    try:
        compiled = fem.form(form, jit_options={"cache_dir": folder})
    except Exception as error:  # cffi, setuptools and DOLFINx each raise their own kind
        _own_folder.cache_clear()  # a lock is left in it
        compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
        if shutil.which(compiler) is None:
            raise UnsupportedError(
                f"the Fokker-Planck solver needs a C compiler, and {compiler} is missing; install gcc, or set CC."
            ) from None
        reason = str(error).strip().splitlines()[-1:] or [type(error).__name__]
        raise SolverError(
            f"compiling the forms failed ({reason[0][:200]}); check {compiler}, and the room in {folder}."
        ) from None
    for library in set(folder.glob("*.so")) - shared:
        keep_checked(cache_folder() / "forms" / f"{library.name}.bin", library.read_bytes())
        shared.add(library)
    return compiled


@cache
def _own_folder() -> tuple[Path, set[Path]]:
    """The folder, laid out as FFCx leaves it after a compile, and the libraries in it that the cache has."""
    folder, shared = Path(tempfile.mkdtemp(prefix="pulsons-forms-")), set()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for stored in (cache_folder() / "forms").glob(f"*{sysconfig.get_config_var('EXT_SUFFIX')}.bin"):
        if (code := read_checked(stored)) is not None:
            (folder / stored.stem).write_bytes(code)
            shared.add(folder / stored.stem)
            for mark in (".c", ".c.cached"):
                (folder / (stored.name.partition(".")[0] + mark)).touch()
    return folder, shared

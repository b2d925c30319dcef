"""Load DOLFINx, or say how to get it."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec

from pulsons.core.errors import UnsupportedError
from pulsons.core.parallel.signals import handlers_kept
from pulsons.core.store.results import load_hdf5


@cache
@handlers_kept()
def require_dolfinx() -> None:
    load_hdf5()
    try:
        if find_spec("dolfinx_solver"):  # the PyPI wheel must load first; conda-forge's build has no such module
            import_module("dolfinx_solver")
        import_module("dolfinx.fem.petsc")
        import_module("petsc4py.PETSc").Sys.popSignalHandler()  # it would answer a plain `kill` with a crash report
    except ImportError as error:
        raise UnsupportedError(
            f'the Fokker-Planck solver needs DOLFINx ({error}). In the checkout, run pip install ".[fem]" '
            "(Linux x86-64, Python 3.12 or later), or install fenics-dolfinx from conda-forge."
        ) from None

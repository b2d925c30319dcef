"""The joint density for ParaView."""

from pathlib import Path

import numpy as np
import xarray as xr

from pulsons.core.errors import InputError
from pulsons.core.parallel import mpi
from pulsons.core.store.files import require_new
from pulsons.fokker_planck._operators.backend import require_dolfinx


def write_xdmf(result: xr.Dataset, path: str | Path, *, force: bool = False) -> None:
    """Write `density` at every saved time as an XDMF file, with its data in an .h5 file beside it."""
    if "density" not in result or result["density"].ndim != 3:
        raise InputError("XDMF output takes one Fokker-Planck result; select a single point of a sweep first.")
    require_dolfinx()
    mpi.on_root(lambda: _write(result, Path(path), force))


def _write(result: xr.Dataset, path: Path, force: bool) -> None:
    from dolfinx import fem, io
    from mpi4py import MPI

    from pulsons.fokker_planck._operators.forms import rectangle

    for each in (path, path.with_suffix(".h5")):
        require_new(each, force)
    lines = []
    for name in map(str, result["density"].dims[1:]):
        middle, width = result[name].values, result[name.replace("_bin", "_width")].values
        lines.append(np.append(middle - width / 2, middle[-1] + width[-1] / 2))
    mesh = rectangle(MPI.COMM_SELF, *lines)
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="density")
    i, j = (edges.searchsorted(z) - 1 for edges, z in zip(lines, function.function_space.tabulate_dof_coordinates().T))
    with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(mesh)
        for time, density in zip(result["time"].values, result["density"].values):
            function.x.array[:] = density[i, j]
            file.write_function(function, time)

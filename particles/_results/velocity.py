"""The velocity field that pulsons carry."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pulsons.core.errors import InputError
from pulsons.core.model.kernel import Kernel
from pulsons.core.model.model import Model
from pulsons.core.parallel.memory import require_memory
from pulsons.core.settings import numeric_array
from pulsons.core.store.results import scenario_of


def velocity(result: xr.Dataset, x: ArrayLike) -> xr.DataArray:
    """u(x, t) = sum p_a K(x - q_a) for the sample paths of a one-dimensional result. Select first to get fewer."""
    model, x = Model(**scenario_of(result)["model"]), numeric_array("x", x).ravel()
    if model.kernel is None or model.dimension > 1 or "sample_q" not in result:
        raise InputError("u(x, t) needs a particles result for pulsons on a line or a circle.")
    q, p = (result[name].transpose(..., "particle") for name in ("sample_q", "sample_p"))
    require_memory(8 * x.size * q[..., 0].size, "select fewer samples or times first")
    rows = zip(q.values.reshape(-1, q.shape[-1]), p.values.reshape(-1, q.shape[-1]))
    u = np.reshape([_field(model.kernel, *row, x) for row in rows], (*q.shape[:-1], x.size))
    coords = q.isel(particle=0, drop=True).coords
    return xr.DataArray(u, {**coords, "x": x}, (*q.dims[:-1], "x"), name="u")


def _field(kernel: Kernel, q: np.ndarray, p: np.ndarray, x: np.ndarray) -> np.ndarray:
    if kernel.peakon_width is not None and q.size > 50:  # the points x join the sums as peakons of no height
        from pulsons.particles._forces.peakon_sums import peakon_sums

        joined = np.append(q, x)[:, None], np.append(p, 0 * x)[:, None]
        return peakon_sums(*joined, kernel.peakon_width, kernel.length)[0][q.size :, 0]
    return sum((p[i : i + 64] @ kernel(x - q[i : i + 64, None]) for i in range(0, q.size, 64)), 0 * x)

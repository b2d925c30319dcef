"""rho(t, q1, q2, p1, p2), put together from a result's Fourier modes."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pulsons.core.errors import InputError
from pulsons.core.settings import numeric_array

#: The error is taken to be so many times the change to the finer level, which has an error of its own.
_MESH_FACTOR = 2


def full_density(
    result: xr.Dataset,
    q1: ArrayLike,
    q2: ArrayLike,
    p1: ArrayLike,
    p2: ArrayLike | None = None,
    *,
    time: float | None = None,
    error: bool = False,
) -> np.ndarray:
    """The density at the given points, which broadcast, and at a saved time (the last by default).

    Solve with `modes` first. Without a spread in p, all mass lies on p1 + p2 = P: leave `p2` out, and get the
    density in (q1, q2, p1). With one, `p2` is needed, and the solves at the quadrature nodes are interpolated.

    With `error=True` the answer is a bound on the density's error at those points, from the mesh and from the modes.
    """
    if "mode_real" not in result:
        raise InputError("the full density needs Fourier modes; solve two pulsons with modes=24, say.")
    saved = np.isclose(result["time"], result["time"][-1] if time is None else time, rtol=1e-9, atol=0)
    if not saved.any():
        raise InputError(f"time = {time} was not saved; add it to fokker_planck.times.")
    at, totals, k = result.isel(time=saved.argmax()), result["total_momentum"].values, result["wavenumber"].values
    if (p2 is None) != (totals.size == 1):
        raise InputError("give p2 if the start has a spread in p, and leave it out if p1 + p2 is fixed.")
    given = [numeric_array("a coordinate", each) for each in (q1, q2, p1, 0 if p2 is None else p2)]
    shape = np.broadcast_shapes(*(each.shape for each in given))
    q1, q2, p1, p2 = (np.broadcast_to(each, shape).ravel() for each in given)

    gap, period = q2 - q1, 2 * np.pi / k[1]
    centre = q1 + float(at["centre_weight"]) * gap
    scale = np.where(k > 0, 2, 1)[:, None] * (abs(centre - float(at["centre_t"])) <= period / 2) / period
    modes = _modes_at(at, "", gap, p1, p2)
    terms = scale * (modes * np.exp(1j * np.outer(k, centre))).real
    if not error:
        return terms.sum(axis=0).reshape(shape)
    if "finer_mode_real" not in at:
        raise InputError("this result is from an older release, and lacks what the error needs; solve it again.")
    checked = at["finer_wavenumber"].values
    changes = abs(_modes_at(at, "finer_", gap, p1, p2) - modes[k.searchsorted(checked)])
    between = np.transpose([np.interp(k, checked, unit) for unit in np.eye(checked.size)]) @ changes
    last = (scale * abs(modes))[-max(1, k.size // 6) :].sum(axis=0)  # the modes left out are taken to be no larger
    return (_MESH_FACTOR * (scale * between).sum(axis=0) + last).reshape(shape)


def _modes_at(at: xr.Dataset, prefix: str, gap: np.ndarray, p1: np.ndarray, p2: np.ndarray) -> np.ndarray:
    """(mode, point): each mode's density in the gap, p1 and, with a spread in it, the total momentum."""
    from pulsons.fokker_planck._mesh.axis import Axis

    totals = at[f"{prefix}total_momentum"].values
    total, shares = np.full(p1.size, totals[0]), np.ones((1, p1.size))
    if totals.size > 1:
        weights = at[f"{prefix}total_momentum_weight"].values
        mean = weights @ totals
        std = np.sqrt(weights @ (totals - mean) ** 2)
        total = np.where(p1 + p2 == 0, np.inf, p1 + p2)
        within = total.clip(totals[0] - std, totals[-1] + std)
        lagrange = [np.prod([(within - b) / (a - b) for b in totals if b != a], axis=0) for a in totals]
        shares = lagrange / weights[:, None] * np.exp(-0.5 * ((total - mean) / std) ** 2) / (std * np.sqrt(2 * np.pi))
    in_x = Axis(at[f"{prefix}gap_line"].values).density(gap)
    in_y = Axis(at[f"{prefix}y_line"].values).density(2 * p1 / total - 1)
    solved = at[f"{prefix}mode_real"].values + 1j * at[f"{prefix}mode_imag"].values
    values = np.array([[(in_y * (in_x @ mode)).sum(axis=1) for mode in modes] for modes in solved])
    return np.einsum("sp,skp->kp", shares, values) * 2 / abs(total)

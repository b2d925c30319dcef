"""The laws of q1 and q2, and the full density, from Fourier modes of the centre."""

from typing import Any

import numpy as np
import xarray as xr

from pulsons.core.memory import require_memory
from pulsons.fokker_planck._equations import Equations, solve_each
from pulsons.fokker_planck._forward import Forward

#: The Fourier period in standard deviations. A longer one folds less of the tails back, and needs more modes.
_PERIOD = 10.0
_POINTS = 801


def centre_modes(coarse: Forward, fine: Forward, count: int, allowed: float) -> tuple[xr.Dataset, list[str]]:
    design, plane, level, times = fine.design, fine.plane, fine.level, fine.design.times
    require_memory(64 * fine.masses.size * (count + 1), "use fewer modes or saved times")
    mean_q, arms = fine.figures["mean_q"], (-plane.weight, 1 - plane.weight)
    period = _PERIOD * np.sqrt(fine.figures["var_q"].max())
    k = 2 * np.pi / period * np.arange(count + 1)
    centre = mean_q[:, 0] + plane.weight * fine.figures["mean_gap"]
    speed = (centre[-1] - design.start.centre) / times[-1]

    def modes(forward: Forward) -> np.ndarray:
        """E[exp(-i k c); node], as (total momentum, time, mode, x node, y node)."""
        cases = [(total, each, speed) for total in forward.level.totals for each in k[1:]]
        solved = np.array(solve_each(design, forward.level, "Fourier modes", cases, Equations.mode))
        solved = solved.reshape(-1, count, *solved.shape[1:]).swapaxes(1, 2)
        phase = np.exp(-1j * np.outer(design.start.centre + speed * times, k[1:]))
        solved *= np.multiply.outer(forward.level.weights, phase)[..., None, None]
        return np.concatenate([forward.masses[:, :, None], solved], axis=2)

    def law(summed: np.ndarray, x: np.ndarray, a: int, q: np.ndarray, used: int) -> tuple[np.ndarray, np.ndarray]:
        """The density and distribution function of q_a, over one period about its mean, from modes 1..used."""
        waves = k[1 : used + 1]
        left = mean_q[:, a, None] - period / 2
        transform = np.einsum("tkx,kx->tk", summed[:, 1 : used + 1], np.exp(-1j * arms[a] * np.outer(waves, x)))
        offset = (q - left).clip(0, period)
        terms = (transform * np.exp(1j * waves * left))[..., None] * 2 / period
        turn = np.exp(1j * waves[:, None] * offset[:, None])
        density = (1 / period + (terms * turn).real.sum(axis=1)) * (offset == q - left)
        return density, offset / period + (terms * (turn - 1) / (1j * waves[:, None])).real.sum(axis=1)

    rough, full = modes(coarse).sum(axis=(0, 4)), modes(fine)
    summed, flags = full.sum(axis=(0, 4)), []
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {"wavenumber": k, "total_momentum": level.totals, "gap_line": level.x.lines, "y_line": level.y.lines}
    for a, name in enumerate(("q1", "q2")):
        coords[name] = q = np.linspace(mean_q[:, a].min() - period / 2, mean_q[:, a].max() + period / 2, _POINTS)
        density, cdf = law(summed, level.x.nodes, a, q, count)
        others = law(rough, coarse.level.x.nodes, a, q, count), law(summed, level.x.nodes, a, q, 2 * count // 3)
        error = np.sum([abs(cdf - other).max(axis=1) for _, other in others], axis=0)
        variables |= {f"{name}_density": (("time", name), density), f"{name}_cdf": (("time", name), cdf)}
        variables[f"{name}_cdf_error"] = "time", error
        if (worst := error[times > 0].max()) > allowed:
            flags.append(f"the law of {name} is good to {worst:.1g} only; raise fokker_planck.modes.")
    dims = ("total_momentum", "time", "wavenumber", "gap_node", "y_node")
    variables |= {"mode_real": (dims, full.real), "mode_imag": (dims, full.imag), "centre_weight": plane.weight}
    variables |= {"total_momentum_weight": ("total_momentum", level.weights), "centre_t": ("time", centre)}
    return xr.Dataset(variables, coords), flags

"""Which scheme a model gets, and what must be said of its result."""

import numpy as np
import xarray as xr

from pulsons.core.model.model import Model
from pulsons.spde._line.diagnostics import has_kink
from pulsons.spde._line.energy_scheme import EnergyScheme
from pulsons.spde._line.energy_steps import VISCOUS_SPEED
from pulsons.spde._line.momentum_scheme import MomentumScheme
from pulsons.spde._scheme import Scheme
from pulsons.spde._settings import Settings

_DEFAULT_POINTS = {1: 2048, 2: 128, 3: 48}
#: With fewer points across the kernel's width, two grids can agree and both be wrong: by differences, and by Fourier.
_POINTS_PER_WIDTH = {1: 4, 2: 2, 3: 2}
#: Explicit viscosity may shorten the substeps up to so many times, for u of size 1, before transforms are cheaper.
_EXPLICIT = 8
#: On a box, a change on coarsening above this shows a sharp front or a near-collision, which converge slowly.
_SHARP = 5e-3


def default_points(model: Model) -> int:
    return _DEFAULT_POINTS[model.dimension]


def scheme_for(model: Model, points: tuple[int, ...], settings: Settings, workers: int) -> Scheme:
    """The choice goes by the finest grid, so that a check is by the same scheme."""
    assert model.kernel is not None and settings.points is not None
    peakon, stiffness = (
        model.kernel.peakon_width is not None,
        VISCOUS_SPEED * model.viscosity * settings.points[0] / model.lengths[0],
    )
    if model.dimension > 1 or (model.viscosity and (stiffness > _EXPLICIT or not peakon)):
        from pulsons.spde._plane.fourier_scheme import FourierScheme  # SciPy's transforms are slow to load

        return FourierScheme(model, points, workers)
    return (
        EnergyScheme(model, points)
        if peakon and not settings.frozen
        else MomentumScheme(model, points, settings.frozen)
    )


def flags_for(result: xr.Dataset, scheme: Scheme, settings: Settings, starts: np.ndarray | None) -> list[str]:
    flags, model = [], scheme.model
    if (across := scheme.kernel.width / max(scheme.spacings)) < _POINTS_PER_WIDTH[model.dimension]:
        flags.append(f"only {across:.2g} grid points span the kernel's width; raise spde.points.")
    if (difference := float(result.get("resolution_difference", 0))) > settings.tolerance:
        flags.append(f"under-resolved: half as many points change the solution by {difference:.2g}; raise spde.points.")
    if model.dimension > 1 and difference > _SHARP and (model.count or scheme.kernel.has_kink):
        cause = (
            "landmarks that nearly collide may not converge"
            if model.count
            else "filaments converge at first order at best"
        )
        if not model.count or difference > settings.tolerance:
            flags.append(
                f"{cause}, so the error may be as large as the change on coarsening, {difference:.2g}, or larger."
            )
    if (difference := float(result.get("step_difference", 0))) > settings.tolerance:
        flags.append(
            f"halving dt changes a path by {difference:.2g}, though the means may be far better; lower spde.dt."
        )
    if model.dimension == 1 and model.viscosity and _layer_is_lost(result, scheme):
        flags.append("under-resolved: the viscous layer at a peak is thinner than a cell; raise spde.points.")
    if starts is not None and isinstance(scheme, EnergyScheme) and not model.viscosity and has_kink(starts):
        flags.append(
            "starts has a kink, whose energy u alone does not show, so peakons will run off speed; use after=result."
        )
    if stopped := int(result["stopped_paths"]):
        flags.append(f"{stopped} of {settings.paths} paths blew up, and the means leave them out; raise spde.points.")
    return flags


def _layer_is_lost(result: xr.Dataset, scheme: Scheme) -> bool:
    """Viscosity rounds a peak of height u off over sqrt(nu alpha/u)."""
    u = result["u" if "u" in result else "mean_u"].values[..., -1, :]
    return has_kink(u) and scheme.model.viscosity * scheme.kernel.width < np.nanmax(abs(u)) * scheme.cell**2

"""Densities: sampled, solved for, or both."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from pulsons.core import tails
from pulsons.lab.plots._style import axes, colour, error_bars, error_of, label_of, labelled, unpadded, variable


def density(result: xr.Dataset, name: str = "gap", ax: Axes | None = None) -> Axes:
    """The final density of "gap", "q1", "q2", "p1" or "crossing_time". Call it on two results to overlay them."""
    ax = axes(ax)
    sampled = next((key for key in (f"{name}_sampled", f"{name}_density") if f"{key}_se" in result), None)
    if sampled:
        mean, (error, meaning) = variable(result, sampled), error_of(result, sampled)
        x = mean[mean.dims[0]].values
        error_bars(ax, x, mean, unpadded(error), 0, f"particles{meaning}", line="none")
        ax.set_xlim(x[0] - (x[1] - x[0]), x[-1] + (x[1] - x[0]))
    if not sampled or (sampled != f"{name}_density" and f"{name}_density" in result):
        values = variable(result, f"{name}_density")
        x, y = values[name].values, values.values.reshape(-1, values[name].size)[-1]
        if ax.get_autoscalex_on() and np.isfinite(y).all():
            ax.set_xlim(*_bulk(x, y * np.gradient(x), 0.01 if name == "crossing_time" else 1e-4))
        ax.plot(x, y, color=colour(1), linewidth=1.3, label="Fokker–Planck", zorder=3)
        if name == "p1":  # one pulson can have nearly all the momentum, and the density there is unbounded
            shown = np.interp(np.linspace(*ax.get_xlim(), 200), x, y)
            top = 1.3 * max(np.quantile(shown, 0.97), float(mean.max()) if sampled else 0)
            ax.set_ylim(-0.03 * top, top)
    return labelled(ax, label_of(name), "probability density")


def joint_density(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The Fokker-Planck density of the gap (or position) and p1, at the end."""
    ax, values = axes(ax), variable(result, "density")
    values = values.isel(time=-1) if "time" in values.dims else values
    names = [str(dim).removesuffix("_bin") for dim in values.dims]
    middles, widths = ([values[f"{name}_{part}"].values for name in names] for part in ("bin", "width"))
    mass = values.values * np.outer(*widths)
    order = np.argsort(values.values, axis=None)  # the scale ends where 90% of the mass is below it
    top = values.values.flat[order[np.argmax(mass.flat[order].cumsum() > 0.9 * mass.sum())]]
    edges = [np.append(middle - width / 2, middle[-1] + width[-1] / 2) for middle, width in zip(middles, widths)]
    mesh = ax.pcolormesh(*edges, values.values.T.clip(0), norm=PowerNorm(0.5, 0, top), cmap="cividis", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="joint density (0 where negative)", extend="max")
    ax.set_xlim(*_bulk(middles[0], mass.sum(axis=1), 1e-4))
    if middles[1].size > 8:
        low, high = _bulk(middles[1], mass.sum(axis=0), 1e-4)
        ax.set_ylim(low, high)
    return labelled(ax, label_of(names[0]), label_of(names[1]))


def crossing_map(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The backward equation's P(q2 < q1 at the end), over the starts."""
    ax, values = axes(ax), variable(result, "crossing_map")
    gap = values["start_gap"].values
    mesh = ax.pcolormesh(
        gap, values["start_p1"], values.values.T, vmin=0, vmax=1, cmap="cividis", shading="gouraud", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="P(q₂ < q₁ at the end)")
    ax.set_xlim(*np.quantile(gap, [0.15, 0.85]))
    return labelled(ax, "starting gap q₂ − q₁", "starting momentum p₁")


def _bulk(x: np.ndarray, mass: np.ndarray, tail: float) -> tuple[float, float]:
    """The interval that holds all but the tails."""
    below = abs(mass).cumsum() / abs(mass).sum()
    first, last = x.searchsorted(tails.bulk(lambda shares: x[below.searchsorted(shares)], tail))
    low, high = max(first - 1, 0), min(last + 1, x.size - 1)
    pad = 0.03 * (x[high] - x[low])
    return max(x[low] - pad, x[0]), min(x[high] + pad, x[-1])

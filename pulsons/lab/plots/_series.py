"""Paths in time, and figures along a sweep."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pulsons.core.errors import InputError
from pulsons.core.store.results import swept_dimensions
from pulsons.lab.plots._style import (
    DASHES,
    axes,
    band,
    colour,
    error_bars,
    error_of,
    label_of,
    labelled,
    unpadded,
    variable,
)

#: Pulsons drawn at most, and the most that get a colour and a legend entry each.
_MOST = 60
#: Up to this many pulsons are drawn one by one, with a legend.
NAMED = 6
#: Samples whose curves can still be told apart in one panel.
_PAIRED = 4


def sample_paths(result: xr.Dataset, name: str = "q", ax: Axes | None = None) -> Axes:
    """q or p of the sample paths against time; in the plane or in space, their first two components."""
    ax, z = axes(ax), variable(result, f"sample_{name}").where(variable(result, "sample_running"))
    z = z if "sample" in z.dims else z.expand_dims("sample")
    count, planar = z.sizes["particle"], "axis" in z.dims
    ends = []
    for a in range(0, count, -(-count // _MOST)):
        named = count <= NAMED
        for s, path in enumerate(z.isel(particle=a).values[: None if named else 1]):
            x, y = path.T[:2] if planar else (z["sample_time"].values, path)
            label = f"pulson {a + 1}" if named and s == 0 and count > 1 else None
            ax.plot(x, y, color=colour(a * named), linestyle=DASHES[a % 4 * named], linewidth=0.9, label=label)
            if 0 < (known := (~np.isnan(y)).sum()) < y.size:
                ends.append((x[known - 1], y[known - 1]))
    if ends:
        ax.plot(*np.transpose(ends), "kx", label="stopped")
    return labelled(ax, *((f"{name} along x", f"{name} along y") if planar else ("time t", label_of(name))))


def paired_paths(result: xr.Dataset, ax: Axes, until: float | None = None) -> Axes:
    """Each sample's pulsons in one colour, with the gap of a pair shaded."""
    q = variable(result, "sample_q").where(variable(result, "sample_running")).sel(sample_time=slice(None, until))
    time = q["sample_time"].values
    for index, path in enumerate(q.values[:_PAIRED]):
        for a, curve in enumerate(path.T):
            ax.plot(time, curve, color=colour(index), linestyle=DASHES[a % 4], linewidth=1.0)
        if path.shape[1] == 2:
            ax.fill_between(time, *path.T, color=colour(index), alpha=0.08, linewidth=0)
    for a in range(q.sizes["particle"]):
        ax.plot([], [], color="grey", linestyle=DASHES[a % 4], label=f"pulson {a + 1}")
    return labelled(ax, "time t", "position q, a colour for each sample", "upper left")


def encounter(result: xr.Dataset, ax: Axes) -> Axes:
    """The gap of each sample, up to twice the time by which most first encounters are over."""
    q = variable(result, "sample_q").where(variable(result, "sample_running")).isel(sample=slice(_PAIRED))
    gaps, time = q.isel(particle=1) - q.isel(particle=0), q["sample_time"].values
    touches = result["first_crossing"].values
    touches = touches[touches > time[0]]
    closest = time[abs(gaps).fillna(np.inf).argmin("sample_time").values]
    usual = np.quantile(touches, 0.75) if touches.size > 10 else np.median(closest)
    gaps = gaps.sel(sample_time=slice(None, 2 * usual - time[0] if usual > time[0] else None))
    ax.axhline(0, color="grey", linewidth=0.6)
    for index, gap in enumerate(gaps):
        ax.plot(gap["sample_time"], gap, color=colour(index), linewidth=1.0, label=f"path {int(gap['sample'])}")
        if (touch := float(result["first_crossing"].sel(path=gap["sample"]))) <= gap["sample_time"][-1]:
            ax.plot(touch, 0, "o", color=colour(index), markeredgecolor="black", markersize=5)
    return labelled(ax, "time t, in the encounter (dots: first touch)", label_of("gap"))


def mean_path(result: xr.Dataset, name: str = "q", ax: Axes | None = None) -> Axes:
    """The mean of "q", "p", "hamiltonian", "momentum", or a grid diagnostic, within its error."""
    ax, mean = axes(ax), variable(result, f"mean_{name}_t")
    error, meaning = error_of(result, f"mean_{name}_t")
    error, several = unpadded(error), int(result.get("paths", 2)) > 1
    time = mean["time"].values
    rows = list(zip(mean.values.reshape(time.size, -1).T, error.values.reshape(time.size, -1).T))
    for index, row in enumerate(rows[:NAMED]):
        a, axis = divmod(index, mean.sizes.get("axis", 1))
        label = " ".join([f"pulson {a + 1}"] * ("particle" in mean.dims) + ["xyz"[axis]] * ("axis" in mean.dims))
        band(ax, time, *row, index, label if len(rows) > 1 else None)
    if (size := float(abs(mean).max())) > 0 and float(mean.max() - mean.min()) < 1e-3 * size:  # it is conserved
        ax.set_ylim(float(mean.mean()) - 0.01 * size, float(mean.mean()) + 0.01 * size)
    ax.ticklabel_format(axis="y", useOffset=False)
    return labelled(ax, "time t", "mean " * several + label_of(name) + meaning)


def spectrum_paths(result: xr.Dataset, ax: Axes) -> Axes:
    """Each eigenvalue's mean within its error, over those of a few paths."""
    mean, (error, meaning) = variable(result, "mean_spectrum"), error_of(result, "mean_spectrum")
    for index in range(min(mean.sizes["eigenvalue"], NAMED)):
        ax.plot(mean["time"], result["spectrum"][:_PAIRED, :, index].T, color=colour(index), linewidth=0.4, alpha=0.6)
        band(ax, mean["time"], mean[:, index], error[:, index], index, f"λ{'₁₂₃₄₅₆'[index]}")
    return labelled(ax, "time t", f"eigenvalues{meaning}; thin: single paths", "upper left")


def sweep_curve(result: xr.Dataset, name: str = "p_crossed", ax: Axes | None = None) -> Axes:
    """One figure against the longest dimension of a sweep, with a curve for each value of the others."""
    swept = swept_dimensions(result)
    if not swept or name not in result:
        raise InputError(f"sweep_curve needs the result of a sweep that has {name}.")
    ax, along = axes(ax), max(swept, key=result.sizes.__getitem__)
    values = result[name].astype(float)
    error, suffix = error_of(result, name)
    others = [dim for dim in values.dims if dim != along]
    for index, place in enumerate(list(np.ndindex(*(values.sizes[dim] for dim in others)))[:12]):
        chosen = dict(zip(others, place))
        label = ", ".join(f"{dim} = {values[dim].values[i]}" for dim, i in chosen.items())
        x = values[along].values
        x = x if x.dtype.kind in "fiub" else np.array([str(each).replace("$", r"\$") for each in x])
        error_bars(ax, x, values.isel(chosen), error.isel(chosen), index, label or None, DASHES[index % 4])
    if len(ax.containers) > 1:  # curves may coincide
        for line, size in zip(ax.containers, (8, 5)):
            line[0].set(markersize=size, markerfacecolor="none")
    if values[along].dtype.kind == "f":
        ax.locator_params(axis="x", nbins=7)
    return labelled(ax, label_of(along), label_of(name) + suffix)

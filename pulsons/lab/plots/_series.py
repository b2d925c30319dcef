"""Paths in time, and figures along a sweep."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pulsons.core.errors import InputError
from pulsons.core.store.results import swept_dimensions
from pulsons.lab.plots._style import DASHES, axes, band, colour, error_bars, label_of, labelled, variable

#: Pulsons drawn at most, and the most that get a colour and a legend entry each.
_MOST = 60
#: Up to this many pulsons are drawn one by one, with a legend.
NAMED = 6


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


def mean_path(result: xr.Dataset, name: str = "q", ax: Axes | None = None) -> Axes:
    """The mean of "q", "p", "hamiltonian", "momentum", or a grid diagnostic, within two standard errors."""
    ax, mean = axes(ax), variable(result, f"mean_{name}_t")
    error = (
        2 * variable(result, f"mean_{name}_t_se")
        if f"mean_{name}_t_se" in result
        else variable(result, f"mean_{name}_t_error")
    )
    time = mean["time"].values
    rows = list(zip(mean.values.reshape(time.size, -1).T, error.values.reshape(time.size, -1).T))
    for index, row in enumerate(rows[:NAMED]):
        a, axis = divmod(index, mean.sizes.get("axis", 1))
        label = " ".join([f"pulson {a + 1}"] * ("particle" in mean.dims) + ["xyz"[axis]] * ("axis" in mean.dims))
        band(ax, time, *row, index, label if len(rows) > 1 else None)
    ax.ticklabel_format(axis="y", useOffset=False)
    return labelled(
        ax, "time t", f"mean {label_of(name)} ± " + ("2 s.e." if f"mean_{name}_t_se" in result else "error")
    )


def sweep_curve(result: xr.Dataset, name: str = "p_crossed", ax: Axes | None = None) -> Axes:
    """One figure against the longest dimension of a sweep, with a curve for each value of the others."""
    swept = swept_dimensions(result)
    if not swept or name not in result:
        raise InputError(f"sweep_curve needs the result of a sweep that has {name}.")
    ax, along = axes(ax), max(swept, key=result.sizes.__getitem__)
    values = result[name].astype(float)
    error, suffix = (
        (2 * result[f"{name}_se"], " ± 2 s.e.")
        if f"{name}_se" in result
        else (result.get(f"{name}_error", 0 * values), "")
    )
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

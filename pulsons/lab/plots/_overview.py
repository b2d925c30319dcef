"""The picture that the command line writes for each kind of result."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pulsons.core.store.results import scenario_of, swept_dimensions
from pulsons.lab.plots._densities import crossing_map, density, joint_density
from pulsons.lab.plots._fields import ensemble_band, space_time, waterfall
from pulsons.lab.plots._planes import snapshots
from pulsons.lab.plots._series import (
    NAMED,
    encounter,
    mean_path,
    paired_paths,
    sample_paths,
    spectrum_paths,
    sweep_curve,
)
from pulsons.lab.plots._shapes import deformed_grid, landmark_spread, shapes
from pulsons.lab.plots._style import colour, labelled

_SWEPT = (
    "p_crossed",
    "p_met",
    "mean_first_crossing",
    "mean_gap",
    "mean_peak_count",
    "mean_energy",
    "relative_l2_error",
)


def overview(result: xr.Dataset) -> Figure:
    """A few panels that suit the result."""
    scenario_of(result)
    if "component" in result.dims and not swept_dimensions(result):
        series = [partial(mean_path, name=name) for name in ("energy", "top_speed")]
        return snapshots(result, series if result.attrs["kind"] == "spde" else [_error_in_time])
    panels = _panels(result)
    columns = len(panels) if len(panels) < 4 else 2 if len(panels) == 4 else 3
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(5.4 * columns, 3.7 * rows))
    # Fixed margins: an automatic layout would take longer than a small run does.
    margins = {"left": 0.16 / columns, "right": 1 - 0.09 / columns, "bottom": 0.15 / rows, "top": 1 - 0.06 / rows}
    grid = figure.add_gridspec(rows, columns, wspace=0.38, hspace=0.26, **margins)
    for index, panel in enumerate(panels):
        panel(result, ax=figure.add_subplot(grid[index]))
    return figure


def _panels(result: xr.Dataset) -> list[Callable[..., Axes]]:
    kind = result.attrs["kind"]
    if swept_dimensions(result):
        names = [name for name in _SWEPT if name in result] or [
            name for name in ("mean_q", "mean_p", "var_q", "var_p", "agree") if name in result
        ]
        return [partial(sweep_curve, name=name) for name in names[:4]]
    laws = [name for name in ("gap", "crossing_time", "q1", "q2", "p1") if f"{name}_density" in result]
    densities: list[Callable[..., Axes]] = [
        partial(density, name=name) for name in laws if result[f"{name}_density"].fillna(0).any()
    ]
    if kind == "particles":
        samples = [partial(sample_paths, name=name) for name in "qp"] if result.sizes["sample"] else []
        if "axis" in result.dims:
            has_flow = samples and "kernel" in scenario_of(result)["model"] and "supplied" not in result.attrs
            return [shapes, landmark_spread, *([deformed_grid] if has_flow else [])]
        if samples and result.sizes["particle"] > NAMED and "mean_gap" in result:
            return [*samples, partial(mean_path, name="hamiltonian"), _final_velocity]
        if result["paths"] == 1 or not densities:
            return [*samples, partial(mean_path, name="hamiltonian"), partial(mean_path, name="p")]
        paths: list[Callable[..., Axes]] = [paired_paths, encounter] if samples else []
        return [*paths, *(partial(mean_path, name=name) for name in ("p", "hamiltonian")), *densities]
    if kind == "fokker_planck":
        return [joint_density, *densities, *([crossing_map] if "crossing_map" in result else [])]
    if kind == "spde":
        series = [partial(mean_path, name=name) for name in ("peak_count", "energy")]
        return [
            space_time,
            waterfall,
            ensemble_band,
            *([*series, spectrum_paths] if "spectrum" in result else series[:1]),
        ]
    return densities or [space_time, _both_profiles, _error_in_time]


def _final_velocity(result: xr.Dataset, ax: Axes) -> Axes:
    from pulsons.particles import velocity  # no other plot needs the compiler

    last, model = result.isel(sample=0, sample_time=-1), scenario_of(result)["model"]
    q, margin = last["sample_q"].values, 4 * model["alpha"]
    low, high = (0, model["length"]) if "length" in model else (q.min() - margin, q.max() + margin)
    x = np.linspace(low, high, 1500)
    ax.plot(x, velocity(last, x), color=colour(0))
    return labelled(ax, "position x", f"velocity u at t = {float(last['sample_time']):g}, first sample")


def _both_profiles(result: xr.Dataset, ax: Axes) -> Axes:
    ax.plot(result["x"], result["u"][-1], color=colour(0), linewidth=2.2, label="grid")
    ax.plot(result["x"], result["u_particles"][-1], color=colour(1), linewidth=1.1, linestyle="--", label="particles")
    return labelled(ax, "position x", f"velocity u at t = {float(result['time'][-1]):g}")


def _error_in_time(result: xr.Dataset, ax: Axes) -> Axes:
    curves = (
        ("relative_l2_error_t", "-", "grid against particles"),
        ("resolution_difference_t", "--", "grid against half the points"),
    )
    for index, (name, dashes, label) in enumerate(curves):
        ax.semilogy(result["time"], result[name].max("path").clip(1e-12), dashes, color=colour(index), label=label)
    return labelled(ax, "time t", "relative L² difference, worst path")

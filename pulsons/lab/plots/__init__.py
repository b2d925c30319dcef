"""Plots of results. Each function but `overview` and `animation` draws on a Matplotlib `ax` and returns it."""

from pulsons.lab.plots._animation import animation
from pulsons.lab.plots._densities import crossing_map, density, joint_density
from pulsons.lab.plots._fields import ensemble_band, space_time, waterfall
from pulsons.lab.plots._overview import overview
from pulsons.lab.plots._series import mean_path, sample_paths, sweep_curve

__all__ = [
    "animation",
    "crossing_map",
    "density",
    "ensemble_band",
    "joint_density",
    "mean_path",
    "overview",
    "sample_paths",
    "space_time",
    "sweep_curve",
    "waterfall",
]

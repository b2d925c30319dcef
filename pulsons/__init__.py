"""Stochastic Camassa-Holm peakons and pulsons, solved in three independent ways.

Names load on first use, so that importing the package starts no compiler and no MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pulsons.core.errors import AccuracyWarning, InputError, PulsonsError, SolverError, UnsupportedError

if TYPE_CHECKING:
    from pulsons import fokker_planck, particles, spde
    from pulsons.core.brownian import brownian_increments
    from pulsons.core.model import Model
    from pulsons.core.progress import show_progress
    from pulsons.core.registry import register_field, register_kernel, register_potential
    from pulsons.core.results import load, save, summary
    from pulsons.lab import plots
    from pulsons.lab.comparison import compare
    from pulsons.lab.export import export_csv
    from pulsons.lab.scenario import Scenario
    from pulsons.lab.sweeps import sweep

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "InputError",
    "Model",
    "PulsonsError",
    "Scenario",
    "SolverError",
    "UnsupportedError",
    "brownian_increments",
    "compare",
    "export_csv",
    "fokker_planck",
    "load",
    "particles",
    "plots",
    "register_field",
    "register_kernel",
    "register_potential",
    "save",
    "show_progress",
    "spde",
    "summary",
    "sweep",
]

_MODULES = {"particles": "particles", "fokker_planck": "fokker_planck", "spde": "spde", "plots": "lab.plots"}
_HOMES = {
    "Model": "core.model",
    "Scenario": "lab.scenario",
    "brownian_increments": "core.brownian",
    "compare": "lab.comparison",
    "export_csv": "lab.export",
    "load": "core.results",
    "register_field": "core.registry",
    "register_kernel": "core.registry",
    "register_potential": "core.registry",
    "save": "core.results",
    "show_progress": "core.progress",
    "summary": "core.results",
    "sweep": "lab.sweeps",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"pulsons.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"pulsons.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'pulsons' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

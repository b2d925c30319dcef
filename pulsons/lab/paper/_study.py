"""The runs behind the figures, at the paper's parameters. Each is done once, and kept for a restart."""

import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import pulsons.particles as particles
from pulsons.core.errors import UnsupportedError
from pulsons.core.model.model import Model
from pulsons.core.store.results import flags_of
from pulsons.fokker_planck._operators.backend import require_dolfinx
from pulsons.lab.sweeps import sweep

T_END, DT, GAP = 100.0, 0.02, 10.0
ALPHAS = {"gaussian": 1.0, "peakon": 0.5}
TITLES = {"gaussian": "Gaussian pulsons", "peakon": "peakons"}
MOMENTA = [8, 4, 2, 1]
_UNBIASED_PATHS = 10_000
_LETTERS_PER_INCH = 13
_CHOSEN: dict[str, Any] = {"integrator": "auto", "dt": None, "check_step": None}
#: Warnings about what no figure draws: the joint density, and the moments under screened noise.
_UNDRAWN = re.compile("negative mass|momenta so great")


class Claim(NamedTuple):
    statement: str
    measured: str
    verdict: str


def claim(statement: str, measured: str, holds: object, roughly: object = False) -> Claim:
    return Claim(statement, measured, "holds" if holds else "holds roughly" if roughly else "does not hold")


@dataclass(frozen=True)
class PaperFigure:
    """`compute` runs on every rank. `draw` and `claims` read its data alone. `parameters` may hold {paths}."""

    caption: str
    parameters: str
    compute: Callable[["Study"], xr.Dataset]
    draw: Callable[[xr.Dataset], Figure]
    claims: Callable[[xr.Dataset], list[Claim]]

    def picture(self, data: xr.Dataset) -> Figure:
        """The drawing with its parameters beneath it, so that the file stands on its own."""
        figure = self.draw(data)
        text = self.parameters.format(paths=f"{data.attrs['paths']:,}")
        figure.supxlabel(textwrap.fill(text, int(_LETTERS_PER_INCH * figure.get_figwidth())), fontsize=9)
        return figure


def pair_parameters(varied: str, noise: str = "βp₂", kernels: Iterable[str] = ("gaussian",), by: str = "svi") -> str:
    """In words, the model that `pair` makes and the paper's way of running it."""
    pulsons = " and ".join(f"{TITLES[kernel]} (α = {ALPHAS[kernel]:g})" for kernel in kernels)
    start = f"q̄ = (0, {GAP:g}), p̄₂ = 1, {varied}"
    return f"{pulsons}, h = {noise}, {start}. {{paths}} paths by {by}, Δt = {DT:g}, T = {T_END:g}."


def pair(kernel: str = "gaussian", p1: float = 4, beta: float = 2.5, noise: str = "second") -> Model:
    parameters = {"beta": beta} | ({"gamma": 4} if noise in ("screened", "gap-force") else {})
    return Model(kernel=kernel, alpha=ALPHAS[kernel], q=[0, GAP], p=[p1, 1], noise=noise, parameters=parameters)


def panels(rows: int, columns: int, height: float = 2.9, width: float = 3.9, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def tagged(result: xr.Dataset, keys: list[str], tag: str) -> xr.Dataset:
    """These figures alone, as KEY_TAG and KEY_TAG_error."""
    names = {key + suffix: f"{key}_{tag}{suffix}" for key in keys for suffix in ("", "_error")}
    return result[list(names)].rename(names)


class Study:
    def __init__(self, quick: bool, checkpoint: Path) -> None:
        self.quick, self.checkpoint, self.paths = quick, checkpoint, 2000 if quick else 50_000
        self.notes: list[str] = []

    def _as_in_the_paper(self, model: Model) -> dict[str, Any]:
        integrator = "svi" if model.is_additive else "midpoint"
        return {"integrator": integrator, "dt": DT, "paths": self.paths, "seed": 1, "check_step": False}

    def unbiased(self, model: Model) -> xr.Dataset:
        """The equation's own figures, by chosen steps."""
        settings: dict[str, Any] = {"paths": self.paths, "seed": 1, "samples": 0, "times": [T_END]}
        return particles.simulate(model, T_END, checkpoint=self.checkpoint, **settings)

    def ensemble(self, model: Model, **settings: Any) -> xr.Dataset:
        settings = self._as_in_the_paper(model) | settings
        return particles.simulate(model, T_END, checkpoint=self.checkpoint, **settings)

    def ensembles(self, model: Model, over: dict[str, Any], **settings: Any) -> xr.Dataset:
        settings = self._as_in_the_paper(model) | {"samples": 0} | settings
        return sweep("particles", model, T_END, over, per_path=False, checkpoint=self.checkpoint, **settings)

    def unbiased_ensembles(self, model: Model, over: dict[str, Any]) -> xr.Dataset:
        result = self.ensembles(model, over, times=[T_END], paths=min(self.paths, _UNBIASED_PATHS), **_CHOSEN)
        self._note("chosen steps", result)
        return result

    def _note(self, method: str, result: xr.Dataset) -> None:
        self.notes += [f"{method}, {flag}" for flag in flags_of(result) if not _UNDRAWN.search(flag)]

    def densities(self, model: Model, over: dict[str, Any], finer: bool = False) -> xr.Dataset:
        """Fokker-Planck solves, `finer` where a density is drawn; without DOLFINx, an empty Dataset and a note."""
        try:
            require_dolfinx()
        except UnsupportedError as error:
            self.notes.append(f"The Fokker-Planck curves are missing: {error}")
            return xr.Dataset()
        tolerance = (1e-2 if self.quick else 1e-3) / (5 if finer else 1)
        result = sweep("fokker_planck", model, T_END, over, checkpoint=self.checkpoint, tolerance=tolerance)
        self._note("Fokker-Planck", result)
        return result

    @cached_property
    def campaign(self) -> xr.Dataset:
        """Both kernels, four momenta and 14 noise levels. Figures by chosen steps end in _unbiased.

        Those by Fokker-Planck end in _fp, along beta_fp.
        """
        sampled, solved = [], []
        keys = ["p_crossed", "p_met", "mean_first_crossing"]
        for kernel in ALPHAS:
            over = {"model.p1": MOMENTA, "parameters.beta": np.arange(14) / 2}
            runs = self.ensembles(pair(kernel), over, times=[T_END])
            self.notes += flags_of(runs)
            sampled.append(
                runs[[key + suffix for key in (*keys, "gap_density") for suffix in ("", "_se")]].reset_coords(drop=True)
            )
            sampled[-1] = sampled[-1].merge(tagged(self.unbiased_ensembles(pair(kernel), over), keys, "unbiased"))
            if density := self.densities(pair(kernel), {"model.p1": MOMENTA, "parameters.beta": np.arange(1, 14) / 2}):
                solved.append(tagged(density, keys, "fp").rename(model_p1="p1", beta="beta_fp"))
        kernels = xr.DataArray(list(ALPHAS), dims="kernel", name="kernel")
        return xr.merge(
            [xr.concat(each, kernels) for each in (sampled, solved) if each], join="exact", compat="no_conflicts"
        )

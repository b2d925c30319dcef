"""What the commands do. `cli` only declares them, so that --help loads none of this."""

import inspect
import itertools
import json
import shutil
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import xarray as xr

import pulsons.fokker_planck as fokker_planck
import pulsons.spde as spde
from pulsons.core.errors import InputError, unknown
from pulsons.core.model import registry
from pulsons.core.parallel import mpi
from pulsons.core.parallel.progress import show_progress
from pulsons.core.store.files import require_new, require_writable
from pulsons.core.store.results import flags_of, load, save, summary, swept_dimensions, unwarned
from pulsons.lab.export import export_csv
from pulsons.lab.inputs.scenario import BUILT_IN, Scenario, parse_change
from pulsons.lab.terminal import print_result, print_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Output(NamedTuple):
    folder: Path | None
    as_json: bool
    force: bool
    plot: bool
    animate: bool = False


def run(solver: str, source: str, changes: list[str], output: Output, after: Path | None = None) -> int:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the result lists them
        scenario = Scenario(source, dict(map(parse_change, changes)))
    earlier = None if after is None else load(after)
    if output.animate and scenario.model.kernel is None:
        raise InputError("--animate draws pulsons or their field, and this model has no kernel; leave it out.")
    file = mpi.on_root(lambda: _claim(solver, scenario.name, output.folder, output.force))
    parts = file.parent / f".{solver}-parts"
    with show_progress(), unwarned():
        result = scenario.run(solver, checkpoint=parts, after=earlier)
    save(result, file, force=output.force)
    export_csv(result, file.with_suffix(".csv"), force=True)

    def present() -> None:
        shutil.rmtree(parts, ignore_errors=True)
        if output.as_json:
            print(json.dumps(summary(result), allow_nan=False))
        else:
            print_result(result)
        written = [file, file.with_suffix(".csv"), *_pictures(result, file, output.plot, output.animate)]
        in_space = solver == "spde" and "component" in result.dims
        if ("density" in result or in_space) and not swept_dimensions(result):
            (spde if in_space else fokker_planck).write_xdmf(result, file.with_suffix(".xdmf"), force=True)
            written.append(file.with_suffix(".xdmf"))
        _report(result, written)

    mpi.on_root(present)
    return 0 if result.get("agree", xr.DataArray(True)).all() else 1


def plot(file: Path, out: Path | None, animate: bool) -> None:
    def draw() -> None:
        result, folder = load(file), out or file.parent
        require_writable(folder)
        _report(result, _pictures(result, folder / file.name, True, animate))

    mpi.on_root(draw)


def list_names() -> None:
    rows = [
        ("scenario", name, path.read_text("utf-8").partition("\n")[0].lstrip("# ")) for name, path in BUILT_IN.items()
    ]
    rows += [("kernel", name, text) for name, text in registry.KERNELS.items()]
    repeats = {"once": "", "each": ", for each pulson, with its own noise", "sum": ", summed over the pulsons"}
    rows += [("noise", name, entry.expression + repeats[entry.repeat]) for name, entry in registry.POTENTIALS.items()]
    for name, family in registry.FIELDS.items():
        arguments = ", ".join(
            f"{each.name}={each.default:g}" for each in list(inspect.signature(family).parameters.values())[1:]
        )
        rows.append(("xi", f"{name}({arguments})", family.__doc__ or ""))
    rows += [
        ("hamiltonian", name, f"parameters {', '.join(each.parameters)}") for name, each in registry.SYSTEMS.items()
    ]
    print_table(("kind", "name", "meaning"), rows)


def show(name: str) -> None:
    if name.lower() not in BUILT_IN:
        raise unknown("scenario", name, BUILT_IN)
    print(BUILT_IN[name.lower()].read_text("utf-8"), end="")


def _claim(solver: str, name: str, out: Path | None, force: bool) -> Path:
    """The result file. With no --out, it goes in the first of results/NAME, results/NAME-2, ... that has none."""
    if out is None:
        folders = (Path("results", name if k == 1 else f"{name}-{k}") for k in itertools.count(1))
        out = next(folder for folder in folders if force or not (folder / f"{solver}.nc").exists())
    require_new(out / f"{solver}.nc", force)
    return out / f"{solver}.nc"


def _pictures(result: xr.Dataset, file: Path, still: bool, animate: bool) -> list[Path]:
    written = []
    if still:
        _figure(result).savefig(file.with_suffix(".png"), dpi=110, pil_kwargs={"compress_level": 3})
        written.append(file.with_suffix(".png"))
    if animate:
        from pulsons.lab.plots import animation

        animation(result, file.with_suffix(".gif"))
        written.append(file.with_suffix(".gif"))
    return written


def _figure(result: xr.Dataset) -> "Figure":
    if result.attrs["kind"] == "paper":
        from pulsons.lab.paper import FIGURES

        return FIGURES[result.attrs["figure"]].picture(result)
    from pulsons.lab.plots import overview

    return overview(result)


def _report(result: xr.Dataset, written: list[Path]) -> None:
    sys.stdout.flush()
    for flag in flags_of(result):
        print(f"warning: {flag}", file=sys.stderr)
    print(f"wrote {', '.join(map(str, written))}", file=sys.stderr)

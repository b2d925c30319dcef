"""Short tables for the terminal. Cells are plain text, never markup."""

from collections.abc import Iterable, Sequence
from typing import Any

import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pulsons.core.store.results import swept_dimensions
from pulsons.lab.export import figures, points

_MOST_ROWS = 30
_HEADINGS = {"": "value", "_error": "± error", "_se": "standard error", "_step_change": "change at dt/2"}
_SWEEP_COLUMNS = (
    "agree",
    "p_crossed",
    "p_met",
    "mean_first_crossing",
    "mean_peak_count",
    "mean_energy",
    "relative_l2_error",
)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in headings:
        table.add_column(Text(heading), overflow="fold")
    for row in rows:
        table.add_row(*(Text(shown(cell)) for cell in row))
    console = Console(highlight=False)
    console.width = console.width if console.is_terminal else 160
    console.print(table)


def shown(value: Any, digits: int = 6) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if isinstance(value, float):
        return f"{value:.{digits}g}" if value == value else "-"
    return str(value)


def print_result(result: xr.Dataset) -> None:
    if swept_dimensions(result):
        _print_sweep(result)
    elif "check" in result.coords:
        columns = ("check", "particles", "fokker_planck", "difference", "allowed", "passed")
        rows = zip(*(result[name].values.tolist() for name in columns))
        print_table(columns, [(*row[:3], shown(row[3], 2), shown(row[4], 2), row[5]) for row in rows])
        verdict = "agree" if result["agree"] else "DO NOT AGREE"
        print(f"\nThe solvers {verdict} ({int(result['paths']):,} paths).")
    else:
        named = list(figures(result))
        if len(named) > _MOST_ROWS:  # many pulsons: their lists are in the file
            named = [(name, parts) for name, parts in named if name in result]
        used = [suffix for suffix in _HEADINGS if any(suffix in parts for _, parts in named)]
        cells = [[name, *(shown(parts.get(s, ""), 2 if s else 6) for s in used)] for name, parts in named]
        print_table(["figure", *(_HEADINGS[suffix] for suffix in used)], cells)


def _print_sweep(result: xr.Dataset) -> None:
    rows = []
    for settings, point in points(result):
        named = dict(figures(point))
        wanted = [name for name in _SWEEP_COLUMNS if name in named] or list(named)[:4]
        errors = [named[name].get("_error", named[name].get("_se")) for name in wanted]
        cells = [
            shown(named[name][""], 5) + ("" if error is None else f" ± {shown(error, 2)}")
            for name, error in zip(wanted, errors)
        ]
        rows.append([*settings.values(), *cells])
    print_table([*settings, *wanted], rows)

"""Scenario files: one TOML file gives the model, and each solver's settings."""

import json
import re
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from pulsons.core.errors import InputError, located, shorten, unknown
from pulsons.core.formulas.parser import canonical
from pulsons.core.model.analysis import unused_parameters
from pulsons.core.model.inputs import MODEL_KEYS
from pulsons.core.store.results import flags_of, load, scenario_of
from pulsons.lab.inputs.tables import read_profile, read_start
from pulsons.lab.inputs.textfiles import UNREADABLE, read_text
from pulsons.lab.runs import TABLES, Run, require_used, solver_name
from pulsons.lab.solving import solve
from pulsons.lab.sweeps import sweep_run

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parents[1] / "scenarios").glob("*.toml"))}
_FILES = {"start_file": read_start, "profile_file": read_profile}
_TOP_KEYS = ("t_end", "model", "parameters", *TABLES, "sweep")


class Scenario:
    """Read a scenario: a TOML file, a built-in name, or a result file, whose run it then repeats.

    `changes` maps keys such as "particles.paths" to new values, as `--set` does.
    """

    def __init__(self, source: str | Path, changes: Mapping[str, Any] | None = None) -> None:
        path = _locate(source)
        self.name, self._run = path.stem, Run(None, {}, {})
        self._sweep: dict[str, Any] = {}
        self._doubts: list[str] = []
        stored = _stored(path) if path.suffix == ".nc" else None
        with located(str(source)):
            entries = dict(_flattened(_read_toml(path) if stored is None else stored))
            if path in BUILT_IN.values() and "particles.tolerance" in (changes or {}):  # it decides in their place
                entries.pop("particles.paths", None)
            for key, value in entries.items():
                self._set(key, value, path.parent)
            for key, value in (changes or {}).items():
                self._set(key, value, Path())
            self._sweep = {key: values for key, values in self._sweep.items() if values is not None}
            for key, values in self._sweep.items():  # a swept setting needs no value of its own
                if isinstance(values, list) and values:
                    self._run = self._run.changed(key, values[0])
            self.model, self.t_end = self._run.checked(), float(self._run.t_end)
            for key in (changes or {}).keys() - entries.keys():
                require_used(key, self.model)
        if path not in BUILT_IN.values() and stored is None:
            self._doubts += unused_parameters(self.model, map(canonical, self._run.model.get("parameters", {})))
        for doubt in self._doubts:
            warnings.warn(doubt, stacklevel=2)

    def run(self, solver: str, *, checkpoint: str | Path | None = None, after: xr.Dataset | None = None) -> xr.Dataset:
        """Run "particles", "fokker-planck", "spde" or "compare", over the whole [sweep] if there is one.

        `after` is an earlier result of "particles" or "spde" to go on from.
        """
        if after is not None and (self._sweep or solver_name(solver) not in ("particles", "spde")):
            raise InputError("only one run of particles or spde can go on from a result; remove after, or the sweep.")
        if self._sweep:
            result = sweep_run(solver_name(solver), self._run, self._sweep, checkpoint)
        else:
            result = solve(self._run, solver_name(solver), checkpoint, after)
        return result.assign_attrs(warnings=json.dumps(self._doubts + flags_of(result)))

    def _set(self, key: str, value: Any, folder: Path) -> None:
        table, _, name = key.strip().partition(".")
        if table.lower() == "sweep" and name:
            self._sweep[name.strip('"')] = value
        elif table.lower() == "model" and name.lower() in _FILES:
            with located(f"{key} = {shorten(value)}"):
                if not isinstance(value, str):
                    raise InputError("it must be a file name, in quotes.")
                doubts: list[str] = []
                columns = _FILES[name.lower()](folder / value.replace("\\", "/"), doubts)
                self._doubts += [f"{shorten(value)}: {doubt}" for doubt in doubts]
                if folder != Path() and columns.keys() & self._run.model.keys():
                    raise InputError("the model gives this data already; keep one of the two.")
            for column, values in columns.items():
                self._run = self._run.changed(f"model.{column}", values)
        elif (
            table.lower() == "model"
            and name
            and not re.fullmatch(r"[qp]_?[0-9]+", name)
            and name.lower() not in MODEL_KEYS
        ):
            raise unknown("model key", name, [*MODEL_KEYS, *_FILES])
        else:
            self._run = self._run.changed(key, value)


def parse_change(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. The value is TOML, or else plain text; nothing removes the key."""
    key, sign, value = text.replace("−", "-").partition("=")
    if not sign:
        raise InputError(f"--set {shorten(text)} should read TABLE.KEY=VALUE, as in particles.paths=1000.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        value = value.strip()
    if re.fullmatch(r"\[[^][]*\]", value):  # a list whose quotes the shell has taken
        return key.strip(), [parse_change(f"={each}")[1] for each in re.split(r",(?![^()]*\))", value[1:-1])]
    return key.strip(), float(value) if re.fullmatch(r"[-+]?([0-9]*\.[0-9]+|[0-9]+\.)", value) else value or None


def _locate(source: str | Path) -> Path:
    path = Path(source)
    if str(source).lower() in BUILT_IN and not path.is_file():
        return BUILT_IN[str(source).lower()]
    if not (path.suffix or len(path.parts) > 1 or path.exists()):
        raise InputError(f"{unknown('scenario', str(source), BUILT_IN)} Or give a .toml file.")
    return path.absolute()


def _stored(path: Path) -> dict[str, Any]:
    result = load(path)
    if result.attrs["kind"] == "paper":
        raise InputError(f"{path.name} holds one of the paper's figures; repeat it with `pulsons paper`.")
    if "supplied" in result.attrs:
        raise InputError(f"{path.name} was run on the user's own {result.attrs['supplied']}; repeat it from Python.")
    return scenario_of(result)


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    # TOML wants quotes around a key such as β.
    quoted = re.sub(r"(?m)^([ \t]*)([\w.]*[^\W\x00-\x7f][\w.]*)([ \t]*=)", r'\1"\2"\3', text)
    try:
        data = tomllib.loads(quoted)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InputError(
            f"not valid TOML: {str(error)[:120]}. Text needs straight quotes, and numbers a decimal point."
        ) from None
    if UNREADABLE in repr(data):
        line = next((n for n, each in enumerate(text.split("\n"), 1) if UNREADABLE in each.partition("#")[0]), "?")
        raise InputError(f"line {line} has a character in an unknown code page; save the file as UTF-8.")
    return data


def _flattened(data: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """(TABLE.KEY, value) pairs, with names in lower case except those of parameters. Files come last."""

    def leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, dict):
            for name, inner in value.items():
                yield from leaves(f"{key}.{name}", inner)
        else:
            yield key.removeprefix("model.") if key.startswith("model.parameters.") else key, value

    seen = set()
    for given, entries in data.items():
        table = given.lower().replace("-", "_")
        if table not in _TOP_KEYS:
            hint = " That key belongs under [model]." if table in MODEL_KEYS else ""
            raise InputError(f"{unknown('top-level key', given, _TOP_KEYS)}{hint}")
        for key, value in sorted(leaves(table, entries), key=lambda pair: pair[0].lower().endswith("_file")):
            if key.lower().endswith(".t_end") and table != "sweep":
                raise InputError(f"t_end stands under [{given}]; move it to the top, above the first [table].")
            if (same := key if "parameters." in key else key.lower()) in seen:
                raise InputError(f"{key} is given twice; keep one.")
            seen.add(same)
            yield key, value
